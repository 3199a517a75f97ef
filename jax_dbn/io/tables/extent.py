"""Which columns of a grid hold values, and on which row they start."""

import dataclasses
from collections import Counter

from .cells import Kind, count_values, kind_of, tidy
from .grid import cell_at

# Remarks beside a table end within so many rows.
_REMARK_ROWS = 60
# Names stand at most so many rows below a preamble's first line of numbers.
_SETTINGS_ROWS = 30


@dataclasses.dataclass(frozen=True)
class ValueColumns:
    """Most rows of data have `width` cells, and at least `least` values.

    Attributes:
        numeric: The columns that hold numbers or dates.
        full: Those of them by which a row of data is told, since most rows fill them.
        with_units: Those whose numbers have a unit in the cell.
        starts_empty: Whether the first column is empty in most rows.
    """

    width: int
    least: int
    numeric: list[int]
    full: list[int]
    with_units: set[int]
    starts_empty: bool

    def _kinds(self, row: list[str], columns: list[int]) -> list[Kind]:
        kinds = [kind_of(cell_at(row, column)) for column in columns]
        for index, column in enumerate(columns):
            if kinds[index] is Kind.quantity:
                kinds[index] = Kind.value if column in self.with_units else Kind.text
        return kinds

    def is_heading(self, row: list[str]) -> bool:
        """Whether a row has words where the table has values."""
        kinds = self._kinds(row, self.numeric)
        words = kinds.count(Kind.text)
        return words >= self.least and words > kinds.count(Kind.value)

    def _is_data(self, row: list[str]) -> bool:
        kinds = self._kinds(row, self.full)
        return Kind.text not in kinds and kinds.count(Kind.value) >= self.least

    def _has_value(self, row: list[str]) -> bool:
        return Kind.value in self._kinds(row, self.full)

    def _is_words(self, row: list[str]) -> bool:
        return (len(row) >= self.width and not self._has_value(row)) or self.is_heading(row)

    def _is_data_with_gaps(self, row: list[str]) -> bool:
        """A gap may be marked by a word of the file's own, such as MM."""
        kinds = self._kinds(row, self.full)
        is_mostly_values = kinds.count(Kind.value) > kinds.count(Kind.text)
        has_few_words = Kind.text not in kinds or (len(row) == self.width and is_mostly_values)
        return kinds[0] is Kind.value and has_few_words

    def _after_settings(self, rows: list[list[str]], start: int) -> int:
        """A preamble may give a setting for each channel, after a label in an empty column."""
        for index in range(start, min(start + _SETTINGS_ROWS, len(rows) - 1)):
            if self._is_words(rows[index]) and self._is_data(rows[index + 1]):
                start = index + 1
            elif kind_of(rows[index][0]) is not Kind.text:
                break
        return start

    def first_row(self, rows: list[list[str]]) -> int:
        """A preamble may hold a line of two numbers, but not several in a row."""

        def starts_data(i: int) -> bool:
            return self._is_data(rows[i]) and not any(map(self._is_words, rows[i + 1 : i + 3]))

        start = next(filter(starts_data, range(len(rows))), None)
        if start is None:
            start = next((i for i, row in enumerate(rows) if self._is_data(row)), 0)
        if self.starts_empty:
            start = self._after_settings(rows, start)
        # Rows above it that hold a value are data with a fault, if names stand above them in turn.
        top = start
        while top > 0 and self._has_value(rows[top - 1]) and not self.is_heading(rows[top - 1]):
            top -= 1
        has_names = top > 0 and self._is_words(rows[top - 1])
        if has_names:
            widest = max(self.width, len(rows[top - 1]))
            if all(len(row) <= widest for row in rows[top:start]):
                return top
        while start > 0 and self._is_data_with_gaps(rows[start - 1]):
            start -= 1
        return start


def _is_beside(rows: list[list[str]], column: int) -> bool:
    """Whether a column's values are remarks beside the table, such as a specimen's size."""
    filled = [index for index, row in enumerate(rows) if cell_at(row, column).strip()]
    if len(filled) > _REMARK_ROWS or filled[-1] >= _REMARK_ROWS:
        return False
    if 2 * (filled[-1] + 1) < len(rows):
        return True
    labels = [tidy(rows[index][column - 1]) for index in filled] if column else [""]
    if len(set(labels)) < len(labels) or any(kind_of(label) is not Kind.text for label in labels):
        return False
    width = max(map(len, rows))
    around = [other for other in (column - 2, column + 1, column + 2) if 0 <= other < width]
    is_set_apart = any(not any(cell_at(row, other).strip() for row in rows) for other in around)
    return is_set_apart or not cell_at(rows[-1], column - 1).strip()


def find_values(rows: list[list[str]], least: int) -> ValueColumns | None:
    """From the rows that hold at least so many values, or `None` if none does."""
    kinds = [[kind_of(cell) for cell in row] for row in rows]
    rows = [row for row, own in zip(rows, kinds, strict=True) if count_values(own) >= least]
    kinds = [own for own in kinds if count_values(own) >= least]
    if not rows:
        return None
    counts = Counter(pair for own in kinds for pair in enumerate(own))
    widths = Counter(map(len, rows))
    width = max(widths, key=lambda width: (widths[width], width))
    columns = range(max(widths))
    with_units = {c for c in columns if counts[c, Kind.quantity] > counts[c, Kind.value]}
    values = [counts[c, Kind.quantity if c in with_units else Kind.value] for c in columns]
    numeric = [c for c in columns if values[c] > counts[c, Kind.text]]
    own = [column for column in numeric if not _is_beside(rows, column)]
    if least <= len(own) < len(numeric):
        if numeric[-1] > own[-1] and numeric[-1] < width:
            width = max(own[-1] + 1, min(widths))
        numeric = own
    full = [column for column in numeric if 2 * values[column] > len(rows)]
    starts_empty = 2 * counts[0, Kind.missing] > len(rows)
    return ValueColumns(
        width, least, numeric, full if len(full) >= least else numeric, with_units, starts_empty
    )
