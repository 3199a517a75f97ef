"""Shapes and ranges of slopes, as linear inequalities on the pieces."""

from collections.abc import Iterator

import numpy as np

from ..runtime.arrays import AnyArray
from ..splines.basis import shapes
from .model import SHAPES, RegressionModel

_ROUNDING = 1e-9


def _conditions(
    model: RegressionModel, ranges: np.ndarray
) -> Iterator[tuple[int, np.ndarray, float]]:
    """A derivative's order, its factors at both ends of each segment, and their sum's floor."""
    count = len(ranges)
    starts, ends = np.eye(2 * count).reshape(count, 2, count, 2).transpose(1, 0, 2, 3)
    for start, (low, high) in zip(starts, ranges, strict=True):
        yield from ((1, sign * start, sign * end) for sign, end in ((1, low), (-1, high)))
    for order, sign in (SHAPES[name] for name in model.shape):
        if model.degree >= order:
            within = [*starts, *ends] if model.degree > order else starts
            yield from ((order, sign * factors, 0.0) for factors in within)
        if order == 2 or model.jumps:
            yield from ((order - 1, sign * step, 0.0) for step in starts[1:] - ends[:-1])


def inequalities(
    model: RegressionModel, ranges: np.ndarray, widths: AnyArray
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of size 1 and their floors, for the pieces' coefficients. `widths` may be a batch."""
    rows = []
    floors = []
    for order, factors, floor in _conditions(model, ranges):
        if np.isfinite(floor):
            local = factors @ shapes(model.piece_degree, np.array([0.0, 1.0]), order).T
            row = (local / widths[..., None] ** order).reshape(*widths.shape[:-1], -1)
            size = np.abs(row).max(axis=-1)
            rows.append(row / size[..., None])
            floors.append(floor / size)
    if not rows:
        empty = *widths.shape[:-1], 0
        return np.zeros((*empty, len(ranges) * (model.piece_degree + 1))), np.zeros(empty)
    return np.stack(rows, axis=-2), np.stack(floors, axis=-1)


def _forces(factor: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Non-negative least squares."""
    from scipy.optimize import lsq_linear, nnls

    try:
        return nnls(factor, target, maxiter=50 * target.size)[0]
    except RuntimeError:
        # Rounding can make it cycle. This slower method ends with its best in any case.
        return lsq_linear(factor, target, (0, np.inf), method="bvls").x


def active_set(coupling: AnyArray, shortfalls: AnyArray) -> np.ndarray:
    """Which inequalities hold with equality, from the dual problem. Both may be batches.

    A unit of force on inequality j raises inequality i by `coupling[i, j]`.
    """
    scales = np.sqrt(np.maximum(np.diagonal(coupling, axis1=-2, axis2=-1), _ROUNDING))
    strengths, directions = np.linalg.eigh(coupling / scales[..., None] / scales[..., None, :])
    roots = np.sqrt(np.maximum(strengths, 1e-12))
    factors = roots[..., None] * directions.mT
    targets = (directions.mT @ (shortfalls / scales)[..., None])[..., 0] / roots
    active = np.zeros(shortfalls.shape, bool)
    for index in map(tuple, np.argwhere(np.any(shortfalls > 0, axis=-1))):
        active[index] = _forces(factors[index], targets[index]) > 0
    return active


def rise_limits(model: RegressionModel) -> tuple[float, float]:
    """The range of a rise, under a shape that is increasing or decreasing."""
    return (
        0.0 if "increasing" in model.shape else -np.inf,
        0.0 if "decreasing" in model.shape else np.inf,
    )


def check_shape(model: RegressionModel, ranges: np.ndarray, pins: np.ndarray) -> None:
    """Refuse a shape that the slopes, each in its range, or the pins cannot have."""
    chords = np.diff(pins[:, 1]) / np.diff(pins[:, 0])
    blurred = chords[:, None] + _ROUNDING * np.abs(chords[:, None]) * [-1, 1]
    for what, pairs in (("the slopes", ranges), ("the points in through", blurred)):
        for name in model.shape:
            order, sign = SHAPES[name]
            low, high = np.sort(sign * pairs, axis=1).T
            if np.any(high < (0 if order == 1 else np.maximum.accumulate(low))):
                raise ValueError(f"shape='{name}' contradicts {what}: no {name} curve meets them.")
