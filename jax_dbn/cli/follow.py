"""`jax-dbn follow`."""

import argparse
import math
from typing import Any

import numpy as np

from ..collocation.branches.follow import DEFAULT_TOL, follow
from ..formulas.spelling import normal
from ..io.equations_file import read_number
from ..io.exports import to_csv
from ..io.problem_file import as_list
from ..runtime.words import counted
from .report import Report, aligned
from .statements import (
    check_reports,
    check_varies,
    file_settings,
    in_digits,
    options_among,
    study_from,
    with_parts,
)


def run(flags: argparse.Namespace) -> Report:
    settings = file_settings(flags)
    study = study_from(flags, settings)
    if "vary" not in settings:
        raise ValueError("Name the parameter and its range, as in --vary lam 0.5 4.")
    name, *ends = as_list("vary", settings["vary"], 3)
    name = normal(str(name))
    start, stop = (read_number("vary", end, {}) for end in ends)
    first = study.problem(**{name: start})
    check_varies(study, name)
    check_reports(study, first)
    options = options_among(study, "tol")
    if "within" in settings:
        ends = as_list("within", settings["within"], 2)
        options["within"] = tuple(read_number("within", end, {}) for end in ends)
    branch = follow(lambda value: study.problem(**{name: value}), start, stop, **options)
    reports = {formula: branch.heights(formula) for formula in study.reports}
    shown = reports or {f"largest {first.model.functions[0]}": branch.heights()}

    def row(index: int, digits: int = 10) -> str:
        heights = (f"{key} = {in_digits(column[index], digits)}" for key, column in shown.items())
        return "   ".join([f"{name} = {in_digits(branch.parameters[index])}", *heights])

    # At a fold, the solution is known only to the root of the parameter's tolerance.
    digits = max(round(1 - math.log10(study.options.get("tol", DEFAULT_TOL)) / 2), 2)
    places = (branch.parameters.tolist().index(fold) for fold in branch.folds)
    folds = {f"fold {k}": row(index, digits) for k, index in enumerate(places, 1)}
    counts: tuple[str, ...] = (
        counted(branch.parameters.size, "solution"),
        counted(len(folds), "fold"),
    )
    places = (branch.parameters.tolist().index(value) for value in branch.branch_points)
    crossings = {f"branch point {k}": row(index, digits) for k, index in enumerate(places, 1)}
    counts += (counted(len(crossings), "branch point"),) * bool(crossings)
    heading = f"{study.title or 'Followed'}: {', '.join(counts)}"
    rows = {"start": row(0)} | folds | crossings | {"end": row(-1)}

    def figure() -> Any:
        from ..results.plotting import label, panels

        axes = panels(len(shown), interactive=False)
        for ax, key in zip(axes, shown, strict=False):
            branch.plot(key if reports else None, ax)
            label(ax, x="", y=f"|{key}|" if np.iscomplexobj(shown[key]) else key)
        label(axes[0], title=study.title)
        label(axes[-1], x=name)
        return axes[0].figure

    table = with_parts({name: branch.parameters} | shown)
    return Report(
        summary=f"{aligned(heading, rows)}\n{branch.message}",
        record={
            "parameters": branch.parameters,
            "folds": branch.folds,
            "branch_points": branch.branch_points,
            "reports": reports,
            "reason": branch.reason,
        },
        figure=figure,
        files={".csv": lambda: to_csv(list(table), table.values())},
    )
