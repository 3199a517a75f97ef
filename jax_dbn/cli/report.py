"""What a command has to say, and the one place where it is printed and written."""

import argparse
import dataclasses
import sys
from collections.abc import Callable
from typing import Any

from ..io.exports import to_json
from ..results.writing import Where, write_atomically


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
    width = max(map(len, rows))
    return "\n".join([heading, *(f"  {name.ljust(width)}  {text}" for name, text in rows.items())])


def deliver(report: Report, flags: argparse.Namespace) -> None:
    """Make every file before writing any, so that a failure leaves none behind."""
    contents: dict[Where, bytes] = {}
    if flags.output:
        makers = report.files | {".json": lambda: to_json(report.record)}
        content = makers[flags.output.suffix.lower()]()
        contents[flags.output] = content.encode() if isinstance(content, str) else content
    if flags.plot:
        from ..results.plotting import render

        own = report.files.get(flags.plot.suffix.lower())
        picture = own() if own else render(report.figure(), flags.plot)
        assert isinstance(picture, bytes)
        contents[flags.plot] = picture
    write_atomically(contents)
    lines = [report.summary, *(f"Wrote {path}" for path in contents), ""]
    text = to_json(report.record) if flags.json else "\n".join(lines)
    # A terminal that cannot show a character must not fail a finished run.
    encoding = sys.stdout.encoding or "utf-8"
    sys.stdout.write(text.encode(encoding, "replace").decode(encoding))
    sys.stdout.flush()
    if report.failure:
        raise ValueError(report.failure)
