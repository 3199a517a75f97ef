"""Formulas as people type them: parsed against a list of what is allowed, and never run as code."""

import ast
import functools
import itertools
import math
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jaxtyping import Array

from ..runtime.words import counted, suggest

MAX_LENGTH, MAX_DEPTH = 2000, 100
# Whole powers up to this are repeated products, which allow a negative base.
_LARGEST_WHOLE_POWER = 1000
_TOO_DEEP = f"it is nested more than {MAX_DEPTH} deep, which is the limit."

CONSTANTS = {"pi": math.pi, "e": math.e}
_SAME_NAME = (
    "sin cos tan sinh cosh tanh exp expm1 log log2 log10 log1p sqrt cbrt abs sign floor ceil"
)
_OTHER_NAME = {"ln": "log"} | {
    prefix + name: "arc" + name
    for prefix in ("a", "arc")
    for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
}
# Each function takes the array library and its arguments.
_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{
        name: (1, lambda xp, v, real=real: getattr(xp, real)(v))
        for name, real in ({name: name for name in _SAME_NAME.split()} | _OTHER_NAME).items()
    },
    "sech": (1, lambda xp, v: 2 * xp.exp(-xp.abs(v)) / (1 + xp.exp(-2 * xp.abs(v)))),
    "erf": (1, lambda xp, v: math.erf(v) if xp is np else jax.scipy.special.erf(v)),
    "erfc": (1, lambda xp, v: math.erfc(v) if xp is np else jax.scipy.special.erfc(v)),
    "relu": (1, lambda xp, v: xp.maximum(v, 0)),
    "heaviside": (1, lambda xp, v: (1 + xp.sign(v)) / 2),
    **dict.fromkeys(("min", "minimum"), (2, lambda xp, v, w: xp.minimum(v, w))),
    **dict.fromkeys(("max", "maximum"), (2, lambda xp, v, w: xp.maximum(v, w))),
    "pow": (2, lambda xp, v, w: xp.power(v, w)),
    "clip": (3, lambda xp, v, low, high: xp.clip(v, low, high)),
    "where": (3, lambda xp, test, v, w: xp.where(test != 0, v, w)),
}
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Mod: "mod",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.And: "logical_and",
    ast.Or: "logical_or",
    ast.Not: "logical_not",
}
# & and | become words, which bind as loosely as people expect in `x > 0 & x < 1`.
_SPELLINGS = {
    "^": "**",
    "−": "-",
    "×": "*",
    "·": "*",
    "π": "pi",
    "²": "**2",
    "³": "**3",
    "≤": "<=",
    "≥": ">=",
}
_SPELLINGS |= {"&&": " and ", "||": " or ", "&": " and ", "|": " or "}

# A number, or a tuple of an operation and its operands.
Tree = Any


class Expression(eqx.Module):
    """A parsed formula, as a JAX function of its variables. New numbers in it do not recompile."""

    tree: Tree = eqx.field(static=True)
    numbers: Array | np.ndarray

    def __call__(self, *variables: Array) -> Array:
        def evaluate(tree: Tree) -> Array:
            match tree:
                case ("number", index):
                    return jnp.asarray(self.numbers[index])
                case ("variable", index):
                    return variables[index]
                case ("whole power", base, exponent):
                    return evaluate(base) ** exponent
            return _apply(jnp, tree[0], *map(evaluate, tree[1:]))

        return evaluate(self.tree)


def _apply(xp: Any, operation: str, *operands: Any) -> Any:
    if operation in _FUNCTIONS:
        return xp.asarray(_FUNCTIONS[operation][1](xp, *operands), float)
    return xp.asarray(getattr(xp, operation)(*operands), float)


def _combine(operation: str, *operands: Tree) -> Tree:
    """An operation, done at once if its operands are numbers."""
    if all(isinstance(operand, float) for operand in operands):
        with np.errstate(all="ignore"):
            return float(_apply(np, operation, *operands))
    match operation, *operands:
        case "pow", base, float(power) if power.is_integer() and abs(power) <= _LARGEST_WHOLE_POWER:
            return "whole power", base, int(power)
    return operation, *operands


