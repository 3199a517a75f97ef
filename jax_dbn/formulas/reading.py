"""The one reader: a formula's syntax is checked against what is allowed, and becomes a tree."""

import ast
import functools
import itertools
import math
from collections.abc import Mapping

from ..runtime.words import counted, suggest
from .operations import FUNCTIONS
from .spelling import MAX_DEPTH, TOO_DEEP, Fault, Syntax, name_of, parsed
from .tree import Node, combined, number

CONSTANTS = {"pi": number(math.pi), "e": number(math.e)}
INFINITY = "inf", "Inf", "infinity", "Infinity", "oo"
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "pow",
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


def _chain(part: ast.expr) -> tuple[ast.expr, list[tuple[str, ast.expr]]]:
    """The first operand of a + b - c and its like, and the rest with their operations.

    Python nests them, but the reader sees no brackets, so they count as one level.
    """
    rest = []
    while isinstance(part, ast.BinOp) and type(part.op) in _OPERATORS:
        rest.append((_OPERATORS[type(part.op)], part.right))
        part = part.left
    return part, rest[::-1]


class Reader:
    """Reads formulas in the given names. A subclass may know more kinds of name, call or prime."""

    primes = False

    def __init__(self, names: Mapping[str, Node]):
        self.names = CONSTANTS | dict(names)

    def read(self, text: str) -> Node:
        syntax = parsed(text, self.primes)
        return self.convert(syntax, syntax.tree, 0)

    def convert(self, syntax: Syntax, part: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise syntax.fault(part, TOO_DEEP)
        try:
            return self._convert(syntax, part, depth + 1)
        except Fault:
            raise
        except ValueError as error:
            raise syntax.fault(part, str(error)) from None

    def name(self, name: str) -> Node:
        if name in self.names:
            return self.names[name]
        if name in FUNCTIONS:
            raise ValueError(f"{name} is a function, so it needs brackets: {name}(x).")
        raise ValueError(f"the name '{name}' is unknown. {suggest(name, self.names)}")

    def call(self, name: str, arguments: list[Node]) -> Node:
        if name in self.names:
            raise ValueError(f"{name} is no function. To multiply, write {name}*(...).")
        if name not in FUNCTIONS:
            raise ValueError(f"the function '{name}' is unknown. {suggest(name, FUNCTIONS)}")
        if len(arguments) != (count := FUNCTIONS[name].arity):
            raise ValueError(f"{name} takes {counted(count, 'argument')}, not {len(arguments)}.")
        return combined(name, *arguments)

    def other(self, syntax: Syntax, part: ast.expr, depth: int) -> Node:
        """What is no number, name, operator or call by name."""
        raise ValueError(
            "it may hold only numbers, names, arithmetic, comparisons and known functions. "
            "Write products with *."
        )

    def _convert(self, syntax: Syntax, part: ast.expr, depth: int) -> Node:
        def convert(*children: ast.expr) -> list[Node]:
            return [self.convert(syntax, child, depth) for child in children]

        match part:
            case ast.Constant(value=int() | float() as value):
                return number(float(str(value)))
            case ast.Name():
                return self.name(name_of(part))
            case ast.BinOp() if type(part.op) in _OPERATORS:
                first, rest = _chain(part)
                (total,) = convert(first)
                for operation, operand in rest:
                    total = combined(operation, total, *convert(operand))
                return total
            case ast.UnaryOp() if type(part.op) in _OPERATORS:
                return combined(_OPERATORS[type(part.op)], *convert(part.operand))
            case ast.BoolOp():
                joined = functools.partial(combined, _OPERATORS[type(part.op)])
                return functools.reduce(joined, convert(*part.values))
            case ast.Compare() if len(part.ops) <= 2:
                pairs = itertools.pairwise(convert(part.left, *part.comparators))
                tests = (combined(_OPERATORS[type(op)], *next(pairs)) for op in part.ops)
                return functools.reduce(functools.partial(combined, "logical_and"), list(tests))
            case ast.IfExp():
                return combined("where", *convert(part.test, part.body, part.orelse))
            case ast.Call(func=ast.Name() as callee, keywords=[]):
                return self.call(name_of(callee), convert(*part.args))
            case ast.Call(func=ast.Attribute()) | ast.Attribute():
                raise ValueError("a name cannot hold a dot. Write exp(x), not np.exp(x).")
            case ast.Tuple():
                raise ValueError("it holds a stray comma. Write decimals with a point.")
        return self.other(syntax, part, depth)
