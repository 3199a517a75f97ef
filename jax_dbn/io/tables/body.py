"""The chosen cells of every line of a table."""

import dataclasses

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


def read_body(text: TableText, layout: TableLayout, columns: list[int]) -> TableBody:
    first = layout.first_line
    is_spaced = text.separator == " "
    fewest = layout.width if is_spaced else 0
    spellings: dict[int, list[Spelling]] = {column: [] for column in columns}
    is_row = np.zeros(text.last + 1 - first, bool)
    shifted = []
    # A quoted line break carries a row on, perhaps into the next block.
    unread = first
    for start, stop in progress(_blocks(text, first), "Reading"):
        block = LineBlock(text, start, stop, columns, fewest, layout.widest)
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
        for column, found in spellings.items():
            found += block.spellings(column, start - first)
            found += spell((cell_at(row, column) for row in others.values()), others)
    cells = {column: CellColumn(merged(found), is_row.size) for column, found in spellings.items()}
    return TableBody(first, cells, is_row, shifted)
