"""Any number of rows, summed into a fixed number of cells on which the search runs.

A cell keeps the exact moments of its rows, so a segment that covers whole cells has its exact sum
of squares. Small data get one cell for each distinct x. Large data get fine cells where they jump,
and later where the breakpoints have settled.
"""

import numpy as np

from ..trees import record, without_derivatives
from .data import Data, Vector, sum_by

# Candidate edges for the cells, of each kind, for each cell.
_OVERSAMPLING = 16
_OUTLIERS = 8


@record
class Frame:
    """Units in which x runs from 0 to 1, the weights sum to 1, and y less its line has variance 1.

    Taking off the line changes no breakpoint, and keeps the digits that a steep trend would cost.
    """

    origin: Vector
    span: Vector
    intercept: Vector
    rise: Vector
    spread: Vector
    weight: Vector

    def place(self, x: Vector) -> Vector:
        return (x - self.origin) / self.span

    def height(self, place: Vector, y: Vector) -> Vector:
        return (y - self.intercept - self.rise * place) / self.spread

    def slope(self, slope: Vector) -> Vector:
        return (slope * self.span - self.rise) / self.spread


@record
class Cells:
    """The `count` cells in use, then padding at x = 1.

    Attributes:
        powers: Row k holds the sums of w d^k, where d is the distance from the cell's centre.
        loads: Row k holds the sums of w y d^k.
    """

    centres: Vector
    powers: Vector
    loads: Vector
    count: Vector


@record
class Rows:
    """The data in their `Frame`, with one entry for each distinct x and then padding at x = 1."""

    x: Vector
    weights: Vector
    loads: Vector
    count: Vector


def frame_of(data: Data) -> Frame:
    xp, weight, span = data.xp, data.weights.sum(), data.x[-1] - data.x[0]
    shares, places = data.weights / weight, (data.x - data.x[0]) / span
    centre, mean = xp.dot(shares, places), xp.dot(shares, data.y)
    places, deviations = places - centre, data.y - mean
    rise = xp.dot(shares * places, deviations) / xp.dot(shares * places, places)
    deviations = deviations - rise * places
    # Scaled before it is squared, which could overflow.
    largest = xp.maximum(deviations.max(), -deviations.min())
    spread = largest * xp.sqrt(
        xp.dot(shares, (deviations / xp.where(largest > 0, largest, 1)) ** 2)
    )
    return Frame(
        data.x[0], span, mean - rise * centre, rise, xp.where(spread > 0, spread, 1), weight
    )


def tempered(data: Data) -> Data:
    """Cap the few weights that dwarf all others: they would pin their rows and cost the search its digits."""
    xp, weights = data.xp, data.weights
    ratio, few = float(np.finfo(weights.dtype).eps) ** -0.35, min(_OUTLIERS, weights.size // 4)
    if few == 0 or xp is np and weights.max() < ratio * weights.min():
        return data
    cap = without_derivatives(
        ratio
        * xp.partition(without_derivatives(weights), weights.size - few)[: weights.size - few].sum()
    )
    return Data(data.x, data.y, xp.where((weights > cap) & (cap > 0), cap, weights))


def distinct_rows(data: Data, frame: Frame) -> Rows:
    xp, x, weights = data.xp, frame.place(data.x), data.weights / frame.weight
    loads, new = weights * frame.height(x, data.y), x[1:] > x[:-1]
    if xp is np and new.all():
        return Rows(x, weights, loads, np.asarray(x.size))
    rank = xp.cumsum(xp.pad(new, (1, 0)).astype(int))
    size = int(rank[-1]) + 1 if xp is np else x.size
    places = x[xp.minimum(xp.searchsorted(rank, xp.arange(size)), x.size - 1)]
    return Rows(places, sum_by(rank, weights, size), sum_by(rank, loads, size), rank[-1] + 1)


def landmarks(rows: Rows, size: int) -> Vector:
    """Row numbers that are dense where rows are many, far apart, or far from their neighbours."""
    xp = rows.x.__array_namespace__()
    levels = xp.linspace(0, 1, _OVERSAMPLING * size, dtype=rows.x.dtype)
    means = rows.loads / xp.where(rows.weights > 0, rows.weights, 1)
    jumps = xp.cumsum(xp.minimum(rows.weights[1:], rows.weights[:-1]) * xp.diff(means) ** 2)
    even = (levels * (rows.count - 1).astype(levels.dtype)).astype(int)
    kinds = [
        even,
        even,
        xp.searchsorted(rows.x, levels),
        xp.searchsorted(jumps, levels * jumps[-1]) + 1,
    ]
    # An outlier can be worth three breakpoints, so the worst get cells of their own, and neighbours.
    steps = xp.pad(xp.diff(means), 1, mode="edge")
    worst = min(_OUTLIERS, rows.x.size - 1)
    outliers = xp.argpartition(rows.weights * steps[1:] * steps[:-1], worst)[:worst]
    kinds.append(
        xp.repeat(
            (outliers[:, None] + xp.arange(-1, 3, dtype=outliers.dtype)[None]).ravel(),
            levels.size // (4 * worst),
        )
    )
    return xp.concatenate([kind.astype(int) for kind in kinds])


def gather(
    rows: Rows, marks: Vector, size: int, degree: int, around: Vector | None = None
) -> Cells:
    """Sum the rows into cells that hold equal numbers of marks.

    With `around`, half of the cells shrink geometrically toward those places.
    """
    xp, real = rows.x.__array_namespace__(), rows.x.dtype
    if around is not None:
        # The same number of marks again, in a ladder on each side of each place.
        rungs = xp.linspace(0, 1, marks.size // (2 * around.size), dtype=real)
        ladder = ((rows.count.astype(real) / size * 4) ** rungs - 0.5).astype(int)
        near = (
            xp.searchsorted(rows.x, around).astype(int)[:, None]
            + xp.concatenate([-ladder, ladder])[None]
        )
        marks = xp.concatenate([marks, near.ravel()])
    index = xp.arange(size)
    starts = xp.sort(marks)[(index * marks.size) // size]
    # Cells are not empty, and the first and the last hold one x each, so they mark the ends.
    surplus = xp.maximum(rows.count - size, 0)
    spare = xp.where(
        index < 2, 0, xp.where(index == size - 1, surplus, xp.clip(starts - index, 0, surplus))
    )
    starts = xp.maximum.accumulate(spare) + index
    bounds = xp.minimum(xp.append(starts, rows.x.size), rows.x.size)
    last = rows.x.size - 1
    centres = (rows.x[xp.minimum(starts, last)] + rows.x[xp.clip(bounds[1:] - 1, 0, last)]) / 2
    lengths = xp.diff(bounds)
    cell = (
        np.repeat(index, lengths)
        if xp is np
        else xp.repeat(index, lengths, total_repeat_length=rows.x.size)
    )
    offsets = rows.x - centres[cell]

    def moments(terms: Vector, count: int) -> Vector:
        sums = [sum_by(cell, terms, size)]
        for _ in range(count - 1):
            terms = terms * offsets
            sums.append(sum_by(cell, terms, size))
        return xp.stack(sums)

    return Cells(
        centres,
        moments(rows.weights, 2 * degree + 1),
        moments(rows.loads, degree + 1),
        xp.minimum(rows.count, size),
    )
