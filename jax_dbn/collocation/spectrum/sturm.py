"""The eigenvalues of a Sturm–Liouville problem by their index (Pryce, 1993, chapters 2 and 3).

Its mode of index k has k zeros. On a fine grid it becomes a symmetric tridiagonal matrix, whose
Sturm sequence counts those zeros. That gives each value to a few digits, and can skip none. They
tell the search where to look, and confirm the index of what it finds.

The system is u' = a u + b v, v' = (c - λ w) u + d v. With G' = d - a, it is self-adjoint with

    p = exp(-G) / b,    q = exp(-G) c,    and the weight exp(-G) w.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigh_tridiagonal

from ...results.status import SolveError
from ...runtime.arrays import AnyArray, even_samples
from ...runtime.scalars import Scalars
from ..one_mesh.system import System
from .exponents import matrices_at
from .pencil import Pencil

NO_LEAST = (
    "The eigenvalues have no least one: they run to minus infinity. Check the eigenvalue's sign, "
    "or give near, as in near=0."
)
# Beside the cuts of the mesh, the grid has these, which see what the mesh may have missed.
_EVEN = even_samples(2048)
# No cell is narrower than this part of the domain, or rounding would act as a point load.
_NARROWEST = 1e-11
# Values are found to this part of the search's unit.
_ACCURACY = 1e-4
# The weight is read at so many times that unit.
_FAR = 2.0**600


class SturmLiouville(NamedTuple):
    """`conditions` has α and β of α u + β v = 0, for the left and the right end."""

    system: System
    unit: float
    conditions: Float[np.ndarray, "end 2"]

    @classmethod
    def of(cls, system: System, pencil: Pencil, unit: float) -> SturmLiouville | None:
        """`None` for a problem of another kind."""
        is_plain = len(pencil.states) == 2 and system.boundary_points.size == 2
        is_plain &= system.scalars is Scalars.REAL and pencil.degree == 1
        # If λ multiplies a highest derivative, the system is not linear in it.
        is_plain &= not any(v.power and v.leaf.kind == "slope" for v in pencil.equations.terms)
        if not is_plain or any(term.power for term in pencil.conditions.terms):
            return None
        point = system.length[None], np.zeros((4, 1)), np.zeros(1)
        rows = system.conditions.linearised(*point, np.ones(5))[1][:, :4, 0].reshape(2, 2, 2)
        reads = np.any(rows, axis=2)
        if not np.array_equal(reads[0], ~reads[1]) or reads[0].sum() != 1:
            return None
        found = cls(system, unit, np.asarray(rows.sum(axis=0)))
        return found if found._coefficients(system.along(_EVEN)) is not None else None

    def _coefficients(self, x: AnyArray) -> tuple[np.ndarray, ...] | None:
        """b, c, w and G', with the sign of v that makes b positive, and then that sign."""
        # Beside a far greater c, the weight would be lost in rounding unless λ were as great.
        at_zero, at_far = (matrices_at(self.system, x, k * self.unit) for k in (0, _FAR))
        sign = np.sign(at_zero[0, 0, 1])
        b, c = sign * at_zero[:, 0, 1], sign * at_zero[:, 1, 0]
        changes = sign * (at_zero - at_far) / _FAR
        w = changes[:, 1, 0].copy()
        changes[:, 1, 0] = 0
        if changes.any() or not (np.all(b > 0) and np.all(w != 0)):
            return None
        return b, c, w, at_zero[:, 1, 1] - at_zero[:, 0, 0], sign

    def values(self, nodes: AnyArray, cuts: int, first: int, last: int) -> np.ndarray | None:
        """Those from one index to another, in the unit, with so many cells to a segment."""
        nodes = np.asarray(nodes)
        x = (nodes[:-1, None] + np.diff(nodes)[:, None] * np.arange(cuts) / cuts).ravel()
        x = np.union1d(x, self.system.along(_EVEN))
        narrowest = _NARROWEST * (self.system.length + 1e-3 * abs(nodes).max())
        _, kept = np.unique(np.floor((x - x[0]) / narrowest), return_index=True)
        x = x[kept]
        x = np.r_[x[np.diff(x, append=nodes[-1]) > narrowest / 2], nodes[-1]]
        x[0] = nodes[0]
        h = np.diff(x)
        if (coefficients := self._coefficients(x[:-1] + h / 2)) is None:
            return None
        b, c, w, rate, sign = coefficients
        if np.any(w < 0):
            raise SolveError(NO_LEAST)

        def at_nodes(in_cells: np.ndarray) -> np.ndarray:
            """The sum over both neighbours, over exp(-G) at the node."""
            return np.r_[in_cells / growth, 0] + np.r_[0, in_cells * growth]

        growth = np.exp(np.clip(rate * h / 2, -100, 100))
        stiffness = 1 / (b * h)
        masses = at_nodes(w * h / 2)
        diagonal = at_nodes(stiffness + c * h / 2)
        (left, on_left), (right, on_right) = self.conditions * [1, sign]
        diagonal[0] -= left / on_left if on_left else 0
        diagonal[-1] += right / on_right if on_right else 0
        start, stop = int(not on_left), x.size - int(not on_right)
        beside = -(stiffness / np.sqrt(masses[1:] * masses[:-1]))[start : stop - 1]
        diagonal = np.minimum((diagonal / masses)[start:stop], 1e100)
        if not (np.isfinite(diagonal).all() and np.isfinite(beside).all()):
            return None
        return eigh_tridiagonal(diagonal, beside, True, "i", (first, last), tol=_ACCURACY)
