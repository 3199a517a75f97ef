"""Exact derivatives of trees."""

from collections.abc import Callable, Iterable
from functools import cache

from ..runtime.elementwise import along_imaginary
from .operations import OPERATIONS
from .reading import Reader
from .tree import ONE, ZERO, Node, combined, node, rewritten, walk

_OPERANDS = [node("operand", value=name) for name in "abc"]
_CHANGES = [node("operand", value=f"d{name}") for name in "abc"]
# What these are made of does not change them.
_FIXED = "root", "at", "value", "integral", "extreme", "rate", "when", "slope"


@cache
def _rule(operation: str) -> Node:
    names = {leaf.value: leaf for leaf in _OPERANDS + _CHANGES}
    return Reader(names).read(OPERATIONS[operation].differential)


def _through_call(call: Node, changes: list[Node], by_parts: bool) -> Node:
    """A call's value holds the function's name, and the arguments in which it is differentiated."""
    name, orders = call.value

    def slope(order: int) -> Node:
        return node("call", *call.operands, value=(name, tuple(sorted((*orders, order)))))

    total = ZERO
    for index, change in enumerate(changes):
        if by_parts:
            total += slope(index) * combined("real", change)
            total += slope(along_imaginary(index)) * combined("imag", change)
        else:
            total += slope(index) * change
    return total


def differentials(
    roots: Iterable[Node], change: Callable[[Node], Node | None], by_parts: bool = False
) -> list[Node]:
    """How the roots change. `change` gives that of any node that has its own, and else `None`.

    With `by_parts`, a given function of a complex number need not be analytic.
    """
    found: dict[Node, Node] = {}
    roots = list(roots)
    for part in walk(roots):
        changes = [found[operand] for operand in part.operands]
        if (own := change(part)) is not None:
            found[part] = own
        elif all(inner is ZERO for inner in changes) or part.kind in _FIXED:
            found[part] = ZERO
        elif part.kind == "call":
            found[part] = _through_call(part, changes, by_parts)
        else:
            given = dict(zip(_OPERANDS, part.operands, strict=False))
            given |= zip(_CHANGES, changes, strict=False)
            (found[part],) = rewritten([_rule(part.kind)], given.get)
    return [found[root] for root in roots]


def partial(root: Node, leaf: Node) -> Node:
    """The derivative in one leaf."""
    return differentials([root], {leaf: ONE}.get)[0]


def is_linear(root: Node, leaves: list[Node]) -> bool:
    """Whether a tree is a sum of the leaves times what is free of them, plus the like."""
    slopes = [partial(root, leaf) for leaf in leaves]
    # The derivative of an operation such as sign hides what it reads.
    hidden = [
        operand
        for part in walk([root])
        if part.kind in OPERATIONS and OPERATIONS[part.kind].differential == "0"
        for operand in part.operands
    ]
    return not set(leaves) & set(walk(slopes + hidden))
