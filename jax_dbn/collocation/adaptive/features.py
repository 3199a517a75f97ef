"""Feature detection: narrow features of f, which could fall between the collocation points.

No error estimate sees a source that no mesh has sampled. So before any solve, f is sampled finely
in x, with y held still. Where its high differences are large, at one of several spacings, the first
mesh gets segments short enough to see what is there.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from math import comb

import numpy as np
from jaxtyping import Bool, Float, Int

from ...matrices.blocks import product
from ...runtime.arrays import AnyArray, Scalar, certainly, largest, table
from ...runtime.floats import divisor, precision
from ...splines.mesh import float_spacing
from ..one_mesh.system import System

# The domain is divided into so many cells, of which the rough ones become segments.
CELLS = 512
# Each is sampled so often, as a segment would be. That leaves gaps of 1/4096 of the domain.
_SAMPLES = 8
# Wider features are sought in cells this many times as wide, lest they take many narrow segments.
_CELL_WIDTHS = 1, 4, 16
# A feature counts if its differences, over the variation of f, are this part of the tolerance.
_SHARE_OF_TOL = 0.1
# They must also exceed this, which a smooth function may leave.
_SMOOTH = 1e-8
# So many roundings of f are no feature.
_ROUNDINGS = 1e3
# Nearer to an end than the first sample, each further one is at this part of the last one's depth.
_DEPTH_RATIO = 1 / 8
# A layer found there gets so many nodes, at the depths around it.
_NODES_PER_END = 4
# f has levelled off at an end if its last change is under this part of its largest.
_LEVEL = 1e-3
# Only so many jumps and kinks are located, the strongest first.
_MOST_CORNERS = 60

CELL_EDGES = np.arange(CELLS) / CELLS
_SAMPLE_POINTS = (np.arange(CELLS * _SAMPLES) + 0.5) / (CELLS * _SAMPLES)
_BY_CELL = _SAMPLE_POINTS.reshape(CELLS, _SAMPLES).T.copy()
_DEPTHS = 2.0**-7 * _DEPTH_RATIO ** np.arange(14)
_SEVENTH_DIFFERENCE = [[(-1) ** k * comb(7, k) / 2**7 for k in range(_SAMPLES)]]


def _sampled(
    system: System, y: Float[AnyArray, " component"], constants: AnyArray
) -> Float[AnyArray, "component sample cell"]:
    """The cells lie on the last axis, so that XLA vectorises across them."""
    x = system.along(table(system.xp, _BY_CELL))
    f = system.rhs_at(x, y[:, None, None] + 0 * x, constants)
    return system.xp.where(system.xp.isfinite(f), f, 0)


def _in_wider_cells(
    f: Float[AnyArray, "component sample cell"], width: int
) -> Float[AnyArray, "component sample wider_cell"]:
    """Every so many of the samples, for cells that many times as wide."""
    kept = table(f.__array_namespace__(), _kept(width))
    return f if width == 1 else f.reshape(len(f), -1).take(kept, axis=1, mode="clip")


@cache
def _kept(width: int) -> Int[np.ndarray, "sample wider_cell"]:
    along_the_domain = np.arange(CELLS * _SAMPLES).reshape(_SAMPLES, CELLS).T.ravel()
    return along_the_domain[width // 2 :: width].reshape(-1, _SAMPLES).T.copy()


def _least_difference(
    system: System, f: Float[AnyArray, "component sample cell"], tol: Scalar
) -> Float[AnyArray, "component 1"]:
    """That which counts as a feature."""
    xp = system.xp
    few = f.reshape(len(f), -1)[:, 5::37]
    variation = abs(few - few.mean(axis=1, keepdims=True)).mean(axis=1)
    # The rounding of x adds to that of f.
    size = xp.abs(few).max(axis=1) + variation * xp.abs(system.ends).max() / system.length
    least = xp.maximum(_SHARE_OF_TOL * tol, _SMOOTH) * variation + _ROUNDINGS * precision(f) * size
    return least[:, None]


def _differences(
    f: Float[AnyArray, "component sample cell"],
) -> tuple[Float[AnyArray, "component cell"], Float[AnyArray, "component cell-1"]]:
    """The size of the seventh difference within each cell, and across each edge between two."""
    xp = f.__array_namespace__()
    weights = xp.asarray(_SEVENTH_DIFFERENCE, f.dtype)
    half = _SAMPLES // 2
    before_edge = product(weights[:, :half], f[:, half:, :-1])
    after_edge = product(weights[:, half:], f[:, :half, 1:])
    return xp.abs(product(weights, f)[:, 0]), xp.abs(before_edge + after_edge)[:, 0]


def narrow_features(
    system: System, y: Float[AnyArray, " component"], constants: AnyArray, tol: Scalar
) -> list[tuple[Float[AnyArray, " cell"], Float[AnyArray, "component cell"]]]:
    """The left edges of the cells and the rough ones' differences. Then those of cells between."""
    f = _sampled(system, y, constants)
    least = _least_difference(system, f, tol)
    edges = CELL_EDGES, CELL_EDGES[:-1] + 0.5 / CELLS
    return [
        (system.along(table(system.xp, own)), system.xp.where(sizes > least, sizes, 0))
        for own, sizes in zip(edges, _differences(f), strict=True)
    ]


