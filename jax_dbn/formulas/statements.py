"""A whole text, as its unknown functions, equations, conditions and abbreviations.

It is first read with primes as its only derivatives. So a text that makes sense in that way keeps
that sense, whatever its names are. Only if it makes none are du/dx and u_x taken for derivatives.
"""

import ast
import contextlib
import dataclasses
import functools
from typing import NamedTuple

from .language import Language, Names, Placed, unmarked
from .notation import TIME_NAME, Notation
from .operations import FUNCTIONS
from .reading import CONSTANTS, INFINITY
from .sides import free_parts
from .spelling import SPACE_INDEX, TIME_INDEX, Syntax, name_of
from .splitting import Stated, Statement, split
from .survey import BUILT_IN, USUAL_VARIABLE, notation_of
from .time_language import TimeLanguage
from .time_statements import has_enough_conditions, sorted_in_time
from .tree import derivative, node, parts


class Text(NamedTuple):
    """Each equation and condition as a tree that must vanish, with its statement.

    Attributes:
        functions: The unknown ones, in the order of appearance.
        initial: The initial conditions of a time-dependent text.
    """

    statements: list[Statement]
    language: Language
    functions: list[str]
    equations: list[Stated]
    conditions: list[Stated]
    initial: list[Stated]

    @property
    def has_time(self) -> bool:
        return isinstance(self.language, TimeLanguage)


def _names_in(part: ast.expr) -> list[str]:
    names = (v for v in ast.walk(part) if isinstance(v, ast.Name))
    return [name_of(name) for name in sorted(names, key=lambda name: name.col_offset)]


def _is_dirac(syntaxes: list[Syntax], variable: str) -> bool:
    """Whether `delta` is only ever called on the variable, as no function with conditions is."""
    uses = calls = 0
    for part in (part for syntax in syntaxes for part in ast.walk(syntax.tree)):
        uses += isinstance(part, ast.Name) and part.id == "delta"
        if isinstance(part, ast.Call) and getattr(unmarked(part.func)[0], "id", "") == "delta":
            calls += len(part.args) == 1 and variable in _names_in(part.args[0])
    return uses == calls


def _functions(syntaxes: list[Syntax], given: Names, defined: set[str], has_time: bool) -> set[str]:
    """The names with a prime, or inside a bracket that has one."""
    primed = set()
    inside = set()
    at_points = set()
    fixed = {*given.numbers, *given.constants, *defined, *INFINITY, *CONSTANTS}
    for part in (part for syntax in syntaxes for part in ast.walk(syntax.tree)):
        match part:
            case ast.Subscript(value=ast.Name() as name):
                primed.add(name_of(name))
            case ast.Subscript():
                inside.update(_names_in(part))
            case ast.Call(func=ast.Name() as name, args=[*_, last] as arguments):
                if fixed.issuperset(_names_in(last)) and len(arguments) <= 1 + has_time:
                    at_points.add(name_of(name))
    # Inside a bracket, only a condition such as u(0) tells a function from a mistyped name.
    found = primed | (inside & at_points) - defined - FUNCTIONS.keys()
    found -= given.taken
    if _is_dirac(syntaxes, given.variable):
        found.discard("delta")
    return found


def _of_time_alone(syntaxes: list[Syntax], variable: str) -> set[str]:
    """The names that are written with one argument, and never with a place."""
    with_one = set()
    in_space = set()
    for part in (part for syntax in syntaxes for part in ast.walk(syntax.tree)):
        if isinstance(part, ast.Call | ast.Subscript):
            base, marks = unmarked(part.func if isinstance(part, ast.Call) else part)
            arguments = getattr(part, "args", [])
            if isinstance(base, ast.Name):
                has_place = len(arguments) > 1 or any(variable in _names_in(v) for v in arguments)
                if has_place or SPACE_INDEX in marks:
                    in_space.add(name_of(base))
                elif arguments:
                    with_one.add(name_of(base))
    return with_one - in_space


def _with_data_of_their_own(syntaxes: list[Syntax]) -> set[str]:
    """The names that take a derivative in space, or an initial condition.

    Without either, the theta of `theta = h^2; theta_t = h_xx` is an abbreviation.
    """
    found = set()
    for part in (part for syntax in syntaxes for part in ast.walk(syntax.tree)):
        base, marks = unmarked(part.func if isinstance(part, ast.Call) else part)
        arguments = getattr(part, "args", [])
        is_at_one_time = bool(arguments) and TIME_NAME not in _names_in(arguments[-1])
        if isinstance(base, ast.Name) and (is_at_one_time or {*marks} - {TIME_INDEX}):
            found.add(name_of(base))
    return found


def _head(sides: list[Syntax], variables: set[str]) -> str:
    """The name that stands alone on the left, or is called there on the variables alone."""
    match sides[0].tree if len(sides) == 2 else None:
        case ast.Name() as name:
            return name_of(name)
        case ast.Call(func=ast.Name() as name, args=[_, *_] as arguments):
            if all(isinstance(v, ast.Name) and name_of(v) in variables for v in arguments):
                return name_of(name)
    return ""


