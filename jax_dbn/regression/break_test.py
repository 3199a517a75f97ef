"""The test of one piece against at least one breakpoint.

Its statistic is the greatest correlation of the residuals with a kink at any place. As that place
moves, the kink traces a curve on a sphere, and the chance of coming so close to it is bounded by
the volume of a tube (Hotelling, 1939; Knowles and Siegmund, 1989). The bound is tight for small p.

That holds for even, independent and normal noise, so other noise is first made so. The test takes
nothing from a fit with breakpoints, whose search would have made the noise look smaller than it is.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import AnyArray
from ..runtime.floats import divisor
from .constraints import Constraints
from .correlation import restricted_correlation
from .data import Data
from .model import RegressionModel
from .moments import standardised, whitened
from .noise_levels import MEDIAN_TO_DEVIATION, noise_levels
from .outliers import least_absolute_residuals
from .statistics import negligible_squares

# Longer series are summed into so many cells, which leaves the test exact.
_CELLS = 400
# A residual may exceed its normal score by this factor, so that normal noise is hardly cut.
_LEEWAY = 1.1
# With so few, the second test under correlation has half its usual share. Set by simulation.
_FEW_INDEPENDENT_ROWS = 5


class _Finding(NamedTuple):
    p_value: float
    likeliest_place: float


class _Tube(NamedTuple):
    """The greatest squared correlation with a curve, its `place`, and the `arcs` of the curve."""

    squared: float
    place: float
    arcs: np.ndarray
    is_smooth: bool


def _cells(
    data: Data, degree: int, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's x and root of weight, and the whitened columns of one piece and then of y."""
    roots = np.sqrt(data.weights)
    x = 2 * (data.x - data.x[0]) / np.ptp(data.x) - 1
    masses = np.sqrt(np.add.reduceat(data.weights, starts))

    def summed(column: AnyArray) -> np.ndarray:
        white = whitened((roots * column)[:, None], data.correlation)[:, 0]
        return np.add.reduceat(roots * white, starts) / masses

    scaled = standardised(data)[0]
    covariates = () if scaled is None else scaled.T
    columns = [summed(x**power) for power in range(degree + 1)]
    columns += map(summed, (*covariates, data.y - data.y.mean()))
    centres = x if x.size <= _CELLS else np.add.reduceat(data.weights * x, starts) / masses**2
    return centres, masses, np.stack(columns, axis=1)


def _tube(
    units: np.ndarray, places: np.ndarray, residuals: np.ndarray, noisy: np.ndarray, is_smooth: bool
) -> _Tube:
    """A kink moves smoothly along the arcs between these unit columns, and a jump hops."""
    near = residuals @ units
    cosines = np.sum(units[:, 1:] * units[:, :-1], axis=0).clip(-1, 1)
    first = near[:-1] - cosines * near[1:]
    second = near[1:] - cosines * near[:-1]
    on_arc = is_smooth & (first * second > 0) & (cosines**2 < 1 - 1e-9)
    between = (first * near[:-1] + second * near[1:]) / divisor(1 - cosines**2)
    squared = max(np.max(near**2), np.max(between, where=on_arc, initial=0))
    # Chance cannot bring the residuals near a column that lies mostly on rows without noise.
    in_reach = noisy @ units[:, 1:] ** 2 > 0.5
    return _Tube(
        squared, places[np.argmax(near**2)], np.arccos(np.abs(cosines[in_reach])), is_smooth
    )


def _length(tube: _Tube, height: float) -> float:
    """Hops cross a level of this height less often than their arcs would (Siegmund, 1988)."""
    from scipy.special import ndtr

    if tube.is_smooth:
        return tube.arcs.sum()
    half = np.maximum(height * tube.arcs / 2, 1e-9)
    density = np.exp(-(half**2) / 2) / np.sqrt(2 * np.pi)
    overshoot = (ndtr(half) - 0.5) / half / (half * ndtr(half) + density)
    return np.sum(tube.arcs * np.sqrt(2 * np.pi) * half * overshoot)


