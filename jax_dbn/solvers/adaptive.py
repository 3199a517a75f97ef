"""The paper's Algorithm 2: add neurons where an indicator is above its mean, until it is small."""

import abc
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import mesh
from ..arguments import as_count, as_positive
from ..compiling import compiled
from ..control import while_loop
from ..network import Spline, polyline
from ..problems.equations import LeastSquares, Problem, energy_of
from ..problems.fields import sample
from ..results import Result
from ..ritz.assembly import add_at_nodes
from ..ritz.estimate import estimate
from ..ritz.task import Task
from ..solution import Solution, failed, without_padding
from ..thomas import solve_chain
from .base import Start, conclude, make_task
from .dbn import DBN, Blockwise
from .request import MAX_SEGMENTS, Init, as_init, as_segments, check_samples, check_untraced

# The mesh is padded to this size, or to a power of _GROWTH times it, and only those compile.
_FIRST_SIZE, _GROWTH = 64, 8
# The paper refines once ξ changes by less than this in a step.
_SETTLED = 1e-6
DEFAULT_MAX_SEGMENTS = 4096


def indicators(task: Task, spline: Spline) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """Each segment's ξ_K, and the relative estimator ξ.

    An equation has the paper's indicator of the ZZ type. For least squares the error is known.
    """
    sampled = task.on(spline.nodes).whole
    rule, widths = sampled.rule, spline.widths
    u, slope = rule.evaluate(spline)
    if task.energy.target is not None:
        squares, size = (
            rule.integrate(sampled.r * (u - sampled.target) ** 2),
            rule.integrate(sampled.r * u * u),
        )
    else:
        # The flux, projected in L² onto continuous straight pieces.
        loads = add_at_nodes(*rule.moments(sampled.a * slope, rule.shapes(1)))
        projected = solve_chain(
            -widths / 6, add_at_nodes(widths, widths) / 2, loads, rigid=widths <= 0
        )
        flux, flux_slope = rule.evaluate(polyline(spline.nodes, projected.solution))
        residual = -flux_slope + sampled.r * u - sampled.f
        if task.energy.reaction is not None:
            residual += sample(task.energy.reaction, rule.points, u)
        squares = rule.integrate(
            (flux - sampled.a * slope) ** 2 / sampled.a
        ) + widths**2 * rule.integrate(residual**2)
        # A constant has no seminorm. Against rounding, its error then counts as zero.
        size = rule.integrate(
            slope * slope + jnp.finfo(u.dtype).eps * (u / task.energy.length) ** 2
        )
    total = jnp.sum(squares)
    return jnp.sqrt(squares), jnp.where(total == 0, 0, jnp.sqrt(total / jnp.sum(size)))


@compiled
def _stage(
    problem: Problem,
    method: DBN | None,
    nodes: Array,
    guess: Array | None,
    max_steps: Array,
    cells: int,
) -> tuple[Solution, Array, Array]:
    """Solve from the given padded nodes: the solution, its indicators, and ξ."""
    energy, count = energy_of(problem, cells), mesh.count_segments(nodes)
    task = make_task(energy, count, 1)
    anchored = jnp.all(mesh.is_anchored(task.anchors, nodes))
    used = (jnp.diff(nodes) > 0).astype(nodes.dtype)
    nodes = jnp.where(
        anchored, nodes, mesh.equidistribute(nodes, used, task.anchors, used.size, count)
    )
    first = None if guess is None else polyline(nodes, guess)
    if method is None:
        best, steps = task.solve_on(nodes, first), jnp.array(0)
    else:

        def advance(
            state: tuple[Blockwise, Array, Array, Array],
        ) -> tuple[Blockwise, Array, Array, Array]:
            memory = method.advance(task, state[0])
            estimator = indicators(task, memory.last.spline)[1]
            stop = memory.done | (
                jnp.abs(estimator - state[1]) < _SETTLED * jnp.minimum(estimator, 1)
            )
            return (
                memory,
                estimator,
                state[2] + 1,
                stop | (state[2] + 1 >= max_steps) | ~task.background.status.ok,
            )

        start = (
            method.begin(task, Start(nodes, first, True)),
            jnp.full_like(nodes[0], jnp.inf),
            jnp.array(-1),
            jnp.array(False),
        )
        memory, _, steps, _ = while_loop(lambda state: ~state[3], advance, start)
        best = memory.best
    return conclude(task, best, estimate(task, best.spline), steps), *indicators(task, best.spline)


