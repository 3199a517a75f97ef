"""Sort a table's rows into those that are read and those that are skipped, and find its end."""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from .body import TableBody
from .cells import Kind, kind_of, split_number, tidy
from .date_forms import HALF_OF_DAY, MONTHS
from .grid import cell_at
from .layout import TableLayout
from .spellings import CellColumn

_TOTALS = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|median|min|max|std|stdev|count):?",
    re.IGNORECASE,
)
# A row of totals is among this many at the end.
_LAST_ROWS = 8
# They stand for a missing number, but among words they are words: a treatment may be "none".
_ALSO_WORDS = ("none", "nil", "unknown")
_CODE = re.compile("0+[A-Z]")
# More distinct cells are numbers with some faults among them.
_MOST_CODES = 12
GAP = "a missing value"

# What a cell is to its row, as bits, so that a row has those of all its cells.
_VALUE = 1
_GAP = 2
_WORDS = 4
# Text with a digit, or a part of a date, was meant as a value. Unlike words, it is not skipped.
_MEANT = 8
_EMPTY = 16


@dataclasses.dataclass
class Rows:
    """Which rows of a body are `used`, and the lines `skipped` by reason.

    Attributes:
        are_samples: The rows that are data, be they used or not.
        seams: Lines set apart by a title or a blank, at which another table may start.
        heading: The first line of other names that has data below it, if there is one.
    """

    used: Bool[np.ndarray, " row"]
    are_samples: Bool[np.ndarray, " row"]
    skipped: dict[str, list[int]] = dataclasses.field(default_factory=dict)
    seams: list[int] = dataclasses.field(default_factory=list)
    heading: int | None = None

    def skip(self, reason: str, lines: list[int]) -> None:
        if lines:
            self.skipped.setdefault(reason, []).extend(lines)


def _holds_codes(column: CellColumn) -> bool:
    """Whether it has a few labels that all recur, such as 1A and 1B or 1, 2 and 3+.

    Some of them read as numbers, but the column as a whole cannot.
    """
    shapes = [s.shape for s in column.spellings if kind_of(s.shape) is not Kind.missing]
    has_odd_shape = any(_bits_of_value(shape) == _MEANT for shape in shapes)
    endings = {split_number(shape).unit for shape in shapes if _CODE.fullmatch(shape)}
    if not has_odd_shape and len(endings) < 2:
        return False
    labels, by_row = column.labels()
    counts = np.bincount(by_row)[[kind_of(label) is not Kind.missing for label in labels]]
    return bool(counts.size <= _MOST_CODES and counts.min() > 1)


def holds_words(column: CellColumn, y: CellColumn, marks: set[str]) -> bool:
    """Whether a column is one of words, rather than of numbers with some stray words."""
    is_data = _bits(y, _bits_of_value, _VALUE, marks) == _VALUE
    for mark in marks:
        is_data &= ~column.equals(mark)
    column = column.only(is_data)
    counts: Counter[Kind] = Counter()
    for spelling in column.spellings:
        counts[kind_of(spelling.shape)] += spelling.rows.size
    if _holds_codes(column):
        return True
    if counts[Kind.quantity] > counts[Kind.value]:
        # Doses such as 10 mg are labels, if placebo is among them more than once.
        return counts[Kind.text] > 1
    return counts[Kind.text] >= max(counts[Kind.value], 1)


def _bits_of_value(shape: str) -> int:
    kind = kind_of(shape)
    if kind is Kind.missing:
        return _GAP if shape else _GAP | _EMPTY
    if kind is Kind.text:
        is_part_of_date = shape.lower().rstrip(".") in MONTHS or HALF_OF_DAY.fullmatch(shape)
        return _MEANT if "0" in shape or is_part_of_date else _WORDS
    return _VALUE


def _bits_of_words(column: CellColumn, marks: set[str]) -> np.ndarray:
    """Beside +, a dash is the other of two groups, and no gap."""
    also_words = [*_ALSO_WORDS, "-"] if column.count(lambda shape: shape == "+") else _ALSO_WORDS

    def of_shape(shape: str) -> int:
        return _GAP if kind_of(shape) is Kind.missing and shape.lower() not in also_words else 0

    return _bits(column, of_shape, 0, marks)


