"""What the commands that take equations share: their settings, and their reports."""

import argparse
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ..formulas.sides import free_parts
from ..formulas.spelling import normal
from ..io.equations_file import Study, study_of
from ..io.problem_file import SIZE_KEYS, as_table, read_settings
from ..problems.equations import Equations
from ..runtime.words import suggest

_PLAIN_KEYS = (
    *("variable", "domain", "interfaces", "report"),
    *("count", "near", "vary", "within", "until", "stop", "times", *SIZE_KEYS),
)


def assignment(flag: str, text: str, default: str | None = None) -> tuple[str, str]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals and default is None:
        raise ValueError(f"{flag} needs NAME=VALUE, but it is {text!r}.")
    return normal(name), value if equals else str(default)


def file_settings(flags: argparse.Namespace) -> dict[str, Any]:
    """Those of the file, if there is one. Its way of choosing the size gives way as a whole."""
    settings = {} if flags.file is None else read_settings(flags.file)
    if any(getattr(flags, key, None) is not None for key in ("segments", "tol")):
        return {key: value for key, value in settings.items() if key not in SIZE_KEYS}
    return settings


def study_from(flags: argparse.Namespace, settings: dict[str, Any]) -> Study:
    """Flags override the file's settings, and statements are added to its own."""
    own = settings.get("equations", [])
    settings["equations"] = (own if isinstance(own, list) else [own]) + flags.statements
    if not settings["equations"]:
        raise ValueError(f"There are no equations. See jax-dbn {flags.command} --help.")
    settings |= {
        key: value for key in _PLAIN_KEYS if (value := getattr(flags, key, None)) is not None
    }
    if not isinstance(unknown := settings.get("unknown", {}), dict):
        settings["unknown"] = dict.fromkeys(
            map(str, unknown if isinstance(unknown, list) else [unknown]), "0"
        )
    mentioned = set(re.findall(r"\w+", normal(" ".join(map(str, settings["equations"])))))
    for key, flag, default in (
        ("parameters", "set", None),
        ("unknown", "unknown", "0"),
        ("guess", "guess", None),
    ):
        table = as_table(f"[{key}]", settings.setdefault(key, {}))
        for name, value in (
            assignment(f"--{flag}", text, default) for text in getattr(flags, flag)
        ):
            if flags.file and key == "parameters" and name not in {*map(normal, table), *mentioned}:
                raise ValueError(f"{flags.file} has no parameter '{name}'. {suggest(name, table)}")
            table[next((old for old in table if normal(old) == name), name)] = value
    study = study_of(settings, Path(flags.file or "").parent)
    if study.notes:
        print("\n".join(study.notes), file=sys.stderr)
    return study


def check_varies(study: Study, name: str) -> None:
    if not study.mentions(name):
        raise ValueError(f"Nothing in the problem depends on '{name}', the parameter to vary.")


def curves_among(study: Study, problem: Equations) -> list[str]:
    """The reports that vary along the domain."""
    language = problem.model.text.language
    return [formula for formula in study.reports if free_parts(language.formula(formula))]


def check_reports(study: Study, problem: Equations) -> None:
    """For a command with many solutions."""
    for formula in curves_among(study, problem):
        raise ValueError(
            f"A report must be one number for each solution, as u(0) is, but {formula} varies."
        )


def options_among(study: Study, *keys: str) -> dict[str, Any]:
    return {key: study.options[key] for key in keys if key in study.options}


def in_digits(value: Any, digits: int = 10) -> str:
    """The part of a complex number that lies under the digits of the other is left out."""
    number = complex(value)
    real, imaginary = (
        v if abs(v) >= 1e-12 * abs(number) else 0.0 for v in (number.real, number.imag)
    )
    return f"{complex(real, imaginary) if imaginary else real:.{digits}g}"


def with_parts(columns: dict[str, Any]) -> dict[str, Any]:
    """Columns for a CSV, in which a complex one becomes two."""
    found: dict[str, Any] = {}
    for name, column in columns.items():
        parts = {f"real({name})": np.real(column), f"imag({name})": np.imag(column)}
        found |= parts if np.iscomplexobj(column) else {name: column}
    return found
