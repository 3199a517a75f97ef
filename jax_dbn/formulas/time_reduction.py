"""A time-dependent text as a system of first order in both variables.

In space it is reduced as a steady text is, with each `rate` taken as known. Beyond that:

- A rate that stands under another derivative or an integral becomes a function of its own. So u_tt
  is v_t, with the equation v = u_t.
- A condition may hold the rate only of a function of time alone. Whatever else has one there, such
  as the u(1, t) of u_t(1, t), becomes such a function.
- A function of order 0 in space has no value at a node. Where a condition reads one, that value is
  a function of time too, and has that function's equation.
"""

import contextlib
from typing import NamedTuple

from .first_order import Reduction, ReductionRules, matched, reduce, solved_for
from .jumps import (
    Steps,
    check_deltas,
    check_sides,
    freed_jumps,
    loaded_jumps,
    named_on_both_sides,
    steps_of,
)
from .model import cleared, with_numbers_named
from .primes import along_x, may_jump, orders_in, with_deltas
from .rates import rate, varies_in_time
from .sides import at, free_parts
from .splitting import Stated
from .statements import Text
from .time_counts import check_conditions
from .tree import Node, X, derivative, node, parts, rewritten, substituted, walk


class TimeReduction(NamedTuple):
    """What a text has become.

    Attributes:
        reduction: Its `states` are those that have a slope.
        functions: The unknown functions of x and t: the user's, then those that stand for rates.
        constants: The functions of time alone: the user's, and then ours.
        meanings: What each function that is ours stands for.
        conditions: In values at points, integrals, constants and their rates.
    """

    reduction: Reduction
    functions: list[str]
    constants: list[Node]
    meanings: dict[Node, Node]
    conditions: list[Node]
    steps: Steps


class _AddedFunctions:
    """The functions that we add."""

    def __init__(self) -> None:
        self.meanings: dict[Node, Node] = {}

    def function_for(self, meaning: Node) -> Node:
        return self._for(meaning, derivative(f"function {len(self.meanings)}", 0))

    def constant_for(self, meaning: Node) -> Node:
        return self._for(meaning, node("constant", value=f"constant {len(self.meanings)}"))

    def _for(self, meaning: Node, new: Node) -> Node:
        known = (leaf for leaf, own in self.meanings.items() if own is meaning)
        leaf = next(known, new)
        self.meanings[leaf] = meaning
        return leaf

    def of_kind(self, kind: str) -> list[Node]:
        return [leaf for leaf in self.meanings if leaf.kind == kind]

    def with_inner_rates_named(self, root: Node, *kinds: str) -> Node:
        """Those that stand inside nodes of these kinds, and vary with x."""

        def rule(part: Node) -> Node | None:
            if part.kind not in kinds:
                return None
            inner = [v for v in parts(part.operands, "rate") if free_parts(v)]
            named = substituted(part.operands[0], {v: self.function_for(v) for v in inner})
            return node(part.kind, named)

        return rewritten([root], rule)[0]


def _with_fluxes_under_primes(root: Node) -> Node:
    """(u^2)'' as (2*u*u')', whose bracket can be a state while u is one too."""

    def rule(part: Node) -> Node | None:
        if part.kind != "prime" or part.operands[0].kind != "prime":
            return None
        (bracket,) = part.operands[0].operands
        has_slope = parts([bracket], "prime") or any(orders_in([bracket]).values())
        return None if has_slope or may_jump(bracket) else node("prime", along_x(bracket))

    return rewritten([root], rule)[0]


