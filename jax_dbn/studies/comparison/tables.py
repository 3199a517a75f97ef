"""A comparison as Markdown, LaTeX and CSV. Names and messages stay text in each."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...io.exports import as_text, to_csv
from .runs import Run, quantile


class Column(NamedTuple):
    """Its cells, and the format of its numbers. One of text has none."""

    title: str
    cells: list[Any]
    style: str | None = None


_GAP = "J - J*"
# An underscore inside a word starts no emphasis.
_MARKDOWN_SIGNS = re.compile(r"[\\`*|<>\[\]$~&]|(?<![^\W_])_|_(?![^\W_])")
_LATEX_SIGNS = {sign: "\\" + sign for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "`": r"\textasciigrave{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the end of a row, these would be read as its options.
    "[": "{[}",
    "*": "{*}",
}
# The Greek letters for which LaTeX has a command. pdfLaTeX cannot set them as they are.
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"


def _ending(run: Run) -> str:
    if run.success:
        return run.result.name
    failures = sum(not repeat.success for repeat in run.repeats)
    share = f" in {failures} of {len(run.repeats)}" if len(run.repeats) > 1 else ""
    cause = "" if run.exception is None else f": {type(run.exception).__name__}: {run.exception}"
    return run.result.name + share + cause.partition("\n")[0].removesuffix(": ")


def summary(runs: Mapping[str, Run], least_energy: float | None) -> list[Column]:
    """The columns of the table."""
    found = list(runs.values())
    steps = [int(np.median([repeat.steps[-1] for repeat in run.repeats])) for run in found]
    columns = [
        Column("solver", [str(name) for name in runs]),
        Column("segments", [run.solution.network.segments for run in found], "d"),
        Column("steps", steps, "d"),
        Column("energy", [run.energies[-1] for run in found], ".8g"),
    ]
    if least_energy:
        columns.append(Column(_GAP, [run.energies[-1] - least_energy for run in found], ".3g"))
    if all(run.errors is not None for run in found):
        levels = {"error": 0.5}
        if len(found[0].repeats) > 1:
            levels |= {"lower quartile": 0.25, "upper quartile": 0.75}
        for title, level in levels.items():
            errors = [quantile(run.repeats, "errors", level)[-1] for run in found]
            columns.append(Column(title, errors, ".4g"))
    return [
        *columns,
        Column("time (ms)", [1e3 * run.seconds[-1] for run in found], ".2f"),
        Column("compile (s)", [run.compile_seconds for run in found], ".1f"),
        Column("result", [_ending(run) for run in found]),
    ]


def _on_one_line(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _written(
    column: Column, text: Callable[[str], str], number: Callable[[str], str] = str
) -> list[str]:
    if column.style is None:
        return [text(_on_one_line(cell)) for cell in column.cells]
    return [number(format(cell, column.style)) for cell in column.cells]


def _markdown(columns: list[Column]) -> str:
    def escaped(text: str) -> str:
        return _MARKDOWN_SIGNS.sub(r"\\\g<0>", text)

    cells = [[column.title, *_written(column, escaped)] for column in columns]
    widths = [max(map(len, column)) for column in cells]
    lines = [list(map(str.ljust, row, widths)) for row in zip(*cells, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _latex_text(text: str) -> str:
    def escaped(letter: str) -> str:
        if letter not in _GREEK:
            return _LATEX_SIGNS.get(letter, letter)
        name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if letter.isupper() else name}$"

    # Two hyphens would join into a dash.
    return re.sub("-(?=-)", "-{}", "".join(map(escaped, text)))


def _latex_number(number: str) -> str:
    if not np.isfinite(float(number)):
        return "--"
    digits, _, power = number.partition("e")
    return f"${digits} \\times 10^{{{int(power)}}}$" if power else f"${digits}$"


def _latex(columns: list[Column]) -> str:
    """A `tabular` that needs no package."""
    titles = ["$J - J^*$" if column.title == _GAP else column.title for column in columns]
    cells = [_written(column, _latex_text, _latex_number) for column in columns]
    head, *rows = (" & ".join(row) + r" \\" for row in [titles, *zip(*cells, strict=True)])
    alignment = "".join("l" if column.style is None else "r" for column in columns)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", head, r"\hline", *rows, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}"])


def _csv(columns: list[Column]) -> str:
    """With every digit."""
    cells = [
        column.cells if column.style else list(map(as_text, column.cells)) for column in columns
    ]
    return to_csv([column.title for column in columns], cells)


FORMATS = {"markdown": _markdown, "latex": _latex, "csv": _csv}


def every_step(runs: Mapping[str, Run], seeds: int | None) -> str:
    """CSV with a row for each step of each repeat."""
    titles = "solver", "seed", "step", "seconds", "energy", "raw_energy", "error", "result"
    columns: list[list[Any]] = [[] for _ in titles]
    for name, run in runs.items():
        for seed, repeat in enumerate(run.repeats):
            figures = repeat.steps, repeat.seconds, repeat.energies, repeat.raw_energies
            errors = "" if repeat.errors is None else repeat.errors
            cells = as_text(str(name)), seed if seeds else "", *figures, errors, repeat.result.name
            for column, cell in zip(columns, cells, strict=True):
                column += (
                    cell.tolist() if isinstance(cell, np.ndarray) else [cell] * repeat.steps.size
                )
    return to_csv(titles, [np.array(column, object) for column in columns])
