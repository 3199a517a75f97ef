"""What the user demands of a fit, checked for contradictions before any search."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..arguments import as_count, as_number
from ..trees import is_traced, record
from .data import Data, Vector, as_numbers
from .dates import Calendar, duration_in_days

# Lengths that add up to the range exactly must not be refused for their rounding.
SLACK = 1e-12
# The search places a segment at its least length only to within this part of it.
SEARCH_SLACK = 1e-4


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


def _pairs(name: str, form: str, items: Any) -> list[tuple[Any, Any]]:
    try:
        return [(first, second) for first, second in items]
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a list of pairs, as in [{form}, ...], but it is {items!r}."
        ) from None


def _finite(name: str, value: Any) -> float:
    number = as_number(name, value)
    if is_traced(number):
        raise TypeError(
            f"{name} must be known before tracing. Only x, y and weights may be traced."
        )
    if not np.isfinite(number):
        raise ValueError(f"{name} must be finite, but it is {value}.")
    return float(number)


@dataclasses.dataclass(frozen=True)
class Demands:
    """The constraints as given, which may leave the count open. A fixed breakpoint has equal bounds."""

    bounds: np.ndarray | None
    min_length: float
    slopes: dict[int, float]
    pins: np.ndarray
    show: Callable[[Any], str]

    @classmethod
    def read(
        cls,
        calendar: Calendar | None,
        degree: int,
        breakpoints: Any,
        through: Any,
        slopes: Any,
        bounds: Any,
        min_length: Any,
    ) -> "Demands":
        def place(name: str, value: Any) -> float:
            return _finite(name, value if calendar is None else calendar.to_days(value))

        def show(x: Any) -> str:
            return (
                f"{x:.10g}"
                if calendar is None
                else str(np.datetime_as_string(calendar.to_dates(x), "auto"))
            )

        def limit(value: Any, default: float) -> float:
            return (
                default
                if value is None or (isinstance(value, float) and value == default)
                else place("Each bound", value)
            )

        ranges = None
        if bounds is not None:
            ranges = np.array(
                [
                    (limit(low, -np.inf), limit(high, np.inf))
                    for low, high in _pairs("bounds", "(low, high)", bounds)
                ]
            ).reshape(-1, 2)
            for low, high in ranges[ranges[:, 0] > ranges[:, 1]]:
                raise ValueError(f"The bounds ({show(low)}, {show(high)}) are reversed.")
        if breakpoints is not None:
            if np.ndim(breakpoints) != 1:
                raise ValueError(
                    f"breakpoints must be a list, such as [3.0], but it is {breakpoints!r}."
                )
            points = np.sort([place("Each breakpoint", point) for point in breakpoints])
            if np.any(repeated := np.diff(points) == 0):
                raise ValueError(f"The breakpoint {show(points[1:][repeated][0])} is listed twice.")
            if ranges is not None and (
                len(ranges) != points.size
                or np.any((points < ranges[:, 0]) | (points > ranges[:, 1]))
            ):
                raise ValueError(
                    "breakpoints and bounds contradict each other: each breakpoint must lie "
                    "within its pair."
                )
            ranges = np.stack([points, points], axis=1)

        pins = np.array(
            [
                (place("Each x in through", x), _finite("Each y in through", y))
                for x, y in _pairs("through", "(x, y)", through if through is not None else ())
            ]
        )
        pins = np.unique(as_numbers("through", pins).reshape(-1, 2), axis=0)
        for x in pins[1:, 0][np.diff(pins[:, 0]) == 0]:
            raise ValueError(
                f"The points in through contradict each other: x = {show(x)} has two values."
            )
        if slopes is not None and not isinstance(slopes, Mapping):
            raise TypeError(
                f"slopes must map a segment's index to its slope, as in {{0: 0.0}}, but it is "
                f"{slopes!r}."
            )
        if slopes and degree > 1:
            raise ValueError(f"slopes needs degree 1: a piece of degree {degree} has no one slope.")
        fixed = {
            as_count("Each index in slopes", index, -(2**31)): _finite("Each slope", slope)
            for index, slope in (slopes or {}).items()
        }
        length = 0.0 if min_length is None else _finite("min_length", duration_in_days(min_length))
        if length < 0:
            raise ValueError(f"min_length must not be negative, but it is {min_length}.")
        return cls(ranges, length, fixed, pins, show)

    @property
    def fixes_breakpoints(self) -> bool:
        return self.bounds is not None and bool(np.all(self.bounds[:, 0] == self.bounds[:, 1]))

    @property
    def fewest_segments(self) -> int:
        return max((index + 1 if index >= 0 else -index for index in self.slopes), default=1)

    def at(self, segments: int, data: Data) -> Constraints:
        """The constraints for this count. It raises if they cannot all hold."""
        if segments < self.fewest_segments:
            raise ValueError(
                f"slopes needs at least {self.fewest_segments} segments, counted from 0, but "
                f"there are {segments}."
            )
        slopes = np.full(segments, np.nan)
        for index, slope in self.slopes.items():
            if slopes[index] != slope and not np.isnan(slopes[index]):
                raise ValueError(
                    f"The slopes contradict each other: segment {index % segments} is given two."
                )
            slopes[index] = slope

        xp, first, last = data.xp, data.x[0], data.x[-1]
        inner = (
            np.tile([-np.inf, np.inf], (segments - 1, 1)) if self.bounds is None else self.bounds
        )
        given = xp.concatenate(
            [xp.full((1, 2), first), xp.asarray(inner, first.dtype), xp.full((1, 2), last)]
        )
        room = self.min_length * xp.arange(segments + 1, dtype=first.dtype)
        # Where a node's own bound is the tightest, it is kept to the last bit.
        pushed = (
            xp.maximum.accumulate(given[:, 0] - room),
            xp.minimum.accumulate((given[:, 1] - room)[::-1])[::-1],
        )
        low, high = (
            xp.where(tight == own - room, own, tight + room)
            for tight, own in zip(pushed, given.T, strict=True)
        )
        if xp is np:
            self._check(segments, low, high, first, last)
        low, high = (
            xp.where(given[:, 0] == given[:, 1], given[:, 0], side)
            for side in (low, xp.maximum(low, high))
        )
        return Constraints(low, high, xp.asarray(self.min_length, first.dtype), slopes, self.pins)

    def _check(self, segments: int, low: Vector, high: Vector, first: float, last: float) -> None:
        extent = f"the data run from {self.show(first)} to {self.show(last)}"
        if segments * self.min_length > (last - first) * (1 + SLACK):
            raise ValueError(
                f"min_length = {self.min_length:g} is impossible for {segments} segments: {extent}."
            )
        for least, most in () if self.bounds is None else self.bounds:
            if most <= first or least >= last:
                asked = (
                    f"The breakpoint {self.show(least)} is"
                    if least == most
                    else "A pair of bounds is"
                )
                raise ValueError(f"{asked} not inside the data: {extent}.")
        if np.any(low > high + SLACK * (last - first)) or np.any(low[:-1] >= high[1:]):
            raise ValueError(
                "The constraints contradict each other: no ascending breakpoints meet "
                f"the bounds, the fixed breakpoints and min_length, and {extent}."
            )
