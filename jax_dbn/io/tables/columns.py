"""Which columns are meant, and which others bear on them."""

import dataclasses
import itertools
import re

from .cells import is_date, is_date_or_time
from .date_forms import HALF_OF_DAY
from .header import COUNTER_NAME, counts_rows
from .layout import TableLayout
from .names import find_column, find_columns, listing, named
from .options import TableOptions
from .units import is_surely_unit, is_unit
from .zones import ZONE_NAME, is_zone

_NEARLY_ALL = 0.8
# As in "unit", "unit_of_mass" and "MeasureUnitCode".
_UNIT_NAME = re.compile(r"(?i:(.*[ _./])?(units?|uom|einheit)([ _.].*)?)|.*[a-z]Units?([A-Z].*)?")
# As in "y", "y_value" and "Y (mm)".
_Y_NAME = re.compile(r"y([ _(\[-].*)?", re.IGNORECASE)
_X_NAME = re.compile(r"(x|t|time)([ _(\[-].*)?", re.IGNORECASE)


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
    def with_roles(self) -> list[int]:
        return _all_of(self.columns)

    @property
    def every(self) -> list[int]:
        """Those with roles, and those that bear on them."""
        zones = [] if self.zones is None else [self.zones]
        return sorted({*self.with_roles, *zones, *self.units.values()})


def _all_of(chosen: dict[str, list[int]]) -> list[int]:
    return [column for columns in chosen.values() for column in columns]


def _is_counter(layout: TableLayout, column: int) -> bool:
    """Whether a column only numbers the rows."""
    name = layout.name(column)
    if name:
        return bool(COUNTER_NAME.fullmatch(name)) and counts_rows(layout.first_rows, column)
    is_first_and_unnamed = column == 0 and bool(layout.header.names)
    return is_first_and_unnamed and all(cell.isdecimal() for cell in layout.cells(0))


def _likeliest(layout: TableLayout, spare: list[int], count: int) -> list[int]:
    """Leave out the columns that are least likely to be meant, while at least `count` remain."""

    def is_setting(column: int) -> bool:
        return column in layout.values.with_units and len(set(layout.cells(column))) < 2

    def is_idle_counter(column: int) -> bool:
        """One with a name may well be x, unless another column can be."""
        if not _is_counter(layout, column):
            return False
        others = (other for other in spare if other != column)
        return not layout.name(column) or count == 1 or any(_rises(layout, c) for c in others)

    def holds_zones(column: int) -> bool:
        return _holds_zones(layout, column)

    def has_units(column: int) -> bool:
        return column in layout.values.with_units

    for is_unlikely in (holds_zones, is_setting, is_idle_counter, has_units):
        likely = [column for column in spare if not is_unlikely(column)]
        if len(likely) >= count:
            spare = likely
    return spare


def _spare_columns(layout: TableLayout, spare: list[int], needed: list[str]) -> list[int]:
    """Which of the `spare` columns serve as the `needed` ones, x and y, in their order."""
    found = [column for flag in needed for column in named(layout, flag) if column in spare]
    if len(found) != len(needed):
        found = _likeliest(layout, spare, len(needed))
    if len(found) != len(needed):
        flags = " and ".join(f"--{flag}" for flag in needed)
        raise ValueError(
            f"Choose the columns with {flags}, by name or number. Those with values are "
            f"{listing(layout, layout.numeric)}."
        )
    has_dates = [layout.mostly(column, is_date) for column in found]
    if any(has_dates):
        is_reversed = has_dates == [False, True]
    else:
        names = [layout.name(column) for column in found]
        is_reversed = bool(_Y_NAME.fullmatch(names[0]) and _X_NAME.fullmatch(names[-1]))
    return found[::-1] if is_reversed else found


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
        numbers = [float(cell.replace(",", ".")) for cell in layout.cells(column)]
    except ValueError:
        # Dates and times are an x.
        return True
    return all(a < b for a, b in itertools.pairwise(numbers))


def _holds_zones(layout: TableLayout, column: int) -> bool:
    """Whether a column is named as one of time zones, or is full of them."""
    cells = layout.cells(column)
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