def _of_first_order_in_time(text: Text, names: _AddedFunctions) -> Text:
    def prepared(rows: list[Stated], *kinds: str) -> list[Stated]:
        return [
            (names.with_inner_rates_named(_with_fluxes_under_primes(root), *kinds), statement)
            for root, statement in rows
        ]

    equations = prepared(text.equations, "rate", "prime", "integral")
    # A flux that a condition names must be the same tree as that of the equation.
    named = {meaning: leaf for leaf, meaning in names.meanings.items()}
    fluxes = {bracket.operands[0] for root, _ in equations for bracket in parts([root], "prime")}

    def as_in_the_equations(part: Node) -> Node | None:
        renamed = substituted(part, named) if named and part.kind != "rate" else part
        return renamed if renamed in fluxes else None

    conditions = [
        (rewritten([root], as_in_the_equations)[0], statement)
        for root, statement in prepared(text.conditions, "integral")
    ]
    ours = names.of_kind("derivative")
    equations += [(leaf - names.meanings[leaf], equations[0][1]) for leaf in ours]
    functions = [v for v in text.functions if text.language.names[v].kind == "derivative"]
    functions += [leaf.value[0] for leaf in ours]
    return text._replace(functions=functions, equations=equations, conditions=conditions)


def _with_tops_solved(reduction: Reduction, text: Text) -> tuple[Reduction, dict[Node, Node]]:
    """Only conditions and point loads need that, so a top that stands in a rate may stay unsolved.

    What is not solved for counts as a state, which `in_states` leaves alone. The second result has
    the equation of each function that has no slope.
    """
    orders = dict.fromkeys(text.functions, 0) | orders_in(reduction.rows)
    tops = [derivative(name, order) for name, order in orders.items()]
    rows = {top: reduction.rows[index] for index, top in matched(reduction.rows, tops).items()}
    slopes = [top for top in tops if top.value[1]]
    solved: dict[Node, Node] = {}
    if not set(slopes) & set(walk(parts(reduction.rows, "rate"))):
        with contextlib.suppress(ValueError):
            solved = solved_for([(rows[top], text.statements[0]) for top in slopes], slopes, True)
    others = [top for top in tops if top not in solved]
    whole = reduction._replace(states=reduction.states + others, tops=solved)
    return whole, {top: row for top, row in rows.items() if not top.value[1]}


class _Conditions:
    """Rewrites conditions until they hold only states at points, constants and their rates."""

    def __init__(self, reduction: Reduction, pointwise: dict[Node, Node], names: _AddedFunctions):
        self.reduction = reduction
        self.pointwise = pointwise
        self.names = names
        self.defined: set[object] = set()
        self.pending: list[Node] = []

    def of(self, roots: list[Node]) -> list[Node]:
        """These, and then the equations of the constants that they need."""
        self.pending = roots.copy()
        found = []
        while self.pending:
            root = self.reduction.in_states(self.pending.pop(0), with_deltas)
            found += rewritten([root], self._rule)
        return found

    def _rule(self, part: Node) -> Node | None:
        if part.kind == "rate" and not free_parts(part):
            return rate(self._constant_for(part.operands[0]))
        if part.kind != "at":
            return None
        subject, point = part.operands
        outer = walk([subject], lambda inner: inner.kind != "rate")
        rates = [inner for inner in outer if inner.kind == "rate" and free_parts(inner)]
        new = {v: rate(self._constant_for(at(v.operands[0], point, part.value))) for v in rates}
        subject = _replaced_whole(subject, new)
        if self.pointwise.keys() & free_parts(subject):
            values = {v: self.names.constant_for(at(v, point, part.value)) for v in self.pointwise}
            if (point, part.value) not in self.defined:
                self.defined |= {(point, part.value), *values.values()}
                self.pending += [at(row, point, part.value) for row in self.pointwise.values()]
            subject = substituted(subject, values)
        return at(subject, point, part.value)

    def _constant_for(self, meaning: Node) -> Node:
        if meaning.kind == "at" and meaning.operands[0] in self.pointwise:
            meaning = (self._rule(meaning) or meaning).operands[0]
        if meaning.kind == "constant":
            return meaning
        constant = self.names.constant_for(meaning)
        if constant not in self.defined:
            self.defined.add(constant)
            self.pending.append(constant - meaning)
        return constant


