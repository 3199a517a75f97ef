"""Which rows are outliers: far from their neighbours, or far from a fit."""

import dataclasses

import numpy as np

from ..runtime.arrays import AnyArray
from .constraints import Constraints
from .data import Data
from .final_fit import best_curve
from .moments import segment_of
from .noise_levels import MEDIAN_TO_DEVIATION, NEIGHBOURS, NoiseLevels, surprise

# A row is an outlier beyond so many standard deviations, and more in a short series.
_CUTOFF = 3.5
# So many rows are compared at once, which bounds the memory.
_BLOCK = 2**16
# Beyond so many rows, setting a few aside costs a copy of all.
_MANY_ROWS = 100_000
# Normal noise isolates under this part of the rows.
_BY_CHANCE = 1e-3
# Normal noise isolates no row by so many times the usual step between two rows.
_WILD = 10
# A loud segment's noise carries into the fit beside it. No bound is under this part of its own.
_CARRIED_OVER = 0.25
# The rows within this factor of the bound on outliers show the density there.
_NEAR_THE_BOUND = 1.35


def outlier_bound(data: Data, scaled: np.ndarray, parameters: int) -> float:
    """The size beyond which a residual, times the root of its weight, is an outlier."""
    freedom = max(scaled.size - parameters, 1)
    # A fit can meet as many rows as it has parameters, so those do not count.
    middle = min((scaled.size + parameters) // 2, scaled.size - 1)
    deviation = MEDIAN_TO_DEVIATION * np.partition(np.abs(scaled), middle)[middle]
    if deviation < 1e-7 * np.abs(scaled).max():
        # Most rows are met exactly, as in rounded data. The least step in y is then the noise.
        steps = np.diff(np.unique(data.y))
        deviation = np.sqrt(data.weights.mean()) * (
            steps.min() / 3 if 2 * steps.size < freedom and steps.size else 0
        )
    rounding = 1e-9 * np.sqrt(data.weights.mean()) * (np.ptp(data.y) + 1e-4 * np.abs(data.y).max())
    return max(_CUTOFF * (1 + 6 / freedom) * deviation, rounding)


def _bounds_by_part(data: Data, scaled: np.ndarray, parameters: int, part: AnyArray) -> np.ndarray:
    """Each row's bound: that of all rows, or that of its own part of them if that is louder."""
    bounds = np.full(scaled.size, outlier_bound(data, scaled, parameters))
    for index in np.unique(part):
        if np.count_nonzero(rows := part == index) > NEIGHBOURS:
            own = outlier_bound(data.take(rows), scaled[rows], min(parameters, 2))
            bounds[rows] = np.maximum(bounds[rows], own)
    return bounds


def outlier_bounds(
    data: Data, scaled: np.ndarray, parameters: int, nodes: AnyArray, is_even: bool
) -> np.ndarray | float:
    """Those of a fit on these nodes. Unless the noise `is_even`, each segment has its own."""
    if is_even:
        return outlier_bound(data, scaled, parameters)
    bounds = _bounds_by_part(data, scaled, parameters, segment_of(nodes, data.x, True))
    return np.maximum(bounds, _CARRIED_OVER * bounds.max())


def outliers_among(
    data: Data, residuals: AnyArray, parameters: int, nodes: AnyArray, is_even: bool
) -> np.ndarray:
    scaled = np.sqrt(data.weights) * residuals
    return np.abs(scaled) > outlier_bounds(data, scaled, parameters, nodes, is_even)


def cost_of_rejecting(data: Data, residuals: AnyArray, outliers: AnyArray) -> float:
    """The factor by which a fit's errors exceed those of least squares on the rows that it kept.

    As the fit moves, rows cross the bound c on outliers. With a share P of the rows inside it, and
    a density f at it, the factor is P / (P - 2 c f) (Hampel et al., 1986).
    """
    sizes = np.sqrt(data.weights) * np.abs(residuals)
    kept = sizes[~outliers]
    bound = np.clip(outlier_bound(data, sizes, 0), kept.max(), None)
    near = (sizes > bound / _NEAR_THE_BOUND) & (sizes < bound * _NEAR_THE_BOUND)
    crossing = near.sum() / (2 * np.log(_NEAR_THE_BOUND))
    return 1 / (1 - min(crossing / kept.size, 0.5))


def isolated(data: Data, levels: NoiseLevels | None) -> np.ndarray:
    """The rows that lie far from their neighbours. This needs no fit, which would chase them."""
    size = data.x.size
    if size <= NEIGHBOURS + 1:
        return np.zeros(size, bool)
    blocks = (np.arange(start, min(start + _BLOCK, size)) for start in range(0, size, _BLOCK))
    distances = np.concatenate([surprise(data, rows) for rows in blocks])
    if levels is None:
        return np.abs(distances) > outlier_bound(data, distances, 0)
    bounds = np.empty(size)
    for index, deviation in enumerate(levels.deviations):
        rows = levels.stretch == index
        bounds[rows] = max(outlier_bound(data.take(rows), distances[rows], 0), _CUTOFF * deviation)
    return np.abs(distances) > bounds


def suspects(data: Data, levels: NoiseLevels | None) -> np.ndarray:
    """The `isolated` rows. Among very many, none if they are no more than normal noise explains."""
    rows = isolated(data, levels)
    if rows.size <= _MANY_ROWS or rows.mean() >= _BY_CHANCE or levels is not None:
        return rows
    steps = np.abs(np.diff(data.y)) * np.sqrt(np.minimum(data.weights[1:], data.weights[:-1]))
    return rows & (steps[rows[1:] | rows[:-1]].max(initial=0) >= _WILD * np.median(steps))


def either_side(data: Data, nodes: AnyArray, constraints: Constraints) -> list[AnyArray]:
    """The jumps moved left, and right, past any rows of no weight. Those may be of either piece."""
    x = data.x[data.weights > 0]
    after = x.searchsorted(nodes[1:-1]).clip(1, x.size - 1)
    sides = np.nextafter(x[after - 1], np.inf), x[after]
    moved = (
        np.r_[nodes[0], side, nodes[-1]].clip(constraints.low, constraints.high) for side in sides
    )
    return [nodes, *(side for side in moved if np.diff(side).all())]


def least_absolute_residuals(data: Data, nodes: AnyArray, constraints: Constraints) -> AnyArray:
    """Nearly those of the fit of least absolute values, which outliers hardly move."""
    weighted = data
    for _ in range(12):
        residuals = best_curve(weighted, nodes, constraints)[0].residuals(data)
        sizes = np.sqrt(data.weights) * np.abs(residuals)
        floor = max(np.median(sizes) / 2, 1e-9 * sizes.max()) or 1.0
        weighted = dataclasses.replace(data, weights=data.weights / np.maximum(sizes / floor, 1))
    return residuals
