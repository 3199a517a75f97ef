"""Cut the cells out of a block of lines at once, and group them by shape.

Nothing here knows what a number or a date is. A line is plain if its cells can be found by looking
for the separator. Any other line is left to `TableText.row`.
"""

import dataclasses
import re
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Int, UInt8

from .cells import tidy
from .spellings import ZERO, Spelling, spell
from .text import NEWLINE, TableText

_QUOTE = ord('"')
# Cells are compared as words of this many bytes.
_WORD = 8
# A line with a longer cell in a chosen column is not plain.
_LONGEST_CELL = 64
# Row n keeps the first n bytes of a cell.
_MASKS = np.tril(np.full((_LONGEST_CELL + 1, _LONGEST_CELL), 0xFF, np.uint8), -1)
# 2^64 over the golden ratio, which spreads a product's leading bits well (Knuth's hashing).
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_MAYBE_COMMENT = re.compile(rb'\n[ \t]*"?[#%!/]')
_MAYBE_DATE_WITH_COMMA = re.compile(rb"[A-Za-z.] \d\d?,")


@dataclasses.dataclass
class _Bounds:
    """Where the cells of a block start and stop, and each line's `first` cell and `count`."""

    starts: Int[np.ndarray, " cell"]
    stops: Int[np.ndarray, " cell"]
    first: Int[np.ndarray, " line"]
    count: Int[np.ndarray, " line"]


