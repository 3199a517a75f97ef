"""Integration over segments, on the pieces into which the background's cells cut them."""

from functools import reduce
from operator import add
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...runtime.floats import divisor
from ...runtime.trees import record
from ...splines.basis import gauss, gauss_columns, shapes
from ...splines.network import Spline, locate
from .functional import Energy

# Beyond degree + 1 Gauss points, which are exact for constant data: enough for resolved data.
_EXTRA_POINTS = 6
# So many floating-point numbers from a jump, a point is surely on one side of it.
_BESIDE = 8
# Up to this many pairs of piece and segment, one matrix product is quicker than a scatter.
_FEW_PAIRS = 12_000
# Up to this many points, their sum is written out. XLA then makes one vectorised loop of it all.
_FEW_POINTS = 4


def _over_points(terms: Float[Array, "*rows q pieces"]) -> Float[Array, "*rows pieces"]:
    if terms.shape[-2] > _FEW_POINTS:
        return jnp.sum(terms, axis=-2)
    return reduce(add, jnp.unstack(terms, axis=-2))


@record
class Quadrature:
    """Points and weights, one column a piece. Each piece lies within one segment.

    Attributes:
        offsets: How far each point is from the start of its segment.
        local: The points in their segment's coordinate. If the pieces are the segments themselves
            this is `None`, for all share the same Gauss points.
        owner: The segment of each piece, or `None` likewise.
        leading: Whether piece i belongs to segment i, for the first n pieces.
    """

    nodes: Float[Array, " n+1"]
    points: Float[Array, "q pieces"]
    weights: Float[Array, "q pieces"]
    offsets: Float[Array, "q pieces"]
    local: Float[Array, "q pieces"] | None
    owner: Int[Array, " pieces"] | None
    leading: bool = eqx.field(static=True, default=False)

    @property
    def widths(self) -> Array:
        """The segments' widths, with 1 for an empty one, so that they can be divided by."""
        return divisor(jnp.diff(self.nodes))

    def shapes(self, degree: int, order: int = 0, only: np.ndarray | None = None) -> Any:
        """The shapes, or their derivatives in the local coordinate, at the points."""
        if self.local is not None:
            return shapes(degree, self.local, order, only)
        common = gauss(self.points.shape[0])[0][:, None]
        return shapes(degree, common, order, only).astype(self.points.dtype)

    def spread(self, per_segment: Float[Array, "*rows n"]) -> Float[Array, "*rows 1 pieces"]:
        """Hand each piece its segment's entry."""
        return (per_segment if self.owner is None else per_segment[..., self.owner])[..., None, :]

    def collect(self, per_piece: Float[Array, "*rows pieces"]) -> Float[Array, "*rows n"]:
        """Add up the pieces of each segment."""
        if self.owner is None:
            return per_piece
        count = self.nodes.size - 1
        if count * self.owner.size <= _FEW_PAIRS:
            owns = self.owner[:, None] == jnp.arange(count)[None]
            return jnp.tensordot(per_piece, owns.astype(per_piece.dtype), 1, precision="highest")
        if self.leading:
            totals = per_piece[..., :count]
            rest = slice(count, None)
        else:
            totals = jnp.zeros((*per_piece.shape[:-1], count), per_piece.dtype)
            rest = slice(None)
        return totals.at[..., self.owner[rest]].add(per_piece[..., rest], mode="promise_in_bounds")

    def integrate(self, integrand: Float[Array, "q pieces"]) -> Float[Array, " n"]:
        """The integral over each segment."""
        return self.collect(_over_points(self.weights * integrand))

    def moments(self, integrand: Float[Array, "q pieces"], tests: Any) -> Float[Array, "*rows n"]:
        """The integral over each segment of the integrand times each test function."""
        weighted = self.weights * integrand
        if isinstance(tests, np.ndarray) and len(weighted) > _FEW_POINTS:
            return jnp.tensordot(tests[..., 0], weighted, 1, precision="highest")
        weighted = jnp.expand_dims(weighted, range(tests.ndim - 2))
        return self.collect(_over_points(tests * weighted))

    def evaluate(self, spline: Spline) -> tuple[Array, Array]:
        """The values and slopes, at the points, of a spline on these nodes."""
        rise = jnp.diff(spline.values)
        coefficients = jnp.concatenate([rise[None], spline.modes])

        def combine(order: int) -> Array:
            table = self.shapes(spline.degree, order)[1:]
            if isinstance(table, np.ndarray) and spline.degree > 1:
                return jnp.matmul(table[..., 0].T, coefficients, precision="highest")
            return jnp.sum(table * self.spread(coefficients), axis=0)

        return self.spread(spline.values[:-1]) + combine(0), combine(1) / self.spread(self.widths)


