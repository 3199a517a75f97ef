"""An almost block diagonal system under JAX, by one sweep of small Householder eliminations.

The boundary nodes part the mesh into stretches. Within one that starts at z_a, the sweep carries a
pending equation between z[i] and z_a. Stacked on z[i + 1] - Γ[i] z[i] = r[i] and reflected into a
triangle, that gives

    z[i] in terms of z[i + 1] and z_a,   and the next pending equation, between z[i + 1] and z_a.

The last pending equation of each stretch and the boundary conditions are a small dense system for z
at the boundary nodes. Back substitution gives the rest.
"""

from __future__ import annotations

from functools import reduce

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float, Int

from ..runtime.arrays import AnyArray, Count, is_jax, largest
from ..runtime.control import fori_loop, row, sweep
from ..runtime.floats import divisor, precision
from ..runtime.trees import record
from .blocks import product, term_by_term

# Up to this many columns are eliminated without a loop, whose overhead would exceed their work.
_UNROLLED = 3
# With so many variables at a node, a call of LAPACK is quicker than our own reflections.
_MANY_VARIABLES = 10


def _by_lapack(rows: AnyArray, columns: int) -> AnyArray:
    reflections, triangle = jnp.linalg.qr(rows[:, :columns], mode="complete")
    rows = reflections.T @ rows
    triangle = triangle[:columns] + np.eye(columns) * precision(rows) ** 2
    return jnp.concatenate([solve_triangular(triangle, rows[:columns]), rows[columns:]])


def _eliminate(rows: AnyArray, columns: int, variables: int) -> AnyArray:
    """Reflect the first columns into a triangle, and reduce that to the identity."""
    if variables >= _MANY_VARIABLES:
        return _by_lapack(rows, columns)
    index = np.arange(len(rows))[:, None]

    def eliminate(k: Count, rows: AnyArray) -> AnyArray:
        own = index == k
        # The addition is lost in rounding, unless the column is all zero.
        column = row(rows.T, k)[:, None] + jnp.where(own, precision(rows) ** 2, 0)
        below = jnp.where(index >= k, column, 0)
        corner = row(column, k)[None]
        squares = term_by_term(below.T, below)
        # Both reciprocals come from one array, which XLA then computes in one kernel.
        norms = jnp.sqrt(squares * np.array([1.0, 4.0])) * np.array([1.0, 0.5])
        of_norm, of_mirror = jnp.split(1 / (norms + abs(corner) * np.array([0.0, 1.0])), 2, axis=1)
        sign = jnp.where(corner > 0, 1, -1)
        projection = term_by_term(below.T, rows) * of_norm
        unit = projection * of_norm
        mirrored = (sign * row(rows, k)[None] + projection) * of_mirror
        return jnp.where(own, unit, rows - column * jnp.where(index < k, unit, mirrored))

    if columns > _UNROLLED:
        return fori_loop(columns, eliminate, rows)
    return reduce(lambda rows, k: eliminate(k, rows), range(columns), rows)


