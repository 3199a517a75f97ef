"""What a command has to say, and the one place where it is printed and written."""

import argparse
import dataclasses
import sys
from collections.abc import Callable
from typing import Any

from ..io.exports import to_json
from ..results.writing import Where, write_atomically
from ..runtime.words import distinct, one_line
from .pictures import drawing


@dataclasses.dataclass(frozen=True)
class Report:
    """A `summary` for people, a `record` for JSON, and makers of a figure and of each file.

    A `failure` tells of a part of the work. The rest is delivered, and then the command fails.
    """

    summary: str
    record: dict[str, Any]
    figure: Callable[[], Any]
    files: dict[str, Callable[[], str | bytes]]
    failure: str = ""


def aligned(heading: str, rows: dict[str, str]) -> str:
    """A heading, and under it a line for each row."""
    names = [one_line(name) for name in rows]
    width = max(map(len, names))
    lines = [one_line(heading)]
    for name, text in zip(names, rows.values(), strict=True):
        lines.append(f"  {name.ljust(width)}  {one_line(text)}")
    return "\n".join(lines)


def in_columns(rows: list[list[str]]) -> list[str]:
    """The lines of a table. A row may be shorter than the first."""
    rows = [[one_line(cell) for cell in row] for row in rows]
    widths = [max(len(row[k]) for row in rows if k < len(row)) for k in range(len(rows[0]))]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def joined(own: dict[str, Any], users: dict[str, Any]) -> dict[str, Any]:
    """A command's own entries, and then those that the user named, which replace none."""
    return dict(zip(distinct([*own, *users]), [*own.values(), *users.values()], strict=True))


def deliver(report: Report, flags: argparse.Namespace) -> None:
    """Make every file before writing any, so that a failure leaves none behind."""
    contents: dict[Where, bytes] = {}
    if flags.output:
        makers = report.files | {".json": lambda: to_json(report.record)}
        content = makers[flags.output.suffix.lower()]()
        contents[flags.output] = content.encode() if isinstance(content, str) else content
    if flags.plot:
        with drawing():
            from ..results.plotting import render

            own = report.files.get(flags.plot.suffix.lower())
            picture = own() if own else render(report.figure(), flags.plot)
        assert isinstance(picture, bytes)
        contents[flags.plot] = picture
    write_atomically(contents)
    lines = [report.summary, *(one_line(f"Wrote {path}") for path in contents), ""]
    text = to_json(report.record) if flags.json else "\n".join(lines)
    sys.stdout.write(text)
    sys.stdout.flush()
    if report.failure:
        raise ValueError(report.failure)
