"""Any number of rows, summed into a fixed number of cells on which the search runs.

A cell keeps the exact moments of its rows, so a segment that covers whole cells has its exact sum
of squares. Small data get one cell for each distinct x. Large data get fine cells where they jump,
and later where the breakpoints have settled.
"""

import dataclasses

from ...runtime.arrays import AnyArray, capacity_for, certainly, repeat, sum_by
from ...runtime.floats import divisor, precision
from ...runtime.trees import record, without_derivatives
from ..data import Data

# Candidate edges for the cells, of each kind, for each cell.
_OVERSAMPLING = 16
# So many rows may get special care, for their weights or for their residuals.
_OUTLIERS = 8


@record
class Units:
    """Units in which x runs from 0 to 1, the weights sum to 1, and y less its line has variance 1.

    Taking off the line changes no breakpoint, and keeps the digits that a steep trend would cost.
    """

    origin: AnyArray
    span: AnyArray
    intercept: AnyArray
    rise: AnyArray
    spread: AnyArray
    weight: AnyArray

    def place(self, x: AnyArray) -> AnyArray:
        return (x - self.origin) / self.span

    def height(self, place: AnyArray, y: AnyArray) -> AnyArray:
        return (y - self.intercept - self.rise * place) / self.spread

    def slope(self, slope: AnyArray) -> AnyArray:
        return (slope * self.span - self.rise) / self.spread


@record
class Cells:
    """The `count` cells in use, then padding at x = 1.

    Attributes:
        powers: Row k holds the sums of w d^k, where d is the distance from the cell's centre.
        loads: Row k holds the sums of w y d^k.
    """

    centres: AnyArray
    powers: AnyArray
    loads: AnyArray
    count: AnyArray


@record
class ScaledRows:
    """The data in their `Units`, with one entry for each distinct x and then padding at x = 1."""

    x: AnyArray
    weights: AnyArray
    loads: AnyArray
    count: AnyArray


def frame_of(data: Data) -> Units:
    xp = data.xp
    weight = data.weights.sum()
    origin = data.x.min()
    span = data.x.max() - origin
    shares = data.weights / weight
    places = (data.x - origin) / span
    centre = xp.dot(shares, places)
    mean = xp.dot(shares, data.y)
    places = places - centre
    deviations = data.y - mean
    rise = xp.dot(shares * places, deviations) / xp.dot(shares * places, places)
    deviations = deviations - rise * places
    # Scaled before it is squared, which could overflow.
    largest = xp.maximum(deviations.max(), -deviations.min())
    spread = largest * xp.sqrt(xp.dot(shares, (deviations / divisor(largest)) ** 2))
    return Units(origin, span, mean - rise * centre, rise, divisor(spread), weight)


def stiffness(array: AnyArray) -> float:
    """A weight that all but pins a row, and leaves the search most digits of the array's type."""
    return precision(array) ** -0.35


