"""Decide a column's kind from the shapes of all its cells, and convert it as that kind."""

import dataclasses

import numpy as np

from ...runtime.words import counted, first_few
from . import zones
from .cells import Unreadable, split_footnote
from .clocks import read_clocks
from .date_forms import CLOCK, SEASON, match_date
from .dates import read_dates
from .numbers import Habits, read_numbers
from .options import TableOptions
from .spellings import CellColumn, Spelling
from .units import is_format, is_unit, split_name

_MARKS_SHOWN = 5


@dataclasses.dataclass(frozen=True)
class Heading:
    """A column's `name`, its cell in the row of `units`, and for dates any column of `zones`."""

    name: str
    units: str
    zones: CellColumn | None = None

    @property
    def text(self) -> str:
        return f"{self.name} {self.units}"

    @property
    def unit(self) -> str:
        """The unit or the format that is stated in either place."""
        return self.units or split_name(self.name)[1]


@dataclasses.dataclass
class ColumnValues:
    """A column's `values`, the `unit` or time zone that they are in, and `notes` on the reading."""

    values: np.ndarray
    unit: str
    notes: list[str]


def _without_footnotes(column: CellColumn) -> tuple[CellColumn, list[str]]:
    spellings = []
    marks = set()
    count = 0
    for spelling in column.spellings:
        bare, mark = split_footnote(spelling.shape)
        spellings.append(spelling.part(0, len(bare)))
        if mark:
            marks |= {split_footnote(text)[1] for text in set(spelling.texts().tolist())}
            count += spelling.rows.size
    notes = []
    if count:
        kinds = first_few(sorted(marks), _MARKS_SHOWN)
        notes.append(f"has {counted(count, 'value')} with a mark, read without it: {kinds}")
    return CellColumn(spellings, column.size), notes


def _first_years(spelling: Spelling) -> np.ndarray | float:
    """Those of cells such as 1985-86, or NaN unless a cell spans a year and the next."""
    match = SEASON.fullmatch(spelling.shape)
    if match is None:
        return np.nan
    first = spelling.field(match, "first")
    return np.where((spelling.field(match, "last") - first) % 100 == 1, first, np.nan)


def _as_dates(column: CellColumn, heading: Heading, order: str | None) -> ColumnValues:
    written = read_dates(column, order, heading.text)
    if not written.has_times:
        # A day is the same day in any zone.
        return ColumnValues(written.moments, "", written.notes)
    zoned = zones.apply_zones(written.moments, written.zones, heading.zones, heading.text)
    return ColumnValues(zoned.moments, zoned.zone, written.notes + zoned.notes)


def _as_seconds(column: CellColumn, heading: Heading, flag: str | None, is_x: bool) -> ColumnValues:
    seconds, note = read_clocks(column, flag, heading.text, is_x)
    named = heading.zones.labels()[0] if heading.zones else [zones.zone_in(heading.text)]
    if len(named) > 1:
        fault = "has no date, so its time zones cannot be used. Add the date, as in --x date,time"
        raise Unreadable(0, fault)
    return ColumnValues(seconds, "s", [note] + [f"is in the time zone {z}" for z in named if z])


def _as_numbers(column: CellColumn, heading: Heading, habits: Habits) -> ColumnValues:
    stated = heading.unit
    numbers, in_cells, notes = read_numbers(column, habits, stated)
    if in_cells and is_unit(stated) and stated != in_cells:
        notes.append(f"is headed {stated}, but its cells say {in_cells}")
    if is_format(stated) and (":" in stated or stated.lower().startswith("hh")):
        notes.append(f"is headed {stated}, but holds plain numbers, which were read as they are")
    return ColumnValues(numbers, in_cells or ("" if is_format(stated) else stated), notes)


def convert(
    column: CellColumn, heading: Heading, habits: Habits, options: TableOptions, *, is_x: bool
) -> ColumnValues:
    """A column is of the kind of most of its cells. A cell of another kind is refused."""
    column, notes = _without_footnotes(column)
    may_be_seasons = is_x and column.count(SEASON.fullmatch) == column.size
    if may_be_seasons and not np.isnan(years := column.map(_first_years, float)).any():
        found = ColumnValues(years, "", ["was read as the first of each two years"])
    elif 2 * column.count(match_date) > column.size:
        if not is_x:
            fault = "is a date, and only x may hold dates. Choose the columns with --x and --y"
            column.refuse(match_date, fault)
        found = _as_dates(column, heading, options.date_order)
    elif 2 * column.count(CLOCK.fullmatch) > column.size:
        found = _as_seconds(column, heading, options.clock, is_x)
    else:
        found = _as_numbers(column, heading, habits)
    found.notes += notes
    return found


def as_words(column: CellColumn) -> ColumnValues:
    words, by_row = column.labels()
    return ColumnValues(np.array(words)[by_row], "", [])


def dates_from_texts(texts: list[str], order: str | None, zone: str) -> np.ndarray:
    """Dates that were typed, as places on an x that is in this `zone`, if its zone is known."""
    written = read_dates(CellColumn.of(texts), order, "")
    moments = written.moments
    named, by_row = written.zones.labels()
    for row, own in enumerate(named[number] for number in by_row):
        if own in ("", zone):
            continue
        if zone not in ("", "UTC"):
            raise Unreadable(row, f"names a time zone. Give it without one, as a time in {zone}")
        try:
            moments[row] = zones.to_utc(moments[[row]], [own], np.zeros(1)).moments[0]
        except Unreadable as error:
            raise Unreadable(row, str(error)) from None
    return moments