class LineBlock:
    """The lines from `first` up to `stop`, and which of them are `plain`.

    A plain line has at least `fewest` cells, and nothing in any cell after the first `most`.
    """

    def __init__(
        self, text: TableText, first: int, stop: int, columns: list[int], fewest: int, most: int
    ):
        self.edges = text.edges[first - 1 : stop].astype(np.intp) - text.edges[first - 1]
        data = text.data[text.edges[first - 1] : text.edges[stop - 1]]
        # The padding lets a cell at the very end be read at the full width.
        self.padded = np.frombuffer(data + bytes(_LONGEST_CELL), np.uint8)
        self.codes = self.padded[: len(data)]
        self.plain = np.full(stop - first, text.separator.isascii())
        self.is_empty = np.diff(self.edges) == 1
        if any(sign in data for sign in (b"#", b"%", b"!", b"/")):
            self._leave([match.start() for match in _MAYBE_COMMENT.finditer(b"\n" + data)])
        if text.separator == " ":
            bounds = self._at_blanks(data)
        else:
            bounds = self._at_separator(data, text.separator.encode()[0])
        self.plain &= (bounds.count >= fewest) & ~self.is_empty
        self._leave_wider(bounds, most)
        self.cells = {column: self._column(bounds, column) for column in columns}
        for _, lengths in self.cells.values():
            self.plain &= lengths <= _LONGEST_CELL

    def _lines_at(self, places: np.ndarray | list[int]) -> np.ndarray:
        return self.edges.searchsorted(places, "right") - 1

    def _leave(self, places: np.ndarray | list[int]) -> None:
        """The lines that hold these bytes are not plain."""
        self.plain[self._lines_at(places)] = False

    def _at_blanks(self, data: bytes) -> _Bounds:
        codes = self.codes
        is_blank = (codes == ord(" ")) | (codes == ord("\t")) | (codes == NEWLINE)
        is_unusual = ((codes < ord(" ")) & ~is_blank) | (codes > ord("~"))
        self._leave(np.flatnonzero(is_unusual | (codes == _QUOTE) | (codes == ord(":"))))
        if b"," in data:
            self._leave([match.start() for match in _MAYBE_DATE_WITH_COMMA.finditer(data)])
        changes = np.flatnonzero(np.diff(is_blank, prepend=True))
        # An empty cell at the end stands for the first cell of any line that has none.
        starts = np.append(changes[::2], codes.size)
        stops = np.append(changes[1::2], codes.size)
        firsts = starts.searchsorted(self.edges)
        return _Bounds(starts, stops, firsts[:-1], np.diff(firsts))

    def _at_separator(self, data: bytes, separator: int) -> _Bounds:
        is_separator = self.codes == separator
        if b'"' not in data and (bounds := self._in_equal_lines(np.flatnonzero(is_separator))):
            return bounds
        is_stop = is_separator | (self.codes == NEWLINE)
        stops = np.flatnonzero(is_stop)
        if b'"' in data:
            stops = stops[~self._is_quoted(stops, is_stop)]
        after = np.flatnonzero(self.codes.take(stops) == NEWLINE) + 1
        first = np.append(0, after[:-1])
        return _Bounds(np.append(0, stops[:-1] + 1), stops, first, after - first)

    def _in_equal_lines(self, separators: np.ndarray) -> _Bounds | None:
        """If all lines have as many separators, as they mostly do, their ends need no search."""
        lines = self.plain.size
        if separators.size == 0 or separators.size % lines:
            return None
        by_line = separators.reshape(lines, -1)
        if np.any(by_line[:, 0] < self.edges[:-1]) or np.any(by_line[:, -1] >= self.edges[1:]):
            return None
        starts = np.column_stack([self.edges[:-1], by_line + 1]).ravel()
        stops = np.column_stack([by_line, self.edges[1:] - 1]).ravel()
        count = by_line.shape[1] + 1
        return _Bounds(starts, stops, np.arange(0, stops.size, count), np.full(lines, count))

    def _is_quoted(self, places: np.ndarray, is_stop: np.ndarray) -> np.ndarray:
        """Which places are inside quotes. In a plain line, each pair encloses one whole cell."""
        quotes = np.flatnonzero(self.codes == _QUOTE)
        counts = np.diff(quotes.searchsorted(self.edges))
        is_paired = counts % 2 == 0
        self.plain &= is_paired
        quotes = quotes[np.repeat(is_paired, counts)]
        opening = quotes[::2]
        closing = quotes[1::2]
        # Before the block's first byte comes its last, which is a line end too.
        self._leave(opening[~is_stop[opening - 1] | ~is_stop[closing + 1]])
        return quotes.searchsorted(places) % 2 == 1

    def _leave_wider(self, bounds: _Bounds, most: int) -> None:
        wide = np.flatnonzero(bounds.count > most)
        last = bounds.first[wide] + bounds.count[wide] - 1
        length = bounds.stops[last] - bounds.starts[bounds.first[wide] + most]
        separators = bounds.count[wide] - most - 1
        self.plain[wide[length > separators]] = False

    def _column(self, bounds: _Bounds, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Where each line's cell starts, and its length, which is 0 if the line is too short."""
        cells = bounds.first + column
        starts = bounds.starts.take(cells, mode="clip")
        lengths = bounds.stops.take(cells, mode="clip") - starts
        lengths[bounds.count <= column] = 0
        return starts, lengths

    def spellings(self, column: int, first_row: int) -> Iterator[Spelling]:
        """Those of a column's cells in the plain lines. The block's first line is `first_row`."""
        starts, lengths = self.cells[column]
        rows = np.arange(first_row, first_row + self.plain.size, dtype=np.int32)
        if not self.plain.all():
            starts, lengths, rows = (array[self.plain] for array in (starts, lengths, rows))
        if not rows.size:
            return
        characters = self._characters(starts, lengths)
        digits = characters - ZERO
        digits *= digits < 10
        shapes = characters - digits
        for cells in _equal_rows(shapes.view(np.uint64)):
            shape = shapes[cells[0]]
            written = shape.tobytes().rstrip(b"\0").decode()
            own_digits = digits.take(cells, axis=0).T[shape == ZERO]
            yield from _tidied(Spelling(written, rows.take(cells), own_digits))

    def _characters(
        self, starts: np.ndarray, lengths: np.ndarray
    ) -> UInt8[np.ndarray, "cell byte"]:
        """Each cell as a row of bytes, filled up with zeros to a whole number of words."""
        width = _WORD * max(-(-int(lengths.max()) // _WORD), 1)
        from_each_byte = np.ndarray(self.codes.size + 1, f"V{width}", self.padded, strides=(1,))
        characters = from_each_byte[starts].view(np.uint8).reshape(-1, width)
        characters &= _MASKS[:, :width].take(lengths, axis=0)
        return characters


def _equal_rows(words: Int[np.ndarray, "cell word"]) -> Iterator[np.ndarray]:
    """The indices of each set of equal rows."""
    if np.array_equal(words[1:], words[:-1]):
        yield np.arange(len(words))
        return
    mixed = np.zeros(len(words), np.uint64)
    for word in words.T:
        mixed ^= word
        mixed *= _MIXER
    # NumPy sorts keys of 16 bits in linear time.
    keys = (mixed >> 48).astype(np.uint16)
    order = np.argsort(keys, kind="stable")
    keys = keys.take(order)
    for rest in np.split(order, np.flatnonzero(keys[1:] != keys[:-1]) + 1):
        # Unequal rows may share a key.
        while (differs := _differ_from_first(words.take(rest, axis=0))).any():
            yield rest[~differs]
            rest = rest[differs]
        yield rest


def _differ_from_first(words: Int[np.ndarray, "cell word"]) -> Bool[np.ndarray, " cell"]:
    differs = np.zeros(len(words), bool)
    for word in words.T:
        differs |= word != word[0]
    return differs


def _tidied(written: Spelling) -> list[Spelling]:
    """Cells as they stand in the file, without their quotes, and tidy."""
    is_quoted = written.shape.startswith('"')
    if is_quoted:
        written = written.part(1, len(written.shape) - 1)
    shape = tidy(written.shape)
    if sum(map(shape.count, "0123456789")) == len(written.digits):
        return [Spelling(shape, written.rows, written.digits)]
    # Tidying made digits of other characters, such as the wide ones of East Asian text.
    return spell(written.texts().tolist(), written.rows.tolist())
