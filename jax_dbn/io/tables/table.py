"""Open a table, and convert the chosen columns."""

import dataclasses

import numpy as np

from ...results.writing import Where
from ...runtime.words import first_few
from ..files import as_utf8, read_bytes
from . import units
from .body import read_body
from .cells import Unreadable, is_date_or_time, tidy
from .columns import choose_columns
from .date_parts import join_parts, order_of_parts
from .grid import cell_at
from .layout import find_layout
from .names import listing, with_leading_names
from .numbers import Habits, marks_shown
from .options import TableOptions
from .rows import holds_words, sort_rows
from .series import Series
from .spellings import CellColumn
from .text import MAX_BYTES, TableText
from .values import ColumnValues, Heading, as_words, convert
from .workbook import read_sheet

_UNITS_SHOWN = 4
# So many columns beside the chosen ones are enough to show the decimal mark.
_OTHER_COLUMNS = 30


class OpenTable:
    """A table whose columns are chosen, and whose rows are sorted out."""

    def __init__(self, text: TableText, options: TableOptions, unsaved: dict[int, str]):
        self.options = options
        self.name = text.name
        self.marks = {tidy(mark) for mark in options.missing}
        if None in (options.x, options.y):
            self._check_formulas(unsaved, list(unsaved))
        self.layout = with_leading_names(find_layout(text, options.header), options)
        self.choice = choose_columns(self.layout, options)
        chosen = self.choice.columns
        self._check_formulas(unsaved, self.choice.with_roles)
        self.body = read_body(text, self.layout, self.choice.every)
        # "none" only turns off the search for marks.
        marks = self.marks - {"none"}
        covariates = [columns[0] for role, columns in chosen.items() if "covariate" in role]
        self.words = [
            column
            for column in covariates
            if column not in chosen["x"] + chosen.get("weights", [])
            and holds_words(self.body.columns[column], self.body.columns[chosen["y"][0]], marks)
        ]
        values = [column for column in self.choice.with_roles if column not in self.words]
        self.rows = sort_rows(self.body, self.layout, values, self.words, marks)

    def _check_formulas(self, unsaved: dict[int, str], columns: list[int]) -> None:
        if lacking := unsaved.keys() & columns:
            raise ValueError(
                f"Cell {unsaved[min(lacking)]} of {self.name} starts a column of formulas with "
                "no saved values. Save it from a spreadsheet, or choose others with --x and --y."
            )

    def cells(self, column: int) -> CellColumn:
        return self.body.columns[column].only(self.rows.used)

    def zones_on(self, lines: np.ndarray) -> CellColumn | None:
        """The time zones of x on these lines, if a column has them."""
        if self.choice.zones is None:
            return None
        is_wanted = np.zeros(self.body.is_row.size, bool)
        is_wanted[lines - self.body.first] = True
        return self.body.columns[self.choice.zones].only(is_wanted)

    def name_of(self, role: str) -> str:
        if not self.choice.columns[role]:
            is_time = self.layout.sampling and self.layout.sampling.unit
            return "time" if is_time else "x"
        columns = self.choice.columns[role]
        return ", ".join(self.layout.name(column) or f"column {column + 1}" for column in columns)

    def habits(self) -> Habits:
        """A column whose own cells leave its decimal mark open takes that of the others."""
        layout = self.layout
        columns = [self.body.columns[c] for c in layout.numeric if c in self.body.columns]
        others = [column for column in layout.numeric if column not in self.body.columns]
        for column in others[:_OTHER_COLUMNS]:
            columns.append(CellColumn.of([cell_at(row, column) for row in layout.rows]))
        return Habits(self.options.decimal, marks_shown(columns), layout.grid.text.separator)

    def unit_in_rows(self, role: str, series: Series) -> str:
        """The unit that another column gives for each row, which must be the same in all."""
        cells = self.cells(self.choice.units[role])
        found, by_row = cells.labels()
        named = [unit for unit in found if unit]
        if len(named) > 1 and any(map(units.is_surely_unit, named)):
            counts = np.bincount(by_row)
            usual = max(named, key=lambda unit: counts[found.index(unit)])
            is_odd = ~np.isin(found, ["", usual])[by_row]
            fault = f"is another unit than {usual}, which most rows have. Give them all the same"
            with series.naming_faults(role, cells):
                raise Unreadable(int(is_odd.argmax()), fault)
        if len(named) > 1:
            series.note(role, f"may be in several units: {first_few(sorted(named), _UNITS_SHOWN)}")
        return named[0] if len(named) == 1 else ""

    def convert(self, role: str, series: Series, habits: Habits) -> ColumnValues:
        columns = self.choice.columns[role]
        layout = self.layout
        options = self.options
        if not columns:
            counts = np.cumsum(self.rows.are_samples, dtype=float) - 1
            return ColumnValues(counts[self.rows.used], "", [])
        if columns[0] in self.words:
            return as_words(self.cells(columns[0]))
        stated = " ".join(filter(None, map(layout.unit, columns)))
        if role in self.choice.units:
            stated = self.unit_in_rows(role, series) or stated
        zones = self.zones_on(series.lines) if role == "x" else None
        heading = Heading(series.names[role], stated, zones)
        cells = self.cells(columns[0])
        if len(columns) > 1:
            names = [layout.name(column) for column in columns]
            order = options.date_order or order_of_parts(cells, names)
            cells = join_parts([cells, *map(self.cells, columns[1:])], names)
            options = dataclasses.replace(options, date_order=order)
        with series.naming_faults(role, cells):
            if len(columns) > 1 and not is_date_or_time(cells.text(0)):
                raise Unreadable(0, "is no date. List --x from the year or date downward")
            return convert(cells, heading, habits, options, is_x=role == "x")

    def series(self) -> Series:
        layout = self.layout
        names = {role: self.name_of(role) for role in self.choice.columns}
        if not self.rows.used.any():
            raise ValueError(
                f"No row has values in {' and '.join(map(repr, names.values()))}. The columns "
                f"with values are {listing(layout, layout.numeric)}."
            )
        first = self.body.first
        lines = np.arange(first, layout.grid.text.last + 1, dtype=np.int32)[self.rows.used]
        series = Series({}, names, {}, lines, self.rows.skipped, [], first)
        habits = self.habits()
        for role in names:
            found = self.convert(role, series, habits)
            series.columns[role] = found.values
            series.units[role] = found.unit
            series.note(role, *found.notes)
        # The cells take as much memory as the values, and only the zones are needed again.
        for column in self.body.columns.keys() - {self.choice.zones}:
            del self.body.columns[column]
        return series


def open_table(path: Where, options: TableOptions) -> OpenTable:
    name = "standard input" if str(path) == "-" else str(path)
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{name} is an old or a protected Excel file. Save it as xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        sheet = read_sheet(data, name, options.sheet)
        return OpenTable(TableText(sheet.as_tsv(name), name, "\t", False), options, sheet.unsaved)
    text = TableText(as_utf8(data, name, options.encoding), name, options.separator)
    return OpenTable(text, options, {})
