"""Which columns are meant, and which others bear on them."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Callable

from ...runtime.words import first_few
from .cells import Kind, is_date, is_date_or_time, kind_of, tidy
from .date_forms import HALF_OF_DAY
from .grid import cell_at
from .header import COUNTER_NAME, counts_rows
from .layout import TableLayout
from .options import TableOptions
from .units import is_surely_unit, is_unit, split_name
from .zones import ZONE_NAME, is_zone, without_zone

_COLUMNS_SHOWN = 60
_NEARLY_ALL = 0.8
_UNIT_NAME = re.compile(r"(.*[ _])?(units?|uom|einheit)([ _].*)?", re.IGNORECASE)


@dataclasses.dataclass
class Choice:
    """The `columns` of each role. Only x may have several, or none if the header gives it.

    Attributes:
        zones: The column that has x's time zone for each row.
        units: The column that has a role's unit for each row.
    """

    columns: dict[str, list[int]]
    zones: int | None
    units: dict[str, int]
    notes: list[str]

    @property
    def every(self) -> list[int]:
        zones = [] if self.zones is None else [self.zones]
        return sorted({*itertools.chain(*self.columns.values(), zones, self.units.values())})


def listing(layout: TableLayout, columns: list[int]) -> str:
    entries = [f"{c + 1} '{layout.name(c)}'" if layout.name(c) else c + 1 for c in columns]
    return first_few(entries, _COLUMNS_SHOWN)


def _named(layout: TableLayout, wanted: str) -> list[int]:
    """The columns of this name: exactly, else in any letter case, else without unit or zone."""
    wanted = tidy(wanted)
    folded = wanted.casefold()
    tests: list[Callable[[str], bool]] = [
        lambda name: name == wanted,
        lambda name: name.casefold() == folded,
        lambda name: re.sub(r"\s*[(\[].*", "", name).casefold() == folded,
        lambda name: without_zone(split_name(name)[0]).casefold() == folded,
        # The first name may stand behind the sign of a comment.
        lambda name: f"#{name}" == wanted,
    ]
    for row, test in itertools.product(layout.header.rows, tests):
        if matches := [column for column, name in enumerate(row) if name and test(name)]:
            return matches
    # In spaced text, one cell holds both a date and its time, under two words.
    partly = [c for c in layout.numeric if folded in layout.name(c).casefold().split()]
    return [column for column in partly if _mostly(layout, column, is_date)]


def _find_column(layout: TableLayout, flag: str, wanted: str) -> int:
    every = list(range(max(layout.width, len(layout.header.names))))
    if wanted.strip().isdecimal() and len(wanted) < 9 and int(wanted) - 1 in every:
        return int(wanted) - 1
    if layout.header.doubt:
        raise ValueError(f"{layout.header.doubt}. Give --{flag} a column's number, from 1.")
    matches = _named(layout, wanted)
    if len(matches) > 1:
        raise ValueError(
            f"Several columns are named '{wanted}': {listing(layout, matches)}. "
            f"Give --{flag} a number."
        )
    if not matches:
        raise ValueError(
            f"There is no column '{wanted}' for --{flag}. The columns are {listing(layout, every)}."
            " If the names are on another line, give it to --header."
        )
    return matches[0]


def _find_columns(layout: TableLayout, flag: str, wanted: str) -> list[int]:
    """Commas separate several columns, unless they are part of one's name."""
    parts = [wanted] if _named(layout, wanted) else wanted.split(",")
    return list(dict.fromkeys(_find_column(layout, flag, part) for part in parts))


def _cells(layout: TableLayout, column: int) -> list[str]:
    """The first cells of a column that hold something."""
    cells = (cell_at(row, column) for row in layout.first_rows)
    return [tidy(cell) for cell in cells if kind_of(cell) is not Kind.missing]


