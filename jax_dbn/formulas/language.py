"""The formulas of equations, conditions and queries.

Beside a formula's own nodes, their trees hold these kinds:

    derivative   an unknown function and its order, as the value
    prime        the derivative of a bracket
    at           its first operand, at the point that is its second, from the side that is its value
    delta        a point load at the place that is its second operand
    integral     over the domain
    extreme      max, min, argmax or argmin over the domain, by name. Only a query holds one
    parameter    a given number, by name
    constant     an unknown number, by name
    call         a given function or table
"""

import ast
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..runtime.words import suggest
from .notation import Notation
from .operations import FUNCTIONS
from .primes import delta_at
from .reading import CONSTANTS, INFINITY, Reader
from .sides import at, free_parts
from .spelling import TIME_INDEX, Fault, Syntax, name_of, sided
from .splitting import Statement
from .thresholds import slope_of_line, zero_of_line
from .tree import Node, X, combined, derivative, node, number, parts, walk

MAX_ORDER = 12
_EXTREMES = "max", "min", "argmax", "argmin"


class Names(NamedTuple):
    """What the text is read with. `callables` are the given functions and tables.

    An empty `variable` is for the text to name.
    """

    variable: str
    numbers: tuple[str, ...]
    callables: tuple[str, ...]
    constants: tuple[str, ...]

    @property
    def taken(self) -> set[str]:
        return {self.variable, *self.numbers, *self.callables, *self.constants}


def unmarked(part: Any) -> tuple[ast.expr, list[int]]:
    """What stands before any primes and other marks, and the index of each of those."""
    marks: list[int] = []
    while isinstance(part, ast.Subscript):
        marks.append(ast.literal_eval(part.slice))
        part = part.value
    return part, marks


def _primes_deep(root: Node) -> int:
    """The most primed brackets that stand one inside another."""
    depths: dict[Node, int] = {}
    for part in walk([root]):
        inner = max((depths[operand] for operand in part.operands), default=0)
        depths[part] = inner + (part.kind == "prime")
    return depths[root]


def _is_product(subject: Node, point: ast.expr, argument: Node) -> bool:
    """Whether two brackets side by side, as in (1 + x)(1 - a), more likely lack a *."""
    if argument is X:
        return subject.kind in ("add", "subtract")
    plain = point.operand if isinstance(point, ast.UnaryOp) else point
    return not parts([subject], "derivative") and not isinstance(plain, ast.Name | ast.Constant)


def _delta(arguments: list[Node], order: int, variable: str) -> Node:
    slope = slope_of_line(arguments[0]) if len(arguments) == 1 else None
    if slope is None:
        raise ValueError(f"delta takes a straight line in {variable}, as in delta({variable} - a).")
    found = delta_at(zero_of_line(arguments[0], slope))
    for _ in range(order):
        found = node("prime", found) / slope
    return found / combined("abs", slope)


