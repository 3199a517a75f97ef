"""Dates that are spread over several columns, or hidden in a number such as 20170131."""

import re

import numpy as np

from .cells import Unreadable, is_date
from .dates import calendar_days
from .spellings import CellColumn, Spelling, join

# The letter that makes a period of a year and a number, by the name of that number's column.
_PERIODS = {
    "Q": r"q|qtr|quart.*|trim.*",
    "W": r"w|wk|week.*|kw|woche",
    "D": r"doy|yday|jday|day.?of.?(the.)?year|julian.*",
}
# The order of day, month and year, by the name of the first column.
_ORDERS = {"dmy": r"d|dd|dy|day|tag", "mdy": r"m|mm|mo|mon|month", "ymd": r"y|yy|yr|year|jahr"}
_COMPACT_DAY = "0" * 8
# Each form, with what makes a whole number of it.
_HIDDEN_FORMS = {
    "YYYYMMDDhhmmss": 1,
    "YYYYMMDDhhmm": 1,
    "YYYYMMDDhh": 1,
    "YYYYMMDD": 1,
    "YYYYMM": 1,
    "YYYY.MM": 100,
    "YYYY.Q": 10,
}
# The form is judged from so many rows.
_SAMPLE_ROWS = 100
_FIRST_YEAR = 1800
_LAST_YEAR = 2199
# If this share of a column of whole numbers spells dates, the others are faults.
_NEARLY_ALL = 0.9


def order_of_parts(first: CellColumn, names: list[str]) -> str | None:
    """The order of day, month and year in columns of their own, if the first one's name tells."""
    if _has_whole_days(first):
        return None
    orders = (order for order, name in _ORDERS.items() if re.fullmatch(name, names[0].casefold()))
    return next(orders, None)


def _with_leading_zeros(column: CellColumn) -> CellColumn:
    """A time such as 930 has the digits of 0930, and so has 30 in a column of such times."""
    most = max((len(s.shape) for s in column.spellings if s.shape.isdecimal()), default=0)
    if most not in (3, 4, 5, 6):
        return column
    length = most + most % 2
    spellings = []
    for spelling in column.spellings:
        if spelling.shape.isdecimal():
            digits = np.pad(spelling.digits, ((length - len(spelling.shape), 0), (0, 0)))
            spelling = Spelling("0" * length, spelling.rows, digits)
        spellings.append(spelling)
    return CellColumn(spellings, column.size)


def _is_whole_day(shape: str) -> bool:
    return shape == _COMPACT_DAY or (is_date(shape) and shape.count("0") > 2)


def _has_whole_days(column: CellColumn) -> bool:
    return 2 * column.count(_is_whole_day) > column.size


def _joined(shapes: list[str], period: str) -> str:
    """The shape of one cell that says what these do together."""
    first, second = shapes[:2]
    if period and first.isdecimal() and second.isdecimal():
        day = f"{first}-{period}{second}"
        rest = shapes[2:]
    elif _is_whole_day(first):
        day = first
        rest = shapes[1:]
    else:
        day = ("-" if first.isdecimal() and second.isdecimal() else " ").join(shapes[:3])
        rest = shapes[3:]
    if not rest:
        return day
    if not rest[0].isdecimal():
        return " ".join([day, *rest])
    half = "" if rest[-1].startswith("0") else f" {rest.pop()}"
    return f"{day}T{':'.join(rest)}{half}"


def join_parts(columns: list[CellColumn], names: list[str]) -> CellColumn:
    """One column for a date and a time, or for a year and what follows it."""
    name = names[1].casefold()
    period = next((letter for letter, form in _PERIODS.items() if re.fullmatch(form, name)), "")
    parts_of_day = 2 if period else 3
    time = 1 if _has_whole_days(columns[0]) else parts_of_day
    if time == len(columns) - 1:
        columns = [*columns[:time], _with_leading_zeros(columns[time])]
    return join(columns, lambda shapes: _joined(shapes, period))


def _spelt_dates(digits: np.ndarray, form: str) -> np.ndarray:
    """The dates that whole numbers spell in a form, or NaT."""

    def field(letters: str, default: int) -> np.ndarray:
        _, found, after = form.replace(".", "").partition(letters)
        if not found:
            return np.array(default)
        leading = digits // 10 ** len(after)
        return leading if letters == "YYYY" else leading % 10 ** len(letters)

    years = field("YYYY", 0)
    months = 3 * field("Q", 0) - 2 if "Q" in form else field("MM", 1)
    hours, minutes, seconds = (field(letters, 0) for letters in ("hh", "mm", "ss"))
    is_valid = (years >= _FIRST_YEAR) & (years <= _LAST_YEAR)
    is_valid &= (hours <= 24) & (minutes < 60) & (seconds < 60)
    time = (3600 * hours + 60 * minutes + seconds).astype("timedelta64[s]")
    return calendar_days(np.where(is_valid, years, 0), months, field("DD", 1)) + time


def _is_telling(years: np.ndarray, rest: np.ndarray, form: str) -> bool:
    """Whether numbers that could be dates of this form are unlikely to be anything else."""
    if form == "YYYY.Q":
        return bool(rest.min() < rest.max() == 4 and np.ptp(years))
    return "DD" in form or bool(np.ptp(rest))


def hidden_dates(x: np.ndarray) -> tuple[np.ndarray, str] | None:
    """Numbers such as 20170131, 201701 or 2017.01 as the dates that they spell, and their form."""
    some = np.sort(x[:: x.size // _SAMPLE_ROWS + 1])
    typical = float(some[some.size // 2])
    for form, scale in _HIDDEN_FORMS.items():
        per_year = 10 ** (len(form.replace(".", "")) - 4)
        if not _FIRST_YEAR <= typical / (per_year / scale) < _LAST_YEAR + 1:
            continue
        scaled = x.clip(0, 1e15) * scale
        digits = np.rint(scaled).astype(np.int64)
        dates = _spelt_dates(digits, form)
        is_valid = ~np.isnat(dates) & (abs(scaled - digits) < 1e-6)
        if scale == 1 and _NEARLY_ALL <= is_valid.mean() < 1:
            fault = (
                f"is no date, unlike the others of the form {form}. If it marks a missing value, "
                "pass it to --missing. If they are all numbers, pass --decimal ."
            )
            raise Unreadable(int(is_valid.argmin()), fault)
        if is_valid.all() and _is_telling(digits // per_year, digits % per_year, form):
            return dates.astype("datetime64[us]"), form
    return None
