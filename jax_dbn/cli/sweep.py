"""`jax-dbn solve --sweep`: a row of reports for each value of a parameter."""

import argparse
import copy
import dataclasses
import sys
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np

from ..formulas.spelling import normal
from ..io.equations_file import Study, read_number
from ..io.exports import to_csv
from ..io.problem_file import SIZE_KEYS, interpret, is_used
from ..results.status import SolveError
from ..runtime.progress import meter
from ..runtime.words import counted, distinct, one_line
from ..solve import solve
from .report import Report, in_columns, joined
from .statements import (
    check_reports,
    check_varies,
    curves_among,
    in_digits,
    options_among,
    with_parts,
)

# The estimated error, and then each report by its name.
_Row: TypeAlias = tuple[float, dict[str, Any]]


def parameter_of(flags: argparse.Namespace) -> tuple[str, list[float]]:
    name, *texts = flags.sweep
    if not normal(name).isidentifier() or not texts:
        raise ValueError("--sweep needs a parameter's name and its values, as in --sweep k 1 2 5.")
    if flags.output and flags.output.suffix.lower() == ".npz":
        raise ValueError("An .npz holds one solution. Write a sweep as .csv or .json.")
    values = [read_number(f"the value of {name}", text, {}) for text in texts]
    if not np.isfinite(values).all() or np.iscomplexobj(values):
        raise ValueError(f"The values of --sweep must be real and finite, but they are {values}.")
    return normal(name), values


def of_equations(study: Study, name: str, values: list[float], may_skip_curves: bool) -> Report:
    """A problem file may well report curves, for its single solve."""
    check_varies(study, name)
    first = study.problem(**{name: values[0]})
    if may_skip_curves and (curves := curves_among(study, first)):
        print(f"A sweep leaves out the reports that vary: {', '.join(curves)}", file=sys.stderr)
        study = dataclasses.replace(study, reports=[v for v in study.reports if v not in curves])
    check_reports(study, first)

    def row(value: float) -> _Row:
        problem = study.problem(**{name: value})
        s: Any = solve(problem, **options_among(study, *SIZE_KEYS))
        is_complex = np.iscomplexobj(s.states.values)
        forms = ["max(abs({}))"] if is_complex else ["min({})", "max({})"]
        ranges = [form.format(own) for own in problem.model.functions for form in forms]
        reports = {formula: s[formula] for formula in study.reports or ranges}
        return float(s.error_estimate), dict(zip(problem.unknown, s.unknown, strict=True)) | reports

    return _report(study.title, name, values, row)


def of_an_energy(settings: dict[str, Any], name: str, values: list[float]) -> Report:
    if not is_used(name, settings):
        raise ValueError(f"Nothing in the problem depends on '{name}', the parameter to vary.")

    def row(value: float) -> _Row:
        own = copy.deepcopy(settings)
        stated = own.get("parameters", {})
        if isinstance(stated, dict):
            # A new parameter comes first, since the others may use it.
            own["parameters"] = ({} if name in stated else {name: value}) | stated | {name: value}
        statement = interpret(own)
        s: Any = solve(statement.problem, **statement.options)
        numbers = *np.asarray(s.network.values)[[0, -1]], *np.asarray(s.flux), float(s.energy)
        names = "left u", "right u", "left a u'", "right a u'", "energy"
        integrals = {key: float(s.integrate(v)) for key, v in statement.integrals.items()}
        return float(s.error_estimate), joined(dict(zip(names, numbers, strict=True)), integrals)

    return _report(settings.get("title") and str(settings["title"]), name, values, row)


def _header(name: str, reports: Iterable[str]) -> list[str]:
    """Where two names are the same, the command's own column keeps its name."""
    error, parameter, *others = distinct(["estimated error", name, *reports])
    return [parameter, *others, error]


def _report(
    title: str | None, name: str, values: list[float], row: Callable[[float], _Row]
) -> Report:
    """A value that fails is a row that says so, and the others are kept."""
    rows: dict[int, _Row] = {}
    failures: dict[int, str] = {}
    with meter("Sweeping") as show:
        for index, value in enumerate(values):
            show(index / len(values), f"{name} = {value:.6g}")
            try:
                rows[index] = row(value)
            except ValueError as error:
                failures[index] = str(error)
    told = [f"At {name} = {in_digits(values[index])}: {why}" for index, why in failures.items()]
    if not rows:
        raise SolveError(told[0])

    every = [rows.get(index, (np.nan, {})) for index in range(len(values))]
    keys = dict.fromkeys(key for _, reports in every for key in reports)
    reports = {key: np.array([own.get(key, np.nan) for _, own in every]) for key in keys}
    errors = np.array([error for error, _ in every])
    lines = [_header(name, reports)]
    for index, value in enumerate(values):
        cells = [*(in_digits(column[index]) for column in reports.values()), f"{errors[index]:.2g}"]
        lines.append([in_digits(value), *(cells if index in rows else ["failed"])])
    heading = f"{title or 'Swept'}: {counted(len(values), 'value')} of {name}"

    def figure() -> Any:
        from ..results.plotting import sweep_figure

        return sweep_figure(name, np.array(values), reports, title)

    parts = with_parts(reports)
    return Report(
        summary="\n".join([one_line(heading), *in_columns(lines)]),
        record={
            "parameter": name,
            "parameters": values,
            "reports": reports,
            "error_estimate": errors,
            "success": [index in rows for index in range(len(values))],
        },
        figure=figure,
        files={".csv": lambda: to_csv(_header(name, parts), [values, *parts.values(), errors])},
        failure="\n".join(told),
    )
