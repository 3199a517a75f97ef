"""Formulas as trees.

Equal parts are one object, so no work is done twice on them, and `is` compares their values. That
holds because every node comes from `node`: in any thread, and in a copy or a pickle too.
"""

import os
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from .operations import OPERATIONS

MAX_NODES = 100_000
# A node's kind, its value, and the indices of the earlier rows that are its operands.
Row: TypeAlias = tuple[str, Any, tuple[int, ...]]


class Node:
    """A number, a named leaf, or an operation. Make one with `node`.

    The arithmetic operators on nodes drop the zeros and ones that derivatives leave behind.
    """

    __slots__ = "kind", "operands", "value", "__weakref__"
    kind: str
    operands: tuple["Node", ...]
    value: Any

    def __reduce__(self) -> tuple[Callable[..., "Node"], tuple[list[Row]]]:
        return _last_of, (as_rows(walk([self])),)

    def __add__(self, other: "Node") -> "Node":
        return simplified("add", self, other)

    def __sub__(self, other: "Node") -> "Node":
        return simplified("subtract", self, other)

    def __mul__(self, other: "Node") -> "Node":
        return simplified("multiply", self, other)

    def __truediv__(self, other: "Node") -> "Node":
        return simplified("divide", self, other)

    def __neg__(self) -> "Node":
        return simplified("negative", self)


_nodes: weakref.WeakValueDictionary[Hashable, Node] = weakref.WeakValueDictionary()
_nodes_lock = threading.RLock()
# A process that is forked while another thread holds the lock would wait for it for ever.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_nodes_lock.acquire,
        after_in_parent=_nodes_lock.release,
        after_in_child=_nodes_lock.release,
    )


def node(kind: str, *operands: Node, value: Any = None) -> Node:
    key = kind, repr(value) if kind == "number" else value, *map(id, operands)
    with _nodes_lock:
        if (found := _nodes.get(key)) is None:
            found = _nodes[key] = Node()
            found.kind = kind
            found.operands = operands
            found.value = value
    return found


def as_rows(nodes: list[Node]) -> list[Row]:
    """Nodes as a flat table, however deep they are. Each must come after its operands."""
    indices = {part: index for index, part in enumerate(nodes)}
    return [(v.kind, v.value, tuple(indices[operand] for operand in v.operands)) for v in nodes]


def _last_of(rows: list[Row]) -> Node:
    nodes: list[Node] = []
    for kind, value, operands in rows:
        nodes.append(node(kind, *(nodes[index] for index in operands), value=value))
    return nodes[-1]


def number(value: complex) -> Node:
    return node("number", value=complex(value) if value.imag else float(value.real) + 0.0)


ZERO = number(0.0)
ONE = number(1.0)
X = node("variable", value=0)


def derivative(name: object, order: int) -> Node:
    """An unknown function, or one of its derivatives."""
    return node("derivative", value=(name, order))


def combined(operation: str, *operands: Node) -> Node:
    """An operation, done at once if its operands are numbers."""
    if any(operand.kind != "number" for operand in operands):
        return node(operation, *operands)
    try:
        with np.errstate(all="ignore"):
            return number(OPERATIONS[operation].apply(np, *(v.value for v in operands)))
    except TypeError:
        raise ValueError(f"{operation} needs real numbers.") from None


def simplified(operation: str, *operands: Node) -> Node:
    """The same, without adding zero or multiplying by one or zero."""
    a = operands[0]
    b = operands[-1]
    if operation in ("add", "subtract") and ZERO in operands:
        return a if b is ZERO else b if operation == "add" else -b
    if (operation == "multiply" and ZERO in operands) or (operation == "divide" and a is ZERO):
        return ZERO
    if operation in ("multiply", "divide", "pow") and b is ONE:
        return a
    if (operation == "multiply" and a is ONE) or (operation == "where" and operands[1] is b):
        return b
    if operation == "pow" and b is ZERO:
        return ONE
    return ZERO if operation == "subtract" and a is b else combined(operation, *operands)


def walk(roots: Iterable[Node], into: Callable[[Node], bool] = bool) -> list[Node]:
    """Each node once, after its operands. It goes only into those for which `into` holds."""
    done: dict[Node, None] = {}
    pending = [(root, False) for root in roots][::-1]
    while pending:
        current, entered = pending.pop()
        if current in done:
            continue
        if entered or not current.operands or not into(current):
            done[current] = None
        else:
            pending += [(current, True), *((operand, False) for operand in current.operands[::-1])]
    if len(done) > MAX_NODES:
        raise ValueError(f"The formulas grow to more than the limit of {MAX_NODES:,} operations.")
    return list(done)


def parts(roots: Iterable[Node], *kinds: str) -> list[Node]:
    """The nodes of those kinds, in the order in which they are read."""
    return [part for part in walk(roots) if part.kind in kinds]


def rewritten(roots: Iterable[Node], rule: Callable[[Node], Node | None]) -> list[Node]:
    """Rebuild from the leaves up. `rule` gives a node's replacement, or `None` to keep it."""
    new: dict[Node, Node] = {}
    roots = list(roots)
    for old in walk(roots):
        operands = tuple(new[operand] for operand in old.operands)
        current = old
        if operands != old.operands:
            is_operation = old.kind in OPERATIONS
            current = (
                simplified(old.kind, *operands)
                if is_operation
                else node(old.kind, *operands, value=old.value)
            )
        # An operation may have fallen away, and left an operand that has had the rule already.
        new[old] = current if current in operands else rule(current) or current
    return [new[root] for root in roots]


def substituted(root: Node, replacements: Mapping[Node, Node]) -> Node:
    return rewritten([root], replacements.get)[0]
