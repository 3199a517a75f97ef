"""What an instrument says of its axes above the table: a start, an increment, and units."""

import dataclasses
import re
from collections.abc import Iterator
from typing import NamedTuple

from .cells import Kind, kind_of, tidy
from .grid import Grid, cell_at

# The settings are among so many lines at the top.
_LINES = 100
# Only so much of each line is searched.
_CHARACTERS = 1000
_CHARACTERS_SHOWN = 40
# A setting's column is empty in so many rows, but for the first. One of data is not.
_ROWS_UNDER = 5
# Words that only an instrument uses, for the start of its own axis.
_AXIS_START = r"[xt] ?0|x[ _]?(?:org|origin|zero|start)"
_START = r"(?:time[ _]?)?start(?:[ _]?time)?"
_INCREMENT = (
    r"(?:[xt]|time)?[ _]?increment|[xt][ _]?incr?|delta[ _]?[xt]|dt|time[ _]?(?:step|interval)"
    r"|(?:sampl(?:e|ing)|logging|scan)[ _]?(?:interval|period|time)|interval"
)
_MENTION = re.compile(
    r"(?:sampl(?:e|ing)|scan|data|acquisition)[ _]?(?:rate|freq|interval|period)|\bincrement"
    r"|time[ _]?(?:base|step)|\b(?:fs|dt) ?[=:]",
    re.IGNORECASE,
)
_BRACKETS = r"(?: ?[(\[](?P<before>[^)\]]+)[)\]])?"
_UNIT = r'[^\W\d][^\s,;"]*'
_OF_TIME = re.compile(r"^(t|dt)|time|sampl|scan|logging|delta[ _]?t", re.IGNORECASE)
_X_IS_TIME = re.compile(r"(x|horizontal)[ _]?(dimension|units?)\W+(time|s|seconds?)\b", re.I)
_AXIS_UNITS = {
    "x": re.compile(r"(x|horizontal)[ _]?units?([ _]label)?:?", re.IGNORECASE),
    "y": re.compile(r"(y|vertical)[ _]?units?([ _]label)?:?", re.IGNORECASE),
}
_SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6}
_SECONDS |= {"ns": 1e-9, "ps": 1e-12, "min": 60.0, "minutes": 60.0, "h": 3600.0, "hours": 3600.0}


class _Setting(NamedTuple):
    """Its `value` is in seconds if it has a unit, and `None` if it cannot be used."""

    key: str
    value: float | None
    has_unit: bool
    line: int
    written: str


@dataclasses.dataclass(frozen=True)
class Sampling:
    """Sample k, counted from 0, stands at `start + k * increment`. Either may be unknown.

    Attributes:
        unit: "s" if these are known to be times.
        replaces_x: Whether the start is so named that the table is likely to have no x.
        source: The header's own words on the increment, with their line.
    """

    start: float | None
    increment: float | None
    unit: str
    replaces_x: bool
    source: str


def _top_lines(grid: Grid) -> Iterator[tuple[int, str]]:
    for line in range(1, min(grid.top, _LINES) + 1):
        yield line, grid.text.line(line)[:_CHARACTERS]


def _number(separator: str) -> str:
    marks = "." if separator == "," else ".,"
    return rf"[+-]?(?:\d+(?:[{marks}]\d*)?|\.\d+)(?:e[+-]?\d{{1,2}})?(?![\d.:/-])"


def _setting(key: str, numbers: list[str], unit: str, line: int) -> _Setting:
    """Several numbers are one for each channel, and of use only if they agree."""
    values = {float(number.replace(",", ".")) for number in numbers}
    scale = _SECONDS.get(tidy(unit).lower())
    value = values.pop() * scale if len(values) == 1 and scale else None
    return _Setting(key, value, bool(unit), line, f"{key} {numbers[0]} {unit}".strip())


def _before_values(grid: Grid, keys: str) -> Iterator[_Setting]:
    """Those written as "XInc:,1e-9", "dt = 2 ms" or "Sample Interval (s);0,5"."""
    number = _number(grid.text.separator)
    between = re.escape(grid.text.separator)
    form = re.compile(
        rf'(?:^|[#%!/;,\t"]|  )\s*(?P<key>{keys}){_BRACKETS}'
        rf'["\s:={between}]+(?P<numbers>{number}(?:{between}{number})*)'
        rf"(?: ?(?P<after>{_UNIT}))?",
        re.IGNORECASE,
    )
    is_mentioned = re.compile(keys, re.IGNORECASE).search
    for line, text in _top_lines(grid):
        if is_mentioned(text) and (match := form.search(text)):
            numbers = re.findall(number, match["numbers"], re.IGNORECASE)
            rest = text[match.end() :].split(grid.text.separator)[1:2]
            in_next_cell = [cell for cell in map(tidy, rest) if cell.isalpha() and len(cell) < 8]
            unit = match["after"] or match["before"] or "".join(in_next_cell)
            yield _setting(match["key"], numbers, unit, line)


def _above_values(grid: Grid, keys: str) -> Iterator[_Setting]:
    """Those written as a column's name, over a single number."""
    key_form = re.compile(rf"(?P<key>{keys}){_BRACKETS}:?", re.IGNORECASE)
    value_form = re.compile(rf"({_number(grid.text.separator)}) ?({_UNIT})?", re.IGNORECASE)
    for index, row in enumerate(grid.rows[:-2][:_LINES]):
        for column, cell in enumerate(row):
            if key := key_form.fullmatch(cell.strip()):
                under = grid.rows[index + 1 : index + 1 + _ROWS_UNDER]
                first, *rest = (tidy(cell_at(other, column)) for other in under)
                if (value := value_form.fullmatch(first)) and not any(rest):
                    unit = value[2] or key["before"] or ""
                    yield _setting(key["key"], [value[1]], unit, grid.lines[index + 1])


def _mention(grid: Grid) -> Sampling | None:
    """The first line that speaks of sampling in a way that cannot be used."""
    for line, text in _top_lines(grid):
        if match := _MENTION.search(text):
            words = " ".join(text[match.start() :].split())[:_CHARACTERS_SHOWN]
            return Sampling(None, None, "", False, f"line {line} says {words}")
    return None


def _find(grid: Grid, keys: str) -> _Setting | None:
    return next(_above_values(grid, keys), None) or next(_before_values(grid, keys), None)


def find_sampling(grid: Grid) -> Sampling | None:
    increment = _find(grid, _INCREMENT)
    if increment is None:
        return _mention(grid)
    axis_start = _find(grid, _AXIS_START)
    start = axis_start or _find(grid, _START)
    says_so = any(_X_IS_TIME.match(" ".join(row[:2])) for row in grid.rows[:_LINES])
    is_time = says_so or increment.has_unit or bool(_OF_TIME.search(increment.key))
    # A start that is there but cannot be used makes the increment useless too.
    is_usable = bool(increment.value) and (start is None or start.value is not None)
    return Sampling(
        start=start.value if start else None,
        increment=increment.value if is_usable else None,
        unit="s" if is_time else "",
        replaces_x=axis_start is not None,
        source=f"line {increment.line} says {increment.written}",
    )


def axis_unit(grid: Grid, axis: str, column: int) -> str:
    """The unit that a line such as "Vertical Units,V" gives a column on the axis x or y."""
    for row in grid.rows[:_LINES]:
        key = row[0].strip()
        if len(row) > 1 and _AXIS_UNITS[axis].fullmatch(key):
            # There may be one for each channel, which then stands over its column.
            over = tidy(cell_at(row, column)) if column else ""
            return over if kind_of(over) is Kind.text else tidy(row[1])
    return ""
