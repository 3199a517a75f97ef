"""Meshes, and placing nodes. A mesh may be padded to a capacity by repeating its right end."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..runtime.arrays import (
    AnyArray,
    Count,
    Scalar,
    capacity_for,
    certainly,
    namespace,
    positions,
    updated,
)
from ..runtime.control import cond
from ..runtime.floats import divisor, precision, spacing
from ..runtime.sorting import ascending
from ..runtime.trees import without_derivatives
from .network import locate

# A share leans toward a neighbour over this many of that neighbour's widths.
_LEANING = 2.0


class Mesh(NamedTuple):
    """The nodes of a spline, with what a solver must know to go on from them.

    Attributes:
        nodes: Both ends and the breakpoints, ascending, and then any padding.
        segments: How many there are without the padding. It exceeds the capacity if some were lost.
        fixed: The nodes that every refinement keeps: ends, points of conditions, and interfaces.
        coarse: The coarse level. The mesh was made from it by halving, to estimate an error.
    """

    nodes: Float[AnyArray, " node"]
    segments: Count
    fixed: Float[AnyArray, " fixed_point"]
    coarse: Float[AnyArray, " coarse_node"]

    @classmethod
    def on(cls, nodes: AnyArray, fixed: AnyArray) -> Mesh:
        """One that was not made by halving is its own coarse level."""
        return cls(nodes, count_segments(nodes), fixed, nodes)

    @property
    def widths(self) -> Float[AnyArray, " segment"]:
        return self.nodes[1:] - self.nodes[:-1]

    @property
    def coarse_breakpoints(self) -> Float[AnyArray, " coarse_breakpoint"]:
        """Those of the coarse level. Under JAX they are padded to half the capacity."""
        return self.coarse[1 : capacity_for(count_segments(self.coarse), self.nodes.size // 2 + 1)]

    def spacing(self, x: AnyArray) -> AnyArray:
        """About the gap between floating-point numbers at x."""
        return float_spacing(x, self.fixed[-1] - self.fixed[0])

    def moved(self, motion: Callable[[AnyArray], AnyArray]) -> Mesh:
        """With each of its points where that increasing function puts it."""
        return Mesh(motion(self.nodes), self.segments, motion(self.fixed), motion(self.coarse))

    def evened(self) -> Mesh:
        """With every array as long as the nodes, so that its shapes depend on nothing else."""
        xp = self.nodes.__array_namespace__()
        index = xp.arange(self.nodes.size)
        fixed, coarse = (points.take(index, mode="clip") for points in (self.fixed, self.coarse))
        return Mesh(self.nodes, xp.asarray(self.segments, int), fixed, coarse)


def every_other(nodes: Float[AnyArray, "... node"]) -> Float[AnyArray, "... node"]:
    """A stand-in for a coarse level that is not known, padded to the same length."""
    return nodes.take(2 * nodes.__array_namespace__().arange(nodes.shape[-1]), -1, mode="clip")


def just_inside(low: AnyArray, high: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The first and the last number between two ends.

    Far from zero, a point of a very short segment may round to its end, unless held to these.
    """
    low, high = without_derivatives((low, high))
    xp = namespace(low, high)
    # JAX takes the numbers that are nearest to zero for zero itself.
    least = np.finfo(low.dtype).tiny
    return xp.nextafter(low, high) + least, xp.nextafter(high, low) - least


def float_spacing(x: AnyArray, length: Scalar) -> AnyArray:
    """About the gap between floating-point numbers at x, kept from vanishing near 0."""
    return spacing(x, precision(x) ** 2 * length)


def carried(
    x: AnyArray, old: Float[AnyArray, " point"], new: Float[AnyArray, " point"]
) -> AnyArray:
    """Where x goes when some ascending points move: stretched between them, and shifted beyond.

    If none moves, every x stays to the last bit.
    """
    xp = old.__array_namespace__()
    if certainly(stay := (old == new).all()):
        return x
    inside = xp.clip(x, old[0], old[-1])
    return xp.where(stay, x, interpolate(inside, old, new) + (x - inside))


def interpolate(x: AnyArray, points: AnyArray, values: AnyArray) -> Array:
    """Linear interpolation that is exact at the points and allows repeated ones, in any units."""
    xp = points.__array_namespace__()
    index = locate(points, x)
    low = points[index]
    high = points[index + 1]
    start = values[index]
    end = values[index + 1]
    fraction = (x - low) / divisor(high - low)
    return xp.where(x >= high, end, start + fraction * (end - start))


def nearest(points: Float[AnyArray, " point"], x: AnyArray) -> AnyArray:
    """For each x, the index of the nearest of some ascending points."""
    below = locate(points, x)
    return below + (points[below + 1] - x < x - points[below]).astype(below.dtype)


