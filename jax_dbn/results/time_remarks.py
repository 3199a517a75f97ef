"""The message of a march. A success has remarks on what its user may not expect."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..formulas.given import Missing
from ..formulas.rates import multiplied_out
from ..formulas.sides import is_free
from ..formulas.tree import Node, node, walk
from .remarks import beyond_its_rows

if TYPE_CHECKING:
    from .evolution import Evolution

# What a table is read at is sampled on a grid with so many points a side.
_SAMPLES = 65


def message_of(s: Evolution) -> str:
    message = s.status.describe(s.model.names.variable)
    if s.status.code.ndim or not s.success:
        return message
    remarks = [f"It stopped at t = {float(s.end):.8g}."] * bool(s.end < s.until)
    with contextlib.suppress(Missing):
        remarks += _on_tables(s)
    return " ".join([message, *remarks])


def _arguments(root: Node, name: str) -> Iterator[Node]:
    """What a table is called on, with the point at which that is taken."""
    for part in walk([root], is_free):
        if part.kind == "call" and part.value[0] == name:
            yield part.operands[0]
        elif not is_free(part):
            for inner in _arguments(part.operands[0], name):
                yield (
                    node("at", inner, part.operands[1], value=part.value)
                    if part.kind == "at"
                    else inner
                )


def _on_tables(s: Evolution) -> Iterator[str]:
    from .evolution import values_on

    text = s.model.text
    roots = [multiplied_out(root) for root, _ in text.equations + text.conditions + text.initial]
    x = np.linspace(s.domain[0], s.domain[1], _SAMPLES)
    t = np.linspace(float(s.start), float(s.end), _SAMPLES)[:, None]
    for name, table in s.parameters.items():
        arguments = [v for root in roots for v in _arguments(root, name)]
        if isinstance(table, tuple) and arguments:
            yield from beyond_its_rows(name, table[0], values_on(s, arguments, x, t))