def _mostly(layout: TableLayout, column: int, test: Callable[[str], object]) -> bool:
    cells = _cells(layout, column)
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def _is_counter(layout: TableLayout, column: int) -> bool:
    """Whether a column only numbers the rows."""
    name = layout.name(column)
    if name:
        return bool(COUNTER_NAME.fullmatch(name)) and counts_rows(layout.first_rows, column)
    is_first_and_unnamed = column == 0 and bool(layout.header.names)
    return is_first_and_unnamed and all(cell.isdecimal() for cell in _cells(layout, 0))


def _likeliest(layout: TableLayout, spare: list[int], count: int) -> list[int]:
    """Leave out the columns that are least likely to be meant, while at least `count` remain."""

    def is_setting(column: int) -> bool:
        return column in layout.values.with_units and len(set(_cells(layout, column))) < 2

    def is_idle_counter(column: int) -> bool:
        """One with a name may well be x, unless another column can be."""
        if not _is_counter(layout, column):
            return False
        others = (other for other in spare if other != column)
        return not layout.name(column) or count == 1 or any(_rises(layout, c) for c in others)

    is_zones = functools.partial(_holds_zones, layout)
    for is_unlikely in (
        is_zones,
        is_setting,
        is_idle_counter,
        layout.values.with_units.__contains__,
    ):
        likely = [column for column in spare if not is_unlikely(column)]
        if len(likely) >= count:
            spare = likely
    return spare


def _spare_columns(layout: TableLayout, spare: list[int], needed: list[str]) -> list[int]:
    """Which of the `spare` columns serve as the `needed` ones, x and y, in their order."""
    found = [column for flag in needed for column in _named(layout, flag) if column in spare]
    if len(found) != len(needed):
        found = _likeliest(layout, spare, len(needed))
    if len(found) != len(needed):
        flags = " and ".join(f"--{flag}" for flag in needed)
        raise ValueError(
            f"Choose the columns with {flags}, by name or number. Those with values are "
            f"{listing(layout, layout.numeric)}."
        )
    has_dates = [_mostly(layout, column, is_date) for column in found]
    return found[::-1] if has_dates == [False, True] else found


def _header_gives_x(layout: TableLayout, asked: list[int] | None) -> bool:
    """Whether the table has no x of its own, but a start and an increment in its header."""
    sampling = layout.sampling
    if sampling is None or sampling.increment is None:
        return False
    if asked is not None:
        return asked == [0] and layout.values.starts_empty
    if layout.values.least == 1:
        return True
    if not sampling.replaces_x:
        return False
    first = layout.numeric[0]
    is_axis = re.match(r"(t|time|x|x.value|x.axis|seconds?)\b", layout.name(first), re.IGNORECASE)
    has_own = is_axis or counts_rows(layout.first_rows, first) or _rises(layout, first)
    return bool(layout.name(0)) and (layout.values.starts_empty or not has_own)


def _rises(layout: TableLayout, column: int) -> bool:
    try:
        numbers = [float(cell.replace(",", ".")) for cell in _cells(layout, column)]
    except ValueError:
        # Dates and times are an x.
        return True
    return all(a < b for a, b in itertools.pairwise(numbers))


def _holds_zones(layout: TableLayout, column: int) -> bool:
    """Whether a column is named as one of time zones, or is full of them."""
    cells = _cells(layout, column)
    name = layout.name(column)
    if ZONE_NAME.fullmatch(name):
        return bool(cells)
    # EST, CAT or WET may also be a flag or a label, which would not be in nearly every row.
    rows = len(cells) if name.casefold() == "zone" else len(layout.first_rows)
    return sum(map(is_zone, cells)) > _NEARLY_ALL * rows


def _zone_column(layout: TableLayout, x: list[int], taken: set[int]) -> int | None:
    """The nearest column of time zones after x, or else before it."""
    if not x:
        return None
    others = [column for column in range(layout.widest) if column not in taken]
    others.sort(key=lambda column: (column < max(x), abs(column - max(x))))
    return next((column for column in others if _holds_zones(layout, column)), None)