def _bits(
    column: CellColumn, of_shape: Callable[[str], int], usual: int, marks: set[str]
) -> np.ndarray:
    bits = np.full(column.size, usual, np.uint8)
    for spelling in column.spellings:
        if (own := of_shape(spelling.shape)) != usual:
            bits[spelling.rows] = own
    for mark in marks:
        bits[column.equals(mark)] = _GAP
    return bits


def _sort_text(rows: Rows, lines: list[int], body: TableBody, layout: TableLayout) -> None:
    """Lines with no value are titles, the names again, or the names of another table."""
    for line in lines:
        row = layout.grid.text.row(line)[0]
        repeated = [tidy(cell) for cell in row] in layout.header.written
        titled = rows.skipped.get("text", [0])[-1] == line - 1
        if (line > body.first and not body.is_row[line - 1 - body.first]) or (repeated and titled):
            rows.seams.append(line)
        rows.skip("the names again" if repeated else "text", [line])
        if not repeated and len(row) <= layout.widest and layout.values.is_heading(row):
            rows.heading = rows.heading or line


def _totals(body: TableBody, layout: TableLayout) -> list[int]:
    """The lines of totals and the like at the end of the table."""
    last = body.first + np.flatnonzero(body.is_row)[-_LAST_ROWS:]
    text = layout.grid.text
    return [n for n in last.tolist() if _TOTALS.fullmatch(tidy(cell_at(text.row(n)[0], 0)))]


def _check_widths(rows: Rows, body: TableBody, layout: TableLayout) -> None:
    for line in body.shifted:
        if rows.used[line - body.first]:
            count = len(layout.grid.text.row(line)[0])
            raise ValueError(
                f"Line {line} has {count} cells where the others have {layout.width}, so its "
                "values may be in the wrong columns. Mend the line, or give the file's --separator."
            )


def sort_rows(
    body: TableBody, layout: TableLayout, values: list[int], words: list[int], marks: set[str]
) -> Rows:
    """By these columns of values and of words. No row is used that stands under other names."""

    def lines(mask: np.ndarray) -> list[int]:
        return (body.first + np.flatnonzero(mask)).tolist()

    by_column = [_bits(body.columns[c], _bits_of_value, _VALUE, marks) for c in values]
    bits = np.bitwise_or.reduce(by_column)
    for line in lines(body.is_row & (np.bitwise_and.reduce(by_column) & _EMPTY > 0)):
        body.is_row[line - body.first] = bool(layout.grid.text.row(line)[0])
    for column in words:
        bits |= _bits_of_words(body.columns[column], marks)
    totals = [] if 0 in values + words else _totals(body, layout)
    is_left = body.is_row.copy()
    is_left[np.array(totals, int) - body.first] = False
    is_text = is_left & (bits & _VALUE == 0) & (bits & (_WORDS | _MEANT) > 0)
    is_left &= ~is_text
    has_gap = is_left & (bits & _GAP > 0)
    has_words = is_left & ~has_gap & (bits & _WORDS > 0)
    rows = Rows(used=is_left & ~has_gap & ~has_words, are_samples=is_left)
    rows.skip(GAP, lines(has_gap))
    rows.skip("text in place of a value", lines(has_words))
    _sort_text(rows, lines(is_text), body, layout)
    rows.skip("a total", totals)
    if rows.heading and rows.used[rows.heading - body.first :].any():
        rows.used[rows.heading - body.first :] = False
    else:
        rows.heading = None
    _check_widths(rows, body, layout)
    return rows


def second_table(x: np.ndarray, lines: np.ndarray, seams: list[int]) -> int | None:
    """The first seam across which x does not carry on, as it would on a new page."""
    for seam, after in zip(seams, lines.searchsorted(seams), strict=True):
        if not 1 < after < x.size:
            continue
        first, last, following = x[[0, after - 1, after]].astype(float).tolist()
        span = last - first
        step = following - last
        if not (span * step >= 0 and abs(step) <= 3 * abs(span)):
            return seam
    return None