def _holds_units(layout: TableLayout, column: int) -> bool:
    """A column of V or A may be one of flags, but not if it also has cells such as mV."""
    return layout.mostly(column, is_unit) and any(map(is_surely_unit, layout.cells(column)))


def _unit_columns(layout: TableLayout, taken: set[int]) -> dict[int | None, int]:
    """For each column whose unit stands in every row of another, that other column."""
    found: dict[int | None, int] = {}
    for other in sorted(set(range(layout.widest)) - taken - set(layout.numeric)):
        name = layout.name(other)
        if not name and _holds_units(layout, other):
            found.setdefault(other - 1, other)
        elif _UNIT_NAME.fullmatch(name):
            found.setdefault(_unit_belongs_to(layout, other), other)
    return found


def _unit_belongs_to(layout: TableLayout, units: int) -> int | None:
    """The column of numbers that a column named like "unit" goes with."""
    if not (layout.mostly(units, is_unit) or len(set(layout.cells(units))) == 1):
        return None
    numbers = [c for c in layout.numeric if not layout.mostly(c, is_date_or_time)]
    words = re.split("[ _]", layout.name(units).casefold())
    mentioned = [column for column in numbers if layout.name(column).casefold() in words]
    # The first column of values is most often x, which a lone column of units is not about.
    before = [column for column in numbers if layout.numeric[0] < column < units]
    is_paired = sum(bool(_UNIT_NAME.fullmatch(name)) for name in layout.header.names) > 1
    if is_paired and units - 1 in numbers:
        before.append(units - 1)
    after = [column for column in numbers if column > units]
    return next(iter(mentioned + before[::-1] + after), None)


def _parts_of_x(layout: TableLayout, asked: list[int]) -> list[int]:
    """A column of zones is no part, since it is found by itself. One of AM and PM is a part."""
    parts = asked[:1] + [column for column in asked[1:] if not _holds_zones(layout, column)]
    has_clock = parts and layout.mostly(parts[-1], lambda cell: ":" in cell)
    if has_clock and layout.mostly(parts[-1] + 1, HALF_OF_DAY.fullmatch):
        return [*parts, parts[-1] + 1]
    return parts


def _asked_for(layout: TableLayout, options: TableOptions) -> dict[str, list[int]]:
    chosen = {} if options.x is None else {"x": find_columns(layout, "x", options.x)}
    for flag in ("y", "weights"):
        if (wanted := getattr(options, flag)) is not None:
            chosen[flag] = [find_column(layout, flag, wanted)]
    terms = (c for text in options.covariates for c in find_columns(layout, "covariates", text))
    return chosen | {f"covariate {number}": [column] for number, column in enumerate(terms, 1)}


def _check_choice(layout: TableLayout, chosen: dict[str, list[int]]) -> None:
    for role, columns in chosen.items():
        if role not in ("y", "weights") and chosen["y"][0] in columns:
            flag = "x" if role == "x" else "covariates"
            shown = listing(layout, chosen["y"])
            raise ValueError(f"--{flag} and --y are the same column, {shown}.")
    blank = layout.header.shifted
    if blank is not None and max(_all_of(chosen)) >= blank:
        raise ValueError(
            f"Column {listing(layout, [blank])} is blank in most rows, which shifts the values "
            "after it. Fill its blanks with NA, or save the table with a separator."
        )


def choose_columns(layout: TableLayout, options: TableOptions) -> Choice:
    """The columns of x, y, any weights and each covariate."""
    chosen = _asked_for(layout, options)
    if _header_gives_x(layout, chosen.get("x")):
        chosen["x"] = []
    needed = [flag for flag in ("x", "y") if flag not in chosen]
    asked = set(_all_of(chosen))
    spare = [column for column in layout.numeric if column not in asked]
    if needed:
        found = _spare_columns(layout, spare, needed)
        chosen |= {flag: [column] for flag, column in zip(needed, found, strict=True)}
    _check_choice(layout, chosen)
    chosen["x"] = _parts_of_x(layout, chosen["x"])
    # The roles are listed from x and y.
    chosen = {"x": chosen["x"], "y": chosen["y"]} | chosen
    taken = set(_all_of(chosen))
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