def _convert(node: ast.expr, names: Mapping[str, Tree], depth: int) -> Tree:
    if depth > MAX_DEPTH:
        raise ValueError(_TOO_DEEP)

    def convert(*nodes: ast.expr) -> list[Tree]:
        return [_convert(child, names, depth + 1) for child in nodes]

    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return float(str(value))
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.Name(id=name) if name in _FUNCTIONS:
            raise ValueError(f"{name} is a function, so it needs brackets: {name}(x).")
        case ast.Name(id=name):
            raise ValueError(f"the name '{name}' is unknown. {suggest(name, names)}")
        case ast.BinOp(op=ast.Pow()):
            return _combine("pow", *convert(node.left, node.right))
        case ast.BinOp() if type(node.op) in _OPERATORS:
            return _combine(_OPERATORS[type(node.op)], *convert(node.left, node.right))
        case ast.UnaryOp() if type(node.op) in _OPERATORS:
            return _combine(_OPERATORS[type(node.op)], *convert(node.operand))
        case ast.BoolOp() if len(node.values) <= MAX_DEPTH - depth:
            parts = [_convert(child, names, depth + len(node.values)) for child in node.values]
            return functools.reduce(functools.partial(_combine, _OPERATORS[type(node.op)]), parts)
        case ast.Compare() if len(node.ops) <= 2 and all(type(op) in _OPERATORS for op in node.ops):
            # The middle of a < b < c is used twice, so nesting would double the work at each level.
            middle = (part for operand in node.comparators[:-1] for part in ast.walk(operand))
            if any(isinstance(part, ast.Compare) for part in middle):
                raise ValueError("the middle of a double comparison cannot hold another one.")
            pairs = itertools.pairwise(convert(node.left, *node.comparators))
            tests = (_combine(_OPERATORS[type(op)], *next(pairs)) for op in node.ops)
            return functools.reduce(functools.partial(_combine, "logical_and"), tests)
        case ast.IfExp():
            return _combine("where", *convert(node.test, node.body, node.orelse))
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            if name in names:
                raise ValueError(f"{name} is no function. To multiply, write {name}*(...).")
            if name not in _FUNCTIONS:
                raise ValueError(f"the function '{name}' is unknown. {suggest(name, _FUNCTIONS)}")
            if len(node.args) != (count := _FUNCTIONS[name][0]):
                expected = counted(count, "argument")
                raise ValueError(f"{name} takes {expected}, not {len(node.args)}.")
            return _combine(name, *convert(*node.args))
        case ast.Call(func=ast.Attribute()) | ast.Attribute():
            raise ValueError("a name cannot hold a dot. Write exp(x), not np.exp(x).")
        case ast.Tuple():
            raise ValueError("it holds a stray comma. Write decimals with a point.")
    raise ValueError(
        "it may hold only numbers, names, arithmetic, comparisons and known functions. "
        "Write products with *."
    )


def syntax_tree(text: str) -> ast.expr:
    """Python's parse of a formula, once that is in Python's spelling."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"it has {len(text):,} characters, and the limit is {MAX_LENGTH:,}.")
    for typed, python in _SPELLINGS.items():
        text = text.replace(typed, python)
    text = " ".join(text.split())
    if not text:
        raise ValueError("it is empty.")
    if stray := re.search(r"[^\w +\-*/%(),.<>=!]", text):
        raise ValueError(f"the character {stray.group()!r} is not allowed.")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(text, mode="eval").body
    except (RecursionError, MemoryError):
        raise ValueError(_TOO_DEEP) from None
    except SyntaxError as error:
        if "nested" in error.msg:
            raise ValueError(_TOO_DEEP) from None
        if text.count("(") != text.count(")"):
            raise ValueError("its brackets do not match.") from None
    raise ValueError("its syntax is not valid. Write every product with *, as in 2*x.")


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def parse(
    label: str,
    text: str,
    variables: tuple[str, ...] = ("x",),
    parameters: Mapping[str, float] | None = None,
) -> Expression | float:
    """A formula as a function of its variables, or as a number if it uses none."""
    names: dict[str, Tree] = {name: ("variable", index) for index, name in enumerate(variables)}
    try:
        tree = _convert(syntax_tree(text), names | CONSTANTS | dict(parameters or {}), 0)
    except ValueError as error:
        raise ValueError(f"Cannot read {label} = {_quoted(text)}: {error}") from None
    if isinstance(tree, float):
        if not math.isfinite(tree):
            raise ValueError(f"{label} must be finite, but {_quoted(text)} is {tree}.")
        return tree
    numbers: list[float] = []

    def lift(tree: Tree) -> Tree:
        if isinstance(tree, float):
            numbers.append(tree)
            return "number", len(numbers) - 1
        return tuple(map(lift, tree)) if isinstance(tree, tuple) else tree

    return Expression(lift(tree), np.array(numbers))


def parse_function(
    label: str, text: str, variables: tuple[str, ...], parameters: Mapping[str, float] | None = None
) -> Expression:
    """As `parse`, but a constant is a function too."""
    parsed = parse(label, text, variables, parameters)
    return Expression(("number", 0), np.array([parsed])) if isinstance(parsed, float) else parsed


def parse_number(label: str, text: str, parameters: Mapping[str, float] | None = None) -> float:
    """A formula without variables, such as `2*pi`."""
    number = parse(label, text, (), parameters)
    assert isinstance(number, float)
    return number


def is_reserved(name: str) -> bool:
    """Whether a parameter of this name would hide a variable or a function."""
    return name in ("x", "u") or name in _FUNCTIONS
