"""New meshes from old ones (Ascher, Mattheij and Russell, 1995, chapter 9).

With pieces of degree k, a segment's local error goes as h^(k+1). So one whose error is e needs
(e / target)^(1/(k+1)) parts. A solve to a tolerance only cuts segments so, or merges them, and
never moves a node.

Only for a given number of segments is the mesh equidistributed, so that each segment has the same
share of Σ e^(1/(k+1)).

Under JAX every new mesh has the capacity of the old.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

from ...runtime.arrays import AnyArray, Scalar, capacity_for, compressed
from ...runtime.floats import divisor, precision
from ...splines.mesh import Mesh, equidistribute, is_fixed

# Above this error a segment is not resolved, and its error says little of what it needs.
UNRESOLVED = 1e-2
# While some are so, their errors pollute the rest, and only those within this of the worst are cut.
_NEAR_THE_WORST = 0.05
# A segment is cut into at most so many parts at once, since its error may lie in one of them alone.
_MOST_PARTS = 4
# It is cut into this many times the parts that its error suggests, to spare a round.
_GENEROSITY = 1.3
# No segment spans fewer floating-point numbers than this, so that its collocation points differ.
NARROWEST = 64
# A segment is halved off centre, so that the finer mesh shares no symmetry with the coarser.
OFF_CENTRE = 0.46
# Neighbours are merged if their joint error would still be under this part of the target.
_MERGED_OVER_TARGET = 0.1


def most_parts(mesh: Mesh) -> Float[AnyArray, " segment"]:
    """Into how many parts floating point lets each segment be divided."""
    xp = mesh.nodes.__array_namespace__()
    farther_end = xp.maximum(abs(mesh.nodes[1:]), abs(mesh.nodes[:-1]))
    return mesh.widths / (NARROWEST * mesh.spacing(farther_end))


def with_cuts(
    mesh: Mesh, cuts: Float[AnyArray, "segment cut"], wanted: Bool[AnyArray, "segment cut"]
) -> Mesh:
    """Add the wanted ones of each segment's ascending cuts."""
    xp = mesh.nodes.__array_namespace__()
    points = xp.concatenate([mesh.nodes[:-1, None], cuts], axis=1)
    kept = xp.concatenate([(mesh.nodes[1:] > mesh.nodes[:-1])[:, None], wanted], axis=1)
    nodes = compressed(points, kept, mesh.nodes)
    return Mesh(nodes, xp.count_nonzero(kept), mesh.fixed, nodes)


def union(mesh: Mesh, *points: AnyArray) -> Mesh:
    """A mesh of the same fixed points and these, without slivers or what lies outside."""
    xp = mesh.nodes.__array_namespace__()
    candidates = xp.sort(xp.concatenate([mesh.fixed, *points]))
    starts = candidates[:-1]
    gaps = candidates[1:] - starts
    is_wide = gaps > NARROWEST * mesh.spacing(candidates[1:])
    kept = is_wide | (is_fixed(starts, mesh.fixed) & (gaps > 0))
    kept &= (starts >= mesh.fixed[0]) & (starts < mesh.fixed[-1])
    return Mesh.on(compressed(starts, kept, mesh.nodes), mesh.fixed)


def to_cut(errors: Float[AnyArray, " segment"], target: Scalar) -> Bool[AnyArray, " segment"]:
    """The segments that the next refinement is to cut, if floating point lets it."""
    worst = errors.max()
    return (errors > target) & ((worst < UNRESOLVED) | (errors > _NEAR_THE_WORST * worst))


def refined(
    mesh: Mesh,
    errors: Float[AnyArray, " segment"],
    target: Scalar,
    degree: int,
    switches: Float[AnyArray, " segment"] | None = None,
) -> Mesh:
    """Cut the segments whose error is over the target: at their switch, or into equal parts."""
    xp = mesh.nodes.__array_namespace__()
    is_cut = to_cut(errors, target)
    needed = xp.ceil(_GENEROSITY * (errors / target) ** (1 / (degree + 1)))
    allowed = xp.minimum(xp.floor(most_parts(mesh)), _MOST_PARTS)
    parts = xp.where(is_cut, xp.minimum(needed, allowed), 1)[:, None]
    ranks = np.arange(1, _MOST_PARTS)
    fractions = ranks / divisor(parts)
    if switches is not None:
        has_switch = (is_cut & (most_parts(mesh) * xp.minimum(switches, 1 - switches) > 1))[:, None]
        fractions = xp.where(has_switch, switches[:, None], fractions)
        parts = xp.where(has_switch, 2, parts)
    cuts = mesh.nodes[:-1, None] + mesh.widths[:, None] * fractions
    return with_cuts(mesh, cuts, ranks < parts)


def halved(mesh: Mesh) -> Mesh:
    """Cut every segment in two. Even the narrowest are, or their errors would go unseen."""
    cuts = mesh.nodes[:-1] + OFF_CENTRE * mesh.widths
    finer = with_cuts(mesh, cuts[:, None], (most_parts(mesh) > 0.25)[:, None])
    return finer._replace(coarse=mesh.nodes)


def equidistributed(
    mesh: Mesh, errors: Float[AnyArray, " segment"], segments: int, degree: int
) -> Mesh:
    """So many segments that share the error evenly, with a node on every fixed point."""
    xp = mesh.nodes.__array_namespace__()
    # Under rounding an error says nothing, and the segments there stay about as they are.
    shares = xp.maximum(errors, precision(errors)) ** (1 / (degree + 1)) * (mesh.widths > 0)
    capacity = capacity_for(xp.asarray(segments), errors.size)
    distinct = compressed(mesh.fixed[:-1], xp.diff(mesh.fixed) > 0, mesh.fixed)
    return Mesh.on(equidistribute(mesh.nodes, shares, distinct, capacity, segments), mesh.fixed)


def merged(
    mesh: Mesh, errors: Float[AnyArray, " segment"], target: Scalar, degree: int, kept: AnyArray
) -> Mesh:
    """Drop nodes between segments whose error is far under the target, but none of those `kept`."""
    xp = mesh.nodes.__array_namespace__()
    widths = mesh.widths
    slack = _MERGED_OVER_TARGET * target / xp.maximum(errors, precision(errors))
    longest = widths * slack ** (1 / (degree + 1))
    is_spare = widths[1:] + widths[:-1] < xp.minimum(longest[1:], longest[:-1])
    is_spare &= ~is_fixed(mesh.nodes[1:-1], kept)
    # Of a run of spare nodes, every other one goes.
    index = xp.arange(is_spare.size)
    place_in_run = index - xp.maximum.accumulate(xp.where(is_spare, -1, index))
    goes = is_spare & (place_in_run % 2 == 1)
    stays = xp.concatenate([xp.ones(1, bool), ~goes]) & (widths > 0)
    return Mesh.on(compressed(mesh.nodes[:-1], stays, mesh.nodes), mesh.fixed)