def _test(data: Data, model: RegressionModel, noisy: np.ndarray) -> _Finding:
    """For normal noise. The rows that are not `noisy` have none, and so add no freedom."""
    from scipy.special import betainc

    starts = np.unique(np.arange(_CELLS) * data.x.size // _CELLS)
    x, masses, columns = _cells(data, model.degree, starts)
    basis = np.linalg.qr(columns[:, :-1])[0]
    residuals = columns[:, -1] - basis @ (basis.T @ columns[:, -1])
    noisy = np.logical_or.reduceat(noisy, starts)
    freedom = min(x.size - basis.shape[1], noisy.sum())
    places = np.unique(x)[:-1]
    offsets = x[:, None] - places
    direction = residuals / divisor(np.linalg.norm(residuals))
    tubes = []
    for power in range(1 - model.jumps, min(model.degree, 1) + 1):
        terms = masses[:, None] * np.where(offsets > 0, offsets**power, 0)
        terms = whitened(terms, data.correlation) if x.size == data.x.size else terms
        rests = terms - basis @ (basis.T @ terms)
        sizes = np.linalg.norm(rests, axis=0)
        if np.any(new := sizes > 1e-9 * np.linalg.norm(terms, axis=0)):
            tubes.append(
                _tube(rests[:, new] / sizes[new], places[new], direction, noisy, power == 1)
            )
    if freedom < 2 or not tubes:
        return _Finding(np.nan, np.nan)
    if residuals @ residuals <= negligible_squares(data):
        return _Finding(1.0, np.nan)
    best = max(tubes, key=lambda tube: tube.squared)
    unexplained = max(1 - best.squared, 0.0)
    height = np.sqrt(freedom * best.squared / max(unexplained, 1e-12))
    length = sum(_length(tube, height) for tube in tubes)
    cap = betainc((freedom - 1) / 2, 0.5, unexplained)
    p_value = min(cap + length / np.pi * unexplained ** (freedom / 2 - 1), 1)
    # A jump there lies just after that row.
    return _Finding(float(p_value), data.x[0] + np.ptp(data.x) * ((best.place + 1) / 2 + 1e-9))


def _one_piece(data: Data, model: RegressionModel) -> tuple[AnyArray, Constraints]:
    ends = data.x[[0, -1]]
    return ends, Constraints.none(ends, model)


def _without_tails(data: Data, model: RegressionModel, noisy: np.ndarray) -> Data:
    """Robust residuals from one piece in place of y, each cut to the normal score of its rank."""
    from scipy.special import ndtri

    roots = np.sqrt(data.weights)
    scaled = roots * least_absolute_residuals(data, *_one_piece(data, model))
    if scaled @ scaled <= negligible_squares(data):
        return data
    sizes = np.sort(np.abs(scaled[noisy]))
    # That of the smaller half, which outliers cannot reach. It may be met exactly.
    middle = min((sizes.size + model.degree) // 2, sizes.size - 1)
    deviation = max(MEDIAN_TO_DEVIATION * sizes[middle], 1e-6 * sizes[-1])
    ranks = sizes.searchsorted(np.abs(scaled), side="right").clip(sizes.size / 2, None)
    limits = _LEEWAY * deviation * ndtri((1 + (ranks - 0.5) / sizes.size) / 2)
    return dataclasses.replace(data, y=scaled.clip(-limits, limits) / roots)


def _under_correlation(data: Data, model: RegressionModel, noisy: np.ndarray) -> float:
    """The likelihood ratio lies about midway between two tests, and so does the logarithm of p.

    One takes the correlation of one piece's residuals, which a true break inflates. The other takes
    that beside the likeliest breakpoint, which a chance break deflates. That harms most where the
    rows are worth few independent ones, so there the second counts for less.
    """
    ends, constraints = _one_piece(data, model)
    without = restricted_correlation(data, ends, constraints)
    first = _test(dataclasses.replace(data, correlation=without), model, noisy)
    if not ends[0] < first.likeliest_place < ends[1]:
        return first.p_value
    nodes = np.insert(ends, 1, first.likeliest_place)
    beside = restricted_correlation(data, nodes, Constraints.none(nodes, model), after_search=True)
    second = _test(dataclasses.replace(data, correlation=beside), model, noisy)
    independent_rows = data.x.size * (1 - beside) / (1 + beside)
    share = independent_rows / (independent_rows + _FEW_INDEPENDENT_ROWS) / 2
    return first.p_value ** (1 - share) * second.p_value**share


def break_p_value(given: Data, model: RegressionModel) -> float:
    data = given if given.weights.all() else given.take(given.weights > 0)
    data = data.take(data.order(shuffle_ties=True))
    model = dataclasses.replace(model, shape=())
    noisy = np.ones(data.x.size, bool)
    if (levels := noise_levels(data)) is not None:
        noisy = levels.noisy_rows
        data = levels.evened(data)
    if model.noise == "correlated":
        return _under_correlation(data, model, noisy)
    if model.noise == "outliers":
        data = _without_tails(data, model, noisy)
    return _test(data, model, noisy).p_value
