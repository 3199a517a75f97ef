"""A diffusion-reaction problem stated in text: a TOML file, flags, or both."""

import ast
import dataclasses
import keyword
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..formulas.expressions import (
    Expression,
    is_reserved,
    parse,
    parse_function,
    parse_number,
)
from ..formulas.spelling import normal, parsed
from ..problems.boundary import Condition, Neumann, Penalty, Robin
from ..problems.variational import DiffusionReaction
from ..runtime.words import suggest
from .files import decode, read_bytes

# People write problem files, so a larger file is the wrong one.
MAX_BYTES = 1_000_000
# Each layer adds its formulas to the program that is compiled.
MAX_LAYERS = 200

_COEFFICIENTS = {"a": 1.0, "r": 0.0, "f": 0.0}
SIZE_KEYS = ("segments", "degree", "tol")
_LABELS = ("title", "x_label", "u_label")
# Those keys that a flag can set too.
FLAG_KEYS = (*_COEFFICIENTS, "reaction", "domain", "left", "right", "interfaces", *SIZE_KEYS)
_KEYS = (*FLAG_KEYS, "layers", "parameters", "integrals", *_LABELS)
_CONDITION_FORMS = 'a number, "Neumann(g)", "Robin(k, g)" or "Penalty(value, gamma)"'
_LAYER_KEYS = ("name", "thickness", *_COEFFICIENTS)
_CONDITIONS: dict[str, tuple[Any, tuple[int, ...]]] = {
    "neumann": (Neumann, (1,)),
    "robin": (Robin, (2,)),
    "penalty": (Penalty, (1, 2)),
}


@dataclasses.dataclass(frozen=True)
class StatedProblem:
    """A problem, the `options` of `solve` for it, and how to present its solution."""

    problem: DiffusionReaction
    options: dict[str, Any]
    integrals: dict[str, Expression]
    labels: dict[str, str]


class _Layered(eqx.Module):
    """A coefficient with a formula of its own in each layer."""

    interfaces: np.ndarray
    formulas: list[Any]

    def __call__(self, x: Array) -> Array:
        layer = jnp.searchsorted(self.interfaces, x, side="right")
        numbers = [0.0 if callable(formula) else formula for formula in self.formulas]
        result = jnp.asarray(numbers)[layer]
        for index, formula in enumerate(self.formulas):
            if callable(formula):
                result = jnp.where(layer == index, formula(x), result)
        return result


def read_settings(path: str | Path) -> dict[str, Any]:
    """The table of a TOML file."""
    text = decode(read_bytes(path, MAX_BYTES), str(path))
    try:
        settings = tomllib.loads(re.sub(r"\r\n?", "\n", text).replace("\xa0", " "))
    except (ValueError, RecursionError) as error:
        advice = 'Formulas need quotes, as in f = "sin(x)".'
        raise ValueError(f"{path} is not valid TOML: {error}. {advice}") from None
    if not settings:
        raise ValueError(f"{path} states no problem: it holds no keys.")
    return settings


def as_table(label: str, table: Any, keys: tuple[str, ...] | None = None) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ValueError(f"{label} must be a table of keys and values, but it is {table!r}.")
    for key in table:
        if keys is not None and key not in keys:
            misplaced = key in _KEYS and "equations" not in keys
            advice = "Move it above the first [heading]." if misplaced else suggest(key, keys)
            raise ValueError(f"The key '{key}' is unknown in {label}. {advice}")
    return table


def as_list(label: str, items: Any, length: int | None = None) -> list[Any]:
    if not isinstance(items, list) or length not in (None, len(items)):
        kind = f"a list of {length} numbers" if length else "a list"
        raise ValueError(f"{label} must be {kind}, but it is {items!r}.")
    return items


def as_text(label: str, value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"{label} must be a number or a formula in quotes, but it is {value!r}.")
    if isinstance(value, float) and not np.isfinite(value):
        raise ValueError(f"{label} must be finite, but it is {value}.")
    return str(value)


def _number(label: str, value: Any, parameters: Mapping[str, float]) -> float:
    return parse_number(label, as_text(label, value), parameters)


def _parameters(table: Any) -> dict[str, float]:
    """Named numbers. Each may use those above it."""
    parameters: dict[str, float] = {}
    for name, value in as_table("[parameters]", table).items():
        if not name.isidentifier() or keyword.iskeyword(name) or is_reserved(name):
            raise ValueError(
                f"'{name}' cannot name a parameter: it is reserved, or is not one word."
            )
        parameters[normal(name)] = _number(name, value, parameters)
    return parameters


def _condition(label: str, value: Any, parameters: Mapping[str, float]) -> Condition:
    if isinstance(value, dict):
        raise ValueError(f"{label} must be {_CONDITION_FORMS}.")
    text = as_text(label, value)
    if not (named := re.match(r"\s*(neumann|robin|penalty)\b", text, re.IGNORECASE)):
        return parse_number(label, text, parameters)
    kind, counts = _CONDITIONS[named[1].lower()]
    try:
        call = parsed(text).tree
    except ValueError as error:
        raise ValueError(f"Cannot read {label}: {error}") from None
    match call:
        case ast.Call(func=ast.Name(), keywords=[]) if len(call.args) in counts:
            return kind(*(parse_number(label, part, parameters) for part in _arguments(text)))
    raise ValueError(f"{label} must be {_CONDITION_FORMS}, but it is {text!r}.")


