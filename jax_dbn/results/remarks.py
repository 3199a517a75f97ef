"""The message of a solution of `Equations`, in the terms of its text.

A failure quotes the statement at fault. A success has remarks on what its user may not expect.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..formulas.balances import slope_conditions
from ..formulas.given import Missing
from ..formulas.primes import without_primes
from ..formulas.tree import Node, parts
from ..runtime.arrays import AnyArray
from ..splines.network import outline, trimmed
from .queries import values_at
from .status import Remark, Result

if TYPE_CHECKING:
    from .text_solution import TextSolution

# A slope that is asked to vanish is remarked on if it is this part of its largest.
_NOT_ZERO = 1e-2
# An argument may pass the rows of its table by this part of their range, as its error does.
_BEYOND_THE_ROWS = 1e-5


def message_of(solution: TextSolution) -> str:
    status = solution.status
    names = solution.model.names
    message = status.describe(names.variable)
    if status.code.ndim:
        return message
    text = solution.model.text
    failing = {Result.equation_not_met: text.equations, Result.condition_not_met: text.conditions}
    if statements := failing.get(solution.result):
        return f"{message} It is this one: {statements[int(status.value)][1].text.strip()}"
    if not solution.success:
        return message
    if status.value == Remark.constant_moved.value:
        message = message.replace(f"constant {int(status.x)}", names.constants[int(status.x)])
    remarks: list[str] = []
    with contextlib.suppress(Missing):
        remarks += _on_tables(solution)
        remarks += _on_singular_ends(solution)
    return " ".join([message, *remarks])


def _on_tables(solution: TextSolution) -> Iterator[str]:
    """For each table that is read beyond its rows. One of x alone is meant to go on to infinity."""
    model = solution.model
    roots = [without_primes(root, {}) for root, _ in model.text.equations]
    arguments: dict[str, list[Node]] = {}
    for call in parts(roots, "call"):
        name, _ = call.value
        is_meant = any(solution.sides) and not parts([call], "derivative")
        if isinstance(solution.parameters.get(name), tuple) and not is_meant:
            arguments.setdefault(name, []).append(call.operands[0])
    for name, own in arguments.items():
        reached = values_at(solution, own, outline(trimmed(solution.states)))
        yield from beyond_its_rows(name, solution.parameters[name][0], reached)


def beyond_its_rows(name: str, xs: AnyArray, reached: list[AnyArray]) -> Iterator[str]:
    """A remark, if a table with these x is read beyond them."""
    rows = np.asarray(xs)
    low, high = np.nanmin(np.real(reached)), np.nanmax(np.real(reached))
    if max(rows[0] - low, high - rows[-1]) > _BEYOND_THE_ROWS * np.ptp(rows):
        yield (
            f"The table {name} has rows from {rows[0]:.6g} to {rows[-1]:.6g}, but is read from "
            f"{low:.6g} to {high:.6g}. Beyond its rows it is held level."
        )


def _on_singular_ends(solution: TextSolution) -> Iterator[str]:
    model = solution.model
    for condition in slope_conditions(model):
        slope, point = condition.value.operands
        name, order = slope.value
        roots = [condition.value, without_primes(condition.rest, model.reduction.brackets), point]
        found, asked, place = values_at(solution, roots, 0.0)
        x = outline(trimmed(solution.states))
        (along,) = values_at(solution, [slope], x)
        if asked == 0 and np.abs(found) > _NOT_ZERO * np.nanmax(np.abs(along)) > _least(solution):
            written = f"{name}{chr(39) * order}({place.real:.8g})"
            yield (
                f"At a singular end, the condition on {written} asks only for the bounded "
                f"solution, for which {written} is {found:.6g}."
            )


def _least(solution: TextSolution) -> float:
    """The slope that the solution's own error could have."""
    return float(solution.tol * abs(solution.network.values).max() / np.ptp(solution.states.nodes))
