"""Values at a point, and on either side of it.

A solution is held as continuous splines, and all that jumps is a step in x. So the value on one
side takes the splines at the point itself, and x a few floating-point numbers to that side.
"""

from typing import Any

from .tree import ONE, Node, X, node, number, rewritten, substituted, walk

# What `domain_numbers` gives. No user's name has a space in it.
LOW_END = node("parameter", value="the low end")
SPAN = node("parameter", value="the span")
# The kinds of node that make one number of a formula on the whole domain.
OVER_THE_DOMAIN = "integral", "extreme"


def domain_numbers(low: Any, span: Any) -> dict[str, Any]:
    """As parameters: the left end, which may be -inf, and the distance between finite points."""
    return {LOW_END.value: low, SPAN.value: span}


def distance_to_ends(ends: tuple[bool, bool]) -> Node:
    """A weight that vanishes at those of the two ends, as the distance to them does."""
    t = (X - LOW_END) / SPAN
    return (t if ends[0] else ONE) * (ONE - t if ends[1] else ONE)


def at(subject: Node, point: Node, side: int = 0) -> Node:
    """`side` is 1 for the limit from the right, and -1 for that from the left."""
    return node("at", subject, point, value=side)


def beside(point: Node, side: int) -> Node:
    return node("beside", point, number(side), SPAN) if side else point


def step_at(place: Node) -> Node:
    """0 before the place, and 1 from it on. Both ends of the domain lie outside a step on them."""
    is_inside = node("greater", beside(place, -1), LOW_END)
    return node("where", is_inside, node("greater_equal", X, place), node("greater", X, place))


def is_free(part: Node) -> bool:
    """Whether x still varies inside a node."""
    return part.kind not in ("at", *OVER_THE_DOMAIN)


def free_parts(root: Node) -> list[Node]:
    """The leaves that vary with x: those outside any point value, integral or extreme."""
    return [part for part in walk([root], is_free) if part is X or part.kind == "derivative"]


def at_leaves(root: Node) -> Node:
    """Take each point value of a formula as that formula in point values of x and the states."""

    def rule(part: Node) -> Node | None:
        if part.kind != "at":
            return None
        subject, point = part.operands
        values = {leaf: node("value", point, value=leaf) for leaf in free_parts(subject)}
        if X in values:
            values[X] = beside(values[X], part.value)
        return substituted(subject, values)

    return rewritten([root], rule)[0]
