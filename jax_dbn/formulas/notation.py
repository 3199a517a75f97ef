"""Leibniz's notation and subscripts, respelt as marks that stand where a prime would.

So du/dx and u_x both become u with a mark for space, and d/dt(k*u) becomes (k*u) with one for time.
It is done on the text, since 2*du/dx would parse as (2*du)/dx.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from .spelling import IN_SPACE, IN_TIME, NAME, Fault, normal

TIME_NAME = "t"
# No equation is of a higher order, and the marks for a far higher one would fill the memory.
_MOST_MARKS = 99
_POWER = r"\s*(?:\^|\*\*)\s*\d+|[²³⁴⁵⁶⁷⁸⁹]"
_NUMERATOR = re.compile(
    rf"(?<![\w.])(?P<d>[d∂])(?P<power>{_POWER}|\d(?=[^\W\d]|[(\[/]))?"
    rf"(?:(?<=[\W\d])\s*)?(?P<name>{NAME})?\s*"
)
_WHOLE_DENOMINATOR = re.compile(
    rf"/\s*(?P<d>[d∂])(?:(?<=∂)\s*)?(?P<name>{NAME})(?P<power>{_POWER})?"
)
_MIXED_FACTOR = re.compile(rf"\s*[d∂](?P<name>[^\W\d²³⁴⁵⁶⁷⁸⁹])(?P<power>{_POWER})?")
_SUBSCRIPTED = re.compile(rf"(?<![\w.])(?:{NAME})(?:(?<=_)\{{\w+\}})?")


class Leibniz(NamedTuple):
    """One derivative as it was found in a text.

    Attributes:
        operand: The span of the name or the bracket that is differentiated.
        variables: One for each order.
        words: What else its numerator and its denominator might be, as du and dx might be numbers.
    """

    span: tuple[int, int]
    operand: tuple[int, int]
    variables: tuple[str, ...]
    words: frozenset[str]


def closing_bracket(text: str, start: int) -> int | None:
    """The position after the bracket that closes the one at `start`, if one opens there."""
    depth = 0
    for position in range(start, len(text)):
        depth += (text[position] in "([") - (text[position] in ")]")
        if depth <= 0:
            return position + 1 if position > start else None
    return None


def _order(power: str | None) -> int:
    return min(int(re.sub(r"\D", "", normal(power or "1"))[:9]), _MOST_MARKS)


def _denominator(text: str, start: int, order: int) -> tuple[tuple[str, ...], str, int] | None:
    """The variables of /dx^2 or /∂x∂t, the word that it begins with, and its end."""
    if not (whole := _WHOLE_DENOMINATOR.match(text, start)):
        return None
    name = normal(whole["name"])
    word = whole["d"] + name
    if order == 1:
        return (name,), word, whole.end("name")
    if whole["power"] and _order(whole["power"]) == order:
        return (name,) * order, word, whole.end()
    if name.endswith(str(order)):
        return (name.removesuffix(str(order)),) * order, word, whole.end("name")
    variables: tuple[str, ...] = ()
    end = start + 1
    while len(variables) < order and (factor := _MIXED_FACTOR.match(text, end)):
        variables += (normal(factor["name"]),) * _order(factor["power"])
        end = factor.end()
    return (variables, word, end) if len(variables) == order else None


def leibniz_derivatives(text: str) -> Iterator[Leibniz]:
    """All that look like du/dx, du(x)/dx, d(...)/dx or d/dx(...), of any order."""
    end_of_denominator = 0
    for numerator in _NUMERATOR.finditer(text):
        if numerator.start() < end_of_denominator:
            continue
        operand = numerator.span("name") if numerator["name"] else None
        slash = numerator.end()
        arguments = None
        if closed := closing_bracket(text, slash):
            if operand is not None:
                arguments = {normal(v.strip()) for v in text[slash + 1 : closed - 1].split(",")}
            operand = slash if operand is None else operand[0], closed
            slash = _after_spaces(text, closed)
        if (denominator := _denominator(text, slash, _order(numerator["power"]))) is None:
            if numerator["power"] and numerator["name"] and not numerator["power"].isdigit():
                raise Fault(
                    "the orders above and below the line must agree, as in d^2u/dx^2.",
                    numerator.start(),
                )
            continue
        variables, word, end = denominator
        if arguments is not None and not arguments.issuperset(variables):
            # du(0)/dx might be a slope at 0, or the derivative of a number.
            continue
        if slash == numerator.end() or arguments is not None:
            end_of_denominator = end
        if operand is None:
            opening = _after_spaces(text, end)
            if not (closed := closing_bracket(text, opening)):
                continue
            operand = opening, closed
            end = closed
        words = {word, normal(numerator.group().strip())} if numerator["name"] else {word}
        yield Leibniz((numerator.start(), end), operand, variables, frozenset(words))


def _after_spaces(text: str, start: int) -> int:
    return len(text) - len(text[start:].lstrip())


def subscripted_words(text: str) -> Iterator[tuple[re.Match[str], str]]:
    """Each name, with u_{xx} spelt as u_xx. One that follows a bracket may be its subscript."""
    for match in _SUBSCRIPTED.finditer(text):
        yield match, normal(re.sub("[{}]", "", match.group()))


def follows_a_bracket(match: re.Match[str]) -> bool:
    return match.string[: match.start()].endswith((")", "]"))


class Respelt(NamedTuple):
    """A text, and for each of its characters and its end the column of what was typed."""

    text: str
    columns: list[int]

    def edited(self, edits: dict[tuple[int, int], str]) -> "Respelt":
        """With a replacement for each of some spans, which do not overlap."""
        text = self.text
        columns = self.columns.copy()
        for (start, end), replacement in sorted(edits.items(), reverse=True):
            text = text[:start] + replacement + text[end:]
            columns[start:end] = [self.columns[start]] * len(replacement)
        return Respelt(text, columns)


class Notation(NamedTuple):
    """How the derivatives of one text are told from its names.

    Attributes:
        kept: The names that mean what the user made them, even if they are u_x or dx.
        subjects: The names that may take a subscript.
    """

    variable: str
    has_time: bool
    kept: frozenset[str]
    subjects: frozenset[str]

    @property
    def _marks(self) -> dict[str, str]:
        return ({TIME_NAME: IN_TIME} if self.has_time else {}) | {self.variable: IN_SPACE}

    def respelt(self, text: str) -> Respelt:
        found = Respelt(text, [*range(len(text) + 1)])
        found = found.edited(self._of_leibniz(text))
        return found.edited(self._of_subscripts(found.text))

    def without_subscripts(self, word: str) -> tuple[str, str]:
        """The name that stands before any subscripts for derivatives, and their marks."""
        variables = "|".join(map(re.escape, self._marks))
        marks = ""
        while word not in self.kept and (match := re.fullmatch(f"(.*)_((?:{variables})+)", word)):
            word = match[1]
            marks += "".join(self._marks[name] for name in re.findall(variables, match[2]))
        return word, marks

    def _of_leibniz(self, text: str) -> dict[tuple[int, int], str]:
        edits = {}
        for (start, end), operand, variables, words in leibniz_derivatives(text):
            if words & self.kept:
                continue
            if strangers := [name for name in variables if name not in self._marks]:
                raise Fault(
                    f"this is a derivative in {strangers[0]}, but the independent variable is "
                    f"{' or '.join(reversed(self._marks))}.",
                    start,
                )
            edits[start, operand[0]] = " "
            edits[operand[1], end] = "".join(self._marks[name] for name in variables)
        return edits

    def _of_subscripts(self, text: str) -> dict[tuple[int, int], str]:
        edits = {}
        for match, word in subscripted_words(text):
            name, marks = self.without_subscripts(word)
            if marks and (name in self.subjects or (not name and follows_a_bracket(match))):
                edits[match.span()] = name + marks
        return edits
