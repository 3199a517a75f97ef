"""`jax-dbn fit`."""

import argparse
import dataclasses
import sys
from typing import Any

import numpy as np

from ..formulas.expressions import parse_number
from ..io.exports import describe, to_csv
from ..io.tables import Series, TableOptions, Unreadable, read_dates, read_series
from ..regression.fit import fit
from ..regression.result import to_bytes
from ..runtime.words import counted, first_few, plural
from ..splines.network import outline
from .report import Report

_LINES_SHOWN = 5
_FIGURES = "slopes intercepts ssr r_squared bic breakpoint_errors slope_errors rows_used"


def _account(series: Series) -> list[str]:
    """What was read, and what was not."""
    x, y = series.names["x"], series.names["y"]
    lines = [f"Read '{y}' against '{x}', from line {series.first_line}."]
    for reason, numbers in series.skipped.items():
        count, shown = len(numbers), first_few(numbers, _LINES_SHOWN)
        where = f"{plural('line', count)} {shown}"
        lines.append(f"Skipped {counted(count, 'row')} with {reason}: {where}")
    return lines + series.notes


def _iso(dates: np.ndarray) -> np.ndarray:
    """Dates as text, with a time only if one of them has it."""
    coarser = (dates.astype(f"datetime64[{unit}]") for unit in ("D", "s", "us"))
    return np.datetime_as_string(next(same for same in coarser if np.all(same == dates)))


def _breakpoints(flags: argparse.Namespace, dated: bool) -> Any:
    texts = flags.breakpoints
    if not (texts and dated):
        return texts and [parse_number("--breakpoints", text) for text in texts]
    try:
        return read_dates(texts, flags.date_order)
    except Unreadable as error:
        raise ValueError(f"--breakpoints: {texts[error.index]!r} {error}") from None


def run(flags: argparse.Namespace) -> Report:
    if flags.file == "-" and sys.stdin.isatty():
        raise ValueError("There is nothing to fit. Give a file, or pipe a table in.")
    options = {field.name: getattr(flags, field.name) for field in dataclasses.fields(TableOptions)}
    series = read_series(flags.file, TableOptions(**options))
    columns = series.columns
    dated = columns["x"].dtype.kind == "M"
    result = fit(
        columns["x"],
        columns["y"],
        flags.segments,
        weights=columns.get("weights"),
        degree=flags.degree,
        breakpoints=_breakpoints(flags, dated),
        min_length=flags.min_length and parse_number("--min-length", flags.min_length),
    )
    account, network, names = _account(series), result.network, series.names
    if flags.json and len(account) > 1:
        print("\n".join(account[1:]), file=sys.stderr)

    def shown(x: np.ndarray) -> np.ndarray:
        return _iso(result.as_x(x)) if dated else x

    def figure() -> Any:
        from ..regression.figure import fit_figure

        return fit_figure(result, x_label=names["x"], y_label=names["y"])

    nodes = shown(network.nodes)
    record = describe(network) | {"nodes": nodes, "breakpoints": nodes[1:-1], "columns": names}
    record |= {name: getattr(result, name) for name in _FIGURES.split()}
    record["rows_skipped"] = sum(map(len, series.skipped.values()))
    x = outline(network)
    return Report(
        summary="" if flags.json else "\n".join([*account, "", result.summary()]),
        record=record | ({"origin": str(result.origin)} if dated else {}),
        figure=figure,
        files={
            ".csv": lambda: to_csv((names["x"], names["y"]), (shown(x), network(x))),
            ".npz": lambda: to_bytes(result),
        },
    )
