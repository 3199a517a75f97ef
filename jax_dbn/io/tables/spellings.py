"""A column's cells, grouped by their shape: their text, with 0 for every digit.

A million cells have a few dozen shapes. What a cell means is read from its shape, once for all
the cells that share it, and their digits then give their values in a few operations on arrays.
"""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Int, UInt8

from .cells import Unreadable, shape_of, tidy

ZERO = ord("0")
# An integer of 32 bits holds this many digits, and is quicker than one of 64.
_SHORT_INTEGER_DIGITS = 9
# The work on so many cells stays in the processor's cache.
_BATCH = 2**15


def integers(digits: UInt8[np.ndarray, "digit cell"]) -> Int[np.ndarray, " cell"]:
    """The whole numbers that up to 19 digits spell."""
    total = np.zeros(digits.shape[1], np.uint64)
    for start in range(0, len(digits), _SHORT_INTEGER_DIGITS):
        run = digits[start : start + _SHORT_INTEGER_DIGITS]
        part = run[0].astype(np.uint32)
        for digit in run[1:]:
            part *= 10
            part += digit
        total *= 10 ** len(run)
        total += part
    return total


@dataclasses.dataclass(frozen=True)
class Spelling:
    """Tidy cells of one `shape`, the `rows` where they stand, and their `digits`."""

    shape: str
    rows: Int[np.ndarray, " cell"]
    digits: UInt8[np.ndarray, "digit cell"]

    @property
    def first_row(self) -> int:
        return int(self.rows.min())

    def part(self, start: int, stop: int) -> "Spelling":
        """These characters of each cell."""
        first = self.shape.count("0", 0, start)
        last = self.shape.count("0", 0, stop)
        return Spelling(self.shape[start:stop], self.rows, self.digits[first:last])

    def field(self, match: re.Match[str], group: str | int) -> Int[np.ndarray, " cell"]:
        """The whole number in a group of a match of the shape, or 0 if the group is absent."""
        start, stop = match.span(group) if match[group] else (0, 0)
        return integers(self.part(start, stop).digits).view(np.int64)

    def where(self, cells: Bool[np.ndarray, " cell"]) -> "Spelling":
        return Spelling(self.shape, self.rows[cells], self.digits.compress(cells, axis=1))

    def texts(self) -> np.ndarray:
        characters = np.array([ord(character) for character in self.shape] or [0], np.uint32)
        table = np.tile(characters, (self.rows.size, 1))
        table[:, characters == ZERO] += self.digits.T
        return table.view(f"U{characters.size}")[:, 0]

    def text(self, cell: int = 0) -> str:
        digits = iter(self.digits[:, cell].tolist())
        return "".join(str(next(digits)) if sign == "0" else sign for sign in self.shape)


def spell(cells: Iterable[str], rows: Iterable[int]) -> list[Spelling]:
    """Group cells one by one. `quick` does the same for a block of plain lines at once."""
    by_shape = defaultdict(list)
    for cell, row in zip(cells, rows, strict=True):
        text = tidy(cell)
        by_shape[shape_of(text)].append((text, row))
    spellings = []
    for shape, members in by_shape.items():
        texts, places = zip(*members, strict=True)
        encoded = "".join(texts).encode(errors="replace")
        characters = np.frombuffer(encoded, np.uint8).reshape(len(texts), -1)
        is_digit = characters[0] - ZERO < 10
        spellings.append(Spelling(shape, np.array(places), characters.T[is_digit] - ZERO))
    return spellings


def merged(spellings: list[Spelling]) -> list[Spelling]:
    """Those of one shape joined, since each costs the same few calls however small it is."""
    batches: dict[str, list[list[Spelling]]] = defaultdict(lambda: [[]])
    for spelling in spellings:
        own = batches[spelling.shape]
        if own[-1] and sum(part.rows.size for part in own[-1]) + spelling.rows.size > _BATCH:
            own.append([])
        own[-1].append(spelling)
    return [_as_one(batch) for own in batches.values() for batch in own]


def _as_one(parts: list[Spelling]) -> Spelling:
    if len(parts) == 1:
        return parts[0]
    rows = np.concatenate([part.rows for part in parts])
    return Spelling(parts[0].shape, rows, np.hstack([part.digits for part in parts]))


