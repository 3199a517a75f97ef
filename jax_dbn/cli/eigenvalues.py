"""`jax-dbn eigenvalues`."""

import argparse
from typing import Any

import numpy as np

from ..collocation.spectrum.eigenvalues import eigenvalues
from ..io.exports import to_csv
from ..runtime.words import counted
from .report import Report, aligned
from .statements import file_settings, in_digits, options_among, study_from, with_parts


def run(flags: argparse.Namespace) -> Report:
    study = study_from(flags, file_settings(flags))
    problem = study.problem()
    if len(problem.unknown) != 1:
        raise ValueError(
            "Name the eigenvalue, and nothing else, with --unknown, as in --unknown E."
        )
    spectrum = eigenvalues(problem, **options_among(study, "count", "near", "tol"))
    (name,) = problem.unknown
    answers = {formula: [mode[formula] for mode in spectrum.modes] for formula in study.reports}
    numbers = {formula: values for formula, values in answers.items() if not callable(values[0])}
    curves = [*problem.model.functions, *(formula for formula in answers if formula not in numbers)]
    rows = {
        f"{name}{index + 1}": "   ".join(
            [in_digits(value), *(f"{k} = {in_digits(v[index])}" for k, v in numbers.items())]
        )
        for index, value in enumerate(spectrum.values)
    }
    heading = f"{study.title or 'Found'}: {counted(len(rows), 'eigenvalue')}"
    rows["estimated error"] = f"{spectrum.error_estimate:.2g}"

    def table() -> str:
        x = spectrum.places()
        modes = {
            f"{curve} {k}": mode[curve](x)
            for k, mode in enumerate(spectrum.modes, 1)
            for curve in curves
        }
        columns = with_parts({problem.model.names.variable: x} | modes)
        return to_csv(list(columns), columns.values())

    def figure() -> Any:
        from ..results.plotting import entitle

        formula = next((v for v in answers if v not in numbers), None)
        figure = spectrum.plot(formula, interactive=False)
        if study.title:
            entitle(figure, study.title)
        return figure

    record = {
        "values": np.asarray(spectrum.values),
        "error_estimate": spectrum.error_estimate,
        "reports": numbers,
    }
    return Report(aligned(heading, rows), record, figure, {".csv": table})