def rough_cells(
    system: System, y: Float[AnyArray, " component"], constants: AnyArray, tol: Scalar
) -> Bool[AnyArray, " cell"]:
    """Which of the `CELL_EDGES` should be nodes."""
    xp = system.xp
    f = _sampled(system, y, constants)
    edges = xp.zeros(CELLS, bool)
    if certainly(xp.count_nonzero(f != f[:, :1, :1]) == 0):
        return edges
    least = _least_difference(system, f, tol)

    no = xp.zeros(1, bool)
    for width in _CELL_WIDTHS:
        differences = _differences(_in_wider_cells(f, width))
        rough, across_edge = (largest(sizes > least, 0) for sizes in differences)
        if certainly(xp.count_nonzero(rough) + xp.count_nonzero(across_edge) == 0):
            continue
        rough |= xp.concatenate([across_edge, no]) | xp.concatenate([no, across_edge])
        borders_rough = rough | xp.concatenate([no, rough[:-1]])
        edges |= (borders_rough[:, None] & (np.arange(width) == 0)).ravel()
    return edges


def end_layers(
    system: System, y: Float[AnyArray, " component"], constants: AnyArray, tol: Scalar
) -> Float[AnyArray, " node"]:
    """Nodes for a layer of f at each end. Where there is none, they are the end itself."""
    xp = system.xp
    ends = system.ends[:, None]
    depths = system.length * table(xp, _DEPTHS) * np.array([[1], [-1]])
    f = system.rhs_at(ends + depths, y[:, None, None] + 0 * depths, constants)
    changes = f[..., 1:] - f[..., :-1]
    if certainly(xp.count_nonzero(changes) == 0):
        return ends.repeat(_NODES_PER_END)

    # What a straight line does not explain, times the width over which it acts.
    effects = abs(changes[..., 1:] - _DEPTH_RATIO * changes[..., :-1]) * _DEPTHS[2:]
    sizes = xp.abs(f[..., :1]) + effects.max(axis=2, keepdims=True)
    # At a singular end f never levels off, and the solution's own errors guide the mesh.
    levels_off = xp.abs(changes[..., -1:]) <= _LEVEL * xp.abs(changes).max(axis=2, keepdims=True)
    shares = xp.where(levels_off & xp.isfinite(sizes), effects / divisor(sizes), 0).max(axis=0)
    counts = shares > xp.maximum(_SHARE_OF_TOL * tol, _ROUNDINGS * precision(shares))
    if certainly(xp.count_nonzero(counts) == 0):
        return ends.repeat(_NODES_PER_END)

    deepest = xp.where(counts, shares, 0).argmax(axis=1) + 2
    index = xp.maximum(deepest[:, None] - np.arange(_NODES_PER_END), 0)
    has_layer = (counts.any(axis=1) & (deepest > 2))[:, None]
    return (ends + xp.where(has_layer, xp.take_along_axis(depths, index, axis=1), 0)).ravel()


def corners(system: System, y: np.ndarray, constants: np.ndarray) -> Float[np.ndarray, " corner"]:
    """On NumPy, the x of the strongest jumps and kinks of f."""

    def rhs(x: np.ndarray) -> np.ndarray:
        return np.asarray(system.rhs_at(x, np.multiply.outer(y, np.ones_like(x)), constants))

    return corners_between(rhs, float(system.ends[0]), float(system.length))


def corners_between(
    function: Callable[[np.ndarray], Float[np.ndarray, "row ..."]], low: float, length: float
) -> Float[np.ndarray, " corner"]:
    """The same of any function with a first axis of rows, by closing in on each."""

    def second_differences(x: np.ndarray) -> np.ndarray:
        """Along the last axis, less rounding."""
        f = function(x)
        found = abs(np.diff(f, 2)) - 64 * precision(x) * abs(f[..., 1:-1])
        return np.where((found > 0) & (found < np.inf), found, 0)

    x = low + length * _SAMPLE_POINTS
    bends = second_differences(x)
    around = np.pad(bends, ((0, 0), (2, 2)), mode="edge")
    is_peak = (bends >= around[:, 1:-3]) & (bends > around[:, 3:-1])
    is_sharp = bends > 8 * np.maximum(around[:, :-4], around[:, 4:])
    rows, index = np.nonzero(is_peak & is_sharp)
    strengths = bends / divisor(bends.max(axis=1, keepdims=True))
    strongest = np.argsort(-strengths[rows, index])[:_MOST_CORNERS]
    rows = rows[strongest]
    centres = x[index[strongest] + 1]

    each = np.arange(rows.size)
    radius = 2 * (x[1] - x[0])
    while rows.size and radius > float_spacing(np.asarray(length), length) / 16:
        x = np.clip(centres[:, None] + radius * np.linspace(-1, 1, 17), x.min(), x.max())
        bends = second_differences(x)[rows, each]
        centres = np.where(bends.any(axis=1), x[each, bends.argmax(axis=1) + 1], centres)
        radius /= 4
    centres = np.sort(centres)
    return centres[np.diff(centres, prepend=-np.inf) > 1e-7 * length]
