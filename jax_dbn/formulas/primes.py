"""Derivatives along x, of formulas that may jump.

Where B steps at a place a, its derivative is the ordinary one plus a point load:

    B' = dB/dx + (B(a+) - B(a-)) δ(x - a).

`along_x` gives the first term, and `with_deltas` both. The second needs a formula for a. A jump
that has none is found by the last check of a solution, which reads the equations as written.
"""

from collections.abc import Callable, Mapping
from typing import Any

from .calculus import differentials
from .sides import beside, free_parts, is_free
from .thresholds import stated_places, thresholds, varies
from .tree import ONE, ZERO, Node, X, derivative, node, rewritten, substituted, walk


def along_x(root: Node) -> Node:
    """The derivative of a tree without primed brackets, between its jumps."""

    def change(part: Node) -> Node | None:
        if part.kind == "derivative":
            return derivative(part.value[0], part.value[1] + 1)
        if part.kind == "rate":
            inner = along_x(part.operands[0])
            return inner if inner is ZERO else node("rate", inner)
        return ONE if part is X else None

    return differentials([root], change)[0]


def delta_at(place: Node) -> Node:
    return node("delta", X, place)


def without_deltas(root: Node) -> Node:
    return rewritten([root], lambda part: ZERO if part.kind == "delta" else None)[0]


def with_deltas(root: Node) -> Node:
    """The derivative of a tree without primed brackets, with a delta for each stated step."""
    places = {v.switch: stated_places(v) for v in thresholds((root,)) if v.is_jump}
    switches = [switch for switch in places if places[switch]]

    def with_first_passed(count: int, place: Node) -> Node:
        """Steps that share a place are passed one by one, so that their rises add up."""
        frozen = {
            switch: substituted(switch, {X: beside(place, 1 if index < count else -1)})
            for index, switch in enumerate(switches)
        }
        return substituted(root, frozen)

    total = along_x(root)
    for index, switch in enumerate(switches):
        for place in places[switch] or ():
            rise = with_first_passed(index + 1, place) - with_first_passed(index, place)
            total += rise * delta_at(place)
    return total


def may_jump(root: Node) -> bool:
    """Whether a tree holds a step, a delta, or a given function or table, which may have one."""
    outer = walk([root], is_free)
    is_opaque = any(part.kind in ("call", "delta") and varies(part) for part in outer)
    return is_opaque or any(threshold.is_jump for threshold in thresholds((root,)))


def without_primes(
    root: Node, kept: Mapping[Node, int], derive: Callable[[Node], Node] = along_x
) -> Node:
    """Multiply out each primed bracket. One that is `kept` becomes the function of that number."""
    new: dict[Node, Node] = {}
    for old in walk([root], lambda part: part.kind != "prime" or part.operands[0] not in kept):
        if old.kind != "prime":
            new[old] = node(old.kind, *(new[v] for v in old.operands), value=old.value)
        elif (inner := old.operands[0]) in kept:
            new[old] = derivative(kept[inner], 1)
        else:
            new[old] = derive(new[inner])
    return new[root]


def orders_in(roots: list[Node]) -> dict[Any, int]:
    """The highest derivative of each function, outside point values and integrals."""
    orders: dict[Any, int] = {}
    for name, order in (v.value for root in roots for v in free_parts(root) if v is not X):
        orders[name] = max(order, orders.get(name, 0))
    return orders


def primitive(part: Node) -> Node | None:
    """What a node is the derivative of, if it is written as one: u'', (k*u')' or q'(x)."""
    match part.kind, part.value:
        case "prime", _:
            return part.operands[0]
        case "derivative", (name, order) if order:
            return derivative(name, order - 1)
        case "call", (name, orders) if orders and part.operands == (X,):
            return node("call", X, value=(name, orders[1:]))
    return None


def outer_derivatives(root: Node) -> list[Node]:
    """The nodes that have a `primitive`, and stand under no other."""
    outer = walk([root], lambda part: is_free(part) and primitive(part) is None)
    return [part for part in outer if primitive(part) is not None]
