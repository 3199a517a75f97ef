"""The chosen cells of every line of a table."""

import dataclasses
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from jaxtyping import Bool

from ...runtime.progress import progress
from .cells import Kind, kind_of
from .grid import cell_at
from .layout import TableLayout
from .quick import LineBlock
from .spellings import CellColumn, Spelling, merged, spell
from .text import TableText

# Lines are taken in blocks of about so many bytes, which keeps the work in the processor's cache.
_BLOCK = 2**20
# So many blocks are cut at once, since NumPy lets other threads run.
_THREADS = 2
# At most so many wait to be read, which bounds the memory.
_BLOCKS_AHEAD = 8


@dataclasses.dataclass
class TableBody:
    """Row r of each of the `columns` is line `first + r`.

    Attributes:
        is_row: False for a comment, an empty line, and the later lines of a quoted cell.
        shifted: The lines whose values may stand in the wrong columns.
    """

    first: int
    columns: dict[int, CellColumn]
    is_row: Bool[np.ndarray, " row"]
    shifted: list[int]


def _may_be_shifted(row: list[str], layout: TableLayout, is_spaced: bool) -> bool:
    """Whether it has a value too many, or in spaced text a cell too few."""
    if len(row) <= layout.widest:
        return is_spaced and len(row) < layout.width
    # A value after a label, beyond the table, is a remark beside it.
    is_labelled = layout.widest > layout.width and kind_of(row[layout.widest - 1]) is Kind.text
    return kind_of(row[layout.widest]) is Kind.value and not is_labelled


def _blocks(text: TableText, first: int) -> list[tuple[int, int]]:
    """The first line of each block, and the line after it."""
    places = np.arange(text.edges[first - 1], len(text.data), _BLOCK, dtype=text.edges.dtype)
    starts = sorted({*(text.edges.searchsorted(places) + 1).tolist(), text.last + 1})
    return list(zip(starts[:-1], starts[1:], strict=True))


@dataclasses.dataclass
class _CutBlock:
    """A block, and by column the `spellings` of the lines that were `plain` when it was cut."""

    block: LineBlock
    plain: Bool[np.ndarray, " line"]
    spellings: dict[int, list[Spelling]]

    @classmethod
    def of(cls, block: LineBlock, first_row: int) -> "_CutBlock":
        spellings = {column: list(block.spellings(column, first_row)) for column in block.cells}
        return cls(block, block.plain.copy(), spellings)


def _in_order(
    cut: Callable[[tuple[int, int]], _CutBlock], spans: list[tuple[int, int]]
) -> Iterator[_CutBlock]:
    with ThreadPoolExecutor(_THREADS) as threads:
        for index in range(0, len(spans), _BLOCKS_AHEAD):
            yield from threads.map(cut, spans[index : index + _BLOCKS_AHEAD])


def read_body(text: TableText, layout: TableLayout, columns: list[int]) -> TableBody:
    first = layout.first_line
    is_spaced = text.separator == " "
    fewest = layout.width if is_spaced else 0
    spellings: dict[int, list[Spelling]] = {column: [] for column in columns}
    is_row = np.zeros(text.last + 1 - first, bool)
    shifted = []

    def cut(span: tuple[int, int]) -> _CutBlock:
        block = LineBlock(text, *span, columns, fewest, layout.widest)
        return _CutBlock.of(block, span[0] - first)

    spans = _blocks(text, first)
    # A quoted line break carries a row on, perhaps into the next block.
    unread = first
    for (start, stop), ready in zip(progress(spans, "Reading"), _in_order(cut, spans), strict=True):
        block = ready.block
        block.plain[: max(unread - start, 0)] = False
        others = {}
        for line in (start + np.flatnonzero(~block.plain & ~block.is_empty)).tolist():
            if line < unread:
                continue
            row, unread = text.row(line)
            block.plain[line - start : unread - start] = False
            if row:
                others[line - first] = row
                if _may_be_shifted(row, layout, is_spaced):
                    shifted.append(line)
        is_row[start - first : stop - first] = block.plain
        is_row[list(others)] = True
        if not np.array_equal(block.plain, ready.plain):
            # Some lines have turned out to lie inside a quoted cell.
            ready = _CutBlock.of(block, start - first)
        for column, found in spellings.items():
            found += ready.spellings[column]
            found += spell((cell_at(row, column) for row in others.values()), others)
    cells = {column: CellColumn(merged(found), is_row.size) for column, found in spellings.items()}
    return TableBody(first, cells, is_row, shifted)
