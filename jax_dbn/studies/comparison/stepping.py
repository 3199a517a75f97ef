"""Running the library's own solvers against the clock.

A call from Python costs more than a step of a small network. So the steps run in compiled blocks of
1, 1, 2, 4, … steps, each of which writes down its network. A block's time, less that of an empty
call, is shared evenly among its steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...results.status import Status
from ...ritz.one_mesh.task import Task
from ...ritz.solvers.adaptive import Refiner
from ...ritz.solvers.base import Solver, Start
from ...runtime.compiling import compiled
from ...runtime.control import while_loop, with_row
from ...runtime.stopwatch import Stopwatch, timed
from .log import Log, block_capacity
from .reference import Reference
from .runs import Run, best_steps
from .start import Repeat

# The time of an empty call is the least of so many.
_EMPTY_CALLS = 3


class _BlockOfSteps(NamedTuple):
    """A solver's memory after it has `taken` so many more steps, and their networks."""

    memory: Any
    taken: Array
    nodes: Float[Array, "capacity n+1"]
    values: Float[Array, "capacity n+1"]
    is_sound: Bool[Array, " capacity"]
    status: Status


def _strongly_typed(memory: Any) -> Any:
    """Without weak types, so that the first block runs the same program as the others."""

    def strong(leaf: Array) -> Array:
        return jnp.asarray(leaf, leaf.dtype) if jax.typeof(leaf).weak_type else leaf

    return jax.tree.map(strong, jax.tree.map(jnp.asarray, memory))


@compiled
def _begun(solver: Solver[Any], task: Task, start: Start) -> Any:
    return _strongly_typed(solver.begin(task, start))


@compiled
def _stepped(solver: Solver[Any], task: Task, memory: Any, count: Array) -> _BlockOfSteps:
    def step(block: _BlockOfSteps) -> _BlockOfSteps:
        memory = solver.advance(task, block.memory)
        spline, status = solver.last(task, memory)
        return _BlockOfSteps(
            memory=memory,
            taken=block.taken + 1,
            nodes=with_row(block.nodes, block.taken, spline.nodes),
            values=with_row(block.values, block.taken, spline.values),
            is_sound=with_row(block.is_sound, block.taken, status.ok),
            status=status,
        )

    def running(block: _BlockOfSteps) -> Array:
        return (block.taken < count) & ((block.taken == 0) | ~block.memory.done)

    spline, status = solver.last(task, memory)
    rows = jnp.zeros((block_capacity(spline.segments), spline.nodes.size), spline.nodes.dtype)
    empty = _BlockOfSteps(
        memory, jnp.zeros_like(count), rows, rows, jnp.zeros(len(rows), bool), status
    )
    found = while_loop(running, step, empty)
    return found._replace(memory=_strongly_typed(found.memory))


def run_solver(solver: Solver[Any], repeat: Repeat, log: Log, max_steps: int | None) -> Run:
    solver = solver.traced(repeat.segments)
    if repeat.seed is not None:
        solver = solver.with_key(repeat.key)
    task = repeat.task
    max_steps = solver.default_steps if max_steps is None else max_steps
    if not task.background.status.ok:
        max_steps = 0
    # The first calls compile, and bring the programs into the processor's caches.
    with Stopwatch() as first:
        timed(_stepped, solver, task, _begun(solver, task, repeat.start), np.int32(1))
    memory, clock = timed(_begun, solver, task, repeat.start)
    empty_call = min(
        timed(_stepped, solver, task, memory, np.int32(0))[1] for _ in range(_EMPTY_CALLS)
    )
    while True:
        size = min(max(log.count, 1), block_capacity(repeat.segments), max_steps + 1 - log.count)
        block, seconds = timed(_stepped, solver, task, memory, np.int32(size))
        count = int(block.taken)
        times = np.linspace(clock, clock + max(seconds - empty_call, 0), count + 1)[1:]
        rows = block.nodes, block.values, block.is_sound
        log.add(times, *(np.asarray(array)[:count] for array in rows))
        log.tick(log.count - 1)
        memory = block.memory
        clock = times[-1]
        if log.count > max_steps or memory.done:
            return log.finished(block.status, first.compile_seconds)


def run_refiner(
    solver: Refiner, repeat: Repeat, reference: Reference, max_steps: int | None
) -> Run:
    """A solver that grows has one entry for each size."""
    options: dict[str, Any] = {"max_steps": max_steps, "resolution": repeat.task.energy.resolution}
    if repeat.seed is not None:
        solver = solver.with_key(repeat.key)
        options["init"] = np.asarray(repeat.start.nodes)[1:-1]
    # It compiles as it grows, so the first pass must be a whole one.
    with Stopwatch() as first:
        list(solver.refinements(repeat.problem, repeat.segments, **options))
    with Stopwatch() as clock:
        stages = solver.refinements(repeat.problem, repeat.segments, **options)
        solutions, seconds = zip(*((solution, clock.seconds) for solution in stages), strict=True)
    steps = np.array([solution.stats["num_steps"] for solution in solutions])
    energies = np.array([solution.energy for solution in solutions], float)
    best = best_steps(energies)
    errors = None
    if reference.exact is not None:
        squares, sizes = np.transpose([reference.squared_norms(u.network) for u in solutions])
        errors = np.sqrt(squares / sizes)[best]
    figures = steps, np.array(seconds), energies[best], energies, errors
    return Run.of(solutions[-1], *figures, first.compile_seconds)
