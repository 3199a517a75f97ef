"""`jax-dbn solve`."""

import argparse
from typing import Any

import numpy as np

from ..io.exports import describe, to_csv
from ..io.problem_file import FLAG_KEYS, interpret
from ..results.solution import to_bytes
from ..runtime.words import suggest
from ..solve import solve
from ..splines.network import in_words, on_host, outline
from . import solve_equations, sweep
from .report import Report, aligned, joined
from .statements import assignment, file_settings, study_from


def _assign(text: str, parameters: Any, flags: argparse.Namespace, formulas: str) -> None:
    name, value = assignment("--set", text)
    if isinstance(parameters, dict):
        if flags.file and name not in parameters and name not in formulas:
            raise ValueError(f"{flags.file} has no parameter '{name}'. {suggest(name, parameters)}")
        parameters[name] = value


def _settings(flags: argparse.Namespace, settings: dict[str, Any]) -> dict[str, Any]:
    given = {key: getattr(flags, key) for key in FLAG_KEYS if getattr(flags, key) is not None}
    if flags.file is None and not given:
        raise ValueError(
            "There is no problem to solve. Give equations, a file, or flags such as --f. "
            "See jax-dbn solve --help."
        )
    if isinstance(layers := settings.get("layers"), list):
        for name in given.keys() & {"a", "r", "f"}:
            if any(isinstance(layer, dict) and name in layer for layer in layers):
                raise ValueError(
                    f"--{name} cannot override the layers of {flags.file}. "
                    "Use a parameter and --set."
                )
    formulas = " ".join(map(str, given.values()))
    for text in flags.set:
        _assign(text, settings.setdefault("parameters", {}), flags, formulas)
    return settings | given


def run(flags: argparse.Namespace) -> Report:
    settings = file_settings(flags)
    general = bool(flags.statements) or "equations" in settings
    for flag in (
        ("a", "r", "f", "reaction", "left", "right")
        if general
        else ("unknown", "guess", "report", "variable")
    ):
        if getattr(flags, flag):
            raise ValueError(
                f"--{flag} {'does not go with' if general else 'needs'} written equations."
            )
    if flags.sweep:
        name, values = sweep.parameter_of(flags)
        if general:
            return sweep.of_equations(study_from(flags, settings), name, values, not flags.report)
        return sweep.of_an_energy(_settings(flags, settings), name, values)
    if general:
        return solve_equations.run(study_from(flags, settings))
    statement = interpret(_settings(flags, settings))
    solution = solve(statement.problem, **statement.options)
    network = on_host(solution.network)
    integrals = {
        name: float(solution.integrate(formula)) for name, formula in statement.integrals.items()
    }
    energy = float(np.asarray(solution.energy))
    error = float(solution.error_estimate)
    x = outline(network)
    flux = np.asarray(solution.flux)
    u = np.asarray(network(x))
    rows = {
        "estimated error": f"{error:.2g} of max |u|",
        "u": f"from {u.min():.6g} to {u.max():.6g}",
        "u at the ends": f"{network.values[0]:.8g}, {network.values[-1]:.8g}",
        "a u' at the ends": f"{flux[0]:.8g}, {flux[1]:.8g}",
        "energy": f"{energy:.10g}",
        "segment widths": f"from {network.widths.min():.3g} to {network.widths.max():.3g}",
    }
    labels = statement.labels
    heading = f"{labels.get('title', 'Solved')}: {in_words(network)}"

    def figure() -> Any:
        from ..results.plotting import solution_figure

        return solution_figure(network, **labels)

    rows = joined(rows, {name: f"{value:.8g}" for name, value in integrals.items()})
    figures = {"energy": energy, "error_estimate": error, "flux": flux, "integrals": integrals}
    return Report(
        summary=aligned(heading, rows),
        record=describe(network) | figures,
        figure=figure,
        files={".csv": lambda: to_csv(("x", "u"), (x, u)), ".npz": lambda: to_bytes(solution)},
    )
