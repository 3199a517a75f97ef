"""`jax-dbn evolve`."""

import argparse
import contextlib
from typing import Any

import numpy as np

from ..collocation.evolution.evolve import evolve
from ..formulas.rates import varies_in_time
from ..formulas.sides import free_parts
from ..io.equations_file import Study, read_number
from ..io.exports import to_csv
from ..io.problem_file import as_list, as_text
from ..problems.equations import Equations
from ..results.evolution import Evolution
from ..results.solution import to_bytes
from ..runtime.words import counted
from .report import Report, aligned, in_columns
from .statements import file_settings, in_digits, options_among, study_from, with_parts

# Without --times, the results are listed at so many.
_USUAL_TIMES = 11
# A CSV has so many even places, and the breakpoints at so many of its times.
_EVEN_PLACES = 101
_MESHES = 11


def _real(label: str, value: Any, problem: Equations) -> float:
    number = read_number(label, value, problem.parameters)
    if np.iscomplexobj(number):
        raise ValueError(f"{label} must be a real number, but it is {value}.")
    return float(number)


def run(flags: argparse.Namespace) -> Report:
    settings = file_settings(flags)
    study = study_from(flags, settings)
    problem = study.problem()
    for key in study.options.keys() & {"segments", "degree"}:
        raise ValueError(f"evolve chooses its own meshes, so it takes no {key}. Give tol.")
    if "until" not in settings and problem.reading.text.has_time:
        raise ValueError("Give the time to march to, as in --until 5.")
    for formula in study.reports:
        # A mistyped report is told before the work, and not after it.
        problem.reading.text.language.formula(formula)
    until = _real("until", settings.get("until", 0), problem)
    asked = [_real("times", v, problem) for v in as_list("times", settings.get("times", []), None)]
    if asked and not max(asked) <= until:
        raise ValueError(
            f"times must not pass until, which is {until:g}, but one is {max(asked):g}."
        )
    stop = as_text("stop", settings["stop"]) if "stop" in settings else None
    s = evolve(problem, until, stop=stop, throw=False, **options_among(study, "tol"))
    if not s.success and s.end == s.start:
        raise ValueError(s.message)
    return _report(study, s, asked)


def _listed_times(s: Evolution, asked: list[float]) -> np.ndarray:
    """If the march ended before some of those asked for, its end takes their place."""
    if not asked:
        return np.linspace(s.start, s.end, _USUAL_TIMES)
    times = np.array(asked)
    return np.append(times[times <= s.end], [s.end] * bool((times > s.end).any()))


def _report(study: Study, s: Evolution, asked: list[float]) -> Report:
    times = _listed_times(s, asked)
    s(s.domain[0], times)
    numbers: dict[str, Any] = {}
    series = {}
    curves = list(s.model.functions)
    for formula in study.reports:
        stated = s.model.text.language.formula(formula)
        if free_parts(stated) or varies_in_time(stated):
            curves += [formula] * (formula not in curves)
        # A march that has failed may not have reached the time of a report.
        with contextlib.nullcontext() if s.success else contextlib.suppress(ValueError):
            if varies_in_time(stated) and not free_parts(stated):
                series[formula] = s[formula](times)
            elif not free_parts(stated):
                numbers[formula] = np.nan
                numbers[formula] = s[formula]

    def figure() -> Any:
        from ..results.time_plots import plot_evolution

        figure = plot_evolution(s, curves, times if asked else None, None, interactive=False)[
            0
        ].figure
        if study.title:
            from ..results.plotting import label

            label(figure.axes[0], title=study.title)
        return figure

    def gif() -> bytes:
        from ..results.time_plots import animation

        return animation(s, curves, times if asked else None, study.title or "")

    record = {
        "functions": s.model.functions,
        "start": s.start,
        "end": s.end,
        "steps": s.stats["num_steps"],
        "error_estimate": s.error_estimate,
        "times": times,
        "reports": {v: (numbers | series)[v] for v in study.reports if v in numbers | series},
    }
    return Report(
        summary=_summary(study.title, s, numbers, times, series),
        record=record,
        figure=figure,
        files={".csv": lambda: _table(s, curves, times), ".npz": lambda: to_bytes(s), ".gif": gif},
        failure="" if s.success else s.message,
    )


def _summary(
    title: str | None,
    s: Evolution,
    numbers: dict[str, Any],
    times: np.ndarray,
    series: dict[str, Any],
) -> str:
    steps = counted(int(s.stats["num_steps"]), "step")
    segments = counted(int(s.stats["max_segments"]), "segment")
    heading = (
        f"{title or 'Marched'}: t = {s.start:.8g} to {s.end:.8g}, in {steps} on at most {segments}"
    )
    rows = {
        "estimated error": f"{float(s.error_estimate):.2g}"
        if s.error_estimate < np.inf
        else "not known"
    }
    last = s.at(s.end)
    x = np.union1d(np.linspace(s.domain[0], s.domain[1], _EVEN_PLACES), last.breakpoints)
    for name in s.model.functions:
        answer = last[name]
        if not callable(answer):
            rows[f"{name} at the end"] = in_digits(answer, 6)
        elif np.iscomplexobj(values := answer(x)):
            rows[f"|{name}| at the end"] = (
                f"from {abs(values).min():.6g} to {abs(values).max():.6g}"
            )
        else:
            rows[f"{name} at the end"] = f"from {values.min():.6g} to {values.max():.6g}"
    lines = [
        aligned(
            heading,
            rows
            | {name: "not reached" if np.isnan(v) else in_digits(v) for name, v in numbers.items()},
        )
    ]
    if series:
        columns = [
            [name, *(in_digits(v, 8) for v in own)] for name, own in ({"t": times} | series).items()
        ]
        lines += ["", *in_columns([list(row) for row in zip(*columns, strict=True)])]
    remarks = s.message.removeprefix("The solve succeeded.").strip() if s.success else ""
    return "\n".join(lines + [remarks] * bool(remarks))


def _table(s: Evolution, curves: list[str], times: np.ndarray) -> str:
    """A row for each time and place. Every time has the same places."""
    from ..results.time_plots import curve_of

    some = times[np.unique(np.linspace(0, times.size - 1, _MESHES).astype(int))]
    x = np.unique(
        np.concatenate(
            [
                np.linspace(s.domain[0], s.domain[1], _EVEN_PLACES),
                *(s.at(t).breakpoints for t in some),
            ]
        )
    )
    columns = {"t": times.repeat(x.size), s.model.names.variable: np.tile(x, times.size)}
    columns |= {formula: curve_of(s, formula).at(x, times[:, None]).ravel() for formula in curves}
    table = with_parts(columns)
    return to_csv(list(table), table.values())