def _recurrence(
    factors: AnyArray, terms: AnyArray, start: AnyArray, count: Count, reverse: bool
) -> AnyArray:
    """y[i + 1] = factors[i] y[i] + terms[i], or its mirror image. The padding keeps the start."""

    def step(y: AnyArray, own: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        y = product(own[0], y) + own[1]
        return y, y

    parts = [start[None], sweep(step, start, (factors, terms), count, start, reverse)]
    return jnp.concatenate(parts[::-1] if reverse else parts)


@record
class StructuredQR:
    """The factors. There are d variables at each node.

    Attributes:
        mixing: From the pending right-hand side and r[i], to that of z[i] and the next pending one.
        onward: How z[i] depends on z[i + 1], within its stretch.
        from_ends: How z[i] depends on z at the right and the left end of its stretch.
        inverse: That of the dense system for z at the boundary nodes.
        boundary_nodes: In ascending order.
        stretches: The stretch that each node belongs to.
        is_padded: Whether the last boundary node may come before the last node.
    """

    mixing: Float[AnyArray, "segment 2*d 2*d"]
    onward: Float[AnyArray, "segment d d"]
    from_ends: Float[AnyArray, "node d 2*d"]
    inverse: Float[AnyArray, "boundary_point*d boundary_point*d"]
    boundary_nodes: Int[AnyArray, " boundary_point"]
    stretches: Int[AnyArray, " node"]
    is_padded: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        transfers: Float[AnyArray, "segment d d"],
        conditions: Float[AnyArray, "boundary_point d d"],
        boundary_nodes: Int[AnyArray, " boundary_point"],
        segments: Count,
        following: Float[AnyArray, "segment d d"] | None = None,
    ) -> StructuredQR:
        n, d, _ = transfers.shape
        points = boundary_nodes.size
        if points > 2:
            order = jnp.argsort(boundary_nodes)
            conditions = conditions[order]
            boundary_nodes = boundary_nodes[order]
        nodes = np.arange(n + 1)
        is_boundary = (nodes[:, None] == boundary_nodes).any(axis=1)[:, None, None]
        one = np.eye(d)
        zero = np.zeros((d, d))

        # The columns are z[i], z[i + 1], z_a, and what becomes of the two right-hand sides.
        others = jnp.broadcast_to(np.hstack([one, zero, zero, one]), (n, d, 4 * d))
        if following is not None:
            others = jnp.concatenate([following, others[..., d:]], axis=2)
        row_scaling = 1 / jnp.maximum(largest(transfers)[..., None], 1)
        segment_rows = jnp.concatenate([-transfers, others], axis=2) * row_scaling
        # A stretch opens with the pending equation z[i] - z_a = 0.
        opening = np.hstack([one, -one])

        def step(pending: AnyArray, own: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
            pending = jnp.where(own[0], opening, pending) if points > 2 else pending
            pending = jnp.concatenate([pending[:, :d], zero, pending[:, d:], one, zero], axis=1)
            rows = _eliminate(jnp.concatenate([pending, own[1]]), d, d)[:, d:]
            return rows[d:, : 2 * d], rows

        padding = np.block([[-one, zero, zero, zero], [zero] * 4])
        rows = is_boundary[:-1], segment_rows
        start: AnyArray = jnp.asarray(opening)
        reduced = sweep(step, start, rows, segments, jnp.asarray(padding))

        onward = -reduced[:, :d, :d]
        from_left_end = -reduced[:, :d, d : 2 * d]
        terms = jnp.concatenate([jnp.where(is_boundary[1:], onward, 0), from_left_end], axis=2)
        onward = jnp.where(is_boundary[1:], 0, onward)
        at_last_node = jnp.asarray(np.hstack([one, zero]))
        from_ends = _recurrence(onward, terms, at_last_node, segments, reverse=True)
        forgotten = is_boundary[:-1] & (np.arange(2 * d) < d)
        mixing = reduced[..., 2 * d :] * jnp.where(forgotten, 0, 1)

        empty = (boundary_nodes[1:] == boundary_nodes[:-1])[:, None, None]
        closing = jnp.where(empty, opening, reduced[boundary_nodes[1:] - 1, d:, : 2 * d])
        inverse = _dense_inverse(closing, conditions)
        stretches = (nodes[:, None] >= boundary_nodes[1:-1]).sum(axis=1)
        return cls(mixing, onward, from_ends, inverse, boundary_nodes, stretches, is_jax(segments))

    @property
    def _segments(self) -> Count:
        return self.boundary_nodes[-1] if self.is_padded else len(self.onward)

    def solve(
        self, r: Float[AnyArray, "side segment d"], beta: Float[AnyArray, "side d"]
    ) -> Float[AnyArray, "side node d"]:
        r = r.transpose(1, 2, 0)
        beta = beta.T
        d, sides = beta.shape
        zero = jnp.zeros_like(beta)
        count = self._segments

        mixed = product(self.mixing[..., d:], r)
        pending = _recurrence(self.mixing[:, d:, :d], mixed[:, d:], zero, count, reverse=False)
        loads = product(self.mixing[:, :d, :d], pending[:-1]) + mixed[:, :d]
        with_ends_at_zero = _recurrence(self.onward, loads, zero, count, reverse=True)

        empty = (self.boundary_nodes[1:] == self.boundary_nodes[:-1])[:, None, None]
        closing = jnp.where(empty, 0, pending[self.boundary_nodes[1:]]).reshape(-1, sides)
        at_boundary = product(self.inverse, jnp.concatenate([closing, beta])).reshape(-1, d, sides)
        ends = jnp.concatenate([at_boundary[1:], at_boundary[:-1]], axis=1)
        ends = ends[self.stretches] if len(ends) > 1 else ends
        return (with_ends_at_zero + product(self.from_ends, ends)).transpose(2, 0, 1)

    def solve_transposed(
        self, weights: Float[AnyArray, "node d"]
    ) -> tuple[Float[AnyArray, "segment d"], Float[AnyArray, " d"]]:
        """The steps of `solve` backwards, each with its matrix transposed."""
        weights = weights[..., None]
        d = self.onward.shape[1]
        nodes = np.arange(len(weights))[:, None]
        count = self._segments

        is_in_stretch = self.stretches[:, None] == np.arange(self.boundary_nodes.size - 1)
        of_ends = product(self.from_ends.mT, weights).mT
        of_ends = jnp.where(is_in_stretch[..., None], of_ends, 0).sum(axis=0)
        at_boundary = jnp.pad(of_ends[:, :d], ((1, 0), (0, 0)))
        at_boundary += jnp.pad(of_ends[:, d:], ((0, 1), (0, 0)))
        closing_and_beta = product(self.inverse.T, at_boundary.reshape(-1, 1)).reshape(-1, d)
        closes = (nodes == self.boundary_nodes[1:]) & (nodes != self.boundary_nodes[:-1])
        closing = product(jnp.where(closes, 1.0, 0.0), closing_and_beta[:-1])[..., None]

        loads = _recurrence(self.onward.mT, weights[1:], weights[0], count, reverse=False)[:-1]
        terms = product(self.mixing[:, :d, :d].mT, loads) + closing[:-1]
        carrying = self.mixing[:, d:, :d].mT
        pending = _recurrence(carrying, terms, row(closing, count), count, reverse=True)
        r = product(self.mixing[..., d:].mT, jnp.concatenate([loads, pending[1:]], axis=1))
        return r[..., 0], closing_and_beta[-1]


def _dense_inverse(
    closing: Float[AnyArray, "stretch d 2*d"], conditions: Float[AnyArray, "boundary_point d d"]
) -> Float[AnyArray, "boundary_point*d boundary_point*d"]:
    """The inverse of each stretch's last pending equation, followed by the conditions."""
    points, d, _ = conditions.shape
    size = points * d
    right_end = np.eye(points - 1, points, 1)[:, None, :, None]
    left_end = np.eye(points - 1, points)[:, None, :, None]
    links = closing[:, :, None, :d] * right_end + closing[:, :, None, d:] * left_end
    matrix = jnp.concatenate([links.reshape(-1, size), conditions.swapaxes(0, 1).reshape(d, size)])
    row_sizes = divisor(abs(matrix).max(axis=1, keepdims=True))
    return _eliminate(jnp.concatenate([matrix, np.eye(size)], axis=1) / row_sizes, size, d)[
        :, size:
    ]
