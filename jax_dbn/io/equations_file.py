"""`Equations` from settings: those of a TOML file, flags, or both."""

import dataclasses
import re
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import jax.numpy as jnp

from ..formulas.expressions import quoted
from ..formulas.given import Given, value_of
from ..formulas.language import Language, Names
from ..formulas.sides import free_parts
from ..formulas.spelling import normal
from ..formulas.tree import Node, node, number, parts
from ..problems.equations import Equations, as_parameter
from ..problems.tables import is_table
from ..runtime.arrays import numpy_rules
from ..runtime.trees import is_traced
from ..runtime.words import counted, suggest
from .problem_file import SIZE_KEYS, as_list, as_table, as_text, check_headings, read_settings
from .tables import TableOptions, read_series

_LABELS = ("title",)
KEYS = (
    *("equations", "variable", "domain", "interfaces", "parameters", "unknown", "guess", "report"),
    *("count", "near", "vary", "within", "until", "stop", "times", *SIZE_KEYS, *_LABELS),
)
_TABLE_KEYS = (
    "file",
    *(field.name for field in dataclasses.fields(TableOptions) if field.name != "weights"),
)


@dataclasses.dataclass(frozen=True)
class Study:
    """A problem, the `options` for solving it, the formulas to report, and notes on its data."""

    text: str
    parameters: dict[str, Any]
    arguments: dict[str, Any]
    options: dict[str, Any]
    reports: list[str]
    title: str | None
    notes: list[str]

    def mentions(self, name: str) -> bool:
        """Whether anything in the problem depends on a parameter of that name."""
        formulas = [value for value in self.parameters.values() if isinstance(value, str)]
        texts = (normal(str(text)) for text in (self.text, self.arguments, *formulas))
        return any(re.search(rf"\b{re.escape(name)}\b", text) for text in texts)

    def problem(self, /, **changed: Any) -> Equations:
        """With some parameters changed. Those that are formulas in them follow."""
        new = {name: value for name, value in changed.items() if name not in self.parameters}
        given = {name for name, value in changed.items() if not isinstance(value, str)}
        values = _evaluated(new | self.parameters | changed, given)
        stated = {
            key: _numbers(key, value, values)
            for key, value in self.arguments.items()
            if key in ("domain", "interfaces", "unknown")
        }
        return Equations(self.text, values, **self.arguments | stated)


def read_number(label: str, value: Any, parameters: dict[str, Any]) -> Any:
    """A formula in the parameters, which may be complex or infinite."""
    if isinstance(value, float | complex):
        return value
    language = Language(Names("", (), (), ()), [], {})
    text = as_text(label, value)
    numbers = {k: v for k, v in parameters.items() if not is_table(v) and not callable(v)}
    for name, own in numbers.items():
        language.names[name] = node("parameter", value=name) if is_traced(own) else number(own)
    try:
        found: Node = language.read(text)
    except ValueError as error:
        raise ValueError(f"Cannot read {label} = {quoted(text)}: {error}") from None
    if parts([found], "parameter") and not free_parts(found):
        with numpy_rules():
            return value_of(found, None, Given(numbers, jnp))
    if found.kind != "number":
        raise ValueError(f"{label} must be a number, but it is {quoted(text)}.")
    return found.value


def _numbers(key: str, value: Any, parameters: dict[str, Any]) -> Any:
    if key == "unknown":
        return {name: read_number(name, guess, parameters) for name, guess in value.items()}
    return [read_number(key, item, parameters) for item in value]


def _evaluated(stated: dict[str, Any], given: set[str]) -> dict[str, Any]:
    """Each may use those above it. Those `given` in Python are no formulas."""
    values: dict[str, Any] = {}
    for name, value in stated.items():
        if name in given or isinstance(value, tuple):
            values[name] = as_parameter(name, value)
        else:
            values[name] = read_number(name, value, values)
    return values


def _data(name: str, entry: dict[str, Any], folder: Path, notes: list[str]) -> tuple[Any, Any]:
    """A table from a data file, whose path is taken from the problem file's folder."""
    options: dict[str, Any] = {
        key: str(value) for key, value in as_table(f"the table {name}", entry, _TABLE_KEYS).items()
    }
    if "file" not in options:
        raise ValueError(f'The table {name} needs a file, as in {name} = {{file = "{name}.csv"}}.')
    marks = entry.get("missing", [])
    header = entry.get("header")
    if header is not None and type(header) is not int:
        raise ValueError(
            f"The header of the table {name} must be a line's number, but it is {header!r}."
        )
    typed: dict[str, Any] = {
        "header": header,
        "missing": tuple(map(str, marks if isinstance(marks, list) else [marks])),
    }
    series = read_series(
        folder / options.pop("file").replace("\\", "/"), TableOptions(**options | typed)
    )
    if series.columns["x"].dtype.kind != "f":
        raise ValueError(f"The table {name} needs numbers in '{series.names['x']}', and not dates.")
    skipped = sum(map(len, series.skipped.values()))
    notes += [f"{name}: skipped {counted(skipped, 'row')} of {entry['file']}."] * bool(skipped)
    notes += [f"{name}: {note}" for note in series.notes]
    return series.columns["x"], series.columns["y"]


def _lines(label: str, value: Any) -> list[str]:
    return [as_text(label, item) for item in (value if isinstance(value, list) else [value])]


def study_of(settings: dict[str, Any], folder: Path) -> Study:
    """Check the settings, and read the tables that they name."""
    as_table("a problem with equations", settings, KEYS)
    check_headings(settings, KEYS, ("parameters", "unknown", "guess"))
    parameters = {}
    notes: list[str] = []
    for name, value in as_table("[parameters]", settings.get("parameters", {})).items():
        parameters[normal(name)] = (
            _data(name, value, folder, notes) if isinstance(value, dict) else value
        )
    arguments: dict[str, Any] = {}
    if "variable" in settings:
        arguments["variable"] = as_text("variable", settings["variable"])
    for key, length in ("domain", 2), ("interfaces", None):
        if key in settings:
            arguments[key] = as_list(key, settings[key], length)
    unknown = settings.get("unknown", {})
    arguments["unknown"] = (
        unknown if isinstance(unknown, dict) else dict.fromkeys(_lines("unknown", unknown), 0.0)
    )
    arguments["guess"] = {
        k: as_text(k, v) for k, v in as_table("[guess]", settings.get("guess", {})).items()
    }
    options: dict[str, Any] = {
        key: read_number(key, settings[key], {})
        for key in (*SIZE_KEYS, "count", "near")
        if key in settings
    }
    whole = [
        key
        for key in options.keys() - {"tol", "near"}
        if isinstance(options[key], float) and options[key].is_integer()
    ]
    options |= {key: int(options[key]) for key in whole}
    text = "\n".join(_lines("equations", settings["equations"]))
    reports = _lines("report", settings.get("report", []))
    return Study(
        text,
        parameters,
        arguments,
        options,
        reports,
        settings.get("title") and str(settings["title"]),
        notes,
    )


def read_equations(path: str | PathLike[str], parameters: dict[str, Any]) -> Equations:
    """See `Equations.from_file`."""
    settings = read_settings(Path(path))
    if "equations" not in settings:
        raise ValueError(f"{path} has no key 'equations', so it states no Equations.")
    study = study_of(settings, Path(path).parent)
    for note in study.notes:
        warnings.warn(note, stacklevel=3)
    changed = {normal(name): value for name, value in parameters.items()}
    for name in changed:
        if name not in study.parameters and not study.mentions(name):
            raise ValueError(f"{path} has no parameter '{name}'. {suggest(name, study.parameters)}")
    return study.problem(**changed)
