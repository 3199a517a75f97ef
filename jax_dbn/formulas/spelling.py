"""Text as people type or paste it, in Python's spelling, and parsed but never run."""

import ast
import keyword
import re
import threading
import unicodedata
from typing import NamedTuple

from .operations import FUNCTIONS

# People write formulas, so a longer one is a mistake.
MAX_LENGTH = 2000
# A deeper one would exhaust the stack of Python's parser.
MAX_DEPTH = 100
TOO_DEEP = f"it is nested more than {MAX_DEPTH} deep, which is the limit."
# No user can type a square bracket that reaches the parser, so an index stands for a prime.
# Other indices stand for the marks that `notation` makes of a derivative in time or in space.
PRIME_INDEX, TIME_INDEX, SPACE_INDEX = range(3)
IN_TIME, IN_SPACE = "\ue001\ue002"
# What is typed or pasted for primes, and how many each stands for.
PRIMES = dict.fromkeys("'′’‘´ʹ", 1) | dict.fromkeys('″"”', 2) | {"‴": 3, "⁗": 4}
# The side of a point, as in u(1+), is spelt as a sum with a term that no user can type.
_SIDE = "..."
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
# & and | become words, which bind as loosely as people expect in `x > 0 & x < 1`.
_SPELLINGS = {"^": "**", "π": "pi", "≤": "<=", "≥": ">=", "≠": "!=", "√": "sqrt", "÷": "/"}
_SPELLINGS |= {"&&": " and ", "||": " or ", "&": " and ", "|": " or "}
_SPELLINGS |= dict.fromkeys("−–‐", "-") | dict.fromkeys("×·⋅∙∗", "*")
_IN_EQUATIONS = {"[": "(", "]": ")", "∞": "inf"}
_IN_EQUATIONS |= {mark: count * f"[{PRIME_INDEX}]" for mark, count in PRIMES.items()}
_IN_EQUATIONS |= {IN_TIME: f"[{TIME_INDEX}]", IN_SPACE: f"[{SPACE_INDEX}]"}
NAME = rf"[^\W\d{_SUPERSCRIPTS}ʹ][^\W{_SUPERSCRIPTS}ʹ]*"
_TOKEN = re.compile(
    rf"(?P<power>[{_SUPERSCRIPTS}]+)"
    r"|(?P<number>(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?j?)"
    rf"|(?P<name>{NAME})"
    r"|(?P<space>[\s\u200b\ufeff]+)|&&|\|\||."
)
_TOKEN_IN_EQUATIONS = re.compile(r"(?P<side>\^?[-+−–⁺⁻]\s*(?=[),\]]))|" + _TOKEN.pattern)
_LOGIC = "and", "or", "not", "if", "else"
# Marks a name, such as lambda, that Python keeps for itself.
_ESCAPE = "_0_"
# Python 3.11 counts the depth of its syntax trees in one place for all threads.
_parser_lock = threading.Lock()


class Fault(ValueError):
    """What is wrong with a formula, and its column, counted from 0."""

    def __init__(self, reason: str, column: int = 0):
        super().__init__(reason)
        self.column = column


class Syntax(NamedTuple):
    """Python's tree, and for each byte of its source the column of what was typed."""

    tree: ast.expr
    columns: list[int]

    def fault(self, part: ast.expr, reason: str) -> Fault:
        return Fault(reason, self.columns[part.col_offset])


def normal(name: str) -> str:
    """A name as the parser sees it: the micro sign becomes the Greek letter, for one."""
    return unicodedata.normalize("NFKC", name)


def name_of(part: ast.Name) -> str:
    return part.id.removesuffix(_ESCAPE)


def sided(part: ast.expr) -> tuple[ast.expr, int]:
    """A point, and its side: 1 for `a+`, -1 for `a-`, and else 0."""
    match part:
        case ast.BinOp(right=ast.Constant(value=value)) if value is ...:
            return part.left, 1 if isinstance(part.op, ast.Add) else -1
    return part, 0


def _respelt(token: re.Match[str], spellings: dict[str, str]) -> str:
    text = token.group()
    if token.lastgroup == "side":
        return ("+" if "+" in normal(text) else "-") + _SIDE
    if text in spellings:
        return spellings[text]
    match token.lastgroup:
        case "power":
            return f"**({normal(text).replace('−', '-')})"
        case "number":
            return text.replace("−", "-")
        case "name":
            return normal(text) + _ESCAPE * (keyword.iskeyword(text) and text not in _LOGIC)
        case "space":
            return " "
    if text not in "+-*/%(),.<>=!":
        raise Fault(f"the character {text!r} is not allowed.", token.start())
    return text


def _missing_operator(last: re.Match[str], token: re.Match[str]) -> Fault:
    """Two terms stand side by side."""
    left, right = last.group(), token.group()
    if left in FUNCTIONS and token.lastgroup:
        advice = f"A function takes brackets, as in {left}({right})."
    else:
        advice = f"Write every product with *, as in {left if last.lastgroup else '...'}*{right}."
    return Fault(f"its syntax is not valid. {advice}", token.start())


def parsed(text: str, primes: bool = False) -> Syntax:
    """The syntax of one formula."""
    if len(text) > MAX_LENGTH:
        raise Fault(f"it has {len(text):,} characters, and the limit is {MAX_LENGTH:,}.")
    spellings = _SPELLINGS | (_IN_EQUATIONS if primes else {})
    source = ""
    columns = []
    opened = []
    last = None
    for token in (_TOKEN_IN_EQUATIONS if primes else _TOKEN).finditer(text):
        piece = _respelt(token, spellings)
        if piece == "(":
            opened.append(token.start())
        elif piece == ")" and not opened:
            raise Fault("its brackets do not match.", token.start())
        elif piece == ")":
            opened.pop()
        is_term = token.lastgroup in ("name", "number") and piece not in _LOGIC
        if last is not None and (is_term or (piece == "(" and last.lastgroup == "number")):
            raise _missing_operator(last, token)
        if piece in _LOGIC:
            piece = f" {piece} "
        if token.lastgroup != "space":
            ends_term = (is_term and token.group() != "√") or piece.endswith((")", "]"))
            last = token if ends_term else None
        piece = piece if source else piece.lstrip()
        if piece:
            source += piece
            columns += [token.start()] * len(piece.encode(errors="replace"))
    if opened:
        raise Fault("its brackets do not match.", opened[-1])
    if not source.strip():
        raise Fault("it is empty.")
    columns.append(len(text))
    try:
        with _parser_lock:
            return Syntax(ast.parse(source, mode="eval").body, columns)
    except (RecursionError, MemoryError):
        raise Fault(TOO_DEEP) from None
    except SyntaxError as error:
        if "nested" in error.msg:
            raise Fault(TOO_DEEP) from None
        place = len(source[: error.offset - 1].encode()) if error.offset else -1
        raise Fault("its syntax is not valid.", columns[min(place, len(columns) - 1)]) from None
