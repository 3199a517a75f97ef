"""Statements as LaTeX, for notebooks."""

import ast
import re
from typing import Any

from .language import unmarked
from .spelling import PRIME_INDEX, TIME_INDEX, name_of, sided
from .splitting import Statement

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi "
    "psi omega Gamma Delta Theta Lambda Sigma Phi Psi Omega"
)
_SYMBOLS = {name: rf"\{name} " for name in _GREEK.split()}
_SYMBOLS |= {"eps": r"\varepsilon ", "lam": r"\lambda ", "inf": r"\infty ", "oo": r"\infty "}
_WRAPPED = {"sqrt": r"\sqrt{%s}", "abs": r"\left|%s\right|", "integral": r"\int\left[%s\right]"}
# Each operator's sign, and how tightly it binds.
_SIGNS: dict[type, tuple[str, int]] = {
    **{ast.Or: (r"\lor ", 0), ast.And: (r"\land ", 0), ast.Not: (r"\lnot ", 1)},
    **{ast.Lt: ("<", 1), ast.Gt: (">", 1), ast.LtE: (r"\le ", 1), ast.GtE: (r"\ge ", 1)},
    **{ast.Eq: ("=", 1), ast.NotEq: (r"\ne ", 1), ast.Add: ("+", 2), ast.Sub: ("-", 2)},
    **{ast.USub: ("-", 3), ast.UAdd: ("+", 3), ast.Mult: (r"\,", 3), ast.Mod: (r"\bmod ", 3)},
}
_TIGHTEST = 5
# Stands for the independent variable in a subscript, until the whole text is set.
_VARIABLE = "\0"


def _name(name: str) -> str:
    head, _, index = name.partition("_")
    if not index and (numbered := re.fullmatch(r"(\D+)(\d+)", name)):
        head, index = numbered.groups()
    head = _SYMBOLS.get(head, head if len(head) == 1 else rf"\mathrm{{{head}}}")
    return f"{head}_{{{_name(index)}}}" if index else head


def _number(value: Any) -> tuple[str, int]:
    unit = "i" * isinstance(value, complex)
    digits, _, power = format(value.imag if unit else value, ".12g").partition("e")
    if power:
        scale = "" if digits == "1" else rf"{digits}\times "
        return f"{scale}10^{{{int(power)}}}{unit and ' '}{unit}", 3
    if unit:
        return "i" if digits == "1" else f"{digits}i", 3
    return digits, _TIGHTEST


def _within(part: ast.expr, needed: int) -> str:
    text, binding = _latex(part)
    return text if binding >= needed else rf"\left({text}\right)"


def _latex(part: ast.expr) -> tuple[str, int]:
    match part:
        case ast.Constant():
            return _number(part.value)
        case ast.BinOp() if sided(part)[1]:
            point, side = sided(part)
            return f"{_within(point, _TIGHTEST)}^{'+' if side > 0 else '-'}", 4
        case ast.Name():
            return _name(name_of(part)), _TIGHTEST
        case ast.Subscript():
            base, marks = unmarked(part)
            letters = [
                "t" if mark == TIME_INDEX else _VARIABLE for mark in marks if mark != PRIME_INDEX
            ]
            text = _within(base, _TIGHTEST)
            if letters:
                text = f"{{{text}}}_{{{''.join(sorted(letters))}}}"
            return text + "'" * marks.count(PRIME_INDEX), 4
        case ast.BinOp(op=ast.Div()):
            return rf"\frac{{{_latex(part.left)[0]}}}{{{_latex(part.right)[0]}}}", 4
        case ast.BinOp(op=ast.Pow()):
            return f"{_within(part.left, _TIGHTEST)}^{{{_latex(part.right)[0]}}}", 4
        case ast.BinOp():
            sign, binding = _SIGNS[type(part.op)]
            right = _within(part.right, binding + 1)
            # Beside a number, a digit would join it, and a fraction would make a mixed number.
            if isinstance(part.op, ast.Mult) and (right[0].isdigit() or right.startswith(r"\frac")):
                sign = r"\cdot "
            return _within(part.left, binding) + sign + right, binding
        case ast.UnaryOp():
            sign, binding = _SIGNS[type(part.op)]
            return sign + _within(part.operand, binding), binding
        case ast.BoolOp():
            return _SIGNS[type(part.op)][0].join(_within(v, 1) for v in part.values), 0
        case ast.Compare():
            rest = zip(part.ops, part.comparators, strict=True)
            tests = "".join(_SIGNS[type(op)][0] + _within(v, 2) for op, v in rest)
            return _within(part.left, 2) + tests, 1
        case ast.IfExp():
            return _latex(ast.Call(ast.Name("where"), [part.test, part.body, part.orelse], []))
    assert isinstance(part, ast.Call)
    if (name := getattr(part.func, "id", "")) in _WRAPPED:
        return _WRAPPED[name] % _latex(part.args[0])[0], 4
    return rf"{_within(part.func, 4)}({', '.join(_latex(v)[0] for v in part.args)})", _TIGHTEST


def typeset(statements: list[Statement], variable: str) -> str:
    lines = []
    for statement in statements:
        first, *rest = (_latex(syntax.tree)[0] for _, syntax in statement.syntax())
        lines.append(f"{first} &= {' = '.join(rest)}")
    return (
        "$$\\begin{aligned}"
        + r" \\ ".join(lines).replace(_VARIABLE, _name(variable))
        + "\\end{aligned}$$"
    )
