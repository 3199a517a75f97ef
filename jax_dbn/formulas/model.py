"""A whole text as a first-order system, with conditions on its states at points."""

import dataclasses
import functools
from collections.abc import Callable

from ..runtime.words import counted
from .calculus import is_linear, partial
from .first_order import Reduction, ReductionRules, reduce
from .jumps import (
    check_deltas,
    check_sides,
    freed_jumps,
    loaded_jumps,
    named_on_both_sides,
    steps_of,
)
from .language import MAX_ORDER, Names
from .primes import along_x, orders_in, with_deltas, without_deltas, without_primes
from .sides import at, at_leaves, is_free
from .splitting import Stated, Statement
from .statements import Text, read
from .tree import ZERO, Node, X, derivative, node, parts, substituted, walk

# The ends of the domain, as points.
LOW = node("end", value=0)
HIGH = node("end", value=-1)
# Each point adds the solution's values there to the arguments of the conditions.
MAX_POINTS = 100


@dataclasses.dataclass(frozen=True)
class Model:
    """It compares by its source and its slopes.

    Attributes:
        states: Those of the reduction, then a running integral for each that a condition holds,
            then the sizes of jumps. In place of one that jumps stands its continuous part.
        jumps: Each state that jumps, in terms of `states`.
        constants: The user's unknown constants, and then the point values and integrals that the
            equations hold.
        numbers: Those point values and integrals.
        slopes: Each state's derivative, in x, states and constants.
        conditions: In constants and `value` nodes, each x or a state at its operand's point.
        points: Those that the text names. They span the domain.
        places: Those of the deltas that need a condition. They may lie outside it.
        freed: For each jump that the conditions decide, its point.
    """

    source: str
    names: Names
    rules: ReductionRules
    slopes: tuple[Node, ...] = dataclasses.field(repr=False)
    text: Text = dataclasses.field(compare=False, repr=False)
    reduction: Reduction = dataclasses.field(compare=False, repr=False)
    states: list[Node] = dataclasses.field(compare=False, repr=False)
    jumps: dict[Node, Node] = dataclasses.field(compare=False, repr=False)
    constants: list[Node] = dataclasses.field(compare=False, repr=False)
    numbers: list[Node] = dataclasses.field(compare=False, repr=False)
    conditions: list[Node] = dataclasses.field(compare=False, repr=False)
    points: list[Node] = dataclasses.field(compare=False, repr=False)
    places: list[Node] = dataclasses.field(compare=False, repr=False)
    freed: list[Node] = dataclasses.field(compare=False, repr=False)

    @property
    def functions(self) -> list[str]:
        return self.text.functions

    @property
    def is_linear(self) -> bool:
        values = [v for v in parts(self.conditions, "value") if v.value is not X]
        leaves = [*self.states, *self.constants, *values]
        return all(is_linear(root, leaves) for root in (*self.slopes, *self.conditions))

    def in_states(self, root: Node, derive: Callable[[Node], Node] = along_x) -> Node:
        """A tree with every derivative in terms of `states`."""
        root = self.reduction.in_states(root, derive)
        return substituted(root, self.jumps) if self.jumps else root

    def column(self, state: Node) -> int:
        """Where one of the reduction's states is held, or its continuous part if it jumps."""
        return self.reduction.states.index(state)

    def check_count(self, unknown: int, advice: str = "") -> None:
        """That the conditions suffice for so many unknown constants, and no more."""
        _check_count(self.text, len(self.reduction.states), len(self.freed), unknown, advice)