def equidistribute(
    nodes: Float[AnyArray, " m+1"],
    shares: Float[AnyArray, " m"],
    fixed_points: Float[AnyArray, " k"],
    size: int,
    count: ArrayLike | None = None,
) -> Float[Array, " size+1"]:
    """Place `count` segments so that each holds an equal part of the old segments' shares.

    The fixed points include both ends, and may be padded. Each gets a node, and the nodes between
    two are equidistributed among themselves. The result is padded to `size` segments.
    """
    xp = nodes.__array_namespace__()
    total = xp.asarray(size if count is None else count, nodes.dtype)
    levels = xp.pad(xp.cumsum(shares), (1, 0))
    index = xp.arange(size + 1, dtype=nodes.dtype)
    if fixed_points.size == 2:
        placed = interpolate(index * (levels[-1] / total), levels, nodes)
        return xp.where(index >= total, fixed_points[-1], placed)

    fixed_levels = interpolate(fixed_points, nodes, levels)
    rank = xp.arange(fixed_points.size, dtype=nodes.dtype)
    regions = xp.sum(fixed_points < fixed_points[-1]).astype(nodes.dtype)
    # Every region gets at least one segment.
    spare = xp.maximum.accumulate(xp.round(total * fixed_levels / levels[-1]) - rank)
    slots = xp.minimum(xp.minimum(spare, total - regions) + rank, total)
    placed = interpolate(interpolate(index, slots, fixed_levels), levels, nodes)
    return xp.where(
        index >= total, fixed_points[-1], updated(placed, slots.astype(int), fixed_points)
    )


def regrade(
    nodes: Float[Array, " n+1"], shares: Float[Array, " n"], fixed_points: Array
) -> Float[Array, " n+1"]:
    """Equidistribute, with each old segment's share leaning toward its shorter neighbours.

    Spread evenly, the share of a long segment beside a thin layer would throw nodes far from it.
    """
    index = jnp.arange(nodes.size, dtype=nodes.dtype)
    places = equidistribute(index, shares, interpolate(fixed_points, nodes, index), shares.size)
    segment = jnp.minimum(places.astype(int), shares.size - 1)
    t = places - index[segment]
    widths = jnp.diff(nodes)
    # The density goes as 1 / (before + s) + 1 / (after + 1 - s), for s from 0 to 1.
    before = _LEANING * jnp.pad(widths[:-1] / widths[1:], (1, 0), constant_values=1)[segment]
    after = _LEANING * jnp.pad(widths[1:] / widths[:-1], (0, 1), constant_values=1)[segment]
    growth = jnp.expm1(t * (jnp.log1p(1 / before) + jnp.log1p(1 / after)))
    s = growth / (1 / before + (growth + 1) / (after + 1))
    return jnp.where(t >= 1, nodes[segment + 1], nodes[segment] + s * widths[segment])


def ordered(nodes: Array) -> Array:
    """Sort, unless that is done already."""
    return cond(jnp.all(nodes[1:] >= nodes[:-1]), lambda: nodes, lambda: ascending(nodes))


def uniform(fixed_points: Array, size: int, count: ArrayLike | None = None) -> Array:
    """Segments as equal as the fixed points allow."""
    ends = jnp.stack([fixed_points[0], fixed_points[-1]])
    return equidistribute(ends, jnp.ones_like(ends[:1]), fixed_points, size, count)


def without_repeats(nodes: Array) -> Array:
    """Turn repeated nodes into padding."""
    return ascending(jnp.where(jnp.pad(jnp.diff(nodes) > 0, (0, 1)), nodes, nodes[-1]))


def subdivide(nodes: Float[Array, " n+1"], parts: Float[Array, " n"]) -> Float[Array, " n+1"]:
    """Cut each segment of a padded mesh into equal parts, using up its padding."""
    levels = jnp.pad(jnp.cumsum(jnp.where(jnp.diff(nodes) > 0, parts, 0)), (1, 0))
    return interpolate(jnp.arange(nodes.size, dtype=nodes.dtype), levels, nodes)


def filled(nodes: Float[Array, " n+1"], divisible: Bool[Array, " n"]) -> Float[Array, " n+1"]:
    """Use up all the padding, shared evenly among the `divisible` segments."""
    spare = divisible.size - count_segments(nodes)
    turns = jnp.cumsum(divisible)
    cuts = jnp.diff(turns * spare // divisor(turns[-1]), prepend=0)
    return subdivide(nodes, (cuts + 1).astype(nodes.dtype))


def is_fixed(nodes: AnyArray, fixed_points: AnyArray) -> Any:
    """Which nodes sit on a fixed point, and so must not move. Padding does."""
    if fixed_points.size == 2:
        return (nodes <= fixed_points[0]) | (nodes >= fixed_points[1])
    return (fixed_points[locate(fixed_points, nodes)] == nodes) | (nodes >= fixed_points[-1])


def sides(nodal: Float[Array, " n+1"]) -> Float[Array, "2 n"]:
    """The entries at the left and the right end of each segment."""
    return jnp.stack([nodal[:-1], nodal[1:]])


def lesser_side(per_segment: Float[Array, " n"]) -> Float[Array, " n+1"]:
    """At each breakpoint the lesser entry of its two segments, and 0 at both ends."""
    return jnp.pad(jnp.minimum(per_segment[1:], per_segment[:-1]), 1)


def count_segments(nodes: AnyArray) -> Any:
    """The number of segments, without the padding."""
    return positions(nodes, nodes[-1])
