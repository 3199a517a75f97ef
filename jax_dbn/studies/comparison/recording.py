"""Running anyone's optimiser against the clock: a function of the objective and of `record`."""

import inspect
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ...results.status import Status, first_failure
from ...ritz.objective import Objective, as_parameters, objective_from, unflatten
from ...ritz.one_mesh.loss import Loss, Parameters
from ...ritz.one_mesh.task import Task
from ...ritz.solvers.base import Start
from ...ritz.solvers.divergence import Watch
from ...runtime.compiling import compiled
from ...runtime.control import each
from ...runtime.functions import check_arguments
from ...runtime.stopwatch import Stopwatch
from ...runtime.trees import is_traced, known
from .log import Log, block_capacity, filled_up
from .runs import Run
from .start import Repeat

Optimiser = Callable[..., Any]

# Steps wait to be measured until they hold so many numbers, or the optimiser ends.
_MOST_PENDING = 2**24
_NEVER_RECORDED = (
    "The optimiser never called record. It must call record(parameters) after each step, which in "
    "SciPy is callback=record. If it would have, it stopped at its start: tighten its tolerance."
)


class _OutOfSteps(BaseException):
    """Stops an optimiser at `max_steps`. No `except Exception` of its own catches this."""


def _takes_key(optimiser: Optimiser) -> bool:
    """Whether it requires an argument called `key`."""
    try:
        parameter = inspect.signature(optimiser).parameters.get("key")
    except (TypeError, ValueError):
        return False
    return parameter is not None and parameter.default is parameter.empty


def check_optimiser(name: str, optimiser: Optimiser) -> None:
    function = partial(optimiser, key=None) if _takes_key(optimiser) else optimiser
    check_arguments(f"The optimiser {name!r}", function, "J and record", 2)


class _Recorder:
    """Keeps the steps that it is told of, up to a limit, and hands them to the log."""

    def __init__(self, repeat: Repeat, log: Log, watch: Watch, clock: Stopwatch, limit: float):
        self.watch = watch
        self.calls = 0
        self.has_stopped_it = False
        self._repeat = repeat
        self._log = log
        self._clock = clock
        self._limit = limit
        self._pending: list[tuple[float, Parameters]] = []

    def record(self, parameters: Any, *_: Any, **__: Any) -> None:
        """Note a step, as a dictionary or as one vector. Further arguments are ignored."""
        # SciPy's `OptimizeResult` holds the vector as x.
        parameters = getattr(parameters, "x", parameters)
        if is_traced(parameters):
            # A compiled loop cannot be stopped from outside, so its extra steps are only dropped.
            jax.debug.callback(self._count, self._checked(parameters), ordered=True)
            return
        self._count(parameters)
        if self.calls >= self._limit:
            self.has_stopped_it = True
            raise _OutOfSteps
        if len(self._pending) * self._repeat.segments > _MOST_PENDING:
            with self._clock.paused():
                self.flush()

    def _checked(self, parameters: Any) -> Parameters:
        convert = as_parameters if isinstance(parameters, dict) else unflatten
        return convert(parameters, self._repeat.segments)

    def _count(self, parameters: Any) -> None:
        # JAX may still be computing them, which is the optimiser's time.
        jax.block_until_ready(parameters)
        with self._clock.paused():
            if self.calls < self._limit:
                self.keep(parameters)
            self.calls += 1
            self._log.tick(self.calls)

    def keep(self, parameters: Any) -> None:
        """A copy, since the optimiser may go on to change its arrays in place."""
        on_host = jax.tree.map(lambda v: np.array(v) if isinstance(v, jax.Array) else v, parameters)
        self._pending.append((self._clock.seconds, self._checked(on_host)))

    def flush(self) -> None:
        repeat = self._repeat
        capacity = block_capacity(repeat.segments)
        pending, self._pending = self._pending, []
        for first in range(0, len(pending), capacity):
            seconds, steps = zip(*pending[first : first + capacity], strict=True)
            block = jax.tree.map(lambda *rows: filled_up(np.stack(rows), capacity), *steps)
            found = _networks(repeat.task, repeat.start.nodes, block)
            nodes, values = (np.asarray(rows)[: len(steps)] for rows in found)
            energies = self._log.add(np.array(seconds), nodes, values, np.ones(len(steps), bool))
            self.watch = self.watch.after(energies, block["breakpoints"])


@compiled
def _prepared(task: Task, start: Start) -> tuple[Objective, Watch, Status]:
    first = task.solve_on(start.nodes)
    status = first_failure(task.background.status, first.status)
    return objective_from(task, first, status), Watch.starting(task.energy, first), status


@compiled
def _networks(task: Task, nodes: Array, block: Parameters) -> tuple[Array, Array]:
    splines = each(lambda step: Loss.starting_on(task, nodes).pieces(step)[0], block)
    return splines.nodes, splines.values


def run_optimiser(optimiser: Optimiser, repeat: Repeat, log: Log, max_steps: int | None) -> Run:
    with Stopwatch() as clock:
        objective, watch, status = jax.block_until_ready(_prepared(repeat.task, repeat.start))
        with clock.paused():
            limit = math.inf if max_steps is None else max_steps
            recorder = _Recorder(repeat, log, known(watch), clock, limit)
            recorder.keep(objective.start)
            is_solvable = bool(status.ok)
        exception = _call(optimiser, objective, recorder, repeat) if is_solvable else None
    recorder.flush()
    if is_solvable and exception is None and not recorder.calls:
        warnings.warn(_NEVER_RECORDED, stacklevel=4)
        exception = ValueError(_NEVER_RECORDED)
    if exception is not None:
        return log.failed(exception, clock.compile_seconds)
    return log.finished(recorder.watch.status if is_solvable else status, clock.compile_seconds)


def _call(
    optimiser: Optimiser, objective: Objective, recorder: _Recorder, repeat: Repeat
) -> Exception | None:
    """Run it to its end. Returns what it raised, unless that only followed from being stopped."""
    options = {"key": repeat.key} if _takes_key(optimiser) else {}
    try:
        optimiser(objective, recorder.record, **options)
        jax.effects_barrier()
    except (_OutOfSteps, Exception) as exception:
        if isinstance(exception, Exception) and not recorder.has_stopped_it:
            return exception
    return None
