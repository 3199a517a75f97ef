"""A table's lines, its separator, and the cells of one line. Lines are counted from 1."""

import csv
import re
from collections.abc import Iterator

import numpy as np

from .cells import Kind, count_values, holds_pair, kind_of
from .date_forms import REGION

# A table is read into memory whole.
MAX_BYTES = 200_000_000
# A cell takes far more memory than its text, so their number has a limit of its own.
MAX_CELLS = 50_000_000
NEWLINE = ord("\n")
_RETURN = ord("\r")
# So many bytes are searched at once, which keeps the work in the processor's cache.
_BLOCK = 2**18
# In order of preference. A space stands for any run of blanks.
_SEPARATORS = ("\t", ";", ",", "|", " ")
_DECLARED = re.compile(r'"?sep=(.)"?\W*', re.IGNORECASE)
# LabVIEW names its separator in the first lines.
_NAMED_SEPARATOR = re.compile(rb"LabVIEW Measurement.{0,200}?\nSeparator([\t,])", re.DOTALL)
_COMMENT = re.compile(r'[ \t]*"?(#(?!N/A|NV\b|VALUE!|DIV/0!|NUM!|REF!)#*|//|%|!)')
# In spaced text, a cell may hold blanks if it is quoted, or is a date with a comma or a time.
_TIME = rf"\d\d?:\d\d[\d:.,+Z-]*(?: [AP]M)?(?: (?:[A-Z]{{2,3}}T|UTC|(?i:{REGION}))(?!\S))?"
_SPACED_CELL = re.compile(
    rf'"[^"]*"|\d[\d./-]{{5,9}} {_TIME}|[A-Za-z]{{3,9}}\.? \d\d?, ?\d{{4}}(?: {_TIME})?(?!\S)|\S+'
)
# The separator is judged from this many lines at each end of the file.
SAMPLE_LINES = 200
# Only so much of each is split, since every separator is tried on it.
_SAMPLE_CHARACTERS = 10_000
# Only so many of its cells are classified, which bounds the time for a wide table.
_SAMPLE_CELLS = 200


def spaced_cells(line: str) -> list[re.Match[str]]:
    return list(_SPACED_CELL.finditer(line))


def split_line(line: str, separator: str) -> list[str]:
    """The cells of one line, taken by itself."""
    if separator == " ":
        return _SPACED_CELL.findall(line)
    if '"' not in line:
        return line.split(separator)
    quoted = [line[: csv.field_size_limit()]]
    return next(csv.reader(quoted, delimiter=separator, skipinitialspace=True))


def trimmed(cells: list[str]) -> list[str]:
    """A row without the empty cells at its end."""
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def _is_overlooked(sample: list[str], separator: str, best: str) -> bool:
    """Whether a separator parts the names and the rows alike, as the `best` one does not.

    Then some column cannot be read, and the best separator has only found pieces of its cells.
    """
    lines = [line for line in sample if separator in line.strip()]
    if len(lines) < 2 or len({len(split_line(line, separator)) for line in lines}) > 1:
        return False
    names = split_line(lines[0], best)
    return sample[-1] in lines and len(names) != len(split_line(lines[-1], best))


def _find_separator(sample: list[str]) -> str:
    """The one that gives the most rows of two values, and among near equals the least debris."""
    counts = {}
    debris = {}
    for separator in _SEPARATORS:
        split = (split_line(line, separator) for line in sample if separator in line + " ")
        rows = [[kind_of(cell) for cell in cells[:_SAMPLE_CELLS]] for cells in split]
        rows = [kinds for kinds in rows if count_values(kinds) >= 2]
        counts[separator] = len(rows)
        debris[separator] = round(sum(Kind.text in kinds for kinds in rows) / max(len(rows), 1))
    if not any(counts.values()):
        # There may be no table, and the message should show a cell as the user sees it.
        return max(_SEPARATORS, key=lambda separator: sum(separator in line for line in sample))
    likely = (s for s in _SEPARATORS if counts[s] >= max(counts.values()) / 2)
    best = min(likely, key=debris.__getitem__)
    preferred = _SEPARATORS[: _SEPARATORS.index(best)] if debris[best] else ()
    return next((s for s in preferred if _is_overlooked(sample, s, best)), best)


def _with_plain_line_ends(data: bytes) -> bytes:
    pieces = []
    codes = np.frombuffer(data, np.uint8)
    for start in range(0, codes.size, _BLOCK):
        # The block's last byte is only looked at, unless it ends the data.
        block = codes[start : start + _BLOCK + 1]
        is_kept = block != _RETURN
        if np.any(~is_kept[:-1] & (block[1:] != NEWLINE)):
            return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        pieces.append(block[:_BLOCK][is_kept[:_BLOCK]])
    return b"".join(pieces)