def _midpoint_rule(energy: Energy, nodes: Array, samples: int) -> Quadrature:
    x = energy.domain[0] + energy.length * (jnp.arange(samples, dtype=nodes.dtype) + 0.5) / samples
    owner = locate(nodes, x)
    offsets = x - nodes[owner]
    local = offsets / (nodes[owner + 1] - nodes[owner])
    weights = jnp.full_like(x, energy.length / samples)
    return Quadrature(nodes, x[None], weights[None], offsets[None], local[None], owner)


def short_rule(nodes: Array, degree: int) -> Quadrature:
    """For segments across which the data are all but constant, away from any end or jump.

    It is exact for cubic data. It underrates the mass of the second mode beyond the degree,
    which can only raise an estimate of the error.
    """
    t, weights = gauss_columns(degree + 2, nodes.dtype)
    widths = jnp.diff(nodes)[None]
    return Quadrature(
        nodes, nodes[None, :-1] + t * widths, weights * widths, t * widths, None, None
    )


def quadrature(energy: Energy, nodes: Array, edges: Array | None, degree: int) -> Quadrature:
    """A rule for products of two pieces of the given degree with the data.

    `edges` are the background's. Pass `None` if the segments resolve the data by themselves.
    """
    if energy.samples is not None:
        return _midpoint_rule(energy, nodes, energy.samples)
    # Constant data need the points only to test the next two modes.
    order = degree + 1 + _EXTRA_POINTS if energy.varies else degree + 3
    t, weights = gauss_columns(order, nodes.dtype)
    left = nodes[:-1]
    right = nodes[1:]
    offsets = t * (right - left)[None]
    owner = None
    local = None
    if edges is not None:
        # A piece starts at each node and at each edge, and ends at whichever comes next. Merging
        # the two lists in this way takes no sorting.
        cuts = edges[1:-1]
        cut_owner = locate(nodes, jax.lax.stop_gradient(cuts))
        cuts_before = jnp.cumsum(jnp.zeros(nodes.size, int).at[cut_owner + 1].add(1))[:-1]
        owner = jnp.concatenate([jnp.arange(left.size), cut_owner])
        next_edge = jnp.concatenate([edges[1:][cuts_before], edges[2:]])
        left, right = jnp.concatenate([left, cuts]), nodes[1:][owner]
        right = jnp.where(next_edge < right, next_edge, right)
        # Not by way of x, whose rounding would show in a short segment far from 0.
        offsets = (left - nodes[owner])[None] + t * (right - left)[None]
        local = offsets / divisor(jnp.diff(nodes))[owner][None]
    widths = (right - left)[None]
    x = left[None] + t * widths
    # An empty piece adds nothing to an integral, but does add to its derivative in a node. It is
    # sampled on the left, as the piece before it is, and never at an end or a singular interface.
    is_inner = ((left > energy.domain[0]) & (left < energy.domain[1]))[None]
    just_before = x - _BESIDE * jax.lax.stop_gradient(energy.spacing(left))[None]
    x = energy.inside(jnp.where(widths > 0, x, just_before))
    x = jnp.where((widths > 0) | is_inner, x, energy.harmless_point)
    return Quadrature(nodes, x, weights * widths, offsets, local, owner, leading=True)