class Language(Reader):
    """The reader, with primes, point values, integrals, abbreviations and given functions."""

    primes = True

    def __init__(
        self,
        given: Names,
        functions: list[str],
        abbreviations: Mapping[str, Statement],
        is_format_2: bool = False,
    ):
        names = dict.fromkeys(INFINITY, number(math.inf)) | {given.variable: X}
        names |= {name: node("parameter", value=name) for name in given.numbers}
        names |= {name: node("constant", value=name) for name in given.constants}
        super().__init__(names | {name: derivative(name, 0) for name in functions})
        self.given = given
        self.callables = frozenset(given.callables)
        self.is_format_2 = is_format_2
        self.unread = dict(abbreviations)
        self.reading = set[str]()
        self.functions = functions
        # Whether the text has been read to its end, so that any further formula is a query.
        self.is_read = False

    @property
    def notation(self) -> Notation:
        """That of a query, which may write derivatives in any way, however the text did."""
        varying = (name for name, value in self.names.items() if parts([value], "derivative"))
        subjects = {*varying, *self.functions}
        kept = frozenset({*self.names, *self.callables})
        return Notation(self.given.variable, False, kept, frozenset(subjects))

    def side(self, statement: Statement, index: int) -> Node:
        column, syntax = list(statement.syntax())[index]
        try:
            return self.convert(syntax, syntax.tree, 0)
        except Fault as fault:
            raise Placed(statement.error(str(fault), column + fault.column)) from None

    def formula(self, text: str) -> Node:
        """One that stands alone."""
        if not isinstance(text, str):
            raise TypeError(f'A formula must be text, such as "u\'(0)", but it is {text!r}.')
        try:
            return self.side(Statement(0, text, ((0, text),), self.notation), 0)
        except Placed as placed:
            raise placed.args[0] from None

    def name(self, name: str) -> Node:
        if name in self.reading:
            raise ValueError(
                f"{name} is defined in terms of itself. If it is an unknown function, move that "
                "to the left, so that the name does not stand there alone."
            )
        if name in self.unread:
            self.reading.add(name)
            self.names[name] = self.side(self.unread.pop(name), 1)
            self.reading.remove(name)
        if name in self.callables:
            raise ValueError(
                f"{name} is a function, so it needs brackets: {name}({self.given.variable})."
            )
        if name not in self.names and name not in FUNCTIONS:
            raise ValueError(f"the name '{name}' is unknown. {self._advice(name)}")
        return super().name(name)

    def _advice(self, name: str) -> str:
        if name in ("i", "j"):
            return "The imaginary unit is 1j."
        own = {*self.names, *self.unread, *self.given.callables} - {"", *INFINITY, *CONSTANTS}
        if not self.given.variable:
            return suggest(name, sorted(own)) if own else "Give a number, such as 2.5 or 2*pi."
        advice = (
            "If it is a number, give it in parameters (on the command line, with --set), or name "
            f"it as an unknown. If it is the independent variable in place of "
            f"{self.given.variable}, give it as variable (--variable)."
        )
        return f"{suggest(name, sorted(own))} {advice}"

    def call(self, name: str, arguments: list[Node], order: int = 0) -> Node:
        if name in self.callables:
            if not arguments or (order and len(arguments) > 1):
                raise ValueError(f"{name} needs one argument here.")
            return node("call", *arguments, value=(name, (0,) * order))
        if name in self.names or name in self.unread:
            return self._at(self.name(name), arguments, name)
        if name == "delta":
            return _delta(arguments, order, self.given.variable)
        if name == "integral":
            if len(arguments) != 1:
                raise ValueError("integral takes one formula, and runs over the whole domain.")
            return node("integral", arguments[0])
        if name in _EXTREMES and (len(arguments) == 1 or name not in FUNCTIONS):
            return self._extreme(name, arguments)
        if name not in FUNCTIONS:
            known = (
                *FUNCTIONS,
                *self.given.callables,
                *(v for v, n in self.names.items() if n.kind == "derivative"),
            )
            raise ValueError(f"the function '{name}' is unknown. {suggest(name, known)}")
        return super().call(name, arguments)

    def _extreme(self, name: str, arguments: list[Node]) -> Node:
        if not self.is_read:
            raise ValueError(
                f"{name} over the domain can only be asked of a solution. In the problem, name "
                "its place as an unknown s, and add a condition such as u'(s) = 0."
            )
        if len(arguments) != 1 or not free_parts(arguments[0]):
            raise ValueError(
                f"{name} over the domain takes one formula that varies with {self.given.variable}."
            )
        return node("extreme", arguments[0], value=name)

    def _at(self, subject: Node, arguments: list[Node], label: str, side: int = 0) -> Node:
        if not free_parts(subject) or subject is X:
            raise ValueError(f"{label} is no function. To multiply, write {label}*(...).")
        is_whole = arguments == [X] and not side
        outer = walk(arguments, lambda part: part.kind != "extreme")
        varies = any(part.kind in ("variable", "derivative", "integral") for part in outer)
        if len(arguments) != 1 or (varies and not is_whole):
            raise ValueError(
                f"{label} can be taken only at {self.given.variable} or at one fixed point. "
                f"To multiply, write {label}*(...)."
            )
        return subject if is_whole else at(subject, arguments[0], side)

    def _differentiated(self, subject: Node, marks: list[int], label: str) -> Node:
        if marks and (TIME_INDEX in marks or not free_parts(subject)):
            raise ValueError(
                f"{label} does not vary with {self.given.variable}, so it takes no prime."
            )
        for _ in marks:
            own = subject.kind == "derivative"
            subject = (
                derivative(subject.value[0], subject.value[1] + 1)
                if own
                else node("prime", subject)
            )
        return subject

    def _is_called_by_name(self, name: str) -> bool:
        """Whether a name is a function of any argument, and not a formula taken at a point."""
        is_users = name in self.names or name in self.unread or name in self.reading
        return name in self.callables or (name == "delta" and not is_users)

    def _convert(self, syntax: Syntax, part: ast.expr, depth: int) -> Node:
        if isinstance(part, ast.Call) and part.args and sided(part.args[0])[1]:
            return self.other(syntax, part, depth)
        return super()._convert(syntax, part, depth)

    def other(self, syntax: Syntax, part: ast.expr, depth: int) -> Node:
        if isinstance(part, ast.Constant) and isinstance(part.value, complex):
            return number(part.value)
        if isinstance(part, ast.Constant) and part.value is ...:
            raise ValueError("a term is missing. Only a point takes a side, as in u(1+) or u(1-).")
        called = isinstance(part, ast.Call) and not part.keywords
        base, marks = unmarked(part.func if called else part)  # type: ignore[attr-defined]
        order = len(marks)
        if not (order or called):
            return super().other(syntax, part, depth)
        if order > MAX_ORDER:
            raise ValueError(f"its order is {order}, and the limit is {MAX_ORDER}.")
        points = [sided(point) for point in getattr(part, "args", ())]
        side = points[0][1] if points else 0
        arguments = [self.convert(syntax, point, depth) for point, _ in points]
        label = name_of(base) if isinstance(base, ast.Name) else "(...)"
        if called and self._is_called_by_name(label):
            if side:
                return self._at(self.call(label, [X], order), arguments, label, side)
            return self.call(label, arguments, order)
        subject = self._differentiated(self.convert(syntax, base, depth), marks, label)
        if not self.is_format_2:
            if subject.kind == "prime" and _primes_deep(subject) > MAX_ORDER:
                raise ValueError(f"it takes more primes in turn than the limit of {MAX_ORDER}.")
            is_bare = label == "(...)" and not order and not side and len(points) == 1
            if is_bare and _is_product(subject, points[0][0], arguments[0]):
                raise ValueError("two brackets stand side by side. To multiply, write (...)*(...).")
        return self._at(subject, arguments, label + "'" * order, side) if called else subject


class Placed(Exception):
    """An error that has its statement, on its way out of one that uses that statement."""