def _line_edges(codes: np.ndarray) -> np.ndarray:
    """0, and the place after each line's end."""
    edges = [np.zeros(1, np.int32)]
    for start in range(0, codes.size, _BLOCK):
        ends = np.flatnonzero(codes[start : start + _BLOCK] == NEWLINE)
        edges.append((ends + (start + 1)).astype(np.int32))
    return np.concatenate(edges)


class TableText:
    """The lines of `data`, which is UTF-8. Line n is `data[edges[n - 1] : edges[n] - 1]`."""

    def __init__(self, data: bytes, name: str, separator: str | None, has_comments: bool = True):
        data = data.rstrip(b"\x1a")
        if b"\r" in data:
            data = _with_plain_line_ends(data)
        self.data = data if data.endswith(b"\n") else data + b"\n"
        self.name = name
        self.has_comments = has_comments
        self.codes = np.frombuffer(self.data, np.uint8)
        if len(data) > MAX_CELLS:
            self._check_size(self.data.count(b"\n"))
        self.edges = _line_edges(self.codes)
        self.last = self.edges.size - 1
        declared = _DECLARED.fullmatch(self.line(1))
        self.first = 2 if declared else 1
        self.separator = separator or (declared[1] if declared else self._found_separator())
        if len(data) > MAX_CELLS:
            self._check_size(self._count_cells())

    def _found_separator(self) -> str:
        if named := _NAMED_SEPARATOR.match(self.data):
            return named[1].decode()
        top = self._some_lines(range(self.first, self.last + 1))
        bottom = self._some_lines(range(self.last, max(top, default=self.last), -1))
        return _find_separator(list((top | bottom).values()))

    def _some_lines(self, numbers: range) -> dict[int, str]:
        """The first of these lines that are neither blank nor comments."""
        lines: dict[int, str] = {}
        for number in numbers:
            line = self.line(number)[:_SAMPLE_CHARACTERS]
            if self.comment(line) is None and line.strip():
                lines[number] = line
            if len(lines) == SAMPLE_LINES:
                break
        return lines

    def _count_cells(self) -> int:
        if self.separator != " ":
            return self.data.count(self.separator.encode()) + self.last
        starts = range(0, self.codes.size, _BLOCK)
        blanks = (self.codes[start : start + _BLOCK + 1] <= ord(" ") for start in starts)
        return sum(int(np.count_nonzero(blank[1:] > blank[:-1])) for blank in blanks)

    def _check_size(self, cells: int) -> None:
        if cells > MAX_CELLS:
            raise ValueError(f"{self.name} has more than the limit of {MAX_CELLS:,} cells.")

    def line(self, number: int) -> str:
        return self.data[self.edges[number - 1] : self.edges[number] - 1].decode()

    def comment(self, line: str) -> str | None:
        """What follows the sign of a comment, or `None` if the line is no comment."""
        match = _COMMENT.match(line) if self.has_comments else None
        return line[match.end() :] if match else None

    def cells(self, number: int) -> list[str]:
        """The cells of a line by itself. A comment has none."""
        line = self.line(number)
        return trimmed(split_line(line, self.separator)) if self.comment(line) is None else []

    def row(self, number: int) -> tuple[list[str], int]:
        """The cells of the row that starts on a line, and the line after that row."""
        line = self.line(number)
        if self.comment(line) is not None:
            return [], number + 1
        if '"' not in line or self.separator == " ":
            return trimmed(split_line(line, self.separator)), number + 1
        reader = csv.reader(self._onward(number), delimiter=self.separator, skipinitialspace=True)
        try:
            cells = next(reader)
        except csv.Error:
            raise self._open_quote(number) from None
        after = number + reader.line_num
        # A line break may be quoted, but a stray quote would swallow rows of data in silence.
        swallowed = range(number + 1, after if after > self.last else after - 1)
        if any(holds_pair(self.line(inner).split(self.separator)) for inner in swallowed):
            raise self._open_quote(number)
        return trimmed(cells), after

    def _onward(self, number: int) -> Iterator[str]:
        return (self.line(later) + "\n" for later in range(number, self.last + 1))

    def _open_quote(self, number: int) -> ValueError:
        return ValueError(
            f"Line {number} of {self.name} has a quote that is not closed, "
            "or a cell that is too long."
        )