def _unit_columns(layout: TableLayout, taken: set[int]) -> dict[int | None, int]:
    """For each column whose unit stands in every row of another, that other column."""
    found: dict[int | None, int] = {}
    for other in sorted(set(range(layout.widest)) - taken - set(layout.numeric)):
        name = layout.name(other)
        if not name and _mostly(layout, other, is_surely_unit):
            found.setdefault(other - 1, other)
        elif _UNIT_NAME.fullmatch(name):
            found.setdefault(_unit_belongs_to(layout, other), other)
    return found


def _unit_belongs_to(layout: TableLayout, units: int) -> int | None:
    """The column of numbers that a column named like "unit" goes with."""
    if not (_mostly(layout, units, is_unit) or len(set(_cells(layout, units))) == 1):
        return None
    numbers = [c for c in layout.numeric if not _mostly(layout, c, is_date_or_time)]
    words = re.split("[ _]", layout.name(units).casefold())
    named = [column for column in numbers if layout.name(column).casefold() in words]
    # The first column of values is most often x, which a lone column of units is not about.
    before = [column for column in numbers if layout.numeric[0] < column < units]
    is_paired = sum(bool(_UNIT_NAME.fullmatch(name)) for name in layout.header.names) > 1
    before += [units - 1] * (is_paired and units - 1 in numbers)
    after = [column for column in numbers if column > units]
    return next(iter(named + before[::-1] + after), None)


def _parts_of_x(layout: TableLayout, asked: list[int]) -> list[int]:
    """A column of zones is no part, since it is found by itself. One of AM and PM is a part."""
    parts = asked[:1] + [column for column in asked[1:] if not _holds_zones(layout, column)]
    has_clock = parts and _mostly(layout, parts[-1], lambda cell: ":" in cell)
    if has_clock and _mostly(layout, parts[-1] + 1, HALF_OF_DAY.fullmatch):
        return [*parts, parts[-1] + 1]
    return parts


def _asked_for(layout: TableLayout, options: TableOptions) -> dict[str, list[int]]:
    chosen = {} if options.x is None else {"x": _find_columns(layout, "x", options.x)}
    for flag in ("y", "weights"):
        if (wanted := getattr(options, flag)) is not None:
            chosen[flag] = [_find_column(layout, flag, wanted)]
    terms = (c for text in options.covariates for c in _find_columns(layout, "covariates", text))
    return chosen | {f"covariate {number}": [column] for number, column in enumerate(terms, 1)}


def choose_columns(layout: TableLayout, options: TableOptions) -> Choice:
    """The columns of x, y, any weights and each covariate."""
    chosen = _asked_for(layout, options)
    if _header_gives_x(layout, chosen.get("x")):
        chosen["x"] = []
    needed = [flag for flag in ("x", "y") if flag not in chosen]
    asked = set(sum(chosen.values(), []))
    spare = [column for column in layout.numeric if column not in asked]
    if needed:
        found = _spare_columns(layout, spare, needed)
        chosen |= {flag: [column] for flag, column in zip(needed, found, strict=True)}
    for role, columns in chosen.items():
        if role not in ("y", "weights") and chosen["y"][0] in columns:
            flag = "x" if role == "x" else "covariates"
            raise ValueError(
                f"--{flag} and --y are the same column, {listing(layout, chosen['y'])}."
            )
    chosen["x"] = _parts_of_x(layout, chosen["x"])
    chosen = {"x": chosen["x"], "y": chosen["y"]} | chosen
    taken = set(sum(chosen.values(), []))
    single = {role: columns[0] for role, columns in chosen.items() if len(columns) == 1}
    units = _unit_columns(layout, taken)
    counters = [column for column in spare if column not in taken and _is_counter(layout, column)]
    return Choice(
        columns=chosen,
        zones=_zone_column(layout, chosen["x"], taken),
        units={role: units[column] for role, column in single.items() if column in units},
        notes=[
            f"Column {listing(layout, [column])} only counts the rows, and was not used."
            for column in counters
            if needed or not layout.name(column)
        ],
    )
