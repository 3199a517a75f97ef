"""Cells as dates. A period stands for its first day."""

import dataclasses
import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from .cells import MISSING_ADVICE, Unreadable
from .clocks import hours_of_day, in_order
from .date_forms import MONTHS, match_date
from .options import DATE_ORDERS
from .spellings import CellColumn, Spelling, integers

# By the letter of a half-year, a quarter or a month, in several languages.
_MONTHS_IN = {"h": 6, "s": 6, "q": 3, "t": 3, "k": 3, "m": 1}
# Years of two digits end at most this many years from now.
_FORESIGHT = 20
# Dates are kept to the microsecond.
_FRACTION_DIGITS = 6
_NOT_A_DATE = f"is not a valid date, as x must be here. {MISSING_ADVICE}"
_NO_TIME = np.datetime64("NaT", "us")
_CLOCK_FIELD = re.compile("00?")
# A pattern in a heading, such as dd/mm/yyyy, or the German TT.MM.JJJJ.
_STATED_ORDERS = {
    "dmy": re.compile(r"\b(dd?|tt|jj)\W?m{1,3}\W?(yy|jj|aa)", re.IGNORECASE),
    "mdy": re.compile(r"\bm{1,3}\W?dd?\W?yy", re.IGNORECASE),
    "ymd": re.compile(r"\b(yy)+\W?m{1,3}\W?dd?", re.IGNORECASE),
}


class WrittenDates(NamedTuple):
    """The `moments` as the clock showed them, the `zones` that their cells name, and `notes`.

    Unless it `has_times`, the column holds whole days.
    """

    moments: np.ndarray
    zones: CellColumn
    has_times: bool
    notes: list[str]


def calendar_days(years: Any, months: Any, days: Any) -> np.ndarray:
    """The dates with these fields, or NaT where there is no such date."""
    counts = np.asarray(12 * (years - 1970) + months - 1)
    # NumPy is slow to turn a month into its first day, so each month is turned only once.
    earliest = counts.min()
    span = np.arange(earliest, counts.max() + 2).astype("datetime64[M]")
    first_days = span.astype("datetime64[D]").astype(np.int64)
    dates = first_days.take(counts - earliest) + (days - 1)
    is_valid = (years >= 1) & (months >= 1) & (months <= 12) & (days >= 1)
    is_valid &= dates < first_days[1:].take(counts - earliest)
    return _or_no_time(dates, is_valid, "datetime64[D]")


def _or_no_time(counts: np.ndarray, is_valid: np.ndarray, dtype: str) -> np.ndarray:
    """Counts of a unit of time as that type, with NaT for those that are not valid."""
    times = counts.view(dtype)
    times[~is_valid] = "NaT"
    return times


