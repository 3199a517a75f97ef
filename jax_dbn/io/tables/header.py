"""The names and the units of a table's columns."""

import bisect
import dataclasses
import re
from typing import NamedTuple

from . import units
from .alignment import SpacedColumns
from .cells import Kind, kind_of, tidy
from .extent import ValueColumns
from .grid import Grid, cell_at
from .text import split_line, trimmed
from .zones import is_zone, without_zone

# Names may stand this many rows above the data, with units or the like between.
_HEADER_ROWS = 4
# So many rows of data are enough to tell what a column is like.
FIRST_ROWS = 100
# Rows that say how the columns are stored: a rule, RDB's widths, types, and a logger's processing.
_RULE = re.compile(r"[-=_+|:~*]{2,}")
_STORAGE = re.compile(r"\d+[sndSND]|(?i:float|double|int|integer|numeric|string|bool)(?:16|32|64)?")
_PROCESSING = re.compile(r"Smp|Avg|Min|Max|Tot|Std|WVc|TMn|TMx|SMM|Med|ETsz|Rso")
COUNTER_NAME = re.compile(
    r"#|(n|no|nr|num|number|i|id|idx|index|row|line|obs|rec|record|seq|sequence|samples?|points?"
    r"|pts?|scan|reading|frame)\.?( ?(#|no\.?|nr\.?|number|index))?",
    re.IGNORECASE,
)
_USUAL_NAME = re.compile(r"[txy]|time|year|month|week|day|count|value", re.IGNORECASE)
_THOUSANDS = re.compile(r"(?<![\d.])[1-9]\d{0,2},\d{3}(?!\d)")
_YEARS = range(1500, 2200)
# A longer number is more likely a time in seconds than the count of a row.
_COUNTER_DIGITS = 9


@dataclasses.dataclass
class TableHeader:
    """`names` and `units` by column. Either may be shorter than a row, or empty.

    Attributes:
        others: Further rows in which a column's name is looked for.
        written: The rows as they stand in the file, by which a repeat of them is known.
        doubt: Why some or all of the file's names are not used.
        unplaced: The words of a heading that has more of them than there are columns.
        shifted: In spaced text, a column that most rows leave blank, which shifts the later ones.
    """

    names: list[str] = dataclasses.field(default_factory=list)
    units: list[str] = dataclasses.field(default_factory=list)
    others: list[list[str]] = dataclasses.field(default_factory=list)
    written: list[list[str]] = dataclasses.field(default_factory=list)
    doubt: str = ""
    unplaced: list[str] = dataclasses.field(default_factory=list)
    shifted: int | None = None
    notes: list[str] = dataclasses.field(default_factory=list)

    def discard(self, doubt: str) -> None:
        """Forget the names and the units, for this reason."""
        self.doubt = doubt
        for row in self.rows:
            row.clear()

    def all_notes(self) -> list[str]:
        if not self.doubt:
            return self.notes
        used = [repr(name) for name in self.names if name]
        outcome = f"only {', '.join(used)} could be used" if used else "the names were not used"
        return [*self.notes, f"{self.doubt}, so {outcome}."]

    @property
    def rows(self) -> list[list[str]]:
        return [self.names, self.units, *self.others]


class _HeaderRow(NamedTuple):
    """The tidy `cells` of a `line`, and whether they are known to be one for each column."""

    line: int
    cells: list[str]
    is_placed: bool


def counts_rows(rows: list[list[str]], column: int) -> bool:
    """Whether a column goes up by one from each of these rows to the next."""
    cells = [tidy(cell_at(row, column)) for row in rows]
    if not all(cell.isdecimal() and len(cell) <= _COUNTER_DIGITS for cell in cells):
        return False
    return all(int(cell) == int(cells[0]) + index for index, cell in enumerate(cells))


def _is_surely_unit(cell: str) -> bool:
    """Whether it belongs in a row of units, as a time zone does, with or without a format."""
    rest = without_zone(cell)
    return is_zone(cell) or units.is_surely_in_units_row(rest if units.is_format(rest) else cell)


def _may_be_unit(cell: str) -> bool:
    return units.may_be_in_units_row(cell) or _is_surely_unit(cell)


