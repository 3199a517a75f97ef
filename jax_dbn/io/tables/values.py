"""A column of cells as numbers or dates. What could mean two things is refused."""

import dataclasses
import datetime
import re
import warnings
from collections.abc import Iterable

import numpy as np

from ...regression.dates import in_utc
from .cells import CLOCK, NUMBER, SHORT_DATE, is_date, split_unit
from .options import TableOptions

_PLAIN_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?)?")
_COMPACT_DATE = re.compile(r"(1[89]|2[01])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_DAY = 86_400


@dataclasses.dataclass(frozen=True)
class Habits:
    """How a table is written: the user's `options`, and the decimal `marks` that it shows."""

    options: TableOptions
    marks: set[str]
    separator: str | None


class Unreadable(ValueError):
    """The cell at `index` of a column has the fault that the message states."""

    def __init__(self, index: int, fault: str):
        super().__init__(fault)
        self.index = index


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks without which some of these tidy cells would be no number."""
    marks: set[str] = set()
    for cell in cells:
        if "." in cell or "," in cell:
            bare, _ = split_unit(cell)
            fitting = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(bare)]
            marks.update(fitting if len(fitting) == 1 else ())
    return marks


def _decimal_mark(cells: list[str], habits: Habits) -> str:
    own = decimal_marks(cells)
    if len(own) == 2:
        odd = min(own, key=lambda mark: sum(decimal_marks([cell]) == {mark} for cell in cells))
        index = next(i for i, cell in enumerate(cells) if decimal_marks([cell]) == {odd})
        fault = "has another decimal mark than the rest of its column. Make them agree"
        raise Unreadable(index, fault)
    if len(marks := own or habits.marks) == 1:
        return next(iter(marks))
    # Every cell is like 1,234 or 1.234. A point is decimal, unless the file looks continental.
    for index, cell in enumerate(cells):
        if "," in cell or ("." in cell and (habits.separator == ";" or marks)):
            advice = "Settle it with --decimal . or --decimal ,"
            raise Unreadable(index, f"may hold a decimal mark or a mark of thousands. {advice}")
    return "."


def _numbers(cells: list[str], habits: Habits) -> np.ndarray:
    bare, units = zip(*map(split_unit, cells), strict=True)
    if len(set(units)) > 1:
        index = next(i for i, unit in enumerate(units) if unit != units[0])
        raise Unreadable(index, "has another unit than the first row")
    mark = habits.options.decimal or _decimal_mark(list(bare), habits)
    for index, cell in enumerate(bare):
        if not NUMBER[mark].fullmatch(cell):
            advice = "If it marks a missing value, pass it to --missing"
            raise Unreadable(index, f"is not a number with the decimal mark '{mark}'. {advice}")
    plain = str.maketrans(dict.fromkeys(" '.,", "") | {"d": "e", "D": "e", mark: "."})
    numbers = np.array([cell.translate(plain) for cell in bare], float)
    if not np.isfinite(numbers).all():
        raise Unreadable(int(np.argmin(np.isfinite(numbers))), "is too large a number")
    return numbers


def _date_order(cells: list[str]) -> str:
    """The only order in which all the short dates make sense."""
    short = {i: match for i, cell in enumerate(cells) if (match := SHORT_DATE.fullmatch(cell))}
    if not short:
        return "mdy"
    # The groups of `SHORT_DATE` that hold the day and the month.
    orders = {"dmy": (1, 3), "mdy": (3, 1)}
    if all(len(match[4]) == 2 for match in short.values()):
        orders["ymd"] = 4, 3
    possible = [
        order
        for order, (day, month) in orders.items()
        if all(0 < int(m[day]) <= 31 and 0 < int(m[month]) <= 12 for m in short.values())
    ]
    if len(possible) == 1:
        return possible[0]
    if not possible:
        fault = "starts a column of dates that fit no one order of day and month"
        raise Unreadable(min(short), fault)
    flags = " or ".join(f"--date-order {order}" for order in possible)
    raise Unreadable(min(short), f"is an ambiguous date. Settle it with {flags}")


def read_dates(cells: list[str], order: str | None) -> np.ndarray:
    if all(map(_PLAIN_ISO.fullmatch, cells)):
        try:
            return np.array(cells, "datetime64[us]")
        except ValueError:
            pass  # The slow way below names the line.
    from dateutil import parser

    order, dates = order or _date_order(cells), []
    for index, cell in enumerate(cells):
        short = SHORT_DATE.fullmatch(cell)
        try:
            if not is_date(cell) or (short and int(short[1 if order == "mdy" else 3]) > 12):
                raise ValueError
            with warnings.catch_warnings(action="ignore"):
                date = parser.parse(
                    cell,
                    default=datetime.datetime(2000, 1, 1),
                    dayfirst=bool(short) and order == "dmy",
                    yearfirst=bool(short) and order == "ymd",
                )
            dates.append(in_utc(date))
        except (ValueError, OverflowError):
            raise Unreadable(index, "is not a valid date, as x must be here") from None
    return np.array(dates, "datetime64[us]")


def _seconds(clock: str) -> float:
    hours, minutes, seconds = clock.split(":")
    return 3600 * int(hours) + 60 * int(minutes) + float(seconds.replace(",", "."))


def _times(cells: list[str]) -> tuple[np.ndarray, str]:
    """Clock times as an x in seconds, with a note. A log may run past midnight."""
    seconds = np.array([_seconds(cell) for cell in cells])
    if _in_order(seconds) or seconds.max() >= _DAY:
        return seconds, "was read as seconds"
    unwrapped = np.unwrap(seconds, period=_DAY)
    if not _in_order(unwrapped):
        return seconds, "was read as seconds of one day. If the rows span several, add their dates"
    first_day = unwrapped.min() // _DAY
    return unwrapped - first_day * _DAY, "was read as seconds, counting on past midnight"


def _in_order(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def convert(cells: list[str], habits: Habits, *, dates: bool) -> tuple[np.ndarray, str]:
    """Tidy cells as an array, with a note if it is not the obvious one."""
    sample = cells[:: len(cells) // 100 + 1]
    if 2 * sum(map(is_date, sample)) > len(sample):
        if not dates:
            fault = "is a date, and only x may hold dates. Choose the columns with --x and --y"
            raise Unreadable(0, fault)
        return read_dates(cells, habits.options.date_order), ""
    if dates and habits.options.decimal is None and all(map(_COMPACT_DATE.fullmatch, cells)):
        iso = [f"{cell[:4]}-{cell[4:6]}-{cell[6:]}" for cell in cells]
        return read_dates(iso, None), "was read as dates, YYYYMMDD. For numbers, pass --decimal ."
    if all(map(CLOCK.fullmatch, cells)):
        if dates:
            return _times(cells)
        return np.array([_seconds(cell) for cell in cells]), "was read as seconds"
    return _numbers(cells, habits), ""
