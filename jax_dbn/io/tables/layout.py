"""Where in a file the table is: its first row, its columns of values, and their names."""

import bisect
import dataclasses
import functools
from collections.abc import Callable

from .cells import Kind, count_values, kind_of, tidy
from .extent import ValueColumns, find_values
from .grid import Grid, cell_at, sample
from .header import FIRST_ROWS, TableHeader, find_header
from .sampling import Sampling, axis_unit, find_sampling
from .text import TableText
from .units import split_name

# The layout is judged from this many lines at the top, or more below a long preamble.
_TOP_LINES = 700
# Of a wide table, only about so many bytes are taken there, which bounds the time.
_TOP_BYTES = 100_000


@dataclasses.dataclass(frozen=True)
class TableLayout:
    """The table starts at row `start` of the `grid`."""

    grid: Grid
    start: int
    values: ValueColumns
    header: TableHeader
    sampling: Sampling | None

    @property
    def first_line(self) -> int:
        return self.grid.lines[self.start]

    @property
    def width(self) -> int:
        """The cells that most rows have."""
        return self.values.width

    @property
    def widest(self) -> int:
        """The cells that a row or the header has."""
        return max([self.width, *map(len, self.header.rows)])

    @functools.cached_property
    def numeric(self) -> list[int]:
        """A column beyond the usual width is real if it has a name. Otherwise it is stray cells."""
        most = max(self.width, len(self.header.names))
        return [column for column in self.values.numeric if column < most]

    @property
    def rows(self) -> list[list[str]]:
        """Those of the sample that belong to the table."""
        return self.grid.rows[self.start :]

    @property
    def first_rows(self) -> list[list[str]]:
        return self.grid.rows[self.start : self.start + FIRST_ROWS]

    def cells(self, column: int) -> list[str]:
        """The first cells of a column that hold something."""
        cells = (cell_at(row, column) for row in self.first_rows)
        return [tidy(cell) for cell in cells if kind_of(cell) is not Kind.missing]

    def mostly(self, column: int, test: Callable[[str], object]) -> bool:
        """Whether most of those cells pass a test."""
        cells = self.cells(column)
        return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)

    def name(self, column: int) -> str:
        return cell_at(self.header.names, column)

    def unit(self, column: int) -> str:
        """That in the row of units. If the name too has none, that which is given for its axis."""
        own = cell_at(self.header.units, column)
        if own or split_name(self.name(column))[1]:
            return own
        # Where the first channel leaves the first column empty, the table has no x.
        lacks_x = self.values.least == 1 or (self.values.starts_empty and bool(self.name(0)))
        is_x = column == self.numeric[0] and not lacks_x
        return axis_unit(self.grid, "x" if is_x else "y", column)

    def preamble(self) -> dict[int, str]:
        """The lines above the table, by number."""
        return {line: self.grid.text.line(line) for line in range(1, self.first_line)}


def _example(grid: Grid) -> str:
    """A sentence on a cell from the middle of the table that is no value."""
    for index in range(len(grid.rows) // 2, len(grid.rows)):
        for column, cell in enumerate(grid.rows[index], 1):
            if kind_of(cell) is Kind.text:
                return f" Line {grid.lines[index]}, column {column}: {cell[:60]!r} is neither."
    return ""


def _values_in_a_row(rows: list[list[str]], sampling: Sampling | None) -> int:
    """A table needs an x and a y, unless its header gives x as a start and an increment."""
    if sampling is None or sampling.increment is None:
        return 2
    counts = [count_values([kind_of(cell) for cell in row]) for row in rows]
    has_pairs = max(counts[len(counts) // 2 :], default=0) > 1
    return 2 if has_pairs or 2 * counts.count(1) <= len(counts) else 1


def _layout_of(grid: Grid, header: int | None) -> TableLayout:
    name = grid.text.name
    first = bisect.bisect_right(grid.lines, header or 0)
    rows = grid.rows[first:]
    sampling = find_sampling(grid)
    least = _values_in_a_row(rows, sampling)
    values = find_values(rows, least)
    if values is None:
        raise ValueError(
            f"{name} has no rows with two columns of numbers or dates.{_example(grid)} If it "
            "should, give its --separator or --encoding, and write dates such as 2020-01-31."
        )
    if len(values.numeric) < least:
        message = f"{name} has no two columns that hold mostly numbers or dates."
        raise ValueError(message + _example(grid))
    start = first + values.first_row(rows)
    return TableLayout(grid, start, values, find_header(grid, start, values, header), sampling)


def find_layout(text: TableText, header: int | None) -> TableLayout:
    """`header` is the line of the names, 0 if there are none, or `None` to find out."""
    count = min(max(_TOP_BYTES * text.last // len(text.data), FIRST_ROWS), _TOP_LINES)
    top = max(header or 0, 0) + count
    while True:
        layout = _layout_of(sample(text, top, count // 2), header)
        if top >= text.last or layout.first_line + count // 2 <= top:
            return layout
        top = layout.first_line + count
