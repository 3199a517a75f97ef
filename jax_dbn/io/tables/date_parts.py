"""Dates that are spread over several columns."""

import re

import numpy as np

from .cells import is_date
from .date_forms import match_date
from .spellings import CellColumn, Spelling, join

# The letter that makes a period of a year and a number, by the name of that number's column.
_PERIODS = {
    "Q": r"q|qtr|quart.*|trim.*",
    "W": r"w|wk|week.*|kw|woche",
    "D": r"doy|yday|jday|day.?of.?(the.)?year|julian.*",
}
_COMPACT_DAY = "0" * 8
# What a column of whole numbers holds, by its name. One letter says too little, as does "mm".
_FIELDS = {
    "year": r"yy|yyyy|yr|year|jahr",
    "month": r"mo|mon|month|monat",
    "day": r"dd|dy|day|tag",
    "hour": r"hh|hr|hour|stunde",
    "minute": r"mn|min|minute",
    "second": r"ss|sec|second",
}
_TIME_FIELDS = ["hour", "minute", "second"]
# The order of day, month and year, by the name of the first column.
_ORDERS = {
    "dmy": "d|" + _FIELDS["day"],
    "mdy": "m|mm|" + _FIELDS["month"],
    "ymd": "y|" + _FIELDS["year"],
}
# The ways in which columns are joined into a day.
_DAY_FIELDS = ("year month day", "day month year", "month day year", "month year")


def _key_of(name: str, patterns: dict[str, str]) -> str:
    """That of the pattern which a column's name fits, or ""."""
    return next((key for key, form in patterns.items() if re.fullmatch(form, name.casefold())), "")


def order_of_parts(first: CellColumn, names: list[str]) -> str | None:
    """The order of day, month and year in columns of their own, if the first one's name tells."""
    if _has_whole_days(first):
        return None
    return _key_of(names[0], _ORDERS) or None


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


def _without_midnight(column: CellColumn) -> CellColumn:
    """Spreadsheets and databases write a day as its midnight, even beside a column of times."""
    spellings = []
    for spelling in column.spellings:
        match = match_date(spelling.shape)
        clock = match.start("clock") if match and match.groupdict().get("clock") else 0
        time = spelling.part(clock, len(spelling.shape))
        if clock and not time.shape.strip("0:.") and not time.digits.any():
            spelling = spelling.part(0, len(spelling.shape[:clock].rstrip(" T")))
        spellings.append(spelling)
    return CellColumn(spellings, column.size)


def _check_fields(fields: list[str], days: list[list[str]], names: list[str]) -> None:
    """Parts are joined by their places, so no name may say that one is something else."""
    for day in days:
        pairs = zip(fields, day + _TIME_FIELDS, strict=False)
        if all(field == expected or "" in (field, expected) for field, expected in pairs):
            return
    raise ValueError(
        f"The columns {', '.join(map(repr, names))} make no date in this order. List --x from the "
        "year or date downward, and leave no part out."
    )


def join_parts(columns: list[CellColumn], names: list[str]) -> CellColumn:
    """One column for a date and a time, or for a year and what follows it."""
    columns = [_without_midnight(columns[0]), *columns[1:]]
    fields = [
        _key_of(name, _FIELDS) if column.count(str.isdecimal) else ""
        for column, name in zip(columns, names, strict=True)
    ]
    period = _key_of(names[1], _PERIODS)
    if fields[:3] in (["year", "day"], ["year", "day", "hour"]):
        period = "D"
    # The fields of which the day may be made, with "" for one of any name.
    if _has_whole_days(columns[0]):
        days = [[""]]
    elif period:
        days = [["year", ""]]
    else:
        days = [order.split() for order in _DAY_FIELDS]
    _check_fields(fields, days, names)
    time = len(days[0])
    if time == len(columns) - 1:
        columns = [*columns[:time], _with_leading_zeros(columns[time])]
    return join(columns, lambda shapes: _joined(shapes, period))
