"""The statements of a time-dependent text: equations, conditions and initial conditions.

The conditions include the equations of the functions of time alone, since those too hold at no
particular x.
"""

from .primes import orders_in, without_primes
from .rates import UNKNOWN_KINDS, outside_of_when
from .sides import at, free_parts, is_free
from .splitting import Stated
from .time_language import TimeLanguage
from .tree import Node, X, node, parts, walk


def _holds_everywhere(root: Node) -> bool:
    return any(part is not X for part in free_parts(root))


def _places(root: Node) -> set[tuple[Node, int]]:
    """The points at which a statement takes values, with their sides."""
    return {(part.operands[1], part.value) for part in walk([root], is_free) if part.kind == "at"}


def _likeness_to_an_equation(row: Stated) -> tuple[bool, int]:
    has_rate = any(part.kind == "rate" for part in walk([row[0]], is_free))
    return has_rate, max(orders_in([without_primes(row[0], {})]).values())


def _at_its_place(row: Stated, variable: str) -> Stated:
    """What still varies with x in a condition, as an abbreviation may, is taken at its point."""
    root, statement = row
    if not free_parts(root):
        return row
    places = _places(root)
    points = {point for point, _ in places}
    if len(points) != 1:
        raise statement.error(
            f"part of it varies with {variable}, and it names no one point at which to take that."
        )
    return at(root, points.pop(), places.pop()[1] if len(places) == 1 else 0), statement


def _flattened(root: Node) -> Node:
    """The same, with no value at a point inside another."""
    if root.kind != "at":
        return root
    subject, point = root.operands
    new: dict[Node, Node] = {}

    def is_entered(part: Node) -> bool:
        return bool(free_parts(part)) and bool(parts([part], "at", "integral"))

    for old in walk([subject], is_entered):
        if is_entered(old):
            new[old] = node(old.kind, *(new[v] for v in old.operands), value=old.value)
        else:
            new[old] = at(old, point, root.value) if free_parts(old) else old
    return new[subject]


def sorted_in_time(rows: list[Stated], language: TimeLanguage) -> tuple[list[Stated], ...]:
    """The equations, the conditions and the initial conditions."""
    initial = [row for row in rows if parts([row[0]], "when") and _is_initial(row)]
    rows = [row for row in rows if row not in initial]
    equations = [row for row in rows if _holds_everywhere(row[0])]
    # In -k(T)*T_x(L, t) = q, the bare T is that at L. Only the count tells this from an equation.
    doubtful = [row for row in equations if len({point for point, _ in _places(row[0])}) == 1]
    surplus = max(len(equations) - len(language.in_space), 0)
    for row in sorted(doubtful, key=_likeness_to_an_equation)[:surplus]:
        equations.remove(row)
    conditions = [
        _at_its_place(row, language.given.variable) for row in rows if row not in equations
    ]
    return equations, [(_flattened(root), statement) for root, statement in conditions], initial


def _is_initial(row: Stated) -> bool:
    """For one that takes something at a fixed time."""
    root, statement = row
    if not parts(parts([root], "when"), *UNKNOWN_KINDS):
        return False
    if any(part.kind in UNKNOWN_KINDS for part in outside_of_when(root)):
        raise statement.error(
            "it mixes the solution at one time with that at all times. To use the initial data in "
            "an equation, give them a name of their own."
        )
    return True


def has_enough_conditions(equations: list[Stated], conditions: list[Stated], of_time: int) -> bool:
    """Whether there is one for each order in space, and one for each function of time alone."""
    orders = orders_in([without_primes(root, {}) for root, _ in equations])
    return len(conditions) >= sum(orders.values()) + of_time