def _arguments(call: str) -> list[str]:
    """The text between a call's outermost commas."""
    arguments = [""]
    depth = 0
    for character in call[call.index("(") + 1 : call.rindex(")")]:
        depth += (character == "(") - (character == ")")
        if character == "," and depth == 0:
            arguments.append("")
        else:
            arguments[-1] += character
    return arguments


def _layer_edges(
    layers: list[dict[str, Any]], parameters: Mapping[str, float], domain: list[float] | None
) -> list[float]:
    edges = [domain[0] if domain else 0.0]
    for number, layer in enumerate(layers, 1):
        label = f"the thickness of layer {number}"
        if (thickness := _number(label, layer.get("thickness", 0), parameters)) <= 0:
            raise ValueError(f"Layer {number} needs a positive thickness.")
        edges.append(edges[-1] + thickness)
    if domain and abs(edges[-1] - domain[1]) > 1e-9 * (edges[-1] - edges[0]):
        raise ValueError(
            f"The layers end at x = {edges[-1]:.10g}, but the domain ends at {domain[1]:.10g}."
        )
    return edges


def _layers(
    settings: dict[str, Any], parameters: Mapping[str, float], domain: list[float] | None
) -> dict[str, Any]:
    """The coefficients, domain and interfaces of a composite. A layer inherits what it omits."""
    layers = [
        as_table("a layer", one, _LAYER_KEYS) for one in as_list("layers", settings["layers"])
    ]
    if not 0 < (count := len(layers)) <= MAX_LAYERS:
        raise ValueError(f"There must be from 1 to {MAX_LAYERS} layers, but there are {count}.")
    low, *interfaces, high = _layer_edges(layers, parameters, domain)
    composite: dict[str, Any] = {"domain": domain or [low, high], "interfaces": interfaces}
    for name, default in _COEFFICIENTS.items():
        lacking = [number for number, layer in enumerate(layers, 1) if name not in layer]
        if len(lacking) == count:
            continue
        if name == "a" and lacking and name not in settings:
            raise ValueError(f"Layer {lacking[0]} has no a, though other layers have.")
        texts = [as_text(name, layer.get(name, settings.get(name, default))) for layer in layers]
        formulas = [
            parse(f"{name} of layer {number}", text, ("x",), parameters)
            for number, text in enumerate(texts, 1)
        ]
        composite[name] = _Layered(np.array(interfaces), formulas)
    return composite


def _problem(settings: dict[str, Any], parameters: Mapping[str, float]) -> DiffusionReaction:
    def numbers(key: str, length: int | None = None) -> list[float]:
        return [_number(key, item, parameters) for item in as_list(key, settings[key], length)]

    stated: dict[str, Any] = {}
    for key, value in settings.items():
        if key in _COEFFICIENTS:
            stated[key] = parse(key, as_text(key, value), ("x",), parameters)
        elif key == "reaction":
            stated[key] = parse_function(key, as_text(key, value), ("x", "u"), parameters)
        elif key in ("left", "right"):
            stated[key] = _condition(key, value, parameters)
        elif key == "domain":
            stated[key] = numbers(key, 2)
    if "layers" in settings:
        stated |= _layers(settings, parameters, stated.get("domain"))
    if "interfaces" in settings:
        between = stated.get("interfaces", [])
        more = [x for x in numbers("interfaces") if not np.isclose(x, between, 1e-12, 0).any()]
        stated["interfaces"] = between + more
    return DiffusionReaction(**stated)


def is_used(name: str, value: Any) -> bool:
    """Whether some formula among the settings mentions the name."""
    if isinstance(value, dict):
        value = [item for key, item in value.items() if key not in (*_LABELS, "name")]
    if isinstance(value, list):
        return any(is_used(name, item) for item in value)
    return isinstance(value, str) and re.search(rf"\b{name}\b", value) is not None


def check_headings(
    settings: dict[str, Any], keys: tuple[str, ...], headings: tuple[str, ...]
) -> None:
    """A key that is written below a heading belongs to it, and would be ignored in silence."""
    for heading in headings:
        for key in table if isinstance(table := settings.get(heading, {}), dict) else ():
            if key in keys and (heading == "integrals" or not is_used(key, settings)):
                raise ValueError(
                    f"The key '{key}' is under [{heading}]. Move it above the first [heading]."
                )


def interpret(settings: dict[str, Any]) -> StatedProblem:
    """Check the settings, and build what they state."""
    parameters = _parameters(as_table("the problem", settings, _KEYS).get("parameters", {}))
    check_headings(settings, _KEYS, ("parameters", "integrals"))
    problem = _problem(settings, parameters)
    options = {key: _number(key, settings[key], parameters) for key in SIZE_KEYS if key in settings}
    options |= {key: int(n) for key, n in options.items() if key != "tol" and n.is_integer()}
    integrals = {
        name: parse_function(name, as_text(name, text), ("x", "u"), parameters)
        for name, text in as_table("[integrals]", settings.get("integrals", {})).items()
    }
    labels = {key: str(settings[key]) for key in _LABELS if key in settings}
    return StatedProblem(problem, options, integrals, labels)
