"""From a file's bytes to rows of cells."""

import csv
import dataclasses
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

from ...runtime.progress import progress
from ...runtime.words import suggest
from ..files import Where, decode, read_bytes
from .cells import Kind, holds_pair, kind_of
from .options import TableOptions

MAX_BYTES, MAX_CELLS = 200_000_000, 50_000_000
# In order of preference. A space stands for any run of blanks.
_SEPARATORS = ("\t", ";", ",", "|", " ")
_COMMENT = re.compile(r'\s*"?(#(?!N/A|NV\b|VALUE!|DIV/0!|NUM!|REF!)|//|%|!)')
_SPACED_CELL = re.compile(r'"[^"]*"|\d[\d./-]{5,9} \d\d?:\d\d[\d:.+Z-]*(?: [AP]M)?|[^ \t]+')
# The separator is judged from this many lines at each end of the file, and so much of each.
_SAMPLE_LINES, _SAMPLE_CHARACTERS, _SAMPLE_CELLS = 300, 10_000, 200


@dataclasses.dataclass
class Grid:
    """The `rows` that hold something, the `lines` where they start, and `comments` by line."""

    separator: str | None = None
    comments: dict[int, list[str]] = dataclasses.field(default_factory=dict)
    rows: list[list[str]] = dataclasses.field(default_factory=list)
    lines: list[int] = dataclasses.field(default_factory=list)

    def add(self, line: int, cells: list[str]) -> None:
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            self.rows.append(cells)
            self.lines.append(line)


def _split_at_blanks(line: str) -> list[str]:
    return _SPACED_CELL.findall(line) if '"' in line or ":" in line else line.split()


def _split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        return map(_split_at_blanks, lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _first_cells(line: str, separator: str) -> list[str]:
    return next(_split([line[:_SAMPLE_CHARACTERS]], separator), [])


def _find_separator(lines: list[str]) -> str:
    """The one that gives the most rows of two values, and among near equals the least debris."""
    lines = [line for line in lines if line and not line.isspace()]
    sample = lines[:_SAMPLE_LINES] + lines[_SAMPLE_LINES:][-_SAMPLE_LINES:]
    counts, debris = {}, {}
    for separator in _SEPARATORS:
        split = (_first_cells(line, separator) for line in sample if separator in line + " ")
        rows = [[kind_of(cell) for cell in cells[:_SAMPLE_CELLS]] for cells in split]
        rows = [kinds for kinds in rows if kinds.count(Kind.value) >= 2]
        counts[separator] = len(rows)
        debris[separator] = round(sum(Kind.text in kinds for kinds in rows) / max(len(rows), 1))
    likely = (s for s in _SEPARATORS if counts[s] >= max(counts.values()) / 2)
    return min(likely, key=debris.__getitem__)


def _take_comments(lines: list[str]) -> dict[int, str]:
    """Blank the lines that are comments, and return their text by line."""
    comments = {}
    for index, line in enumerate(lines):
        if match := _COMMENT.match(line):
            comments[index + 1], lines[index] = line[match.end() :], ""
    return comments


def _from_text(text: str, name: str, separator: str | None) -> Grid:
    lines = io.StringIO(text.rstrip("\x1a"), newline=None).read().split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        separator, lines[0] = separator or declared[1], ""
    comments = _take_comments(lines)
    separator = separator or _find_separator(lines)
    if text.count(separator if separator != " " else "\n") > MAX_CELLS:
        raise ValueError(f"{name} has more than the limit of {MAX_CELLS:,} cells.")
    grid = Grid(separator, {n: _first_cells(line, separator) for n, line in comments.items()})
    whole_lines = (line + "\n" if '"' in line else line for line in progress(lines, "Reading"))
    reader, start = _split(whole_lines, separator), 1
    try:
        for cells in reader:
            # A line break may be quoted, but a stray quote would swallow rows of data in silence.
            if (end := getattr(reader, "line_num", start)) > start:
                swallowed = lines[start : end - 1] or lines[start:end] * (end == len(lines))
                if any(holds_pair(line.split(separator)) for line in swallowed):
                    raise csv.Error
            grid.add(start, cells)
            start = end + 1
    except csv.Error:
        raise ValueError(
            f"Line {start} of {name} has a quote that is not closed, or a cell that is too long."
        ) from None
    return grid


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        # With an exponent, no point can be taken for a mark of thousands.
        return str(int(value)) if value.is_integer() else f"{value:.16e}"
    return "" if value is None else str(value)


def _sheets(data: bytes) -> dict[str, Grid]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > 5 * MAX_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {5 * MAX_BYTES / 1e6:g} MB")
    sheets, cells = {}, 0
    workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    for sheet in workbook.worksheets:
        grid = sheets[sheet.title] = Grid()
        # Some programs state a wrong size, which would cut the table short.
        sheet.reset_dimensions()
        for line, row in enumerate(progress(sheet.iter_rows(values_only=True), "Reading"), 1):
            if (cells := cells + len(row)) > MAX_CELLS:
                raise ValueError(f"it has more than the limit of {MAX_CELLS:,} cells")
            grid.add(line, [_as_text(value) for value in row])
    return sheets


def _is_table(grid: Grid) -> bool:
    return sum(map(holds_pair, grid.rows[:_SAMPLE_LINES])) >= 2


def _from_workbook(data: bytes, name: str, wanted: str | None) -> Grid:
    try:
        with warnings.catch_warnings(action="ignore"):
            sheets = _sheets(data)
    # Damage can surface in zipfile, the XML parser or openpyxl as almost any kind of error.
    except Exception as error:
        raise ValueError(f"{name} cannot be read as an xlsx workbook: {error}") from None
    if wanted is not None:
        by_name = {str(number): grid for number, grid in enumerate(sheets.values(), 1)}
        by_name |= {title.casefold(): grid for title, grid in sheets.items()}
        if wanted.casefold() not in by_name:
            raise ValueError(f"{name} has no sheet '{wanted}'. {suggest(wanted, sheets)}")
        return by_name[wanted.casefold()]
    tables = [title for title, grid in sheets.items() if _is_table(grid)]
    if len(tables) > 1:
        raise ValueError(
            f"{name} has data on several sheets: {', '.join(tables)}. Choose one with --sheet."
        )
    return sheets[tables[0]] if tables else Grid()


def read_grid(path: Where, name: str, options: TableOptions) -> Grid:
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, name, options.sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{name} is an old or a protected Excel file. Save it as xlsx or CSV.")
    return _from_text(decode(data, name, options.encoding), name, options.separator)
