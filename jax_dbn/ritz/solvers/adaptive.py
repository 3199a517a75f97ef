"""The paper's Algorithm 2: add neurons where an indicator is above its mean, until it is small."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ...problems.variational import LeastSquares, Problem, traced
from ...results.solution import Solution, failed, without_padding
from ...results.status import Result
from ...runtime.arguments import as_count, as_positive
from ...runtime.compiling import compiled
from ...runtime.control import while_loop
from ...runtime.trees import is_traced, record, replaced
from ...splines import mesh
from ...splines.network import Spline, polyline
from ..energy.functional import energy_of
from ..one_mesh.estimate import estimate
from ..one_mesh.indicators import indicators
from ..one_mesh.iterate import Iterate
from ..one_mesh.task import Task
from .base import Start, conclude, make_task
from .dbn import DBN, Blockwise
from .request import MAX_SEGMENTS, Init, as_init, as_segments, check_samples

# The mesh is padded to this size at first, so that the early stages share one program.
_FIRST_SIZE = 64
# A mesh that outgrows its size gets this many times as much, since each size compiles anew.
_GROWTH = 8
# The paper refines once ξ changes by less than this in a step.
_SETTLED = 1e-6
DEFAULT_MAX_SEGMENTS = 4096
_HISTORY = "segments", "estimator", "energy"


@record
class _Settling:
    memory: Blockwise
    estimator: Array
    steps: Array
    done: Array


def _settle(task: Task, method: DBN, start: Start, max_steps: Array) -> tuple[Iterate, Array]:
    """The best iterate of a dBN that runs until ξ stops changing, and the number of its steps."""

    def advance(state: _Settling) -> _Settling:
        memory = method.advance(task, state.memory)
        steps = state.steps + 1
        _, estimator = indicators(task, memory.last)
        settled = jnp.abs(estimator - state.estimator) < _SETTLED * jnp.minimum(estimator, 1)
        done = memory.done | settled | (steps >= max_steps) | ~task.background.status.ok
        return _Settling(memory, estimator, steps, done)

    unknown = jnp.full_like(start.nodes[0], jnp.inf)
    first = _Settling(method.begin(task, start), unknown, jnp.array(-1), jnp.array(False))
    last = while_loop(lambda state: ~state.done, advance, first)
    return method.best(task, last.memory), last.steps


@compiled
def _stage(
    problem: Problem,
    method: DBN | None,
    nodes: Array,
    values: Array | None,
    max_steps: Array,
    resolution: int,
) -> tuple[Solution, Array, Array]:
    """Solve from the given padded nodes: the solution, its indicators, and ξ."""
    energy = energy_of(problem, resolution)
    count = mesh.count_segments(nodes)
    task = make_task(energy, count, 1)
    used = (jnp.diff(nodes) > 0).astype(nodes.dtype)
    with_fixed = mesh.equidistribute(nodes, used, task.fixed_points, used.size, count)
    nodes = jnp.where(jnp.all(mesh.is_fixed(task.fixed_points, nodes)), nodes, with_fixed)
    guess = None if values is None else polyline(nodes, values)
    if method is None:
        best = task.solve_on(nodes, guess)
        steps = jnp.array(0)
    else:
        best, steps = _settle(task, method, Start(nodes, guess, True), max_steps)
    return conclude(task, best, estimate(task, best.spline), steps), *indicators(task, best.spline)


def _padded(array: np.ndarray | None) -> np.ndarray | None:
    if array is None:
        return None
    size = _FIRST_SIZE
    while size < array.size - 1:
        size *= _GROWTH
    real = jax.dtypes.canonicalize_dtype(float)
    return np.pad(array.astype(real), (0, size + 1 - array.size), mode="edge")


def _marked(nodes: np.ndarray, local: np.ndarray) -> np.ndarray:
    """The segments whose indicators reach the mean, if rounding lets them be halved."""
    divisible = np.diff(nodes) > 64 * np.spacing(np.abs(nodes[1:] + nodes[:-1]) / 2)
    # Equal indicators must all count as reaching their rounded mean.
    return divisible & (local >= np.mean(local) * (1 - 1e-6))


class Refiner(eqx.Module):
    """A method that grows the network. Its size is not known beforehand, so it cannot be traced.

    The solution's `stats` hold each refinement's `segments`, `estimator` (ξ) and `energy`.
    """

    tol: float
    max_segments: int

    @property
    @abc.abstractmethod
    def _mover(self) -> DBN | None:
        """What moves the breakpoints between two refinements."""

    def with_key(self, key: PRNGKeyArray) -> "Refiner":
        """The solver for one repeat of a run. Only a random one changes."""
        return self

    def _set_limits(self, tol: float, max_segments: int) -> None:
        self.tol = float(as_positive("tol", tol))
        self.max_segments = as_count("max_segments", max_segments, 1, MAX_SEGMENTS)

    def refinements(
        self,
        problem: Problem,
        segments: int,
        *,
        init: Init = None,
        max_steps: int | None = None,
        resolution: int | None = None,
    ) -> Iterator[Solution]:
        """The solution at each size in turn. `max_steps` limits the dBN steps at each."""
        problem = traced(problem)
        segments = as_segments(problem, segments)
        check_samples(problem, segments, 1)
        if is_traced((problem, init)):
            raise TypeError(
                f"{type(self).__name__} cannot run under jit, vmap or grad. Leave out solver, and "
                "pass tol or segments."
            )
        limit = self.max_segments
        if isinstance(problem, LeastSquares) and problem.samples is not None:
            limit = min(limit, problem.samples - 1)
        nodes, values = _first_nodes(problem, segments, as_init(init, problem, segments))
        most_steps = np.asarray(DBN.default_steps if max_steps is None else max_steps)
        resolution = resolution or problem.resolution
        history = []
        steps = 0
        while True:
            solution, local, estimator = _stage(
                problem, self._mover, _padded(nodes), _padded(values), most_steps, resolution
            )
            history.append((nodes.size - 1, estimator, solution.energy))
            steps += int(solution.stats["num_steps"])
            columns = map(np.array, zip(*history, strict=True))
            stats: dict[str, Any] = dict(zip(_HISTORY, columns, strict=True))
            stats["num_steps"] = np.int64(steps)
            solution = dataclasses.replace(without_padding(solution), stats=stats)
            if not solution.success or estimator <= self.tol:
                yield solution
                return

            coarse = np.asarray(solution.network.nodes)
            errors = np.asarray(local)[: coarse.size - 1]
            middles = (coarse[1:] + coarse[:-1]) / 2
            nodes = np.sort(np.concatenate([coarse, middles[_marked(coarse, errors)]]))
            if nodes.size == coarse.size:
                worst = middles[np.argmax(errors)]
                yield failed(solution, Result.precision_exhausted, worst, estimator)
                return
            if nodes.size - 1 > limit:
                yield failed(solution, Result.size_limit, limit, estimator)
                return
            yield solution
            if values is not None:
                values = np.interp(nodes, coarse, solution.network.values).astype(nodes.dtype)


def _first_nodes(problem: Problem, segments: int, init: Init) -> tuple[np.ndarray, Any]:
    """The first nodes, and values to guess from if there are any."""
    low, high = map(float, problem.domain)
    if init is None:
        return np.linspace(low, high, segments + 1), None
    if not isinstance(init, Spline):
        return np.concatenate([[low], init, [high]]), None
    ranks = np.linspace(0, init.segments, segments + 1)
    old = np.interp(ranks, np.arange(init.segments + 1), init.nodes)
    return np.interp(old, old[[0, -1]], [low, high]), np.asarray(init(old), float)


class AdBN(Refiner):
    """The paper's adaptive dBN: from `segments`, refine and move until the estimator ξ ≤ tol.

    Args:
        tol: The bound on ξ. As in the paper, ξ carries the units of √a: it is an error in the
            energy norm over the H¹ seminorm of u.
        max_segments: Growing past this is a failure.
        dbn: The dBN that runs between refinements.
    """

    dbn: DBN

    def __init__(
        self, tol: float, *, max_segments: int = DEFAULT_MAX_SEGMENTS, dbn: DBN | None = None
    ):
        self._set_limits(tol, max_segments)
        self.dbn = DBN() if dbn is None else dbn

    @property
    def _mover(self) -> DBN:
        return self.dbn

    def with_key(self, key: PRNGKeyArray) -> "AdBN":
        return replaced(self, dbn=self.dbn.with_key(key))


class AFEM(Refiner):
    """Adaptive finite elements: the marking of `AdBN`, with breakpoints that do not move."""

    def __init__(self, tol: float, *, max_segments: int = DEFAULT_MAX_SEGMENTS):
        self._set_limits(tol, max_segments)

    @property
    def _mover(self) -> None:
        return None
