"""A time-dependent text as the trees that one step of the march evaluates.

Their only unknowns are the functions themselves, the functions of time alone, and the states at the
nodes. Every other state is a formula in those. Two kinds of node stand for linear maps:

    slope   the derivative in x of its operand, as the state whose number is its value
    rate    the derivative in time of its operand, along the paths of the nodes

So a written u_t is `rate(u) - VELOCITY * slope(u)`.
"""

import dataclasses
import enum
import functools
from typing import NamedTuple

from .calculus import partial
from .initial_data import InitialData, initial_data
from .language import Names
from .model import check_points, points_in, with_running_integrals
from .primes import along_x, orders_in, without_deltas, without_primes
from .rates import UNKNOWN_KINDS, multiplied_out
from .sides import at_leaves, free_parts
from .statements import Text, read
from .thresholds import thresholds
from .time_counts import check_equations, orders_of
from .time_reduction import TimeReduction, reduce_in_time
from .tree import ONE, ZERO, Node, X, derivative, node, parts, rewritten, substituted, walk

VELOCITY = node("parameter", value="the velocity")
# The kinds of node whose values a step must solve for.
UNKNOWN_IN_A_STEP = "derivative", "constant", "value", "slope", "rate"


class Role(enum.Enum):
    """How a state's polynomial on a segment is tied to its values at the two nodes."""

    # It takes both. The lower half of a function's states do, as in Galerkin's method.
    CONTINUOUS = enum.auto()
    # It takes neither. They enter only its slope, which is the weak derivative.
    FLUX = enum.auto()
    # The middle one of an odd order takes that which lies downwind.
    CARRIED = enum.auto()
    # A running integral has no polynomial.
    INTEGRAL = enum.auto()


class TimeState(NamedTuple):
    """One that has a value at each node.

    Attributes:
        tree: Its values less any steps. For a running integral, the integrand.
        field: The derivative of a function that it mostly holds, such as u' for k*u'.
        factor: What multiplies that.
    """

    leaf: Node
    role: Role
    tree: Node
    field: int = 0
    factor: Node = ONE


class Carried(NamedTuple):
    """A quantity that is carried from one step to the next.

    Attributes:
        name, order: The function and the derivative of it that this is. If it is only what stands
            under a rate, it has no name.
        initial: Its formula at the start, or `None` if the initial conditions do not give it.
    """

    tree: Node
    name: str | None
    order: int
    initial: Node | None


@dataclasses.dataclass(frozen=True)
class TimeModel:
    """It compares by its source.

    Attributes:
        in_space, in_time: The orders of the user's functions.
        unknowns: The leaves for the functions of x and t.
        fields: Those functions, their derivatives below the highest, and what else has a rate.
        constants: The functions of time alone.
        conditions: In constants, their rates, and `value` nodes of the states.
        points: Those that the text names. They span the domain.
        places: Those of the deltas that need a condition.
        can_move: Whether all that has a rate also has a slope, so that the nodes may move.
    """

    source: str
    names: Names
    text: Text = dataclasses.field(compare=False, repr=False)
    in_space: dict[str, int] = dataclasses.field(compare=False, repr=False)
    in_time: dict[str, int] = dataclasses.field(compare=False, repr=False)
    data: InitialData = dataclasses.field(compare=False, repr=False)
    unknowns: list[Node] = dataclasses.field(compare=False, repr=False)
    states: list[TimeState] = dataclasses.field(compare=False, repr=False)
    fields: list[Carried] = dataclasses.field(compare=False, repr=False)
    constants: list[Carried] = dataclasses.field(compare=False, repr=False)
    equations: list[Node] = dataclasses.field(compare=False, repr=False)
    conditions: list[Node] = dataclasses.field(compare=False, repr=False)
    points: list[Node] = dataclasses.field(compare=False, repr=False)
    places: list[Node] = dataclasses.field(compare=False, repr=False)
    can_move: bool = dataclasses.field(compare=False, repr=False)

    @property
    def functions(self) -> list[str]:
        """The user's, in their order of appearance."""
        return self.text.functions