@dataclasses.dataclass(frozen=True)
class _DateCells:
    """The cells of one spelling, and the match of its shape by one of the `date_forms`."""

    spelling: Spelling
    match: re.Match[str]

    def text(self, group: str) -> str:
        return self.match.groupdict().get(group) or ""

    def number(self, group: str, default: int = 1) -> Any:
        return self.spelling.field(self.match, group) if self.text(group) else default

    def groups(self, order: str) -> tuple[str, str, str]:
        """Those that hold the year, the month's number and the day."""
        if not self.text("first"):
            return "year", "month", "day"
        if order == "ymd":
            return "first", "middle", "last"
        if order == "mdy" and not self.text("name"):
            return "last", "first", "middle"
        return "last", "middle", "first"

    def month(self, order: str) -> Any:
        name = self.text("name")
        return MONTHS[name.lower()] if name else self.number(self.groups(order)[1])

    def allows(self, order: str) -> bool:
        """Whether every day and month is in range in this order."""
        month = self.month(order)
        day = self.number(self.groups(order)[2])
        return bool(np.all((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)))

    def has_short_year(self, order: str) -> bool:
        return len(self.text(self.groups(order)[0])) <= 2

    def days(self, order: str, full_years: np.ndarray) -> np.ndarray:
        year_group, _, day_group = self.groups(order)
        years = self.number(year_group)
        if self.has_short_year(order):
            years = full_years[years]
        if period := self.text("period").lower():
            if period == "w":
                return _week_days(years, self.number("n"), self.number("weekday"))
            return calendar_days(years, 1 + (self.number("n") - 1) * _MONTHS_IN[period], 1)
        if self.text("day_of_year"):
            dates = calendar_days(years, 1, 1) + (self.number("day_of_year") - 1).astype("m8[D]")
            return _within_years(dates, dates, years)
        return calendar_days(years, self.month(order), self.number(day_group))

    def time_of_day(self) -> np.ndarray:
        """NaT where the clock shows no such time."""
        if not self.text("clock"):
            return np.zeros(1, "timedelta64[us]")
        clock = _CLOCK_FIELD.finditer(self.spelling.shape, *self.match.span("clock"))
        fields: list[Any] = [self.spelling.field(match, 0) for match in clock]
        hours, is_valid = hours_of_day(fields[0], self.text("half"))
        minutes, seconds = [*fields[1:], 0, 0][:2]
        ticks = (3600 * hours + 60 * minutes + seconds) * 10**_FRACTION_DIGITS
        if self.text("fraction"):
            digits = self.spelling.part(*self.match.span("fraction")).digits[:_FRACTION_DIGITS]
            ticks += integers(digits).view(np.int64) * 10 ** (_FRACTION_DIGITS - len(digits))
            is_valid &= len(fields) == 3
        # A day may end at 24:00, and a minute have a leap second.
        is_valid &= (hours < 24) | ((hours == 24) & (minutes == 0) & (seconds == 0))
        is_valid &= (minutes < 60) & (seconds <= 60)
        return _or_no_time(ticks, is_valid, "timedelta64[us]")


def _within_years(dates: np.ndarray, days: np.ndarray, years: np.ndarray) -> np.ndarray:
    """The dates, or NaT where `days` has left its year."""
    is_within = days.astype("datetime64[Y]").astype(np.int64) + 1970 == years
    return np.where(is_within, dates, np.datetime64("NaT", "D"))


def _week_days(years: np.ndarray, weeks: np.ndarray, weekdays: Any) -> np.ndarray:
    """By ISO 8601, a week starts on Monday, and belongs to the year that has its Thursday."""
    new_year = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]")
    thursdays = np.busday_offset(new_year, weeks - 1, "forward", weekmask="Thu")
    years = np.where((weekdays >= 1) & (weekdays <= 7), years, -1)
    return _within_years(thursdays + np.asarray(weekdays - 4, "m8[D]"), thursdays, years)


def _full_years(short_years: np.ndarray) -> np.ndarray:
    """The full year for each of 0 to 99, such that those given lie in the shortest span."""
    years = np.unique(short_years)
    last = int(years[np.argmax(np.diff(years, append=years[0] + 100))])
    latest = datetime.date.today().year + _FORESIGHT
    last = latest - (latest - last) % 100
    return last - (last - np.arange(100)) % 100


def _moments(dates: list[_DateCells], size: int, order: str) -> tuple[np.ndarray, list[str]]:
    """NaT for a cell that is no date."""
    short = [cells.number(cells.groups(order)[0]) for cells in dates if cells.has_short_year(order)]
    full_years = np.arange(100)
    notes = []
    if short:
        years = np.concatenate(short)
        full_years = _full_years(years)
        ends = {full_years[years].min(), full_years[years].max()}
        span = " to ".join(map(str, sorted(ends)))
        notes.append(f"has years of two digits, read as {span}")
    moments = np.full(size, _NO_TIME)
    for cells in dates:
        moments[cells.spelling.rows] = cells.days(order, full_years) + cells.time_of_day()
    return moments, notes


def _ambiguous(row: int, orders: list[str]) -> Unreadable:
    flags = " or ".join(f"--date-order {order}" for order in orders)
    return Unreadable(row, f"is an ambiguous date. Settle it with {flags}")