def _check(text: Text, given: Names) -> None:
    """Each equation has a derivative or an algebraic function, and the counts match."""
    orders = orders_in([without_primes(root, {}) for root, _ in text.equations])
    for root, statement in text.equations:
        own = orders_in([without_primes(root, {})])
        is_algebraic = not all(map(orders.get, own)) and not parts([root], "at")
        if not any(own.values()) and not (is_algebraic and any(orders.values())):
            mixed = f" A condition holds values at points, such as u(0), and no {given.variable}."
            raise statement.error(
                "this equation has no derivative." + mixed * bool(parts([root], "at"))
            )
    if len(text.equations) != len(text.functions) or not text.functions:
        statement = text.equations[-1][1] if text.equations else text.statements[0]
        raise statement.error(
            f"the text has {counted(len(text.equations), 'equation')} for "
            f"{counted(len(text.functions), 'unknown function')} ({', '.join(text.functions)}). "
            "Each function needs one."
        )
    if max(orders.values()) > MAX_ORDER:
        raise ValueError(f"The order is {max(orders.values())}, and the limit is {MAX_ORDER}.")
    for root, statement in text.conditions:
        if not parts([root], "derivative", "constant"):
            raise statement.error("it holds nothing unknown.")
        for value in parts([root], "at"):
            for name, order in orders_in([without_primes(value.operands[0], {})]).items():
                if order > (limit := orders.get(name, 0)):
                    high = name + "'" * order
                    raise statement.error(
                        f"{high} is too high a derivative for a condition: the equations are of "
                        f"order {limit} in {name}.",
                        max(statement.text.find(high), 0),
                    )


def check_points(text: Text) -> None:
    roots = [root for root, _ in text.equations + text.conditions]
    points = {value.operands[1] for value in parts(roots, "at")}
    if len(points) - 2 > MAX_POINTS:
        raise ValueError(
            f"The text names {len(points) - 2} points between its ends, and the limit is "
            f"{MAX_POINTS}."
        )


def _check_count(text: Text, order: int, freed: int, unknown: int, advice: str = "") -> None:
    needed = order + freed + unknown
    if len(text.conditions) == needed:
        return
    extras = [(unknown, "unknown constant"), (freed, "jump")]
    more = " and ".join(counted(count, noun) for count, noun in extras if count)
    with_sides = [pair for pair in text.conditions if any(v.value for v in parts(pair[:1], "at"))]
    if with_sides:
        advice = " Each quantity that is named on both sides of a point takes one more."
    quoted = with_sides or text.conditions
    statement = quoted[-1][1] if quoted else text.statements[-1]
    raise statement.error(
        f"equations of total order {order}{more and ' with '}{more} need "
        f"{counted(needed, 'condition')}, but the text has {len(text.conditions)}.{advice}"
    )


def _check_not_empty(condition: Node, statement: Statement, names_a_top: bool) -> None:
    values = parts([condition], "value")
    places = {v: v.operands[0] for v in values if v.value is X and v.operands[0].kind == "number"}
    if names_a_top and not parts([substituted(condition, places)], "value", "constant"):
        raise statement.error(
            "the equations already give this derivative at that point, whatever the solution is, "
            "so it cannot serve as a condition."
        )
    if places and not parts([substituted(condition, places)], "value", "constant"):
        raise statement.error(
            "what multiplies the solution is zero at that point, so it says nothing. For the "
            "bounded solution at a singular end, write u'(0) = 0. To give a flux there, write the "
            "equation with the same bracket, as in (x*u')'."
        )


def cleared(root: Node, reduction: Reduction) -> Node:
    """A condition on u' beside (x*u')', times x. To solve for u' at x = 0 would give 0/0."""
    values = [value for value in parts([root], "at") if value.operands[0] in reduction.tops]
    if len(values) != 1:
        return root
    (value,) = values
    top, point = value.operands
    stand_in = node("term")
    plain = substituted(root, {value: stand_in})
    if not is_linear(plain, [stand_in]):
        return root
    rest = substituted(plain, {stand_in: ZERO})
    for row in reduction.rows[len(reduction.rows) - len(reduction.brackets) :]:
        factor = partial(row, top)
        # A factor that holds the solution could vanish, and so bring in other solutions.
        is_safe = rest is ZERO or not parts([factor], "derivative", "constant")
        if factor is not ZERO and is_linear(row, [top]) and is_safe:
            product = at(-substituted(row, {top: ZERO}), point, value.value)
            if rest is ZERO:
                return product
            return partial(plain, stand_in) * product + rest * at(factor, point, value.value)
    return root


