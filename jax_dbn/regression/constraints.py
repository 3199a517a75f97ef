"""The constraints on a fit, checked for contradictions before any search."""

import dataclasses

import numpy as np

from ..runtime.arrays import Vector
from ..runtime.floats import precision
from ..runtime.trees import is_traced, record
from .data import Data
from .dates import Calendar, show

# Lengths that add up to the range exactly must not be refused for their rounding.
SLACK = 1e-12
# The search places a segment at its least length only to within this part of it.
SEARCH_SLACK = 1e-4
# Reaching a pin beyond the data may cost this part of the digits, unless an end segment would
# then have to span more than the second number's part of the data.
_AIMING, _MOST_CLEARANCE = 0.3, 0.01


@record
class Constraints:
    """The constraints for one count of segments, in the data's units.

    Attributes:
        low: The least place of each node, both ends included, given all bounds and `min_length`.
        high: The greatest.
        slopes: Each segment's fixed slope, or NaN.
        pins: One row (x, y) for each pinned point.
    """

    low: Vector
    high: Vector
    min_length: Vector
    slopes: np.ndarray
    pins: np.ndarray

    @property
    def segments(self) -> int:
        return self.slopes.size


@dataclasses.dataclass(frozen=True)
class StatedConstraints:
    """The constraints as given, for any count. A fixed breakpoint has equal bounds."""

    bounds: np.ndarray | None
    min_length: float
    slopes: dict[int, float]
    pins: np.ndarray
    calendar: Calendar | None

    @property
    def equations(self) -> int:
        """How many the pins and the fixed slopes impose."""
        return len(self.pins) + len(self.slopes)

    @property
    def fixes_breakpoints(self) -> bool:
        return self.bounds is not None and bool(np.all(self.bounds[:, 0] == self.bounds[:, 1]))

    @property
    def fewest_segments(self) -> int:
        return max((index + 1 if index >= 0 else -index for index in self.slopes), default=1)

    def at(self, segments: int, degree: int, data: Data) -> Constraints:
        """The constraints for this count. It raises if they cannot all hold."""
        if segments < self.fewest_segments:
            raise ValueError(
                f"slopes needs at least {self.fewest_segments} segments, counted from 0, but "
                f"there are {segments}."
            )
        slopes = self._each_slope(segments)
        xp, first, last = data.xp, data.x[0], data.x[-1]
        unbounded = np.tile([-np.inf, np.inf], (segments - 1, 1))
        inner = xp.asarray(unbounded if self.bounds is None else self.bounds, first.dtype)
        inner = self._clear_of_ends(inner, degree, data)
        least, most = xp.concatenate([xp.full((1, 2), first), inner, xp.full((1, 2), last)]).T
        room = self.min_length * xp.arange(segments + 1, dtype=first.dtype)
        floor = xp.maximum.accumulate(least - room)
        ceiling = xp.minimum.accumulate((most - room)[::-1])[::-1]
        # Where a node's own bound is the tightest, it is kept to the last bit.
        low = xp.where(floor == least - room, least, floor + room)
        high = xp.where(ceiling == most - room, most, ceiling + room)
        if not is_traced(low):
            self._check(segments, low, high, first, last)
        low, high = (xp.where(least == most, least, side) for side in (low, xp.maximum(low, high)))
        return Constraints(low, high, xp.asarray(self.min_length, first.dtype), slopes, self.pins)

    def _clear_of_ends(self, bounds: Vector, degree: int, data: Data) -> Vector:
        """Narrow the bounds, so that an end segment is long enough to aim at a pin beyond it.

        Ever shorter ones would meet the pin at ever less cost, until rounding made them miss it.
        """
        if not len(self.pins):
            return bounds
        xp, first, last = data.xp, data.x[0], data.x[-1]
        beyond = xp.stack([first - float(self.pins[0, 0]), float(self.pins[-1, 0]) - last])
        needed = beyond * precision(bounds) ** (_AIMING / degree)
        left, right = xp.clip(needed, 0, _MOST_CLEARANCE * (last - first))
        least, most = bounds.T
        floor = xp.minimum(first + left, (first + most) / 2)
        ceiling = xp.maximum(last - right, (last + least) / 2)
        return xp.stack([xp.maximum(least, floor), xp.minimum(most, ceiling)], axis=1)

    def _each_slope(self, segments: int) -> np.ndarray:
        slopes = np.full(segments, np.nan)
        for index, slope in self.slopes.items():
            if slopes[index] != slope and not np.isnan(slopes[index]):
                raise ValueError(
                    f"The slopes contradict each other: segment {index % segments} is given two."
                )
            slopes[index] = slope
        return slopes

    def _check(self, segments: int, low: Vector, high: Vector, first: float, last: float) -> None:
        extent = f"the data run from {show(first, self.calendar)} to {show(last, self.calendar)}"
        if segments * self.min_length > (last - first) * (1 + SLACK):
            raise ValueError(
                f"min_length = {self.min_length:g} is impossible for {segments} segments: {extent}."
            )
        for least, most in () if self.bounds is None else self.bounds:
            if most <= first or least >= last:
                fixed = f"The breakpoint {show(least, self.calendar)}"
                asked = fixed if least == most else "A pair of bounds"
                raise ValueError(f"{asked} is not inside the data: {extent}.")
        if np.any(low > high + SLACK * (last - first)) or np.any(low[:-1] >= high[1:]):
            raise ValueError(
                "The constraints contradict each other: no ascending breakpoints meet "
                f"the bounds, the fixed breakpoints and min_length, and {extent}."
            )
