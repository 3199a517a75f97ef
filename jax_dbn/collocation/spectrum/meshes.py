"""Refine one mesh until it resolves all the wanted modes, and check them on a second."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...results.status import SolveError
from ...runtime.words import counted
from ..curve import Curve, top_modes
from ..refinement import halved, refined
from ..system import System
from .eigensolver import Inverted
from .pencil import Pencil

# A mode with a smaller error than this is taken to be one of the problem's own.
_RESOLVED = 0.3
# One that is not resolved is spurious if it lies so many times further out than all that are.
_SPURIOUS = 10.0
# Up to the first size all eigenvalues are found. Up to the second, they are in case of doubt.
_ALWAYS_DENSE, _EVER_DENSE = 250, 3500
_EXTRA, _MOST_ROUNDS, _MOST_NUMBERS, _PATIENCE = 4, 60, 3e7, 4
# Before the mesh is halved, the modes' errors are brought to this multiple of the tolerance.
_SAFETY = 50.0


class Modes(NamedTuple):
    """The wanted eigenpairs on one mesh, in the order wanted.

    Attributes:
        values: In the search's unit.
        numbers: Modes × components × nodes × degree, over the scales.
        errors: Modes × segments.
        others: The eigenvalues that were found and not wanted.
        resolved: How many of all are resolved.
    """

    nodes: np.ndarray
    values: np.ndarray
    numbers: np.ndarray
    errors: np.ndarray
    others: np.ndarray
    resolved: int

    def differences(self, other: "Modes") -> np.ndarray:
        """How far each value is from its like among the other's, for its size or the gaps'."""
        if other.values.size != self.values.size:
            return np.full(1, np.inf)
        candidates = np.concatenate([other.values, other.others])
        distances = abs(self.values[:, None] - candidates)
        rows, columns = linear_sum_assignment(distances)
        return distances[rows, columns] / self.sizes

    @property
    def sizes(self) -> np.ndarray:
        """A value that is zero is measured against the nearest that is not."""
        sizes = abs(np.concatenate([self.values, self.others, [1.0]]))
        least = sizes[sizes > 1e-6].min()
        return np.where(
            abs(self.values) > 1e-6 * least, np.maximum(abs(self.values), 1e-4 * least), least
        )


def too_few(found: int, count: int, kind: str = "", reason: str = "") -> SolveError:
    return SolveError(
        f"The problem has only {counted(found, kind + 'eigenvalue')}, and count is {count}.{reason}"
    )


@dataclasses.dataclass
class Search:
    """`near` and the values are in multiples of `unit`, which is about the gap between two."""

    pencil: Pencil
    scales: np.ndarray
    unit: float
    count: int
    near: complex | None

    def _rank(self, values: np.ndarray) -> np.ndarray:
        return values.real if self.near is None else abs(values - self.near)

    def _wanted(self, nodes: np.ndarray, values: np.ndarray, vectors: np.ndarray) -> Modes:
        numbers = self.pencil.as_numbers(vectors)
        sizes = abs(numbers).max(axis=(2, 3))
        sizes = np.maximum(sizes, 1e-4 * sizes.max(axis=1, keepdims=True)).ravel()
        flat = Curve(nodes, numbers.reshape(-1, *numbers.shape[2:]), np.zeros(0))
        errors = top_modes(flat, sizes)[1].reshape(*numbers.shape[:2], -1).max(axis=1)
        resolved = errors.max(axis=1) < _RESOLVED
        order = np.argsort(self._rank(values), kind="stable")
        sure = order[resolved[order]][: self.count]
        centre = self.near if self.near is not None else values[sure[0]] if sure.size else 0
        distances = abs(values - centre)
        if sure.size == self.count:
            chosen = order[
                (resolved | (distances < _SPURIOUS * max(distances[sure].max(), 1)))[order]
            ]
        else:
            chosen = np.argsort(np.where(resolved, -1, distances), kind="stable")
        chosen, others = chosen[: self.count], chosen[self.count :]
        chosen = chosen[np.argsort(self._rank(values[chosen]), kind="stable")]
        return Modes(
            nodes,
            values[chosen],
            numbers[chosen],
            errors[chosen],
            values[others],
            int(resolved.sum()),
        )

    def on(self, system: System, nodes: np.ndarray, last: Modes | None) -> Modes:
        """The modes on a mesh. Once `last` has them all roughly, only those nearby are sought."""
        if self.count * nodes.size * self.scales.size * 8 > _MOST_NUMBERS:
            raise SolveError(
                f"These modes need over {nodes.size:,} segments. Ask for fewer, or loosen tol."
            )
        known = (
            last is not None and last.values.size == self.count and last.errors.max() < _RESOLVED
        )
        # An irrational offset keeps the shift off every eigenvalue.
        shift = (self.near or 0.0) - 0.0137
        if last is not None and known and self.near is None:
            shift = last.values.real.min() - 0.0137 - 0.01 * np.ptp(last.values.real)
        operator = Inverted(
            self.pencil.matrices(nodes, system.places, self.scales, self.unit), shift
        )
        if last is not None and known and operator.size > _ALWAYS_DENSE:
            radius = 1.02 * abs(last.values - shift).max()
            needed = self.count + np.count_nonzero(abs(last.others - shift) < radius) + _EXTRA
            if 2 * needed < operator.size and (pairs := operator.nearest(int(needed))) is not None:
                found = self._wanted(nodes, *pairs)
                # Arnoldi's method can miss one copy of a repeated value.
                if operator.size > _EVER_DENSE or found.differences(last).max() < 0.03:
                    return found
        if operator.size > _EVER_DENSE:
            raise SolveError(
                f"The wanted modes are not resolved on {nodes.size:,} segments. Ask for fewer, or "
                "give near. There may be no more eigenvalues."
            )
        return self._wanted(nodes, *operator.every())

    def resolved(
        self, system: System, nodes: np.ndarray, aim: float, last: Modes | None = None
    ) -> Modes:
        """The modes on a refinement of the nodes on which no error is over the aim."""
        barren = fleeing = 0
        for _ in range(_MOST_ROUNDS):
            modes = self.on(system, nodes, last)
            errors = modes.errors.max(axis=0, initial=0)
            if modes.values.size == self.count and errors.max() <= aim:
                return modes
            if last is not None:
                barren = (barren + 1) * (
                    last.resolved >= modes.resolved and modes.resolved < self.count
                )
                least = [each.values.real.min(initial=0) for each in (modes, last)]
                fleeing = (fleeing + 1) * (self.near is None and least[0] < 2 * least[1] < 0)
            if barren >= _PATIENCE:
                raise too_few(modes.resolved, self.count)
            if fleeing >= _PATIENCE - 1 and modes.resolved >= self.count:
                raise SolveError(
                    "The eigenvalues have no least one: they run to minus infinity. Check the "
                    "eigenvalue's sign, or give near, as in near=0."
                )
            if modes.values.size < self.count or errors.max() > _RESOLVED:
                # Far from resolved, the errors say little about how many parts are needed.
                errors = np.where(
                    (errors > 0.1 * errors.max()) | (errors.max() <= aim), 100 * aim, 0
                )
            finer, _ = refined(
                system, Curve(nodes, modes.numbers[:1].sum(axis=0), np.zeros(0)), errors, aim
            )
            if finer.size == nodes.size:
                break
            nodes, last = finer, modes
        raise SolveError(
            f"Floating-point precision cannot resolve the modes near "
            f"x = {nodes[errors.argmax()]:.8g}. Loosen tol."
        )

    def checked(
        self, system: System, nodes: np.ndarray, tol: float, last: Modes | None = None
    ) -> tuple[Modes, float]:
        """The modes on a mesh whose halving confirms them, and the largest error of a value."""
        aim = min(_SAFETY * tol, 1e-3)
        for _ in range(_PATIENCE):
            coarse = self.resolved(system, nodes, max(aim, 1e-11), last)
            fine = self.on(system, halved(system, coarse.nodes)[0], coarse)
            # At a singularity halving gains little, and the error is then over the difference.
            gain = min(fine.errors.max() / max(coarse.errors.max(), 1e-13), 0.9)
            error = float(fine.differences(coarse).max()) * max(gain / (1 - gain), 1)
            if max(error, fine.errors.max()) <= tol:
                return fine, error
            aim = 0.03 * min(aim, coarse.errors.max())
            nodes = coarse.nodes if gain > 0.1 else fine.nodes
            last = fine
        raise SolveError(
            f"The eigenvalues on two meshes still differ by {max(error, fine.errors.max()):.2g}. "
            "They are too sensitive to rounding for this tolerance, as a defective one is. "
            "Loosen tol."
        )
