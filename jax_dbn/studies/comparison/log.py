"""The one judge of all optimisers: it measures each step's network, and keeps the best."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from ...results.solution import Solution
from ...results.status import Result, Status, check
from ...ritz.one_mesh.estimate import estimate
from ...ritz.one_mesh.loss import Loss
from ...ritz.one_mesh.task import Task
from ...ritz.solvers.base import assessed, conclude
from ...runtime.compiling import compiled
from ...runtime.control import each
from ...runtime.functions import Function
from ...runtime.trees import known
from ...splines.network import polyline
from .reference import Reference, squared_error_but_a_constant
from .runs import Run, best_steps
from .start import Repeat

# Is told the number of steps so far, for the progress bar.
Tick = Callable[[int], None]

# Steps are handled in blocks of at most this many, so that calls cost little beside them.
_MOST_STEPS = 64
# A block holds at most this many nodes, which bounds the memory for a large network.
_MOST_NODES = 2**18


def block_capacity(segments: int) -> int:
    return min(max(_MOST_NODES // segments, 1), _MOST_STEPS)


def filled_up(rows: np.ndarray, capacity: int) -> np.ndarray:
    """A block whose last row repeats, so that only one size is compiled."""
    return rows[np.minimum(np.arange(capacity), len(rows) - 1)]


class Log:
    """Takes the steps of one run, a block at a time. Of their networks it keeps only the best."""

    def __init__(self, repeat: Repeat, reference: Reference, tick: Tick):
        self.tick = tick
        # The number of networks so far, the start included.
        self.count = 0
        self._repeat = repeat
        self._reference = reference
        self._blocks: list[tuple[np.ndarray, ...]] = []
        self._least = np.inf
        self._best: tuple[np.ndarray, np.ndarray] | None = None

    def add(
        self,
        seconds: Float[np.ndarray, " step"],
        nodes: Float[np.ndarray, "step n+1"],
        values: Float[np.ndarray, "step n+1"],
        is_sound: Bool[np.ndarray, " step"],
    ) -> Float[np.ndarray, " step"]:
        """Returns the energies. A network that is not sound cannot be the best."""
        repeat = self._repeat
        reference = self._reference
        rows = (filled_up(array, block_capacity(repeat.segments)) for array in (nodes, values))
        found = _measured(repeat.task, reference.exact, reference.in_l2, *rows)
        energies, squares = (np.asarray(column, float)[: len(nodes)] for column in found)
        eligible = np.where(is_sound & np.isfinite(energies), energies, np.inf)
        self._blocks.append((repeat.seconds + seconds, energies, eligible, squares))
        self.count += len(nodes)
        best = np.argmin(eligible)
        if self._best is None or eligible[best] < self._least:
            self._least = eligible[best]
            self._best = nodes[best], values[best]
        return energies

    def failed(self, exception: Exception, compile_seconds: float = 0.0) -> Run:
        """The run as far as it came before the optimiser raised that."""
        if self._best is None:
            nodes = np.asarray(self._repeat.start.nodes)[None]
            self.add(np.zeros(1), nodes, np.full_like(nodes, np.nan), np.array([False]))
        status = check(True, Result.optimiser_failed, self.count - 1)
        run = self.finished(status, compile_seconds)
        message = f"{run.message} {type(exception).__name__}: {exception}"
        return dataclasses.replace(run, message=message, exception=exception)

    def finished(self, status: Status, compile_seconds: float) -> Run:
        """The run, which ended with that status."""
        seconds, energies, eligible, squares = map(np.concatenate, zip(*self._blocks, strict=True))
        steps = np.arange(energies.size)
        # In NumPy the status has no weak types, each mix of which would be compiled for.
        solution = _concluded(self._repeat.task, self._best, known(status), np.int32(steps[-1]))
        best = best_steps(eligible)
        errors = None
        if self._reference.exact is not None:
            # The constant that the squares lack comes from a careful integral of the best's error.
            last, size = self._reference.squared_norms(solution.network)
            with np.errstate(all="ignore"):
                errors = np.sqrt(np.maximum(last + (squares[best] - squares[best[-1]]), 0) / size)
        return Run.of(solution, steps, seconds, energies[best], energies, errors, compile_seconds)


def compile_conclusion(task: Task, segments: int) -> None:
    """Compile now what the end of every run needs."""
    domain = np.asarray(task.energy.domain)
    nodes = np.linspace(domain[0], domain[1], segments + 1, dtype=domain.dtype)
    _concluded(task, (nodes, nodes), known(task.background.status), np.int32(0))


@compiled
def _measured(
    task: Task, exact: Function | None, in_l2: bool, nodes: Array, values: Array
) -> tuple[Array, Array]:
    loss = Loss.starting_on(task, nodes[0])

    def measure(nodes: Array, values: Array) -> tuple[Array, Array]:
        spline = polyline(nodes, values)
        energy = loss.of_pieces(spline, spline.slopes)
        if exact is None:
            return energy, energy * np.nan
        return energy, squared_error_but_a_constant(loss, exact, spline, in_l2)

    return each(measure, nodes, values)


@compiled
def _concluded(task: Task, best: tuple[Array, Array], status: Status, steps: Any) -> Solution:
    iterate = assessed(task, polyline(*best), status)
    return conclude(task, iterate, estimate(task, iterate.spline), steps)