def _padded(array: np.ndarray) -> np.ndarray:
    size = _FIRST_SIZE
    while size < array.size - 1:
        size *= _GROWTH
    return np.pad(array, (0, size + 1 - array.size), mode="edge")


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
        segments = as_segments(problem, segments)
        check_samples(problem, segments, 1)
        check_untraced(problem, init)
        limit = self.max_segments
        if isinstance(problem, LeastSquares) and problem.samples is not None:
            limit = min(limit, problem.samples - 1)
        nodes, guess = _first_nodes(problem, segments, as_init(init, problem, segments))
        steps = np.asarray(DBN.default_steps if max_steps is None else max_steps)
        history: dict[str, list[Any]] = {
            "segments": [],
            "estimator": [],
            "energy": [],
            "num_steps": [],
        }
        while True:
            padded = None if guess is None else _padded(guess)
            solution, indicated, estimator = _stage(
                problem,
                self._mover,
                _padded(nodes),
                padded,
                steps,
                resolution or problem.resolution,
            )
            for name, value in zip(
                history,
                (nodes.size - 1, estimator, solution.energy, solution.stats["num_steps"]),
                strict=True,
            ):
                history[name].append(np.asarray(value))
            stats = {name: np.array(values) for name, values in history.items()}
            solution = without_padding(solution, **stats | {"num_steps": stats["num_steps"].sum()})
            if not solution.success or estimator <= self.tol:
                yield solution
                return

            nodes, values = np.asarray(solution.network.nodes), np.asarray(solution.network.values)
            local, middles = np.asarray(indicated)[: nodes.size - 1], (nodes[1:] + nodes[:-1]) / 2
            # Equal indicators must all count as reaching their rounded mean.
            marked = (local >= np.mean(local) * (1 - 1e-6)) & (
                np.diff(nodes) > 64 * np.spacing(np.abs(middles))
            )
            if not marked.any():
                yield failed(
                    solution, Result.precision_exhausted, middles[np.argmax(local)], estimator
                )
                return
            if nodes.size - 1 + marked.sum() > limit:
                yield failed(solution, Result.size_limit, limit, estimator)
                return
            yield solution
            finer = np.sort(np.concatenate([nodes, middles[marked]]))
            nodes, guess = (
                finer,
                None if guess is None else np.interp(finer, nodes, values).astype(nodes.dtype),
            )


def _first_nodes(
    problem: Problem, segments: int, init: Init
) -> tuple[np.ndarray, np.ndarray | None]:
    """The first nodes, and values to guess from if there are any."""
    low, high = map(float, problem.domain)
    guess = None
    if isinstance(init, Spline):
        old = np.interp(
            np.linspace(0, init.segments, segments + 1), np.arange(init.segments + 1), init.nodes
        )
        nodes, guess = np.interp(old, old[[0, -1]], [low, high]), np.asarray(init(old), float)
    elif init is None:
        nodes = np.linspace(low, high, segments + 1)
    else:
        nodes = np.concatenate([[low], init, [high]])
    return nodes, guess


class AdBN(Refiner):
    """The paper's adaptive dBN: from `segments`, refine and move until the estimator ξ ≤ tol.

    Args:
        tol: The bound on ξ. As in the paper, ξ carries the units of √a: it is an error in the energy
            norm over the H¹ seminorm of u.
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


class AFEM(Refiner):
    """Adaptive finite elements: the marking of `AdBN`, with breakpoints that do not move."""

    def __init__(self, tol: float, *, max_segments: int = DEFAULT_MAX_SEGMENTS):
        self._set_limits(tol, max_segments)

    @property
    def _mover(self) -> None:
        return None
