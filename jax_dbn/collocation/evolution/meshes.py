"""The next mesh, from the errors on the last (Ascher, Mattheij and Russell, 1995, chapter 9).

Each segment asks for the width that would bring its error to the target. Those widths are joined
into a continuous function H(x) of bounded slope, and ∫ dx / H is equidistributed. So a fine region
tapers off, which leaves room for a front to move before the mesh must change again.
"""

import numpy as np
from jaxtyping import Float

from ...splines.mesh import float_spacing
from ...splines.patches import POINTS, PatchGrid
from ..adaptive.mesh_selection import NARROWEST

# A segment may become so many times narrower, or wider, at once.
_MOST_REFINED = 8.0
_MOST_COARSENED = 2.5
# The bound on |H'|. Neighbours then differ in width by at most the exponential of this.
_TAPER = 0.9
# A graded mesh has widths that fall by this factor toward each of its points.
_GRADING = 16.0
# No segment and no step is longer than the whole over this.
LEAST_PIECES = 3
# Those of a march are so many times shorter than those of the march before.
FINER = 1.35


def wanted_widths(
    nodes: Float[np.ndarray, " node"], excess: Float[np.ndarray, " segment"], may_coarsen: bool
) -> Float[np.ndarray, " segment"]:
    """`excess` is each segment's error over the target."""
    factors = np.maximum(excess, np.finfo(float).tiny) ** (-1 / POINTS)
    # The error of a segment that is far from resolved falls more slowly than its order says.
    factors = np.where(factors < 1 / 2, 2 * factors**2, factors)
    return np.diff(nodes) * factors.clip(1 / _MOST_REFINED, _MOST_COARSENED if may_coarsen else 1.1)


def widest_allowed(
    nodes: Float[np.ndarray, " node"], coarser: PatchGrid | None, elapsed: float
) -> Float[np.ndarray, " node"]:
    """At each node, given the march before this one."""
    widest = np.full(nodes.size, (nodes[-1] - nodes[0]) / LEAST_PIECES)
    if coarser is None:
        return widest
    mesh = coarser.mesh_at(np.minimum(elapsed, coarser.starts[-1] + coarser.lengths[-1]))
    mesh = mesh[: np.searchsorted(mesh, mesh[-1]) + 1]
    widths = np.interp(2 * nodes, mesh[1:] + mesh[:-1], np.diff(mesh))
    return np.minimum(widest, widths / FINER)


def narrowest(nodes: Float[np.ndarray, " node"]) -> Float[np.ndarray, " node"]:
    """The least width at each node that floating point allows."""
    length = nodes[-1] - nodes[0]
    return NARROWEST * np.asarray(float_spacing(abs(nodes) + 1e-3 * length, length))


def mesh_for(
    nodes: Float[np.ndarray, " node"],
    widths: Float[np.ndarray, " segment"],
    fixed: Float[np.ndarray, " fixed_point"],
    widest: Float[np.ndarray, " node"] | float = np.inf,
) -> Float[np.ndarray, " new_node"]:
    """One with no wider segments than are wanted on `nodes`, and a node on each fixed point."""
    local = np.minimum(np.minimum(np.append(widths, np.inf), np.append(np.inf, widths)), widest)
    rise = _TAPER * (nodes - nodes[0])
    from_left = np.minimum.accumulate(local - rise) + rise
    from_right = np.minimum.accumulate((local + rise)[::-1])[::-1] - rise
    local = np.maximum(np.minimum(from_left, from_right), narrowest(nodes))

    # On a segment where H is linear, the widths grow geometrically.
    growth = np.log(local[1:] / local[:-1])
    growth = np.where(abs(growth) < 1e-8, 1e-8, growth)
    shares = np.diff(nodes) / local[:-1] * growth / np.expm1(growth)
    levels = np.append(0, np.cumsum(shares))
    at_fixed = levels[np.searchsorted(nodes, fixed)]
    counts = np.maximum(np.ceil(np.diff(at_fixed) - 1e-6), 1).astype(int)
    slots = np.append(0, np.cumsum(counts))
    wanted = np.interp(np.arange(slots[-1] + 1), slots, at_fixed)
    segment = np.clip(np.searchsorted(levels, wanted, "right") - 1, 0, shares.size - 1)
    part = np.expm1(growth[segment] * (wanted - levels[segment]) / shares[segment])
    new = nodes[segment] + np.diff(nodes)[segment] * part / np.expm1(growth[segment])
    new[slots] = fixed
    return new


def graded_toward(
    nodes: Float[np.ndarray, " node"], points: Float[np.ndarray, " point"]
) -> Float[np.ndarray, " segment"]:
    """Widths that are narrower on both sides of each of these nodes."""
    is_at = np.isin(nodes, points)
    return np.diff(nodes) / np.where(is_at[1:] | is_at[:-1], _GRADING, 1)