def with_running_integrals(conditions: list[Node]) -> tuple[list[Node], dict[Node, Node]]:
    """Each integral as the last value of a state that starts from 0. Also those states' slopes."""
    integrals = parts(conditions, "integral")
    if parts([v.operands[0] for v in integrals], "at", "integral"):
        raise ValueError(
            "An integral cannot hold another, or a value at a point. Name that with unknown."
        )
    running = {v: derivative(("integral", k), 0) for k, v in enumerate(integrals)}
    totals = {integral: at(state, HIGH) for integral, state in running.items()}
    starts = [at(state, LOW) for state in running.values()]
    slopes = {state: integral.operands[0] for integral, state in running.items()}
    return [substituted(root, totals) for root in conditions] + starts, slopes


def points_in(conditions: list[Node]) -> list[Node]:
    points = dict.fromkeys(value.operands[1] for value in parts(conditions, "at"))
    return [point for point in points if point not in (LOW, HIGH)]


def with_numbers_named(equations: list[Stated]) -> tuple[list[Stated], dict[Node, Node]]:
    """A number that an equation takes from the solution is one more unknown constant."""
    taken = [part for part in walk([root for root, _ in equations], is_free) if not is_free(part)]
    numbers = {part: node("constant", value=index) for index, part in enumerate(taken)}
    return [(substituted(root, numbers), statement) for root, statement in equations], numbers


@functools.lru_cache(64)
def model_of(source: str, names: Names, rules: ReductionRules) -> Model:
    """Read a text."""
    text = read(source, names, rules.is_format_2)
    names = text.language.given
    if not rules.is_format_2:
        check_points(text)
    _check(text, names)
    roots = [root for root, _ in text.equations]
    equations, numbers = with_numbers_named(text.equations)
    has_jumps = bool(parts(roots, "delta") or named_on_both_sides(text))
    reduction = reduce(text, equations, rules, has_jumps)
    freed = freed_jumps(text, reduction)
    order = len(reduction.states)
    # With one unknown constant and a condition fewer, it may be an eigenvalue problem.
    if len(names.constants) != 1 or len(text.conditions) != order + len(freed):
        _check_count(text, order, len(freed), len(names.constants))
    check_sides(text, reduction, freed)

    stated = [cleared(root, reduction) for root, _ in text.conditions]
    stated += [constant - number for number, constant in numbers.items()]
    derive = along_x if rules.is_format_2 else with_deltas
    conditions, running = with_running_integrals([reduction.in_states(v, derive) for v in stated])
    slopes = {v: reduction.in_states(along_x(v)) for v in reduction.states} | running
    jumps = freed + loaded_jumps(slopes)
    check_deltas(text, reduction, jumps)
    steps = steps_of(jumps)

    def continuous(root: Node) -> Node:
        return substituted(without_deltas(root), steps.formulas)

    if not rules.is_format_2:
        orders = orders_in([without_primes(root, {}) for root in roots])
        highest = {derivative(name, order) for name, order in orders.items()}
        for root, (as_written, statement) in zip(conditions, text.conditions, strict=False):
            names_a_top = not highest.isdisjoint(parts([as_written], "derivative"))
            _check_not_empty(at_leaves(root), statement, names_a_top)
    points = points_in(conditions)
    return Model(
        source=source,
        names=names,
        rules=rules,
        slopes=(*map(continuous, slopes.values()), *(ZERO for _ in steps.sizes)),
        text=text,
        reduction=reduction,
        states=[steps.continuous.get(state, state) for state in slopes] + steps.sizes,
        jumps=steps.formulas,
        constants=[*(node("constant", value=name) for name in names.constants), *numbers.values()],
        numbers=list(numbers),
        conditions=[at_leaves(continuous(root)) for root in conditions + steps.conditions],
        points=points,
        places=[place for place in points_in(steps.conditions) if place not in points],
        freed=[jump.place for jump in freed],
    )
