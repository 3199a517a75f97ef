"""The table of n straight pieces whose largest error is least.

Let N(d) be the fewest pieces that stay within d of the target, which `corridor` finds. N falls as
d grows, so the least error is the least d with N(d) ≤ n, and bisection finds it. The optimum is
global. The corridor is laid round chords that are within s of the target, so the table's error is
within 2 s of the least. Coarse chords bracket d, and finer ones then close in on it.
"""

import dataclasses
import heapq
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..runtime.progress import meter
from ..splines.network import Spline
from .chords import Chords, Points, TooManyChordsError, chords_within
from .corridor import MAX_PIECES, Anchors, straight_pieces, thread, unavoidable_errors

# The target is first seen at so many even steps. A prime number of them shares no period with it.
_SURVEY_STEPS = 65_521
# The first chords, before any is divided.
_FIRST_CHORDS = 61
# s / d for the coarse chords.
_COARSE_SHARE = 4e-3
# Two sets of chords and the bisection each leave the coarse d uncertain by under a share.
_MARGIN = 1 + 3 * _COARSE_SHARE
# s / d for the fine chords, if there is time for so many.
_FINEST_SHARE = 2e-5
# The fine chords number about this at most, which bounds the time.
_FINE_CHORDS = 20_000
# A target that needs more chords than this is refused. It allows for the largest table.
_MOST_CHORDS = 50 * MAX_PIECES
# Each step of the descent multiplies d by at least this, so that few chords are wasted,
_LEAST_FACTOR = 1 / 16
# and by at most this, so that it gets on.
_LARGEST_FACTOR = 0.8
# The target's values are taken to be uncertain by so many roundings.
_ROUNDINGS = 4
# Roughness under this part of the target's range is taken for the noise of its arithmetic.
_NOISE = 1e-6
# Sums and differences of larger values could overflow.
_LARGEST_SIZE = 1e306
# A singularity is approached from these multiples of the width of its cell.
_APPROACH = np.array([1e8, 1e5, 1e2])
# Its steps then stay level for a logarithm, and grow for a pole. At a cusp they shrink by more.
_LEVEL_STEPS = 0.97


class MinimaxTable(NamedTuple):
    """The `spline`, the pieces `needed` for its error, and a `bound` that no table gets under.

    If a jump or a pinned end sets the error, `forced_at` is its place.
    """

    spline: Spline
    needed: int
    bound: float = 0.0
    forced_at: float | None = None


def _unbounded(x: float) -> ValueError:
    return ValueError(
        f"The target is unbounded near x = {x:.8g}, so every table's largest error is infinite. "
        "Leave that place out of the domain."
    )


class _SurveyedTarget:
    """A function with its values at even steps, and the `rounding` that blurs them."""

    def __init__(self, function: Callable[[np.ndarray], Any], domain: tuple[float, float]):
        self._function = function
        x = np.linspace(*domain, _SURVEY_STEPS + 1)
        y = np.asarray(function(x))
        is_undefined = np.isnan(y)
        for place in x[1:][is_undefined[1:] & is_undefined[:-1]]:
            raise ValueError(f"The target must be finite, but target({place:.8g}) = nan.")
        self.survey = Points(x, self(x))
        size = np.nanmax(np.abs(y))
        self.spread = float(np.nanmax(y)) - float(np.nanmin(y))
        if size > _LARGEST_SIZE:
            raise ValueError(f"The target reaches {size:.3g}, too near overflow. Scale it down.")
        # To round x moves the value too, which tells on a domain far from 0.
        remoteness = np.max(np.abs(domain)) / (domain[1] - domain[0])
        self.rounding = float(_ROUNDINGS * math.ulp(1) * (size + remoteness * self.spread))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        y = np.asarray(self._function(x))
        for place in x[np.isinf(y)]:
            raise _unbounded(place)
        return y

    def chords(self, x: np.ndarray, distance: float) -> Chords:
        """Those within the distance, or within rounding, on places that include `x`."""
        distance = max(distance, self.rounding)
        chords = chords_within(self, x, distance, _MOST_CHORDS, self.survey)
        self._check_bounded(chords, distance)
        return chords

    def _check_bounded(self, chords: Chords, distance: float) -> None:
        """An unresolved cell holds a jump, a cusp, or a singularity between two floats."""
        places = chords.x[chords.unresolved]
        if not places.size:
            return
        widths = np.diff(chords.x)[chords.unresolved]
        for direction in -1, 1:
            approach = places + direction * _APPROACH[:, None] * widths
            is_inside = (chords.x[0] < approach[0]) & (approach[0] < chords.x[-1])
            values = self(approach.clip(chords.x[0], chords.x[-1]))
            outer_step, inner_step = np.abs(np.diff(values, axis=0))
            keeps_growing = inner_step > np.maximum(_LEVEL_STEPS * outer_step, distance)
            for place in places[is_inside & keeps_growing]:
                raise _unbounded(place)


