"""A text cut into statements, and those into their sides, with the places for error messages."""

import dataclasses
import re
from collections.abc import Iterator
from typing import TypeAlias

from .notation import Notation
from .spelling import MAX_LENGTH, Fault, Syntax, parsed
from .tree import Node

# A longer text is the wrong file.
MAX_TEXT = 20_000
# An equation and a condition for each component of the largest system.
MAX_STATEMENTS = 400
# Between two equals signs, these part statements that should have been parted by `;`.
_AND = re.compile(r"\band\b|&&?")
_GAP = re.compile(r"(?<=[\d)\]])\s+(?=[^\W\d])(?!(?:and|or|if|else)\b)")
_MARKS = re.compile(r"[(\[)\],]|(?<![<>!=])==?")


@dataclasses.dataclass(frozen=True)
class Statement:
    """Its number from 1, its text, and each side of its equals signs with its column.

    Without a `notation`, its only derivatives are primes.
    """

    number: int
    text: str
    sides: tuple[tuple[int, str], ...] = ()
    notation: Notation | None = None

    def error(self, reason: str, column: int = 0) -> ValueError:
        start = max(column - 50, 0)
        shown = self.text[start : start + 100]
        place = f"Statement {self.number}" if self.number else "The formula"
        return ValueError(
            f"{place}, column {column + 1}: {reason}\n    {shown}\n    {' ' * (column - start)}^"
        )

    def syntax(self) -> Iterator[tuple[int, Syntax]]:
        for column, side in self.sides[1:-1]:
            if gap := _outermost(_AND, side) or _outermost(_GAP, side):
                raise self.error("two statements need a ; between them.", column + gap.start())
        for column, side in self.sides:
            try:
                yield column, self._parsed(side)
            except Fault as fault:
                empty = "a side of = is empty." if not side.strip() else str(fault)
                raise self.error(empty, column + fault.column) from None

    def _parsed(self, side: str) -> Syntax:
        if self.notation is None or len(side) > MAX_LENGTH:
            return parsed(side, primes=True)
        respelt, typed = self.notation.respelt(side)
        try:
            tree, columns = parsed(respelt, primes=True)
        except Fault as fault:
            raise Fault(str(fault), typed[fault.column]) from None
        return Syntax(tree, [typed[column] for column in columns])


# A tree that must vanish, with the statement that says so.
Stated: TypeAlias = tuple[Node, Statement]


def _outermost(pattern: re.Pattern[str], text: str) -> re.Match[str] | None:
    """The first match that stands in no brackets."""
    for match in pattern.finditer(text):
        before = text[: match.start()]
        if sum(map(before.count, "([")) == sum(map(before.count, ")]")):
            return match
    return None


def _pieces(line: str) -> Iterator[tuple[str, list[tuple[int, int]]]]:
    """What stands between a line's outermost commas, with the outermost equals signs."""
    signs: list[tuple[int, int]] = []
    depth = start = 0
    for mark in _MARKS.finditer(line):
        depth += (mark.group() in "([") - (mark.group() in ")]")
        decimal = line[: mark.start()][-1:].isdigit() and line[mark.end() :][:1].isdigit()
        if depth == 0 and mark.group() == "," and not decimal:
            yield line[start : mark.start()], signs
            start = mark.end()
            signs = []
        elif depth == 0 and mark.group().startswith("="):
            signs.append((mark.start() - start, mark.end() - start))
    yield line[start:], signs


def split(text: str) -> list[Statement]:
    if len(text) > MAX_TEXT:
        raise ValueError(f"The text has {len(text):,} characters, and the limit is {MAX_TEXT:,}.")
    statements: list[Statement] = []
    lines = (line.partition("#")[0] for line in text.replace("\ufeff", "").splitlines())
    for piece, signs in (p for line in lines for part in line.split(";") for p in _pieces(part)):
        if not piece.strip():
            continue
        indent = len(piece) - len(piece.lstrip())
        edges = [0, *(v for sign in signs for v in sign), len(piece)]
        edges[0] = min(indent, edges[1])
        sides = tuple(
            (a - indent, piece[a:b]) for a, b in zip(edges[::2], edges[1::2], strict=True)
        )
        statements.append(Statement(len(statements) + 1, piece.strip(), sides))
        if len(piece.strip()) > MAX_LENGTH:
            raise statements[-1].error(f"it is longer than the limit of {MAX_LENGTH:,} characters.")
        if not signs:
            raise statements[-1].error("it has no equals sign.", len(piece.strip()))
    if not 0 < len(statements) <= MAX_STATEMENTS:
        raise ValueError(
            f"There must be from 1 to {MAX_STATEMENTS} statements, but there are {len(statements)}."
        )
    return statements
