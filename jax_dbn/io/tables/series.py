"""Read the chosen columns, and account for every row."""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ...results.writing import Where
from ...runtime.progress import progress
from .cells import Kind, is_missing, is_value, kind_of, tidy
from .columns import choose_columns, listing
from .grid import Grid, read_grid
from .layout import Layout, find_layout, is_heading
from .options import TableOptions
from .values import Habits, Unreadable, convert, decimal_marks

_TOTALS = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|median|min|max|std|stdev|count):?",
    re.IGNORECASE,
)
# Numbers that loggers write in place of a missing value.
_SENTINELS = (-99, -99.9, -99.99, -999, -999.9, -999.99, -999.25, -9999, -9999.9, -99999, -32768)
_HIGH_SENTINELS = (999.9, 9999, 99999)
# A row of totals is among this many at the end.
_LAST_ROWS = 8
# A spreadsheet counts the days from 1950 to 2100 in this range.
_DATE_NAME, _SERIALS = re.compile("date|day|datum", re.IGNORECASE), (18_264, 73_051)
_PLAIN_NUMBER = re.compile(r"-?\d+\.?\d*", re.ASCII)
_NUMERIC_MARK = re.compile(r"-?\d+([.,]\d+)?")
_GAP = "a missing value"


@dataclasses.dataclass(frozen=True)
class Series:
    """The `columns` x, y and perhaps weights, their `names`, and the lines `skipped` by reason."""

    columns: dict[str, np.ndarray]
    names: dict[str, str]
    skipped: dict[str, list[int]]
    notes: list[str]
    first_line: int


def _collect(
    grid: Grid, layout: Layout, columns: list[int], marks: set[str], name: str
) -> tuple[list[list[str]], list[int], dict[str, list[int]]]:
    """The chosen cells of the usable rows, those rows' lines, and the other lines by reason."""
    kept: list[list[str]] = []
    lines: list[int] = []
    skipped: dict[str, list[int]] = defaultdict(list)
    widest, second_table = max([layout.width, *map(len, layout.headers)]), 0
    for index in progress(range(layout.start, len(grid.rows)), "Checking"):
        row, line = grid.rows[index], grid.lines[index]
        cells = [row[column] if column < len(row) else "" for column in columns]
        plain = all(map(_PLAIN_NUMBER.fullmatch, cells))
        cells = cells if plain else [tidy(cell.partition(" #")[0]) for cell in cells]
        gaps = [cell in marks or (not plain and is_missing(cell)) for cell in cells]
        values = [plain or is_value(cell) for cell in cells]
        near_end = index >= len(grid.rows) - _LAST_ROWS
        if near_end and 0 not in columns and _TOTALS.fullmatch(row[0].strip()):
            skipped["a total"].append(line)
        elif not any(values) and not all(gaps):
            repeated = [tidy(cell) for cell in row] in layout.headers
            skipped["the names again" if repeated else "text"].append(line)
            if not repeated and len(row) <= widest and is_heading(row, layout.numeric):
                second_table = second_table or line
        elif any(gaps):
            skipped[_GAP].append(line)
        elif not all(values) and not all(re.search(r"\d", cell) for cell in cells):
            skipped["text in place of a value"].append(line)
        else:
            if second_table:
                raise ValueError(
                    f"{name} has a second table, with names on line {second_table}. Keep one "
                    "table to a file, or read the last with --header."
                )
            if len(row) != layout.width:
                _check_width(grid, layout, row, line, widest)
            kept.append(cells)
            lines.append(line)
    return kept, lines, dict(skipped)


def _check_width(grid: Grid, layout: Layout, row: list[str], line: int, widest: int) -> None:
    """A value too many, or in spaced text too few, means that the others may have shifted."""
    surplus = len(row) > widest and kind_of(row[widest]) is Kind.value
    if surplus or (grid.separator == " " and len(row) < layout.width):
        raise ValueError(
            f"Line {line} has {len(row)} cells where the others have {layout.width}, so its values "
            "may be in the wrong columns. Mend the line, or give the file's --separator."
        )


def _check_sentinels(values: np.ndarray) -> None:
    """Refuse a value such as -999 that lies far outside all the others."""
    suspect = np.isin(values, _SENTINELS + _HIGH_SENTINELS)
    if suspect.all() or not suspect.any():
        return
    low, high = values[~suspect].min(), values[~suspect].max()
    far = suspect & ((values < low - (high - low)) | (values > high + (high - low)))
    if far.any():
        index = int(np.argmax(far))
        advice = f"Pass --missing {values[index]:g} to skip it, or --missing none to keep it"
        raise Unreadable(index, f"looks like a mark for a missing value. {advice}")


def _marked(columns: dict[str, np.ndarray], marks: set[str]) -> np.ndarray:
    """The rows that hold a mark which is a number, in any spelling."""
    numbers = [float(mark.replace(",", ".")) for mark in marks if _NUMERIC_MARK.fullmatch(mark)]
    numeric = (column for column in columns.values() if column.dtype.kind == "f")
    return np.any([np.isin(column, numbers) for column in numeric], axis=0)


def _cautions(layout: Layout, name: str, x: np.ndarray) -> Iterator[str]:
    """Readings that are likely right, but that the user should know of."""
    named_as_dates = x.dtype.kind == "f" and _DATE_NAME.search(name)
    if named_as_dates and _SERIALS[0] < x.min() < x.max() < _SERIALS[1]:
        yield f"'{name}' was read as numbers. If they are a spreadsheet's dates, format them so."
    if layout.headers and (count := len(layout.headers[0])) < layout.width:
        yield f"There are {count} names over {layout.width} columns, matched from the left."


def read_series(path: Where, options: TableOptions) -> Series:
    """Read x, y and perhaps weights from CSV, TSV, spaced text or xlsx. "-" is standard input."""
    name = "standard input" if str(path) == "-" else str(path)
    grid = read_grid(path, name, options)
    layout = find_layout(grid, name, options.header)
    chosen = choose_columns(grid, layout, options)
    names = {flag: layout.name(column) or f"column {column + 1}" for flag, column in chosen.items()}
    marks = {tidy(mark) for mark in options.missing}
    kept, lines, skipped = _collect(grid, layout, list(chosen.values()), marks, name)
    if not kept:
        raise ValueError(
            f"No row has values in both '{names['x']}' and '{names['y']}'. Those columns with "
            f"values are {listing(layout, layout.numeric)}."
        )

    sample = layout.first_rows(grid, 1000)
    shown = decimal_marks(tidy(row[c]) for row in sample for c in layout.numeric if c < len(row))
    habits = Habits(options, shown, grid.separator)
    columns, notes = {}, []
    for flag, cells in zip(chosen, zip(*kept, strict=True), strict=True):
        try:
            columns[flag], note = convert(list(cells), habits, dates=flag == "x")
            if not marks and columns[flag].dtype.kind == "f":
                _check_sentinels(columns[flag])
        except Unreadable as error:
            place = f"Line {lines[error.index]}, '{names[flag]}'"
            raise ValueError(f"{place}: {cells[error.index][:60]!r} {error}") from None
        if note:
            notes.append(f"'{names[flag]}' {note}")
    notes += _cautions(layout, names["x"], columns["x"])

    if (marked := _marked(columns, marks)).any():
        skipped[_GAP] = sorted(skipped.get(_GAP, []) + np.array(lines)[marked].tolist())
    columns = {flag: column[~marked] for flag, column in columns.items()}
    return Series(columns, names, skipped, notes, grid.lines[layout.start])
