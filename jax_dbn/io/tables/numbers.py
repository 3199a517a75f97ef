"""Cells as numbers. Each is the float nearest to what is written, as Python's `float` gives."""

import dataclasses
import functools
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from .cells import MISSING_ADVICE, NUMBER, NumberParts, Unreadable, is_bound, split_number
from .date_forms import SHAPES_KEPT
from .spellings import CellColumn, Spelling, integers

_POWERS = {"": 0, "k": 3, "m": 6, "b": 9, "t": 12, "mn": 6, "bn": 9}
_POWERS |= {"thousand": 3, "million": 6, "billion": 9}
# An unsigned integer of 64 bits holds this many digits.
_INTEGER_DIGITS = 19
# A float holds this many digits exactly.
_FLOAT_DIGITS = 15
# It holds the powers of ten exactly up to this one.
_FLOAT_POWER = 22


@dataclasses.dataclass(frozen=True)
class Habits:
    """The decimal `mark` that the user gave, those `shown` in the table, and its `separator`."""

    mark: str | None
    shown: set[str]
    separator: str


@functools.lru_cache(maxsize=SHAPES_KEPT)
def _parts(shape: str) -> NumberParts:
    return split_number(shape)


def _fits(spelling: Spelling, mark: str) -> Any:
    """Which cells are numbers with this decimal mark. No group of thousands starts with 0."""
    match = NUMBER[mark].fullmatch(_parts(spelling.shape).number)
    if match is None:
        return np.False_
    return spelling.digits[0] > 0 if match["grouped"] else np.True_


def _needs(spelling: Spelling, mark: str) -> Any:
    """Which cells are numbers with this decimal mark alone."""
    return _fits(spelling, mark) & ~_fits(spelling, "," if mark == "." else ".")


def _marks_needed(column: CellColumn) -> list[str]:
    """The decimal marks without which some cells would be no numbers, the commoner first."""
    counts: Counter[str] = Counter()
    for spelling in column.spellings:
        for mark in NUMBER:
            needs = _needs(spelling, mark)
            counts[mark] += int(needs.sum()) if needs.ndim else int(needs) * spelling.rows.size
    return [mark for mark, count in counts.most_common() if count]


def marks_shown(columns: Iterable[CellColumn]) -> set[str]:
    """The usual decimal mark of each column that shows one."""
    return {mark for column in columns for mark in _marks_needed(column)[:1]}


def _decimal_mark(column: CellColumn, habits: Habits) -> str:
    own = _marks_needed(column)
    if len(own) == 2:
        is_odd = column.map(lambda spelling: _needs(spelling, own[1]), bool)
        fault = "has another decimal mark than the rest of its column. Make them agree"
        raise Unreadable(int(is_odd.argmax()), fault)
    marks = set(own) or habits.shown
    if len(marks) == 1:
        return min(marks)
    # Every cell is like 1,234 or 1.234. A point is decimal, unless the file looks continental.
    in_doubt = "[,.]" if habits.separator == ";" or marks else ","
    advice = "Settle it with --decimal . or --decimal ,"
    column.refuse(
        lambda shape: re.search(in_doubt, _parts(shape).number),
        f"may hold a decimal mark or a mark of thousands. {advice}",
    )
    return "."


@functools.cache
def _exact_powers(dtype: type) -> np.ndarray:
    """1, 10, 100 and so on, as far as this kind of float holds them exactly."""
    count = int((np.finfo(dtype).nmant + 1) / np.log2(5))
    return np.cumprod(np.array([1] + [10] * count, dtype))


def _scaled(whole: np.ndarray, power: np.ndarray, dtype: type) -> np.ndarray:
    """whole * 10^power. If both are exact, it is rounded only once (Clinger, 1990)."""
    powers = _exact_powers(dtype)
    values: np.ndarray = whole.astype(dtype)
    if power.max() > 0:
        values *= powers.take(power, mode="clip")
    values /= powers.take(-power, mode="clip")
    return values