@dataclasses.dataclass(frozen=True)
class _MinimaxSearch:
    target: _SurveyedTarget
    segments: int
    anchors: Anchors

    def attempt(self, chords: Chords, distance: float) -> Spline | None:
        """A table within the distance of the chords, if the segments are enough for one."""
        if distance <= max(unavoidable_errors(chords, self.anchors).max(), self.target.rounding):
            return None
        table = thread(chords, distance, self.anchors)
        return table if table.segments <= self.segments else None

    def descend(self, x: np.ndarray, distance: float) -> tuple[Chords, float, float]:
        """From an ample distance, find coarse chords, a distance too small and one that is not."""
        chords = self.target.chords(x, _COARSE_SHARE * distance)
        enough = distance
        while (table := self.attempt(chords, distance)) is not None:
            enough = distance
            # On a smooth curve, the error goes as 1 / n². This aims just under the least.
            factor = (table.segments / (self.segments + 1)) ** 2
            distance *= min(max(factor, _LEAST_FACTOR), _LARGEST_FACTOR)
            try:
                chords = self.target.chords(chords.x, _COARSE_SHARE * distance)
            except TooManyChordsError:
                reached = _COARSE_SHARE * enough
                if reached > _NOISE * self.target.spread:
                    raise
                self.target.rounding = max(self.target.rounding, reached)
        return chords, distance, enough

    def bisect(self, chords: Chords, low: float, high: float, share: float) -> tuple[Spline, float]:
        """The table at the least distance, and that distance, to a quarter of the share."""
        while (table := self.attempt(chords, high)) is None:
            # Other chords may need a little more, and those that show a new feature much more.
            growth = max(high / low, 1 + share) ** 2
            low = high
            high *= min(growth, 1 / _LEAST_FACTOR)
        steps = math.ceil(math.log2(max(4 * math.log(high / low) / share, 1)))
        with meter("Least error") as show:
            for step in range(steps):
                show(step / steps, f"{high:.4g}")
                middle = low * math.sqrt(high / low)
                closer = self.attempt(chords, middle)
                if closer is None:
                    low = middle
                else:
                    high = middle
                    table = closer
        return table, high

    def polish(self, chords: Chords, distance: float) -> Spline | None:
        """The table from finer chords, if they can be had."""
        # The number of chords goes as one over the root of their share.
        affordable = _COARSE_SHARE * (chords.x.size / _FINE_CHORDS) ** 2
        share = max(affordable, _FINEST_SHARE, self.target.rounding / distance)
        if share >= _COARSE_SHARE:
            return None
        try:
            chords = self.target.chords(chords.x, share * distance)
        except TooManyChordsError:
            # The target is rough on this finer scale.
            return None
        table, _ = self.bisect(chords, distance / _MARGIN, distance * _MARGIN, share)
        return table

    def best(self, x: np.ndarray, ample: float) -> MinimaxTable:
        """The best table of at most so many segments."""
        chords, low, high = self.descend(x, ample)
        coarse, distance = self.bisect(chords, low, high, _COARSE_SHARE)
        table = self.polish(chords, distance) or coarse
        bound = max(distance / _MARGIN - 2 * self.target.rounding, 0)
        unavoidable = unavoidable_errors(chords, self.anchors)
        is_forced = unavoidable.max() > bound > 0
        forced_at = float(chords.x[np.argmax(unavoidable)]) if is_forced else None
        return MinimaxTable(table, table.segments, bound, forced_at)


def _divided(table: Spline, segments: int) -> Spline:
    """The same function on so many segments. Each spare node goes where the parts are widest."""
    widths = np.diff(table.nodes)
    parts = [1] * table.segments
    widest = [(-width, piece) for piece, width in enumerate(widths)]
    heapq.heapify(widest)
    for _ in range(segments - table.segments):
        _, piece = heapq.heappop(widest)
        parts[piece] += 1
        heapq.heappush(widest, (-widths[piece] / parts[piece], piece))
    starts = [
        np.linspace(start, end, count, endpoint=False)
        for start, end, count in zip(table.nodes[:-1], table.nodes[1:], parts, strict=True)
    ]
    nodes = np.concatenate([*starts, table.nodes[-1:]])
    if not np.all(np.diff(nodes) > 0):
        raise ValueError(
            f"The domain holds too few floating-point numbers for {segments} segments."
        )
    return straight_pieces(nodes, np.interp(nodes, table.nodes, table.values))


def minimax_table(
    function: Callable[[np.ndarray], Any],
    domain: tuple[float, float],
    segments: int,
    anchors: Anchors,
) -> MinimaxTable:
    """Of the continuous tables with so many straight pieces, that of the least largest error."""
    target = _SurveyedTarget(function, domain)
    nodes = np.union1d(domain, anchors.nodes)
    values = target(nodes)
    for end, pin in (0, anchors.left), (-1, anchors.right):
        if pin is not None:
            values[end] = pin
    miss = np.nanmax(np.abs(np.interp(target.survey.x, nodes, values) - target.survey.y), initial=0)
    if miss <= target.rounding and not np.isnan(values).any():
        # The target is straight between the fixed nodes.
        table = MinimaxTable(straight_pieces(nodes, values), needed=nodes.size - 1)
    else:
        x = np.union1d(np.linspace(*domain, _FIRST_CHORDS + 1), nodes)
        ample = max(miss, target.spread, target.rounding, np.finfo(float).tiny)
        table = _MinimaxSearch(target, segments, anchors).best(x, float(ample))
    return table._replace(spline=_divided(table.spline, segments))