class _Trees:
    """Writes the formulas of a reduction in the unknowns of a step."""

    def __init__(self, reduced: TimeReduction, data: InitialData):
        self.reduced = reduced
        self.data = data
        self.states = reduced.reduction.states
        self.brackets = list(reduced.reduction.brackets)
        rows = reduced.reduction.rows
        self.equations = rows[: len(rows) - len(self.brackets)]
        definitions = rows[len(self.equations) :]
        self.definitions = [
            substituted(v, {derivative(k, 0): ZERO}) for k, v in enumerate(definitions)
        ]
        self.stored = [*dict.fromkeys(v.operands[0] for v in parts(self.equations, "rate"))]
        self.can_move = all(map(self._has_slope, self.stored))
        self._values: dict[Node, Node] = {}

    def _has_slope(self, stored: Node) -> bool:
        is_smooth = not any(v.is_jump and v.follows_solution for v in thresholds((stored,)))
        return is_smooth and all(v is X or v in self.states for v in free_parts(stored))

    def of(self, root: Node) -> Node:
        """The tree of a formula in derivatives."""
        new: dict[Node, Node] = {}
        root = without_deltas(root)
        for old in walk([root]):
            if old.kind == "derivative":
                new[old] = self.value(old)
                continue
            new[old] = node(old.kind, *(new[v] for v in old.operands), value=old.value)
            if old.kind == "rate" and self.can_move:
                new[old] -= VELOCITY * self.of(along_x(old.operands[0]))
        return new[root]

    def value(self, leaf: Node) -> Node:
        """Where the derivative below is no state, its slope is that of its polynomial alone."""
        if leaf not in self._values:
            name, order = leaf.value
            if order:
                below = derivative(name, order - 1)
                index = self.states.index(below) if below in self.states else None
                found = node("slope", self.without_steps(below), value=index)
            else:
                found = self.of(self.definitions[name]) if isinstance(name, int) else leaf
            self._values[leaf] = found
        return self._values[leaf]

    def without_steps(self, state: Node) -> Node:
        steps = self.reduced.steps
        if state not in steps.formulas:
            return self.value(state)
        return self.value(state) - substituted(
            steps.formulas[state], {steps.continuous[state]: ZERO}
        )

    def as_written(self, root: Node) -> Node:
        """A formula in the user's own functions."""

        def rule(part: Node) -> Node | None:
            if part.kind == "constant" and part in self.reduced.meanings:
                return self.as_written(self.reduced.meanings[part])
            if part.kind != "derivative":
                return None
            name, order = part.value
            meaning = self.brackets[name] if isinstance(name, int) else None
            meaning = meaning or self.reduced.meanings.get(derivative(name, 0))
            for _ in range(order if meaning else 0):
                meaning = meaning and node("prime", meaning)
            return meaning and self.as_written(meaning)

        return rewritten([root], rule)[0]

    def profile(self, formula: Node, name: str | None, order: int = 0) -> Carried:
        initial = self.data.of(multiplied_out(self.as_written(formula)))
        is_given = not parts([initial], *UNKNOWN_KINDS)
        return Carried(self.of(formula), name, order, initial if is_given else None)


def _fields(trees: _Trees, in_space: dict[str, int]) -> list[Carried]:
    fields = [trees.profile(derivative(name, 0), name) for name in trees.reduced.functions]
    fields += [
        trees.profile(derivative(name, order), name, order)
        for name, highest in in_space.items()
        for order in range(1, highest)
    ]
    for stored in trees.stored:
        field = trees.profile(stored, None)
        if field.tree not in [own.tree for own in fields]:
            fields.append(field)
    return fields


