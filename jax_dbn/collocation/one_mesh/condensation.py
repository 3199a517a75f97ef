"""Static condensation: each segment's own unknowns, in terms of those at its left node.

This is the parameter condensation of Ascher, Mattheij and Russell (1995, chapters 5 and 7).

With y at the left node held still, the linearised equations of a segment are those of an implicit
Runge–Kutta step. For the stages K_j = h y'(c_j), the Runge–Kutta matrix a and the Jacobian J_j of f
at c_j,

    K_j - h J_j Σ_l a_jl K_l = r_j,    in short   K (I - W) = r,

where K and r are row vectors of all components at all points.

A component whose f reads only others, as in u' = v, needs no inverse: it is substituted. With those
first, block elimination leaves the Schur complement

    S = I - W_22 - W_21 (I - W_11)⁻¹ W_12,

and (I - W_11)⁻¹ is a short series, since W_11 is nilpotent. So an equation of any order leaves one
unknown a point, as in COLNEW.
"""

from __future__ import annotations

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...matrices.blocks import inverses, product
from ...runtime.arrays import AnyArray, table
from .scheme import Scheme

# Substitutions are nested no deeper than this, since each level costs a product of matrices.
_DEEPEST_SUBSTITUTION = 3


class Ordering(NamedTuple):
    """The components, with those that are `substituted` first. Those go `depth` levels deep."""

    components: tuple[int, ...]
    substituted: int
    depth: int

    @property
    def is_natural(self) -> bool:
        return self.components == tuple(range(len(self.components)))


def ordering_for(pattern: Bool[np.ndarray, "component component"]) -> Ordering:
    """`pattern` tells which rows of f read which components."""
    return _ordering(pattern.tobytes(), len(pattern))


@lru_cache(256)
def _ordering(entries: bytes, m: int) -> Ordering:
    """Greedily, from the sparsest row on, take each that keeps W_11 nilpotent."""
    pattern = np.frombuffer(entries, bool).reshape(m, m)
    chosen: list[int] = []
    depth = 0
    for row in np.argsort(pattern.sum(axis=1), kind="stable").tolist():
        trial = sorted([*chosen, row])
        reads = pattern[np.ix_(trial, trial)]
        unresolved = np.ones(len(trial), bool)
        levels = 0
        while unresolved.any() and levels < _DEEPEST_SUBSTITUTION:
            unresolved = reads @ unresolved
            levels += 1
        if not unresolved.any() and len(trial) < m:
            chosen = trial
            depth = levels
    others = [row for row in range(m) if row not in chosen]
    return Ordering((*chosen, *others), len(chosen), depth)


@cache
def _tables(scheme: Scheme, m: int) -> tuple[np.ndarray, np.ndarray]:
    """The Runge–Kutta matrix once for each component, and the identity of the size of W."""
    return np.tile(scheme.tables(np).runge_kutta, m), np.eye(m * scheme.degree)


class Condensation(NamedTuple):
    """The block LU factors of I - W, for a stack of segments.

    Attributes:
        schur_inverse: S⁻¹.
        upper: W_12, or `None` if nothing is substituted.
        lower: W_21 (I - W_11)⁻¹, likewise.
        series: (I - W_11)⁻¹, or `None` if W_11 is zero.
    """

    schur_inverse: Float[AnyArray, "segment kept kept"]
    upper: Float[AnyArray, "segment substituted kept"] | None = None
    lower: Float[AnyArray, "segment kept substituted"] | None = None
    series: Float[AnyArray, "segment substituted substituted"] | None = None

    @classmethod
    def of(
        cls,
        h_jacobian: Float[AnyArray, "segment column row point"],
        scheme: Scheme,
        ordering: Ordering,
        schur_inverse: AnyArray | None = None,
    ) -> Condensation:
        """Factor. S⁻¹, which is most of the work, may be known from before."""
        n, m, _, degree = h_jacobian.shape
        if not ordering.is_natural:
            index = np.array(ordering.components)
            h_jacobian = h_jacobian[:, index[:, None], index]
        runge_kutta, identity = table(h_jacobian.__array_namespace__(), _tables(scheme, m))

        def w(columns: slice, rows: slice) -> AnyArray:
            """The block of W from some components to others."""
            own = h_jacobian[:, columns, rows]
            own = own.reshape(n, own.shape[1], 1, -1)
            return (own * runge_kutta[:, : own.shape[-1]]).reshape(n, -1, own.shape[-1])

        first, kept = slice(ordering.substituted), slice(ordering.substituted, m)
        s = ordering.substituted * degree
        if s == 0:
            return cls(
                inverses(identity - w(kept, kept)) if schur_inverse is None else schur_inverse
            )

        upper = w(first, kept)
        lower = w(kept, first)
        series = None
        if ordering.depth > 1:
            nilpotent = w(first, first)
            series = identity[:s, :s] + nilpotent
            for _ in range(ordering.depth - 2):
                series = identity[:s, :s] + product(nilpotent, series)
            lower = product(lower, series)
        if schur_inverse is None:
            schur_inverse = inverses(identity[s:, s:] - w(kept, kept) - product(lower, upper))
        return cls(schur_inverse, upper, lower, series)

    def solve(
        self, r: Float[AnyArray, "segment side component point"], scheme: Scheme, ordering: Ordering
    ) -> Float[AnyArray, "segment side component degree"]:
        """The α of the polynomials whose stages solve K (I - W) = r, for several sides r."""
        xp = r.__array_namespace__()
        n, sides, m, degree = r.shape
        is_natural = ordering.is_natural
        if not is_natural:
            r = r.take(np.array(ordering.components), axis=2)
        r = r.reshape(n, sides, -1)
        if self.upper is None or self.lower is None:
            stages = product(r, self.schur_inverse)
        else:
            s = ordering.substituted * degree
            first = r[..., :s] if self.series is None else product(r[..., :s], self.series)
            kept = product(r[..., s:] + product(first, self.upper), self.schur_inverse)
            stages = xp.concatenate([first + product(kept, self.lower), kept], axis=2)
        alphas = product(stages.reshape(-1, degree), scheme.tables(xp).from_stages)
        alphas = alphas.reshape(n, sides, m, degree)
        return alphas if is_natural else alphas.take(np.argsort(ordering.components), axis=2)

    def solve_transposed(
        self,
        weights: Float[AnyArray, "segment component degree"],
        scheme: Scheme,
        ordering: Ordering,
    ) -> Float[AnyArray, "segment component point"]:
        """The gradient of Σ weights · α in r: the steps of `solve` backwards, each transposed."""
        xp = weights.__array_namespace__()
        n, m, degree = weights.shape
        if not ordering.is_natural:
            weights = weights.take(np.array(ordering.components), axis=1)
        stages = product(weights.reshape(-1, degree), scheme.tables(xp).from_stages.T)
        stages = stages.reshape(n, 1, -1)
        if self.upper is None or self.lower is None:
            r = product(stages, self.schur_inverse.mT)
        else:
            s = ordering.substituted * degree
            kept = stages[..., s:] + product(stages[..., :s], self.lower.mT)
            kept = product(kept, self.schur_inverse.mT)
            first = stages[..., :s] + product(kept, self.upper.mT)
            first = first if self.series is None else product(first, self.series.mT)
            r = xp.concatenate([first, kept], axis=2)
        r = r.reshape(n, m, degree)
        return r if ordering.is_natural else r.take(np.argsort(ordering.components), axis=1)
