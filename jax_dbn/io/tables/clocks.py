"""Times of day and elapsed times, as seconds."""

import re
from typing import Any

import numpy as np

from .cells import Unreadable
from .date_forms import CLOCK
from .spellings import CellColumn, Spelling, integers

_HOUR = 3600
_DAY = 86_400
_NOT_A_TIME = "is not a valid time, as the rest of its column are"
# A float holds no more digits of a fraction.
_FRACTION_DIGITS = 15
_SAYS_HOURS = re.compile(r"(?<![a-z])(h|hh|hrs?|hours?|hhmm)(?![a-z])", re.IGNORECASE)
_SAYS_MINUTES = re.compile(
    r"(?<![a-z])(mins?|minutes?|mm?[:.]ss?|mmss|(?<!')s|secs?|seconds?)(?![a-z])", re.IGNORECASE
)
_SAYS_HUNDREDTHS = re.compile(r"(?<![a-z:])m+(in)?:s+(ec)?:", re.IGNORECASE)
_SAYS_DAYS = re.compile(r"(?<![a-z])d+:h+:m+(?![a-z:])", re.IGNORECASE)
_AS_SECONDS = "was read as seconds"
_FOR_MINUTES = ". For minutes and seconds, pass --clock mm:ss"


def in_order(values: np.ndarray) -> bool:
    return bool(np.all(values[1:] >= values[:-1]) or np.all(values[1:] <= values[:-1]))


def hours_of_day(hours: np.ndarray, half: str | None) -> tuple[np.ndarray, Any]:
    """The hours from midnight, given the a of am or the p of pm, and which of them are valid."""
    if not half:
        return hours, True
    is_afternoon = half.lower() == "p"
    # Some programs write 13:00 PM, which can mean only one thing.
    return hours % 12 + 12 * is_afternoon, hours <= (23 if is_afternoon else 12)


def _has_two_fields(shape: str) -> bool:
    """Whether it is like 01:30, which may be hours and minutes, or minutes and seconds."""
    match = CLOCK.fullmatch(shape)
    return bool(match and not (match["third"] or match["half"] or match["days"]))


def _seconds(spelling: Spelling, starts_with_minutes: bool) -> Any:
    """NaN for a cell that is no time."""
    match = CLOCK.fullmatch(spelling.shape)
    if match is None:
        return np.nan
    first, is_valid = hours_of_day(spelling.field(match, "first"), match["half"])
    second = spelling.field(match, "second")
    third = spelling.field(match, "third")
    is_valid &= (second < 60) & (third <= 60)
    if starts_with_minutes and _has_two_fields(spelling.shape):
        seconds = 60.0 * first + second
    elif match["fraction"] and not match["third"]:
        return np.nan
    else:
        seconds = _DAY * spelling.field(match, "days") + _HOUR * first + 60.0 * second + third
    if match["fraction"]:
        digits = spelling.part(*match.span("fraction")).digits[:_FRACTION_DIGITS]
        seconds += integers(digits) / 10.0 ** len(digits)
    return np.where(is_valid, -seconds if match["minus"] else seconds, np.nan)


def _starts_with_minutes(column: CellColumn, flag: str | None, heading: str) -> bool | None:
    """Whether 01:30 is 90 seconds, or `None` if nothing tells."""
    if flag is not None:
        return flag == "mm:ss"
    if column.count(lambda shape: _has_two_fields(shape) and re.search("[.,]", shape)):
        return True
    if column.count(_has_two_fields) < column.size:
        # A stopwatch goes from 59:59 to 1:00:00, where a clock goes from 12:59:59 to 13:00.
        as_hours = in_order(column.map(lambda spelling: _seconds(spelling, False), float))
        as_minutes = in_order(column.map(lambda spelling: _seconds(spelling, True), float))
        if as_hours != as_minutes:
            return as_minutes
    if _SAYS_HOURS.search(heading):
        return False
    return True if _SAYS_MINUTES.search(heading) else None


def _counted_on(seconds: np.ndarray, period: int) -> tuple[np.ndarray, str]:
    """A clock starts again at midnight, and one that shows only minutes at each hour."""
    if in_order(seconds) or seconds.max() >= period or seconds.min() < 0:
        return seconds, _AS_SECONDS
    unwrapped = np.unwrap(seconds, period=period)
    if in_order(unwrapped):
        turn = "midnight" if period == _DAY else "the hour"
        first_turn = unwrapped.min() // period
        return unwrapped - first_turn * period, f"{_AS_SECONDS}, counting on past {turn}"
    if period == _HOUR:
        return seconds, _AS_SECONDS
    return seconds, f"{_AS_SECONDS} of one day. If the rows span several, add their dates"


def read_clocks(
    column: CellColumn, flag: str | None, heading: str, is_x: bool
) -> tuple[np.ndarray, str]:
    """The seconds, and a note. `heading` is the column's name with its unit."""
    column.refuse(lambda shape: not CLOCK.fullmatch(shape), _NOT_A_TIME)
    if _SAYS_HUNDREDTHS.search(heading):
        fault = "has a colon before its fraction of a second. Write a point, as in 01:30.25"
        column.refuse(lambda shape: shape.count(":") == 2, fault)
    if _SAYS_DAYS.search(heading):
        fault = "starts with days. Write the seconds too, as in 1d 02:30:00"
        column.refuse(lambda shape: shape.count(":") == 2 and " " not in shape, fault)
    short = column.count(_has_two_fields)
    minutes_first = _starts_with_minutes(column, flag, heading) if short else False
    seconds = column.map(lambda spelling: _seconds(spelling, bool(minutes_first)), float)
    if np.isnan(seconds).any():
        advice = _FOR_MINUTES if short and not minutes_first else ""
        raise Unreadable(int(np.isnan(seconds).argmax()), _NOT_A_TIME + advice)
    note = _AS_SECONDS
    if is_x:
        shows_hours = short < column.size or not minutes_first
        seconds, note = _counted_on(seconds, _DAY if shows_hours else _HOUR)
    if not short:
        return seconds, note
    if minutes_first:
        return seconds, f"holds minutes and seconds, and {note}"
    advice = _FOR_MINUTES if minutes_first is None else ""
    return seconds, f"holds hours and minutes, and {note}{advice}"