class _Sorted:
    """The names of a text by their meaning, and its statements apart from its abbreviations."""

    def __init__(self, statements: list[Statement], given: Names, notation: Notation | None):
        self.statements = statements
        self.given = given
        self.has_time = notation is not None and notation.has_time
        trees = [[syntax for _, syntax in statement.syntax()] for statement in statements]
        self.syntaxes = [syntax for sides in trees for syntax in sides]
        self.seen = [*dict.fromkeys(v for syntax in self.syntaxes for v in _names_in(syntax.tree))]
        variables = {given.variable, TIME_NAME} if self.has_time else {given.variable}
        bare = [_head(sides, set()) for sides in trees]
        heads = bare if notation is None else [_head(sides, variables) for sides in trees]
        self.functions = _functions(self.syntaxes, given, set(heads), self.has_time)

        # A name for a formula in the variables stays an abbreviation, even if it takes a prime.
        known = given.taken | {*FUNCTIONS, *CONSTANTS, *variables}
        varying = set(variables)
        for head, sides in zip(heads, trees, strict=True):
            if head and known.issuperset(names := _names_in(sides[1].tree)):
                known.add(head)
                varying |= {head} if varying.intersection(names) else set()
        self.functions -= varying
        if self.has_time:
            pairs = zip(heads, trees, strict=True)
            defined = {head for head, sides in pairs if head not in _names_in(sides[-1].tree)}
            self.functions -= defined - _with_data_of_their_own(self.syntaxes)

        taken = given.taken | self.functions | variables
        self.abbreviations: dict[str, Statement] = {}
        self.rest = []
        parameters = {*given.numbers, *given.callables}
        for head, alone, statement in zip(heads, bare, statements, strict=True):
            if head in self.abbreviations or alone in parameters:
                raise statement.error(f"{head} has a value already.")
            if head and head not in taken and (alone or head not in BUILT_IN):
                self.abbreviations[head] = statement
            else:
                self.rest.append(statement)
        self.undefined = {*self.seen} - taken - {*self.abbreviations, *BUILT_IN, "delta"}

    def text(self, algebraic: set[str], is_format_2: bool = False) -> Text:
        """With those of the undefined names as unknown functions too."""
        functions = [name for name in self.seen if name in self.functions | algebraic]
        language = Language(self.given, functions, self.abbreviations, is_format_2)
        if self.has_time:
            of_time = _of_time_alone(self.syntaxes, self.given.variable)
            language = TimeLanguage(self.given, functions, self.abbreviations, of_time)
        rows = self._rows(language)
        language.is_read = True
        if isinstance(language, TimeLanguage):
            return Text(self.statements, language, functions, *sorted_in_time(rows, language))
        equations = [row for row in rows if free_parts(row[0])]
        conditions = [row for row in rows if not free_parts(row[0])]
        return Text(self.statements, language, functions, equations, conditions, [])

    def _rows(self, language: Language) -> list[Stated]:
        rows = []
        try:
            for name in self.abbreviations:
                language.name(name)
            for statement in self.rest:
                *lefts, last = (language.side(statement, k) for k in range(len(statement.sides)))
                rows += [(node("subtract", side, last), statement) for side in lefts]
        except Placed as placed:
            raise placed.args[0] from None
        except RecursionError:
            raise ValueError(
                "The abbreviations are nested too deep. Define each before its use."
            ) from None
        return rows


def _has_an_equation_for_each(text: Text, algebraic: set[str]) -> bool:
    """Whether names without a derivative are unknown functions, and no forgotten parameters."""
    in_space = [name for name in text.functions if text.language.names[name].kind == "derivative"]
    plain = [root for root, _ in text.equations if not parts([root], "at")]
    is_each_read = all(
        derivative(name, 0) in parts(plain, "derivative") for name in algebraic & {*in_space}
    )
    if not is_each_read or len(text.equations) != len(in_space):
        return False
    of_time = len(text.functions) - len(in_space)
    return not algebraic - {*in_space} or has_enough_conditions(*text[3:5], of_time)


@functools.lru_cache(64)
def read(text: str, given: Names, is_format_2: bool = False) -> Text:
    """The `given` of its language has the variable that was found."""
    statements = split(text)
    usual = given._replace(variable=given.variable or USUAL_VARIABLE)
    names = {*given.numbers, *given.callables, *given.constants}
    if is_format_2:
        return _Sorted(statements, usual, None).text(set(), is_format_2)
    if usual.variable not in names:
        with contextlib.suppress(ValueError):
            return _Sorted(statements, usual, None).text(set())

    notation = notation_of(statements, names, given.variable)
    _check_variables(notation, names)
    statements = [dataclasses.replace(statement, notation=notation) for statement in statements]
    found = _Sorted(statements, given._replace(variable=notation.variable), notation)
    if found.undefined:
        with contextlib.suppress(ValueError):
            if _has_an_equation_for_each(whole := found.text(found.undefined), found.undefined):
                return whole
    return found.text(set())


def _check_variables(notation: Notation, names: set[str]) -> None:
    if notation.variable in names:
        raise ValueError(
            f"The name '{notation.variable}' is given twice: as a parameter or an unknown, and as "
            "the variable. Rename it, or name another variable."
        )
    if notation.has_time and TIME_NAME in {*names, notation.variable}:
        raise ValueError(
            f"In a time-dependent text, time is called {TIME_NAME}, but that name is given to "
            "something else. Rename that."
        )