def _nearest_floats(digits: np.ndarray, power: np.ndarray) -> np.ndarray:
    """The float nearest to the whole number that the digits spell, times 10^power."""
    whole = integers(digits[-_INTEGER_DIGITS:])
    if len(digits) <= _FLOAT_DIGITS and abs(power).max() <= _FLOAT_POWER:
        return _scaled(whole.view(np.int64), power, np.float64)
    wide = _scaled(whole, power, np.longdouble)
    values = wide.astype(float)
    # Rounding twice can go wrong only where the first lands halfway between two floats.
    error = (wide - values).astype(float)
    is_unsure = (error != 0) & (values + 2 * error - values == 2 * error)
    is_unsure |= abs(power) >= _exact_powers(np.longdouble).size
    is_unsure |= whole > min(2 ** (np.finfo(np.longdouble).nmant + 1), 10**_INTEGER_DIGITS)
    is_unsure |= digits[:-_INTEGER_DIGITS].any(axis=0)
    cells = np.flatnonzero(is_unsure)
    texts = Spelling("0" * len(digits), cells, digits[:, cells]).texts().tolist()
    powers = np.broadcast_to(power, whole.shape)[cells].tolist()
    values[cells] = [float(f"{text}e{n}") for text, n in zip(texts, powers, strict=True)]
    return values


def _values(spelling: Spelling, mark: str, multiplies: bool) -> Any:
    """NaN for a cell that is no number."""
    number, _, suffix = _parts(spelling.shape)
    match = NUMBER[mark].fullmatch(number)
    if match is None:
        return np.nan
    # What `split_number` takes away holds no digit that comes before the number's.
    bare = Spelling(number, spelling.rows, spelling.digits[: number.count("0")])
    of_suffix = _POWERS[suffix.lower()] if multiplies else 0
    power = np.array([of_suffix - len(match["fraction"] or "")])
    if match["exponent"]:
        exponent = bare.field(match, "exponent")
        power = power - exponent if match["exponent_sign"] == "-" else power + exponent
        bare = bare.part(0, match.start("exponent"))
    values = _nearest_floats(bare.digits, power)
    if match["grouped"]:
        values[~_fits(spelling, mark)] = np.nan
    return -values if match["sign"] == "-" else values


def _unit_of(column: CellColumn) -> str:
    """The unit that every cell has. A cell that is no number is refused later."""
    counts: Counter[str] = Counter()
    for spelling in column.spellings:
        counts[_parts(spelling.shape).unit] += spelling.rows.size
    usual = counts.most_common(1)[0][0]
    column.refuse(
        lambda shape: _parts(shape).unit not in (usual, ""),
        "has another unit than the rest of its column. Give them all the same",
    )
    column.refuse(
        lambda shape: _parts(shape).unit != usual,
        f"lacks the unit of the rest of its column. {MISSING_ADVICE}",
    )
    return split_number(column.text(0)).unit if usual else ""


def read_numbers(
    column: CellColumn, habits: Habits, stated_unit: str
) -> tuple[np.ndarray, str, list[str]]:
    """The numbers, any unit that stands in the cells, and notes."""
    if (row := column.first_row(is_bound)) is not None:
        raise Unreadable(row, f"is only a bound. To skip it, pass --missing '{column.text(row)}'")
    unit = _unit_of(column)
    # Under a heading in kelvins, 300K is not 300,000.
    suffixes = {_parts(spelling.shape).suffix for spelling in column.spellings}
    multiplies = suffixes != {stated_unit}
    mark = habits.mark or _decimal_mark(column, habits)
    numbers = column.map(lambda spelling: _values(spelling, mark, multiplies), float)
    if not np.isfinite(numbers).all():
        row = int(np.isfinite(numbers).argmin())
        if np.isinf(numbers[row]):
            raise Unreadable(row, "is too large a number")
        raise Unreadable(row, f"is not a number with the decimal mark '{mark}'. {MISSING_ADVICE}")
    row = column.first_row(lambda shape: _parts(shape).suffix)
    if row is None or not multiplies:
        return numbers, unit, []
    return numbers, unit, [f"has suffixes: {column.text(row)} is {numbers[row]:g}"]
