"""A single formula, as a number or as a JAX function."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .evaluation import Evaluator
from .operations import FUNCTIONS
from .reading import Reader
from .tree import Node, node, number


class Expression:
    """A parsed formula, as a JAX function of its variables."""

    def __init__(self, tree: Node):
        self._evaluate = Evaluator([tree])

    def __call__(self, *variables: Any) -> Array:
        return jnp.asarray(self._evaluate(jnp, lambda leaf: variables[leaf.value])[0], float)


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _tree(
    label: str, text: str, variables: tuple[str, ...], parameters: Mapping[str, float] | None
) -> Node:
    names = {name: node("variable", value=index) for index, name in enumerate(variables)}
    names |= {name: number(value) for name, value in (parameters or {}).items()}
    try:
        tree = Reader(names).read(text)
    except ValueError as error:
        raise ValueError(f"Cannot read {label} = {quoted(text)}: {error}") from None
    if tree.kind == "number" and not math.isfinite(tree.value):
        raise ValueError(f"{label} must be finite, but {quoted(text)} is {tree.value}.")
    return tree


def parse(
    label: str,
    text: str,
    variables: tuple[str, ...] = ("x",),
    parameters: Mapping[str, float] | None = None,
) -> Expression | float:
    """A formula as a function of its variables, or as a number if it uses none."""
    tree = _tree(label, text, variables, parameters)
    return tree.value if tree.kind == "number" else Expression(tree)


def parse_function(
    label: str, text: str, variables: tuple[str, ...], parameters: Mapping[str, float] | None = None
) -> Expression:
    """As `parse`, but a constant is a function too."""
    return Expression(_tree(label, text, variables, parameters))


def parse_number(label: str, text: str, parameters: Mapping[str, float] | None = None) -> float:
    """A formula without variables, such as `2*pi`."""
    return _tree(label, text, (), parameters).value


def is_reserved(name: str) -> bool:
    """Whether a parameter of this name would hide a variable or a function."""
    return name in ("x", "u") or name in FUNCTIONS.keys() - {"real", "imag", "conj"}