def _replaced_whole(root: Node, replacements: dict[Node, Node]) -> Node:
    """From the top down, so that a node is replaced before anything inside it."""
    new: dict[Node, Node] = {}
    for old in walk([root], lambda part: part not in replacements):
        if old in replacements:
            new[old] = replacements[old]
        else:
            new[old] = node(old.kind, *(new[v] for v in old.operands), value=old.value)
    return new[root]


def reduce_in_time(stated: Text, in_space: dict[str, int]) -> TimeReduction:
    names = _AddedFunctions()
    text = _of_first_order_in_time(stated, names)
    equations, numbers = with_numbers_named(text.equations)
    names.meanings |= {constant: number for number, constant in numbers.items()}
    # The rate of a rate of a function of time alone, as an equation may hold one.
    inner = [v for root, _ in equations for own in parts([root], "rate") for v in _rates_in(own)]
    accelerated = {v: names.constant_for(v) for v in inner}
    equations = [(substituted(root, accelerated), statement) for root, statement in equations]
    defined = [constant - meaning for meaning, constant in (numbers | accelerated).items()]

    roots = [root for root, _ in text.equations]
    has_jumps = bool(parts(roots, "delta") or named_on_both_sides(text))
    rules = ReductionRules(False, pointwise=tuple(v for v in text.functions if not in_space.get(v)))
    reduction = reduce(text, equations, rules, has_jumps)
    whole, pointwise = _with_tops_solved(reduction, text)
    freed = freed_jumps(text, whole)
    check_conditions(stated, in_space, len(freed))
    check_sides(text, whole, freed)

    slopes = {state: whole.in_states(along_x(state)) for state in reduction.states}
    jumps = freed + loaded_jumps(slopes)
    _check_loads(text, reduction, whole, [jump.state for jump in jumps])
    check_deltas(text, whole, jumps)
    steps = steps_of(jumps)
    sizes = {size: node("constant", value=size.value[0]) for size in steps.sizes}
    formulas = {state: substituted(formula, sizes) for state, formula in steps.formulas.items()}

    rewriter = _Conditions(whole, pointwise, names)
    rewriter.defined |= {*numbers.values(), *accelerated.values()}
    wanted = [cleared(root, whole) for root, _ in text.conditions]
    conditions = rewriter.of(wanted + defined + [substituted(v, sizes) for v in steps.conditions])
    for leaf in (v for value in parts(conditions, "at") for v in free_parts(value.operands[0])):
        if leaf is not X and leaf not in reduction.states:
            raise ValueError(
                "A condition reads a highest derivative that the equations cannot be solved for. "
                "Write the condition with the same bracket as the equation."
            )
    own = [v for v in stated.functions if v not in in_space]
    constants = [node("constant", value=name) for name in own]
    constants += [*names.of_kind("constant"), *sizes.values()]
    steps = steps._replace(formulas=formulas)
    return TimeReduction(reduction, text.functions, constants, names.meanings, conditions, steps)


def _rates_in(part: Node) -> list[Node]:
    return parts(part.operands, "rate")


def _check_loads(text: Text, reduction: Reduction, whole: Reduction, jumping: list[Node]) -> None:
    """A point load must stand still, and make some state jump."""
    for root, statement in text.equations + text.conditions:
        column = max(statement.text.find("delta"), 0)
        if parts(parts([root], "integral"), "delta"):
            raise statement.error(
                "write the value at that point in place of this integral.", column
            )
        for delta in parts([root], "delta"):
            if varies_in_time(delta.operands[1]):
                raise statement.error("this point moves, which cannot be solved for.", column)
            if not parts(whole.tops.values(), "delta"):
                raise statement.error(
                    "a delta needs an equation that can be solved for a derivative in space.",
                    column,
                )
    if set(jumping) - set(reduction.states):
        raise ValueError("A function with no derivative in space takes no condition on a jump.")