def tempered(data: Data) -> Data:
    """Cap the few weights that dwarf all others: they would cost the search its digits."""
    xp = data.xp
    weights = data.weights
    ratio = stiffness(weights)
    few = min(_OUTLIERS, weights.size // 4)
    if few == 0 or certainly(weights.max() < ratio * weights.min()):
        return data
    others = weights.size - few
    cap = ratio * xp.partition(without_derivatives(weights), others)[:others].sum()
    return dataclasses.replace(data, weights=xp.where((weights > cap) & (cap > 0), cap, weights))


def distinct_rows(data: Data, frame: Units) -> ScaledRows:
    xp = data.xp
    x = frame.place(data.x)
    weights = data.weights / frame.weight
    loads = weights * frame.height(x, data.y)
    new = x[1:] > x[:-1]
    if certainly(new.all()):
        return ScaledRows(x, weights, loads, xp.asarray(x.size))
    rank = xp.cumsum(xp.pad(new, (1, 0)).astype(int))
    size = capacity_for(rank[-1] + 1, x.size)
    places = x[xp.minimum(xp.searchsorted(rank, xp.arange(size)), x.size - 1)]
    return ScaledRows(places, sum_by(rank, weights, size), sum_by(rank, loads, size), rank[-1] + 1)


@record
class Landmarks:
    """Row numbers at which cells should start.

    Attributes:
        spread: Dense where rows are many, far apart, or far from their neighbours.
        outliers: An outlier can be worth three breakpoints, so each of the worst gets a cell of
            its own, as do its two neighbours.
    """

    spread: AnyArray
    outliers: AnyArray


def landmarks(rows: ScaledRows, size: int) -> Landmarks:
    xp = rows.x.__array_namespace__()
    levels = xp.linspace(0, 1, _OVERSAMPLING * size, dtype=rows.x.dtype)
    means = rows.loads / divisor(rows.weights)
    jumps = xp.cumsum(xp.minimum(rows.weights[1:], rows.weights[:-1]) * xp.diff(means) ** 2)
    even = (levels * (rows.count - 1).astype(levels.dtype)).astype(int)
    by_place = xp.searchsorted(rows.x, levels).astype(int)
    by_jump = xp.searchsorted(jumps, levels * jumps[-1]).astype(int) + 1

    steps = xp.pad(xp.diff(means), 1, mode="edge")
    count = min(_OUTLIERS, rows.x.size - 1)
    worst = xp.argpartition(rows.weights * steps[1:] * steps[:-1], count)[:count].astype(int)
    outliers = worst[:, None] + xp.arange(-1, 3)[None]
    return Landmarks(xp.concatenate([even, even, by_place, by_jump]), outliers.ravel())


def _cell_starts(
    rows: ScaledRows, marks: Landmarks, size: int, around: AnyArray | None
) -> AnyArray:
    xp = rows.x.__array_namespace__()
    real = rows.x.dtype
    spread = marks.spread
    if around is not None:
        # The same number of marks again, in a ladder on each side of each place.
        rungs = xp.linspace(0, 1, spread.size // (2 * around.size), dtype=real)
        ladder = ((rows.count.astype(real) / size * 4) ** rungs - 0.5).astype(int)
        middles = xp.searchsorted(rows.x, around).astype(int)
        near = middles[:, None] + xp.concatenate([-ladder, ladder])[None]
        spread = xp.concatenate([spread, near.ravel()])
    count = size - marks.outliers.size
    index = xp.arange(size)
    quantiles = xp.sort(spread)[(xp.arange(count) * spread.size) // count]
    starts = xp.sort(xp.concatenate([quantiles, marks.outliers]))
    # Cells are not empty, and the first and the last hold one x each, so they mark the ends.
    surplus = xp.maximum(rows.count - size, 0)
    spare = xp.where(index == size - 1, surplus, xp.clip(starts - index, 0, surplus))
    return xp.maximum.accumulate(xp.where(index < 2, 0, spare)) + index


def gather(
    rows: ScaledRows, marks: Landmarks, size: int, degree: int, around: AnyArray | None = None
) -> Cells:
    """Sum the rows into cells that hold equal numbers of marks.

    With `around`, half of the cells shrink geometrically toward those places.
    """
    xp = rows.x.__array_namespace__()
    last = rows.x.size - 1
    starts = _cell_starts(rows, marks, size, around)
    index = xp.arange(size)
    bounds = xp.minimum(xp.append(starts, rows.x.size), rows.x.size)
    centres = (rows.x[xp.minimum(starts, last)] + rows.x[xp.clip(bounds[1:] - 1, 0, last)]) / 2
    cell = repeat(index, xp.diff(bounds), rows.x.size)
    offsets = rows.x - centres[cell]

    def moments(terms: AnyArray, count: int) -> AnyArray:
        sums = [sum_by(cell, terms, size)]
        for _ in range(count - 1):
            terms = terms * offsets
            sums.append(sum_by(cell, terms, size))
        return xp.stack(sums)

    powers = moments(rows.weights, 2 * degree + 1)
    loads = moments(rows.loads, degree + 1)
    return Cells(centres, powers, loads, xp.minimum(rows.count, size))