def _find_order(dates: list[_DateCells], size: int, heading: str) -> str:
    """The order that the heading states, or else the only one in which all the dates make sense."""
    in_doubt = [cells for cells in dates if cells.text("first")]
    if not in_doubt:
        return "ymd"
    row = min(cells.spelling.first_row for cells in in_doubt)
    possible = [order for order in DATE_ORDERS if all(cells.allows(order) for cells in in_doubt)]
    if any(len(cells.text("last")) == 4 for cells in in_doubt):
        possible = [order for order in possible if order != "ymd"]
    if not possible:
        raise Unreadable(row, "starts a column of dates that fit no one order of day and month")
    stated = [order for order in possible if _STATED_ORDERS[order].search(heading)]
    if len(stated or possible) == 1:
        return (stated or possible)[0]
    if not all(cells.text("name") for cells in in_doubt):
        raise _ambiguous(row, possible)
    # People read 19 Mar 15 with the day first, unless the rows speak against it.
    if "ymd" in possible and _runs_better_with_year_first(dates, size):
        raise _ambiguous(row, ["dmy", "ymd"])
    return "dmy"


def _runs_better_with_year_first(dates: list[_DateCells], size: int) -> bool:
    """Whether only then the rows are in order, or they are then days apart rather than years."""
    day_first = _moments(dates, size, "dmy")[0]
    year_first = _moments(dates, size, "ymd")[0]
    if not in_order(year_first):
        return False
    if not in_order(day_first):
        return True
    # One date in each year is most often the first or the last of a month.
    day = int(dates[0].number("first")[0])
    return 1 < day < 28 and np.ptp(year_first) < np.timedelta64(31, "D") < np.ptp(day_first)


def _with_lone_numbers(
    column: CellColumn, dates: list[_DateCells], order: str | None
) -> tuple[np.ndarray, str]:
    """Cells such as Jan-17, whose number is a year or a day."""
    months = np.zeros(column.size, int)
    numbers = np.zeros(column.size, int)
    for cells in dates:
        months[cells.spelling.rows] = cells.month("ymd")
        numbers[cells.spelling.rows] = cells.number("lone")
    as_years = calendar_days(_full_years(numbers)[numbers], months, 1)
    name_first = all(cells.match.start("name") == 0 for cells in dates)
    is_monthly = name_first and np.diff(months).all() and in_order(as_years)
    may_be_days = 0 < numbers.min() <= numbers.max() <= 31
    if order == "ymd" or not may_be_days or (is_monthly and not order):
        shown = as_years.astype("datetime64[M]")
        return as_years, f"was read as months, {shown.min()} to {shown.max()}"
    if order is None:
        flag = "mdy" if name_first else "dmy"
        advice = f"Settle it with --date-order {flag} for a day, or --date-order ymd for a year"
        raise Unreadable(0, f"is an ambiguous date. {advice}")
    years = np.unwrap(months - 1, period=12) // 12
    # February has its 29th only if the file shows one.
    leap = np.flatnonzero((months == 2) & (numbers == 29))
    years += 2000 - years[leap[0]] if leap.size else 2001 - years.min()
    return calendar_days(years, months, numbers), f"has no years, so it starts in {years.min()}"


def read_dates(column: CellColumn, order: str | None, heading: str) -> WrittenDates:
    """`order` is the user's, and `heading` is the column's name with its unit."""
    column.refuse(lambda shape: match_date(shape) is None, _NOT_A_DATE)
    dates = [_DateCells(s, match) for s in column.spellings if (match := match_date(s.shape))]
    lone = {cells.spelling.shape for cells in dates if cells.text("lone")}
    if column.count(lone.__contains__) == column.size:
        days, note = _with_lone_numbers(column, dates, order)
        moments = days.astype("datetime64[us]")
        notes = [note]
    else:
        column.refuse(lone.__contains__, "lacks a day or a year. Write it in full")
        order = order or _find_order(dates, column.size, heading)
        moments, notes = _moments(dates, column.size, order)
    if np.isnat(moments).any():
        raise Unreadable(int(np.isnat(moments).argmax()), _NOT_A_DATE)
    zones = [
        cells.spelling.part(*cells.match.span("zone")) for cells in dates if cells.text("zone")
    ]
    has_times = any(cells.text("clock") for cells in dates)
    return WrittenDates(moments, CellColumn(zones, column.size), has_times, notes)
