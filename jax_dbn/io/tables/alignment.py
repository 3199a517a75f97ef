"""In spaced text, which column each word of a heading stands over.

There a name may hold blanks, and a column may have no name, so counting the words is not enough.
"""

import re
from typing import NamedTuple

from .cells import tidy
from .text import spaced_cells
from .units import is_surely_unit

_WORD = re.compile(r'"[^"]*"|[(\[][^)\]]*[)\]]|\S+')
# A word takes along a unit that follows it, in brackets or as a sign.
_NAME = re.compile(r'"[^"]*"|[(\[][^)\]]*[)\]]|\S+(?: (?:[(\[][^)\]]*[)\]]|[$€£])(?!\S))?')
_PHRASE = re.compile(r"\S+(?: \S+)*")
_LABEL = re.compile(r"^\s*(columns|fields|variables) ?[:=]", re.IGNORECASE)
_OF_A_TIME = re.compile(r"time|hour|heure|hora|clock|zeit|hh|tz|zone|utc|gmt", re.IGNORECASE)
_OFTEN_EMPTY = re.compile(r"comments?|remarks?|notes?|flags?|status", re.IGNORECASE)


class Span(NamedTuple):
    start: int
    stop: int

    def gap(self, other: "Span") -> int:
        """The characters between the two, which is negative if they overlap."""
        return max(self.start, other.start) - min(self.stop, other.stop)


def _spans(pattern: re.Pattern[str], line: str) -> list[Span]:
    return [Span(*match.span()) for match in pattern.finditer(line)]


class SpacedColumns:
    """Where the columns stand in some `lines` of data that have `width` cells."""

    def __init__(self, lines: list[str], width: int):
        split = [spaced_cells(line.expandtabs()) for line in lines]
        self.longer = [cells for cells in split if len(cells) > width]
        rows = [cells for cells in split if len(cells) == width] or self.longer
        self.width = width
        self.longest = max(map(len, split))
        self.first = [cell[0] for cell in rows[0][:width]] if rows else []
        self.spans = [
            Span(min(row[c].start() for row in rows), max(row[c].end() for row in rows))
            for c in range(len(self.first))
        ]
        gaps = [left.gap(right) for left, right in zip(self.spans, self.spans[1:], strict=False)]
        # Columns that are one blank apart may line up by chance.
        self.are_aligned = bool(gaps) and min(gaps) > 0 and max(gaps) > 1

    def first_shifted(self) -> int | None:
        """The first column that some rows fill and most leave blank, unless it is at the end."""
        if not self.are_aligned:
            return None
        for column, span in enumerate(self.spans):
            if any(Span(*cells[column].span()).gap(span) > 0 for cells in self.longer):
                return column
        return None

    def _by_place(self, pieces: list[Span], most_gap: int) -> list[int] | None:
        """The column nearest to each piece, if each has its own, and is near enough."""
        if not self.are_aligned:
            return None
        columns = []
        for piece in pieces:
            gaps = [piece.gap(span) for span in self.spans]
            columns.append(gaps.index(min(gaps)))
            if min(gaps) > most_gap:
                return None
        return columns if len(set(columns)) == len(columns) else None

    def _over_dates(self, words: list[str]) -> list[str]:
        """A cell that holds a date and a time may have a word for each."""
        words = words.copy()
        for column, cell in enumerate(self.first):
            more = min(len(words) - self.width, cell.count(" ") * (":" in cell))
            if more > 0 and _OF_A_TIME.search(words[column + 1]):
                words[column : column + more + 1] = [" ".join(words[column : column + more + 1])]
        return words

    def _over_numbers(self, words: list[str]) -> list[str] | None:
        """A unit that follows a number needs no name."""
        named = [c for c, cell in enumerate(self.first) if not is_surely_unit(tidy(cell))]
        return _spread(words, named) if len(named) == len(words) else None

    def counted(self, line: str) -> list[str] | None:
        """A heading's cells, if it can be cut into one for each column."""
        line = _LABEL.sub("", line)
        for pattern in (_NAME, _PHRASE, _WORD):
            cells = self._over_dates(pattern.findall(line))
            if len(cells) == self.width:
                return cells
        return None

    def placed(self, line: str) -> list[str] | None:
        """A heading's cells by column, or `None` if neither their count nor their places tell."""
        line = line.expandtabs()
        words = _spans(_NAME, line)
        phrases = _spans(_PHRASE, line)
        counted = self.counted(line)
        if counted:
            # The count may be right by chance, with a name of two words and a column of none.
            columns = self._by_place(phrases, 1) if len(phrases) > 1 else None
            by_chance = columns and columns[0] > 0 and words[0].gap(self.spans[0]) > 1
            return _spread(_texts(line, phrases), columns) if columns and by_chance else counted
        for pieces, most_gap in (words, -1), (phrases, len(line)):
            is_title = len(pieces) == 1 < len(words)
            if not is_title and (columns := self._by_place(pieces, most_gap)):
                return _spread(_texts(line, pieces), columns)
        texts = _texts(line, words)
        if self.width < len(texts) <= self.longest:
            return texts
        if len(texts) == self.width + 1 and _OFTEN_EMPTY.fullmatch(texts[-1]):
            return texts
        return self._over_numbers(texts)


def _texts(line: str, pieces: list[Span]) -> list[str]:
    return [line[piece.start : piece.stop] for piece in pieces]


def _spread(texts: list[str], columns: list[int]) -> list[str]:
    by_column = dict(zip(columns, texts, strict=True))
    return [by_column.get(column, "") for column in range(max(columns) + 1)]