@dataclasses.dataclass(frozen=True)
class CellColumn:
    """The cells of `size` rows. Several `spellings` may have the same shape."""

    spellings: list[Spelling]
    size: int

    @classmethod
    def of(cls, cells: Sequence[str]) -> "CellColumn":
        return cls(spell(cells, range(len(cells))), len(cells))

    def map(self, function: Callable[[Spelling], Any], dtype: Any) -> np.ndarray:
        """What a function gives for the cells of each spelling, by row. Other rows have 0."""
        result = np.zeros(self.size, dtype)
        for spelling in self.spellings:
            result[spelling.rows] = function(spelling)
        return result

    def count(self, has_shape: Callable[[str], Any]) -> int:
        return sum(spelling.rows.size for spelling in self.spellings if has_shape(spelling.shape))

    def first_row(self, has_shape: Callable[[str], Any]) -> int | None:
        """That of the first cell of such a shape, if there is one."""
        rows = (spelling.first_row for spelling in self.spellings if has_shape(spelling.shape))
        return min(rows, default=None)

    def refuse(self, has_shape: Callable[[str], Any], fault: str) -> None:
        """Raise for the first cell of such a shape, if there is one."""
        if (row := self.first_row(has_shape)) is not None:
            raise Unreadable(row, fault)

    def text(self, row: int) -> str:
        for spelling in self.spellings:
            cells = np.flatnonzero(spelling.rows == row)
            if cells.size:
                return spelling.text(int(cells[0]))
        return ""

    def equals(self, text: str) -> Bool[np.ndarray, " row"]:
        (wanted,) = spell([text], [0])
        alike = [spelling for spelling in self.spellings if spelling.shape == wanted.shape]
        return CellColumn(alike, self.size).map(
            lambda spelling: (spelling.digits == wanted.digits).all(axis=0), bool
        )

    def labels(self) -> tuple[list[str], Int[np.ndarray, " row"]]:
        """The distinct cells, and each row's place among them. A row with no cell has ""."""
        places = {"": 0} if self.count(lambda shape: True) < self.size else {}

        def place(spelling: Spelling) -> Any:
            if (spelling.digits == spelling.digits[:, :1]).all():
                return places.setdefault(spelling.text(), len(places))
            texts, inverse = np.unique(spelling.texts(), return_inverse=True)
            found = [places.setdefault(text, len(places)) for text in texts.tolist()]
            return np.array(found)[inverse]

        by_row = self.map(place, np.int32)
        return list(places), by_row

    def only(self, kept: Bool[np.ndarray, " row"]) -> "CellColumn":
        """The column of these rows alone."""
        if kept.all():
            return self
        renumbered = np.cumsum(kept, dtype=np.int32) - 1
        spellings = []
        for spelling in self.spellings:
            cells = kept[spelling.rows]
            if cells.any():
                rest = spelling if cells.all() else spelling.where(cells)
                spellings.append(Spelling(rest.shape, renumbered[rest.rows], rest.digits))
        return CellColumn(spellings, int(np.count_nonzero(kept)))


def join(columns: list[CellColumn], joined: Callable[[list[str]], str]) -> CellColumn:
    """One column from several. `joined` makes its shapes from theirs, with the digits in order."""
    size = columns[0].size
    # For each column, which spelling holds each row's cell, and as which of its cells.
    holders = np.full((len(columns), size), -1, np.int32)
    cells = np.zeros((len(columns), size), np.int32)
    for index, column in enumerate(columns):
        for number, spelling in enumerate(column.spellings):
            holders[index, spelling.rows] = number
            cells[index, spelling.rows] = np.arange(spelling.rows.size)
    order = np.lexsort(holders)
    changes = np.flatnonzero(np.diff(holders[:, order]).any(axis=0)) + 1
    spellings = []
    for rows in np.split(order, changes):
        if rows.size and holders[0, rows[0]] >= 0:
            numbers = holders[:, rows[0]]
            parts = [column.spellings[n] for column, n in zip(columns, numbers, strict=True)]
            digits = [
                part.digits.take(own, axis=1)
                for part, own in zip(parts, cells[:, rows], strict=True)
            ]
            shape = joined([part.shape for part in parts])
            spellings.append(Spelling(shape, rows, np.vstack(digits)))
    return CellColumn(spellings, size)
