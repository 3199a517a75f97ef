"""`jax-dbn fit`."""

import argparse
import dataclasses
import re
import sys
import warnings
from typing import Any

import numpy as np

from ..io.exports import describe, to_csv
from ..io.tables import Series, TableOptions, read_series
from ..regression.fit import fit
from ..regression.result import Fit, to_bytes
from ..runtime.arrays import AnyArray
from ..runtime.words import counted, distinct, first_few, plural
from ..splines.network import outline
from .fit_constraints import constraints
from .report import Report

# So many skipped lines are named for each reason, which keeps a note to one line.
_LINES_SHOWN = 5
# Under --log the pieces are curved, and so many points make them look smooth.
_CURVE_POINTS = 200
_AS_GIVEN = "segments degree max_segments noise log jumps"
_FIGURES = "slopes intercepts ssr r_squared bic slope_errors rows_used"


def _account(series: Series) -> list[str]:
    """What was read, and what was not."""
    x = series.label("x")
    y = series.label("y")
    lines = [f"Read '{y}' against '{x}', from line {series.first_line}."]
    for reason, numbers in series.skipped.items():
        count = len(numbers)
        shown = first_few(numbers, _LINES_SHOWN)
        where = f"{plural('line', count)} {shown}"
        lines.append(f"Skipped {counted(count, 'row')} with {reason}: {where}")
    return lines + series.notes


def _covariates(series: Series) -> dict[str, np.ndarray]:
    roles = [role for role in series.columns if "covariate" in role]
    names = distinct(series.names[role] for role in roles)
    return {name: series.columns[role] for name, role in zip(names, roles, strict=True)}


def _on_covariates(series: Series, flags: argparse.Namespace) -> list[str]:
    """Where the covariates are held in each file that shows the curve."""
    kinds = {column.dtype.kind for column in _covariates(series).values()}
    if not kinds:
        return []
    lines = []
    if flags.output and flags.output.suffix.lower() == ".csv":
        words = ", and words at the first in sorted order" * ("U" in kinds)
        lines.append(f"{flags.output} holds the curve with the covariates at 0{words}.")
    if flags.plot:
        words = ", and words at their shares of the rows" * ("U" in kinds)
        lines.append(f"{flags.plot} shows the curve with the covariates at their means{words}.")
    return lines


def _iso(x: AnyArray) -> np.ndarray:
    """Dates as text, with a time only if one of them has it."""
    dates = np.asarray(x)
    coarser = (dates.astype(f"datetime64[{unit}]") for unit in ("D", "s", "us"))
    return np.datetime_as_string(
        next(same for same in coarser if np.array_equal(same, dates, equal_nan=True))
    )


def _figures(result: Fit, with_intervals: bool) -> dict[str, Any]:
    """The numbers of every fit, and those of this one's model."""
    model = result.model
    names = [*_FIGURES.split(), "break_p_value", "breakpoint_errors"]
    names += ["jumps", "jump_errors"] * model.jumps + ["percent_change"] * model.log
    names += ["coefficients", "coefficient_errors"] * bool(model.covariates)
    names += ["correlation"] * (model.noise == "correlated")
    figures = {name: getattr(result, name) for name in names}
    if model.covariates:
        figures["covariates"] = model.covariates
    if with_intervals:
        intervals = result.breakpoint_intervals()
        figures["breakpoint_intervals"] = intervals if result.calendar is None else _iso(intervals)
        if model.jumps:
            figures["jump_intervals"] = result.jump_intervals()
    return figures


def _outline(result: Fit) -> np.ndarray:
    """The x between which straight lines draw the fit. A jump has one on each side."""
    x = outline(result.network)
    network = result.network
    if result.model.log:
        x = np.union1d(x, np.linspace(x[0], x[-1], _CURVE_POINTS))
    return np.union1d(x, np.nextafter(network.breakpoints, -np.inf)) if result.model.jumps else x


def _fit(series: Series, flags: argparse.Namespace) -> Fit:
    columns = series.columns
    names = series.names
    if flags.log and np.any(barred := columns["y"] <= 0):
        place = f"Line {series.lines[np.argmax(barred)]}, '{names['y']}'"
        raise ValueError(f"{place}: --log needs y above 0, but it is {columns['y'][barred][0]:g}.")
    # The summary repeats any warning.
    with warnings.catch_warnings(action="default" if flags.json else "ignore"):
        return fit(
            columns["x"],
            columns["y"],
            weights=columns.get("weights"),
            covariates=_covariates(series),
            shape=[name for text in flags.shape for name in text.split(",")],
            **{name: getattr(flags, name) for name in _AS_GIVEN.split()},
            **constraints(flags, series),
        )


def run(flags: argparse.Namespace) -> Report:
    if flags.file == "-" and sys.stdin.isatty():
        raise ValueError("There is nothing to fit. Give a file, or pipe a table in.")
    options = {field.name: getattr(flags, field.name) for field in dataclasses.fields(TableOptions)}
    series = read_series(flags.file, TableOptions(**options))
    result = _fit(series, flags)
    dated = series.columns["x"].dtype.kind == "M"
    account = _account(series) + _on_covariates(series, flags)
    series.columns.clear()
    network = result.network
    names = series.names
    if flags.json and len(account) > 1:
        print("\n".join(account[1:]), file=sys.stderr)

    def shown(x: np.ndarray) -> np.ndarray:
        return _iso(result.as_x(x)) if dated else x

    def figure() -> Any:
        from ..regression.figure import fit_figure

        return fit_figure(result, x_label=series.label("x"), y_label=series.label("y"))

    nodes = shown(network.nodes)
    record = describe(network) | {"nodes": nodes, "breakpoints": nodes[1:-1], "columns": names}
    record["units"] = {role: unit or None for role, unit in series.units.items()}
    as_json = flags.json or bool(flags.output and flags.output.suffix.lower() == ".json")
    record |= _figures(result, with_intervals=as_json) | {"values": result(network.nodes)}
    if result.model.noise == "outliers":
        record["outlier_lines"] = series.lines[result.outliers]
    record["rows_skipped"] = sum(map(len, series.skipped.values()))
    x = _outline(result)
    summary = "" if flags.json else re.sub(r'noise="(\w+)"', r"--noise \1", result.summary())
    return Report(
        summary="\n".join([*account, "", summary]),
        record=record | ({"origin": str(result.origin)} if dated else {}),
        figure=figure,
        files={
            ".csv": lambda: to_csv((names["x"], names["y"]), (shown(x), result(x))),
            ".npz": lambda: to_bytes(result),
        },
    )
