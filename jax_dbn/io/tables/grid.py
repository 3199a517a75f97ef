"""The rows from which a table's layout is judged: those at its top, and some from all the rest."""

import dataclasses

from .text import TableText


@dataclasses.dataclass
class Grid:
    """The `rows` that hold something, and the `lines` where they start.

    Down to line `top` no row is left out, and `comments` has the text of each comment by line.
    """

    text: TableText
    top: int
    rows: list[list[str]] = dataclasses.field(default_factory=list)
    lines: list[int] = dataclasses.field(default_factory=list)
    comments: dict[int, str] = dataclasses.field(default_factory=dict)

    def add(self, line: int, cells: list[str]) -> None:
        if cells:
            self.rows.append(cells)
            self.lines.append(line)


def sample(text: TableText, top: int, spread: int) -> Grid:
    """The rows down to line `top`, and about `spread` more, evenly from the rest."""
    grid = Grid(text, min(top, text.last))
    line = text.first
    while line <= grid.top:
        cells, after = text.row(line)
        grid.add(line, cells)
        if not cells and (comment := text.comment(text.line(line))) is not None:
            grid.comments[line] = comment
        line = after
    # An odd step meets rows also where every other line is blank.
    step = 2 * ((text.last - line + 1) // (2 * spread)) + 1
    for number in range(line, text.last + 1, step):
        grid.add(number, text.cells(number))
    return grid


def cell_at(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""
