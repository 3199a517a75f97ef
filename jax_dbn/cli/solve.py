"""`jax-dbn solve`."""

import argparse
from typing import Any

import numpy as np

from ..compiling import compiled
from ..io.exports import describe, to_csv
from ..io.problem_file import interpret, read_settings
from ..io.saved import to_bytes
from ..io.spelling import suggest
from ..network import in_words, on_host, outline
from ..solution import Solution
from ..solvers.api import solve
from .report import Report, aligned

_FLAGS = (
    "a",
    "r",
    "f",
    "reaction",
    "domain",
    "left",
    "right",
    "interfaces",
    "segments",
    "degree",
    "tol",
)


def _settings(flags: argparse.Namespace) -> dict[str, Any]:
    given = {name: getattr(flags, name) for name in _FLAGS if getattr(flags, name) is not None}
    if flags.file is None and not given:
        raise ValueError(
            "There is no problem to solve. Give a file, or flags such as --f. See jax-dbn "
            "solve --help."
        )
    settings = {} if flags.file is None else read_settings(flags.file)
    if "segments" in given or "tol" in given:
        # The file's way of choosing the size gives way as a whole.
        settings = {
            key: value
            for key, value in settings.items()
            if key not in ("segments", "tol", "degree")
        }
    if isinstance(layers := settings.get("layers"), list):
        for name in given.keys() & {"a", "r", "f"}:
            if any(isinstance(layer, dict) and name in layer for layer in layers):
                raise ValueError(
                    f"--{name} cannot override the layers of {flags.file}. Use a parameter "
                    "and --set."
                )
    for assignment in flags.set:
        name, equals, value = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise ValueError(f"--set needs NAME=VALUE, but it is {assignment!r}.")
        if isinstance(parameters := settings.setdefault("parameters", {}), dict):
            if (
                flags.file
                and name not in parameters
                and not any(name in str(text) for text in given.values())
            ):
                raise ValueError(
                    f"{flags.file} has no parameter '{name}'. {suggest(name, parameters)}"
                )
            parameters[name] = value
    return settings | given


def run(flags: argparse.Namespace) -> Report:
    statement = interpret(_settings(flags))
    solution = solve(statement.problem, **statement.options)
    network = on_host(solution.network)
    integrals = {
        name: float(compiled(Solution.integrate)(solution, formula))
        for name, formula in statement.integrals.items()
    }
    flux, energy, error = (
        np.asarray(solution.flux),
        float(solution.energy),
        float(solution.error_estimate),
    )
    x = outline(network)
    u = np.asarray(network(x))
    rows = {
        "estimated error": f"{error:.2g} of max |u|",
        "u": f"from {u.min():.6g} to {u.max():.6g}",
        "u at the ends": f"{u[0]:.8g}, {u[-1]:.8g}",
        "a u' at the ends": f"{flux[0]:.8g}, {flux[1]:.8g}",
        "energy": f"{energy:.10g}",
        "segment widths": f"from {network.widths.min():.3g} to {network.widths.max():.3g}",
    }
    labels = statement.labels
    heading = f"{labels.get('title', 'Solved')}: {in_words(network)}"

    def figure() -> Any:
        from ..plotting import solution_figure

        return solution_figure(network, **labels)

    return Report(
        summary=aligned(
            heading, rows | {name: f"{value:.8g}" for name, value in integrals.items()}
        ),
        record=describe(network)
        | {"energy": energy, "error_estimate": error, "flux": flux, "integrals": integrals},
        figure=figure,
        files={".csv": lambda: to_csv(("x", "u"), (x, u)), ".npz": lambda: to_bytes(solution)},
    )
