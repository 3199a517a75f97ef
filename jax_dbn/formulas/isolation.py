"""Solving an equation for one of its leaves by algebra."""

from .tree import ONE, Node, combined, number, walk

_INVERSES = {
    "exp": "log",
    "expm1": "log1p",
    "tan": "atan",
    "sin": "asin",
    "sinh": "asinh",
    "tanh": "atanh",
    "log": "exp",
    "ln": "exp",
    "log1p": "expm1",
    "negative": "negative",
    **{a + name: name for name in ("tan", "sin", "sinh", "tanh") for a in ("a", "arc")},
}


def _holders(root: Node, leaf: Node) -> set[Node]:
    """The parts of a tree in which that leaf stands."""
    holders = {leaf}
    for part in walk([root]):
        if holders.intersection(part.operands):
            holders.add(part)
    return holders


def numerator(root: Node, leaf: Node) -> Node:
    """A tree times the denominators in which that leaf stands."""
    holders = _holders(root, leaf)
    fractions: dict[Node, tuple[Node, Node]] = {}
    for part in walk([root]):
        operands = [fractions[operand] for operand in part.operands] if part in holders else []
        match part.kind, operands:
            case "add" | "subtract", [(a, b), (c, d)]:
                fractions[part] = combined(part.kind, a * d, c * b), b * d
            case "multiply", [(a, b), (c, d)]:
                fractions[part] = a * c, b * d
            case "divide", [(a, b), (c, d)]:
                fractions[part] = a * d, b * c
            case "negative", [(a, b)]:
                fractions[part] = -a, b
            case _:
                fractions[part] = part, ONE
    return fractions[root][0]


def isolated(root: Node, leaf: Node, value: Node) -> Node | None:
    """The leaf at which a tree has that value, on the principal branch. `None` if it cannot be.

    It must stand in the tree once. One operation after another is then undone.
    """
    holders = _holders(root, leaf)
    while root is not leaf:
        inner = [index for index, operand in enumerate(root.operands) if operand in holders]
        if len(inner) != 1 or (undone := _undone(root, inner[0], value)) is None:
            return None
        root, value = root.operands[inner[0]], undone
    return value


def _root(value: Node, power: float) -> Node | None:
    """An even power has two roots, and a fractional one takes no negative base."""
    if power % 2 == 0:
        return None
    if not power.is_integer():
        return combined("pow", value, number(1 / power))
    root = combined("sign", value) * combined("pow", combined("abs", value), number(1 / power))
    return value if power == 1 else root


def _undone(part: Node, index: int, value: Node) -> Node | None:
    """The operand of that index, for which an operation has that value."""
    other = part.operands[index - 1]
    match part.kind, index:
        case "add", _:
            return value - other
        case "subtract", 0:
            return value + other
        case "subtract", 1:
            return other - value
        case "multiply", _:
            return value / other
        case "divide", 0:
            return value * other
        case "divide", 1:
            return other / value
        case "sqrt", _:
            return value * value
        case "pow", 0 if isinstance(other.value, float):
            return _root(value if other.value > 0 else number(1.0) / value, abs(other.value))
    return combined(_INVERSES[part.kind], value) if part.kind in _INVERSES else None
