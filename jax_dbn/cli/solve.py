"""`jax-dbn solve`."""

import argparse
from typing import Any

import numpy as np

from ..io.exports import describe, to_csv
from ..io.problem_file import FLAG_KEYS, SIZE_KEYS, interpret, read_settings
from ..results.solution import to_bytes
from ..runtime.words import suggest
from ..solve import solve
from ..splines.network import in_words, on_host, outline
from .report import Report, aligned


def _assign(assignment: str, parameters: Any, flags: argparse.Namespace, formulas: str) -> None:
    name, equals, value = (part.strip() for part in assignment.partition("="))
    if not equals:
        raise ValueError(f"--set needs NAME=VALUE, but it is {assignment!r}.")
    if isinstance(parameters, dict):
        if flags.file and name not in parameters and name not in formulas:
            raise ValueError(f"{flags.file} has no parameter '{name}'. {suggest(name, parameters)}")
        parameters[name] = value


def _settings(flags: argparse.Namespace) -> dict[str, Any]:
    given = {key: getattr(flags, key) for key in FLAG_KEYS if getattr(flags, key) is not None}
    if flags.file is None and not given:
        raise ValueError(
            "There is no problem to solve. Give a file, or flags such as --f. "
            "See jax-dbn solve --help."
        )
    settings = {} if flags.file is None else read_settings(flags.file)
    if "segments" in given or "tol" in given:
        # The file's way of choosing the size gives way as a whole.
        settings = {key: value for key, value in settings.items() if key not in SIZE_KEYS}
    if isinstance(layers := settings.get("layers"), list):
        for name in given.keys() & {"a", "r", "f"}:
            if any(isinstance(layer, dict) and name in layer for layer in layers):
                raise ValueError(
                    f"--{name} cannot override the layers of {flags.file}. "
                    "Use a parameter and --set."
                )
    formulas = " ".join(map(str, given.values()))
    for assignment in flags.set:
        _assign(assignment, settings.setdefault("parameters", {}), flags, formulas)
    return settings | given


def run(flags: argparse.Namespace) -> Report:
    statement = interpret(_settings(flags))
    solution = solve(statement.problem, **statement.options)
    network = on_host(solution.network)
    integrals = {
        name: float(solution.integrate(formula)) for name, formula in statement.integrals.items()
    }
    energy, error = float(solution.energy), float(solution.error_estimate)
    x, flux = outline(network), np.asarray(solution.flux)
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

    rows |= {name: f"{value:.8g}" for name, value in integrals.items()}
    figures = {"energy": energy, "error_estimate": error, "flux": flux, "integrals": integrals}
    return Report(
        summary=aligned(heading, rows),
        record=describe(network) | figures,
        figure=figure,
        files={".csv": lambda: to_csv(("x", "u"), (x, u)), ".npz": lambda: to_bytes(solution)},
    )