def _leading(state: Node, trees: _Trees, in_space: dict[str, int]) -> tuple[str, int, Node]:
    """The function and the derivative of it that lead a state, and the factor of that."""
    name, order = state.value
    if isinstance(name, str):
        return name, order, ONE
    bracket = without_primes(trees.brackets[name], {})
    orders = {v: own for v, own in orders_in([bracket]).items() if v in in_space}
    if not orders:
        raise ValueError("A flux cannot be made of derivatives in time alone.")
    leader = min(orders, key=lambda function: in_space[function] - orders[function])
    factor = partial(bracket, derivative(leader, orders[leader]))
    return leader, orders[leader] + order, trees.of(factor)


def _pairs_of_value_and_flux(trees: _Trees, in_space: dict[str, int]) -> dict[str, Role]:
    """In u_t = -q_x; q = -k*u_x, two functions of first order are a value and its flux."""
    with_rates = {v.value[0] for root in trees.stored for v in parts([root], "derivative")}
    roles: dict[str, Role] = {}
    for row in trees.equations:
        values = [*orders_in(parts([row], "rate"))]
        fluxes = [v for v, order in orders_in([row]).items() if order and v not in with_rates]
        pair = values + fluxes
        are_free = all(in_space.get(name) == 1 and name not in roles for name in pair)
        if len(values) == len(fluxes) == 1 and are_free:
            roles |= {values[0]: Role.CONTINUOUS, fluxes[0]: Role.FLUX}
    return roles


def _states(trees: _Trees, in_space: dict[str, int], fields: list[Carried]) -> list[TimeState]:
    paired = _pairs_of_value_and_flux(trees, in_space)
    numbers = {(field.name, field.order): index for index, field in enumerate(fields)}
    states = []
    for state in trees.states:
        name, order, factor = _leading(state, trees, in_space)
        above = in_space[name] - 1 - order
        role = Role.CARRIED if order == above else Role.CONTINUOUS if order < above else Role.FLUX
        leaf = trees.reduced.steps.continuous.get(state, state)
        tree = trees.without_steps(state)
        states.append(TimeState(leaf, paired.get(name, role), tree, numbers[name, order], factor))
    roles = [state.role for state in states]
    if roles.count(Role.CONTINUOUS) != roles.count(Role.FLUX):
        return [state._replace(role=Role.CARRIED) for state in states]
    return states


def _at_points(root: Node, trees: _Trees) -> Node:
    root = at_leaves(substituted(without_deltas(root), trees.reduced.steps.formulas))
    return substituted(root, {v: v.operands[0] for v in parts([root], "value") if v.value is X})


@functools.lru_cache(64)
def time_model_of(source: str, names: Names) -> TimeModel:
    text = read(source, names, False)
    if names.constants:
        name = names.constants[0]
        raise ValueError(
            f"A time-dependent problem takes no unknown constant. If {name} may change with time, "
            f"write it as {name}(t). To fit it to data, use the gradient of evolve."
        )
    check_points(text)
    in_space, in_time = orders_of(text)
    check_equations(text, in_space, in_time)
    data = initial_data(text, in_time)
    reduced = reduce_in_time(text, in_space)
    trees = _Trees(reduced, data)
    fields = _fields(trees, in_space)
    conditions, running = with_running_integrals(reduced.conditions)
    integrals = [TimeState(v, Role.INTEGRAL, trees.of(own)) for v, own in running.items()]
    points = points_in([root for root, _ in text.equations + text.conditions])
    return TimeModel(
        source=source,
        names=text.language.given,
        text=text,
        in_space=in_space,
        in_time=in_time,
        data=data,
        unknowns=[derivative(name, 0) for name in reduced.functions],
        states=_states(trees, in_space, fields) + integrals,
        fields=fields,
        constants=[
            trees.profile(leaf, leaf.value if leaf.value in in_time else None)
            for leaf in reduced.constants
        ],
        equations=[trees.of(row) for row in trees.equations],
        conditions=[_at_points(root, trees) for root in conditions],
        points=points,
        places=[place for place in points_in(conditions) if place not in points],
        can_move=trees.can_move,
    )