class _HeaderSearch:
    """The lines above row `start` of a grid, as candidates for its header."""

    def __init__(self, grid: Grid, start: int, values: ValueColumns):
        self.grid = grid
        self.start = start
        self.values = values
        self.data = grid.rows[start : start + FIRST_ROWS]
        self.spaced = None
        if grid.text.separator == " ":
            lines = [grid.text.line(line) for line in grid.lines[start : start + FIRST_ROWS]]
            self.spaced = SpacedColumns(lines, values.width)

    def row(self, index: int) -> _HeaderRow:
        line = self.grid.lines[index]
        cells = self.grid.rows[index]
        placed = self.spaced.placed(self.grid.text.line(line)) if self.spaced else cells
        return _HeaderRow(line, [tidy(cell) for cell in placed or cells], bool(placed))

    def comment(self, line: int) -> _HeaderRow:
        """It is placed only if it has a cell for each column, since most comments are prose."""
        text = self.grid.text
        width = self.values.width
        cells = trimmed(split_line(self.grid.comments[line], text.separator))
        whole = trimmed(split_line(text.line(line), text.separator))
        # The sign may itself be a name: that of a column that counts the rows.
        sign_is_name = (
            tidy(cell_at(whole, 0)) == "#" and len(whole) >= width and counts_rows(self.data, 0)
        )
        if self.spaced:
            counted = self.spaced.counted(self.grid.comments[line])
            cells = counted or (whole if sign_is_name and len(whole) == width else cells)
            is_placed = len(cells) == width
        elif sign_is_name and (len(whole) == width or text.separator != "\t"):
            cells = whole
            is_placed = True
        else:
            cells = cells[1:] if len(cells) > width and not cells[0].strip() else cells
            is_placed = len(cells) in (width, len(self.data[0]))
        return _HeaderRow(line, [tidy(cell) for cell in cells], is_placed)

    def _over_values(self, row: _HeaderRow) -> list[str]:
        """Its cells over the table's values, or all of them if their columns are not known."""
        cells = [cell_at(row.cells, column) for column in self.values.full]
        return [cell for cell in (cells if row.is_placed else row.cells) if cell]

    def is_filler(self, row: _HeaderRow) -> bool:
        cells = [cell for cell in row.cells if cell]
        if all(map(_RULE.fullmatch, cells)) or all(map(_STORAGE.fullmatch, cells)):
            return True
        return all(map(_PROCESSING.fullmatch, cells)) and not row.cells[0]

    def is_units(self, row: _HeaderRow, names: _HeaderRow) -> bool:
        """Whether a row holds the units of the `names` above it."""
        cells = self._over_values(row)
        if not cells or len(self._over_values(names)) < len(cells):
            return False
        possible = sum(map(_may_be_unit, cells))
        # In spaced text, a row of units has no cells for the columns that have none.
        is_short = self.spaced and names.is_placed and len(cells) < len(self._over_values(names))
        if is_short and (possible or len(cells) < self.values.width - 1):
            return True
        is_sure = any(map(_is_surely_unit, cells))
        if is_sure and possible == len(cells):
            return True
        # Otherwise the row may be the names, under the last line of a preamble.
        is_next = row.line - names.line <= self.grid.lines[self.start] - row.line
        if not is_next or any(map(_USUAL_NAME.fullmatch, cells)):
            return False
        if is_sure:
            return 2 * possible >= len(cells)
        return possible == len(cells) and Kind.value not in map(kind_of, self._over_values(names))

    def _may_name(self, row: _HeaderRow) -> bool:
        cells = self._over_values(row)
        if cells and all(map(_is_surely_unit, cells)):
            return True
        fewest = max(self.values.least, len(self.values.numeric) // 2)
        return bool(cells) and len(row.cells) >= fewest

    def candidates(self) -> list[_HeaderRow]:
        """The lines just above the data that may be part of the header, the nearest first."""
        above = range(self.start - 1, max(self.start - _HEADER_ROWS, 0) - 1, -1)
        rows = [row for row in map(self.row, above) if self._may_name(row)]
        rows = [row for row in rows if not self.is_filler(row)]
        first_line = self.grid.lines[self.start]
        lines = [n for n, text in self.grid.comments.items() if n < first_line and text.strip()]
        comments = []
        for row in map(self.comment, reversed(lines[-_HEADER_ROWS:])):
            if not row.cells or self.is_filler(row):
                continue
            if not row.is_placed:
                break
            comments.append(row)
        if not rows or not comments:
            return rows or comments
        nearest = rows[0]
        if comments[0].line > nearest.line:
            covers = nearest.is_placed and len(nearest.cells) >= self.values.width
            return rows if covers else comments
        has_only_units = len(rows) == 1 and any(map(_is_surely_unit, nearest.cells))
        return rows + comments if has_only_units else rows

    def given(self, line: int) -> list[_HeaderRow]:
        """The line that the user named, and then those between it and the data."""
        index = bisect.bisect_left(self.grid.lines, line)
        if line in self.grid.comments:
            names = self.comment(line)
        elif self.grid.lines[index : index + 1] == [line]:
            names = self.row(index)
        else:
            raise ValueError(f"--header {line}: that line of {self.grid.text.name} is empty.")
        below = [self.row(i) for i in range(index, self.start)[: _HEADER_ROWS + 1]]
        below += [self.comment(line + 1)] if line + 1 in self.grid.comments else []
        return [names, *(row for row in below if row.line > line and not self.is_filler(row))]


def _check_commas(rows: list[list[str]], names: int, width: int, name: str) -> None:
    """With more cells than names, unquoted commas inside the numbers may have cut them in two."""
    wide = [",".join(row) for row in rows if len(row) > names]
    if not any("." in cell for row in rows for cell in row):
        marks = "be decimal marks"
    elif all(map(_THOUSANDS.search, wide)):
        marks = "mark thousands"
    else:
        return
    raise ValueError(
        f"{name} has {names} names over {width} columns, so its commas may {marks} too. Save it "
        "with semicolons, or pass --header 0 and choose the columns by number."
    )


def _labels_rows(rows: list[list[str]], total: int) -> bool:
    """Whether the first column only counts or names the rows. R and pandas give that no heading."""
    firsts = [tidy(row[0]) for row in rows]
    if all(cell.isdecimal() and len(cell) <= _COUNTER_DIGITS for cell in firsts):
        return len(set(firsts)) == len(firsts) and min(map(int, firsts)) <= total
    return all(kind_of(cell) is Kind.text for cell in firsts)


def _may_count_rows(rows: list[list[str]]) -> bool:
    return counts_rows(rows, 0) and int(tidy(rows[0][0])) not in _YEARS


def _match_too_many(header: TableHeader, names: _HeaderRow, search: _HeaderSearch) -> None:
    """In spaced text, a name may have several words, or a column be blank in most rows."""
    if not names.is_placed:
        mismatch = f"There are {len(header.names)} names over {search.values.width} columns"
        first = tidy(search.data[0][0])
        if first in ("0", "1") or not _may_count_rows(search.data):
            header.unplaced = header.names.copy()
        header.discard(f"{mismatch}, and they do not line up")
    elif search.spaced:
        header.shifted = search.spaced.first_shifted()


def _match_too_few(header: TableHeader, search: _HeaderSearch) -> None:
    """Either the first column or the last ones have no name."""
    text = search.grid.text
    values = search.values
    data = search.data
    count = len(header.names)
    mismatch = f"There are {count} names over {values.width} columns"
    if text.separator == "," and values.numeric[-1] >= count:
        _check_commas(data, count, values.width, text.name)
    may_skip_first = (
        count == values.width - 1
        and not COUNTER_NAME.fullmatch(header.names[0])
        and sum(column > 0 for column in values.numeric) >= values.least
    )
    if may_skip_first and _labels_rows(data, text.last):
        for row in header.rows:
            row.insert(0, "")
    elif may_skip_first and _may_count_rows(data):
        header.discard(f"{mismatch}, of which the first may only count the rows")
    else:
        header.notes.append(f"{mismatch}, matched from the left.")


def find_header(grid: Grid, start: int, values: ValueColumns, line: int | None) -> TableHeader:
    """`line` is that of the names, 0 if there are none, or `None` to find out."""
    search = _HeaderSearch(grid, start, values)
    if line is None:
        rows = search.candidates()
        if len(rows) > 1 and search.is_units(rows[0], rows[1]):
            rows[:2] = rows[1], rows[0]
    else:
        rows = search.given(line) if line else []
    if not rows:
        return TableHeader()
    names, *others = rows
    header = TableHeader(names.cells, others=[row.cells for row in others if row.is_placed])
    top = bisect.bisect_left(grid.lines, names.line)
    header.written = [[tidy(cell) for cell in row] for row in grid.rows[top:start]]
    header.written.append(names.cells.copy())
    if others and others[0].line > names.line and search.is_units(others[0], names):
        if others[0].is_placed or len(others[0].cells) == len(names.cells):
            header.units = [units.without_brackets(cell) for cell in others[0].cells]
        else:
            shown = " ".join(others[0].cells)
            header.notes.append(f"The units on line {others[0].line} fit no columns: {shown}")
    if len(header.names) > values.width:
        _match_too_many(header, names, search)
    elif len(header.names) < values.width and not (search.spaced and names.is_placed):
        _match_too_few(header, search)
    return header
