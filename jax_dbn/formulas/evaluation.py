"""The value of a tree, on NumPy or JAX."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..runtime.arrays import AnyArray
from ..runtime.control import fori_loop
from ..runtime.trees import without_derivatives
from .operations import OPERATIONS
from .tree import Node, walk

# Whole powers up to this are repeated products, which allow a negative base.
_LARGEST_WHOLE_POWER = 1000
_BISECTIONS = 64

# The value of what is no number and no operation, from those of its operands.
Lookup = Callable[..., Any]


def _step(part: Node) -> Callable[..., Any] | None:
    power = part.operands[1].value if part.kind == "pow" else None
    if isinstance(power, float) and power.is_integer() and abs(power) <= _LARGEST_WHOLE_POWER:
        return lambda xp, base, _: xp.asarray(base) ** int(power)
    if part.kind == "number":
        return lambda xp: part.value
    return OPERATIONS[part.kind].apply if part.kind in OPERATIONS else None


class Evaluator:
    """Several trees, put in order once. It does not go into the operands of `closed` kinds."""

    def __init__(self, roots: Iterable[Node], closed: tuple[str, ...] = ()):
        self.roots = roots = list(roots)
        order = walk(roots, lambda part: part.kind not in closed)
        slots = {part: slot for slot, part in enumerate(order)}
        self.steps = [
            (part, _step(part), [] if part.kind in closed else [slots[v] for v in part.operands])
            for part in order
        ]
        self.outputs = [slots[root] for root in roots]

    def __call__(self, xp: Any, lookup: Lookup) -> list[Any]:
        values: list[Any] = []
        for part, apply, slots in self.steps:
            operands = [values[slot] for slot in slots]
            if part.kind == "root":
                values.append(_root(xp, part, operands, lookup))
            else:
                values.append(lookup(part, *operands) if apply is None else apply(xp, *operands))
        return [values[slot] for slot in self.outputs]


def _root(xp: Any, part: Node, operands: list[Any], lookup: Lookup) -> AnyArray:
    """Where an equation's residual changes sign. NaN if it does so on both sides of 0, or neither.

    The bisection is of the logarithm, so it needs no guess and no units. It has no derivative.
    """
    equation, unknown, leaves = part.value
    known = dict(zip(leaves, without_derivatives(operands), strict=True))
    residual = Evaluator([equation])

    def sign_at(value: AnyArray) -> AnyArray:
        given = known | {unknown: value}
        return xp.sign(residual(xp, lambda v, *z: given[v] if v in given else lookup(v, *z))[0])

    most = xp.asarray(np.finfo(xp.asarray(1.0).dtype).max ** 0.2, float)
    near = sign_at(1 / most)
    near = xp.where(xp.isnan(near), sign_at(-1 / most), near)
    # A side on which the equation is not defined, as under a logarithm, has no root.
    above, below = (xp.where(xp.isnan(far), near, far) for far in (sign_at(most), sign_at(-most)))
    side = xp.where(above != near, 1.0, -1.0)
    ones = xp.ones_like(near)

    def bisect(_: Any, ends: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        middle = xp.sqrt(ends[0] * ends[1])
        short = sign_at(side * middle) == near
        return xp.where(short, middle, ends[0]), xp.where(short, ends[1], middle)

    size, _ = fori_loop(_BISECTIONS, bisect, (ones / most, ones * most))
    return without_derivatives(xp.where(above * below < 0, side * size, xp.nan))
