"""`jax-dbn fit`."""

import argparse
import dataclasses
import sys
from typing import Any

import numpy as np

from ..io.exports import describe, to_csv
from ..io.expressions import parse_number
from ..io.saved import to_bytes
from ..io.tables import Series, TableOptions, read_series
from ..network import outline
from ..regression.api import fit
from .report import Report

_LINES_SHOWN = 5


def _account(series: Series) -> list[str]:
    """What was read, and what was not."""
    lines = [
        f"Read '{series.names['y']}' against '{series.names['x']}', from line {series.first_line}."
    ]
    for reason, numbers in series.skipped.items():
        shown = ", ".join(map(str, numbers[:_LINES_SHOWN])) + ", ..." * (
            len(numbers) > _LINES_SHOWN
        )
        plural = "s" * (len(numbers) > 1)
        lines.append(f"Skipped {len(numbers):,} row{plural} with {reason}: line{plural} {shown}")
    return lines + series.notes


def _iso(dates: np.ndarray) -> np.ndarray:
    """Dates as text, with a time only if one of them has it."""
    unit = next(
        unit for unit in ("D", "s", "us") if np.all(dates == dates.astype(f"datetime64[{unit}]"))
    )
    return np.datetime_as_string(dates, unit)  # type: ignore[call-overload]


def run(flags: argparse.Namespace) -> Report:
    if flags.file == "-" and sys.stdin.isatty():
        raise ValueError("There is nothing to fit. Give a file, or pipe a table in.")
    options = TableOptions(
        **{field.name: getattr(flags, field.name) for field in dataclasses.fields(TableOptions)}
    )
    series = read_series(flags.file, options)
    dated = series.columns["x"].dtype.kind == "M"
    result = fit(
        **series.columns,  # type: ignore[arg-type]
        segments=flags.segments,
        degree=flags.degree,
        breakpoints=flags.breakpoints
        and [
            point if dated else parse_number("--breakpoints", point) for point in flags.breakpoints
        ],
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

    record = describe(network) | {
        "nodes": shown(network.nodes),
        "breakpoints": shown(network.nodes)[1:-1],
        "columns": names,
    }
    for name in (
        "slopes",
        "intercepts",
        "ssr",
        "r_squared",
        "bic",
        "breakpoint_errors",
        "slope_errors",
        "rows_used",
    ):
        record[name] = getattr(result, name)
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
