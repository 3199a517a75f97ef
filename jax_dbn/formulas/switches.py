"""The places at which a formula jumps, where the formula itself tells them."""

import functools

from .calculus import partial
from .tree import ZERO, Node, X, parts, substituted, walk

_JUMPS = "less", "less_equal", "greater", "greater_equal", "sign", "heaviside"
_GIVEN = "number", "parameter", "variable"
_MOST_CASES = 3


def _zeros(argument: Node) -> list[Node]:
    """Those of what is linear in x, for either sign of each abs in it."""
    folds = [part for part in parts([argument], "abs") if X in walk([part])]
    if len(folds) > _MOST_CASES:
        return []
    if folds:
        inner = folds[0].operands[0]
        return [
            x for case in (inner, -inner) for x in _zeros(substituted(argument, {folds[0]: case}))
        ]
    slope = partial(argument, X)
    if slope is ZERO or X in walk([slope]) or parts([argument], *_JUMPS, "floor", "ceil", "mod"):
        return []
    return [-substituted(argument, {X: ZERO}) / slope]


@functools.lru_cache(64)
def switches(roots: tuple[Node, ...]) -> list[Node]:
    """As formulas in the parameters."""
    found: list[Node] = []
    for jump in parts(roots, *_JUMPS):
        if all(part.kind in _GIVEN for part in walk([jump]) if not part.operands):
            first, *second = jump.operands
            found += _zeros(first - second[0] if second else first)
    return list(dict.fromkeys(found))
