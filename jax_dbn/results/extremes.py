"""The largest and the least value of a formula over the domain, and their places.

A golden-section search finds the top of every cell of a mesh that resolves the formula, so no hump
is passed over for one that was sampled nearer its top. The highest is then one of three things,
each of which knows how it moves with the problem: a zero of the slope, an edge, or infinity.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from ..formulas.crossings import crossings
from ..formulas.primes import along_x
from ..formulas.sides import at, is_free
from ..formulas.tree import Node, number, walk
from ..runtime.arrays import AnyArray, Count, require, table
from ..runtime.control import cond, fori_loop
from ..runtime.floats import precision
from ..runtime.trees import is_traced, without_derivatives
from ..splines.integrals import first_cells, with_corners
from .integrands import OnAMesh, corners_of

if TYPE_CHECKING:
    from .queries import Queries

# Each cell is first cut into so many parts, and sampled in the middle of each.
_PARTS = 6
# So many golden sections leave the value of a smooth top right to rounding.
_SECTIONS = 24
_GOLDEN = (5**0.5 - 1) / 2
# Values that differ by so many roundings of the largest are the same.
_ROUNDINGS = 32.0
# A formula has a limit at an end if it changes by less than this part of itself near it.
_LEVEL = 1e-2
# A top is a pole if it is not so level on either side, at this part of its cell from it.
_BESIDE = 1e-4
# Beyond a truncation, cells end at these multiples of its length.
_FAR = np.geomspace(1e-2, 1e4, 60)


class Extreme(NamedTuple):
    value: AnyArray
    place: AnyArray


class _Bracket(NamedTuple):
    """The best point so far, between a near and a far end, and its height."""

    near: AnyArray
    best: AnyArray
    far: AnyArray
    top: AnyArray


def extreme_of(queries: OnAMesh, subject: Node, is_largest: bool) -> Extreme:
    if any(part.kind == "delta" for part in walk([subject], is_free)):
        raise ValueError("A formula that holds a delta has no largest or least value.")
    top = _top(queries, subject if is_largest else -subject)
    return top if is_largest else Extreme(-top.value, top.place)


def _top(queries: OnAMesh, subject: Node) -> Extreme:
    xp = queries.xp
    edges = _edges(queries, subject)
    plain_edges = without_derivatives(edges)
    if np.iscomplexobj(queries.along(subject, plain_edges[:1])):
        raise ValueError("A complex formula has no largest or least value. Take its abs or real.")

    def height(x: AnyArray, side: int = 0) -> AnyArray:
        return without_derivatives(queries.value(subject, x, side) + xp.zeros_like(x))

    widths = plain_edges[1:] - plain_edges[:-1]
    tops, heights = _tops_of_cells(height, plain_edges)
    nodes = without_derivatives(queries.nodes)
    # Beyond a truncation, a solution that has died out may meet an overflow.
    is_undefined = xp.isnan(heights) & (widths > 0) & (tops >= nodes[0]) & (tops <= nodes[-1])
    heights = xp.where((widths > 0) & ~xp.isnan(heights), heights, -np.inf)
    cell = heights.argmax()
    size = xp.where(xp.isfinite(heights), abs(heights), 0).max()
    rounding = _ROUNDINGS * precision(edges) * size

    reach = xp.maximum(widths[cell] / _PARTS, precision(edges) ** 0.4 * widths.max())
    around = xp.clip(tops[cell] + reach * np.array([-1, 1]), plain_edges[0], plain_edges[-1])
    zeros = crossings(partial(queries.along, along_x(subject)), around, np.zeros(1), most=1)
    # On NumPy there may be none.
    zero = xp.where(zeros.is_used, zeros.places, 0).sum()
    is_zero = zeros.is_used.any() & (height(without_derivatives(zero)) >= heights[cell] - rounding)

    edge, side, edge_height = _highest_edge(height, plain_edges)
    is_end = (plain_edges[edge] == plain_edges[0]) | (plain_edges[edge] == plain_edges[-1])
    # An inner edge that only ties with a zero of the slope is just any node of the mesh.
    is_edge = edge_height >= heights[cell] + xp.where(is_zero & ~is_end, rounding, -rounding)
    place = xp.where(is_edge, edges[edge], xp.where(is_zero, zero, tops[cell]))
    found = Extreme(queries.value(subject, place, xp.where(is_edge, side, 0)), place)
    for end, toward in zip((0, -1), queries.sides, strict=True):
        if toward:
            is_as_high = height(plain_edges[end]) >= found.value - queries.tol * size
            found = _or_at_infinity(queries, subject, toward, found, is_as_high)
    beside = height(tops[cell] + _BESIDE * widths[cell] * np.array([-1, 1]))
    is_bounded = is_edge | is_zero | (abs(beside - heights[cell]) <= _LEVEL * size).any()
    found = require(is_bounded, "The formula has a pole, and so no bound.", found)
    return require(~is_undefined.any(), "The formula is not defined throughout the domain.", found)


def _edges(queries: OnAMesh, subject: Node) -> Float[AnyArray, " edge"]:
    """The formula is smooth between them. Some may repeat."""
    xp = queries.xp
    nodes = queries.nodes
    far = (nodes[-1] - nodes[0]) * table(xp, _FAR)
    before = [nodes[0] - far[::-1]] if queries.sides[0] else []
    beyond = [nodes[-1] + far] if queries.sides[1] else []
    edges = xp.concatenate([*before, first_cells(nodes), *beyond])
    ends = without_derivatives(edges[:: edges.size - 1])
    low, high = edges[:: edges.size - 1] + _margins(queries, subject, ends)
    edges = xp.where(edges > low, xp.where(edges < high, edges, high), low)
    corners = corners_of(queries, subject, nodes)
    message = "The formula has too many jumps and kinks."
    return require(corners.is_complete, message, with_corners(edges, corners.places))


def _margins(queries: OnAMesh, subject: Node, ends: Float[AnyArray, " 2"]) -> Float[AnyArray, " 2"]:
    """From an end with a removable singularity, such as that of u/x, to where rounding allows."""
    xp = queries.xp
    margins = precision(ends) ** 0.5 * without_derivatives(queries.span) * np.array([1, -1])
    x = ends + margins * np.array([[0], [1], [100]])
    at_end, near, further = without_derivatives(queries.along(subject, x))
    return xp.where(~xp.isfinite(at_end) & (abs(near - further) <= _LEVEL * abs(near)), margins, 0)


def _tops_of_cells(
    height: Callable[[AnyArray], AnyArray], edges: Float[AnyArray, " edge"]
) -> tuple[Float[AnyArray, " cell"], Float[AnyArray, " cell"]]:
    """Their places and their heights."""
    xp = edges.__array_namespace__()
    step = (edges[1:] - edges[:-1]) / _PARTS
    samples = height(edges[:-1] + step * (np.arange(_PARTS)[:, None] + 0.5))
    best = edges[:-1] + step * (samples.argmax(axis=0) + 0.5)
    low, high = xp.maximum(best - step, edges[:-1]), xp.minimum(best + step, edges[1:])

    def section(_: Count, state: _Bracket) -> _Bracket:
        near, best, far, top = state
        trial = far + _GOLDEN * (best - far)
        found = height(trial)
        gains = found > top
        return _Bracket(
            xp.where(gains, best, trial),
            xp.where(gains, trial, best),
            xp.where(gains, far, near),
            xp.where(gains, found, top),
        )

    best = high + _GOLDEN * (low - high)
    _, best, _, top = fori_loop(_SECTIONS, section, _Bracket(low, best, high, height(best)))
    # It is NaN if any sample was.
    return best, xp.where(xp.isnan(samples).any(axis=0), np.nan, top)


def _highest_edge(
    height: Callable[[AnyArray, int], AnyArray], edges: Float[AnyArray, " edge"]
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Its index, the side from which it is highest, and its height. An end may be singular."""
    xp = edges.__array_namespace__()
    on_it, from_left, from_right = (height(edges, side) for side in (0, -1, 1))
    is_first, is_last = edges == edges[0], edges == edges[-1]
    is_unsure = xp.isnan(on_it) | ~(is_first | is_last)
    from_left = xp.where(is_unsure & ~is_first, from_left, np.nan)
    from_right = xp.where(is_unsure & ~is_last, from_right, np.nan)
    heights = xp.stack([on_it, from_left, from_right])
    heights = xp.where(xp.isnan(heights), -np.inf, heights)
    side, edge = xp.divmod(heights.argmax(), edges.size)
    return edge, xp.asarray([0, -1, 1])[side], heights.max()


def _or_at_infinity(
    queries: OnAMesh, subject: Node, side: int, found: Extreme, is_as_high: AnyArray
) -> Extreme:
    """The limit, if the formula is as high far out as anywhere."""

    def limit() -> Extreme:
        # A branch may keep nothing that it computes, so it gets queries of its own.
        steady = cast("Queries", queries)
        own = type(steady)(steady.solution, steady.xp)
        value = own.along(at(subject, number(side * np.inf)), 0 * without_derivatives(found.place))
        return Extreme(value, queries.xp.full_like(found.place, side * np.inf))

    if is_traced(is_as_high):
        return cond(is_as_high, limit, lambda: found)
    return limit() if is_as_high else found
