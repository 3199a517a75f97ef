"""Equations of any order as an explicit system of first order.

Each function's derivatives below its highest are states. A bracket with a prime becomes a function
of its own wherever it can, so that it stays continuous. If one that may jump cannot, all that
stands under a derivative in an equation becomes one flux. Only what is left is multiplied out.
"""

import contextlib
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from .calculus import is_linear, partial
from .fluxes import with_fluxes_named, with_one_flux, with_weighted_slopes
from .isolation import isolated, numerator
from .language import MAX_ORDER
from .primes import along_x, may_jump, orders_in, with_deltas, without_primes
from .sides import distance_to_ends, free_parts
from .splitting import Statement
from .statements import Text
from .tree import ONE, ZERO, Node, combined, derivative, node, parts, substituted, walk

# Cramer's rule needs no pivot, which a formula could not choose. Its work doubles with each row.
_MOST_COUPLED = 8


class ReductionRules(NamedTuple):
    """Choices in the reading and the reduction of a text.

    Attributes:
        algebraic: Whether a function may be given by a formula, and have no state of its own.
        merges: Whether the derivatives in an equation may become one flux.
        is_format_2: Whether it comes from a file of that version, which is read as it was then.
        singular_ends: At which ends a slope may be unbounded. Its state is then weighted.
        keeps_brackets: Whether a primed bracket may become a state. If not, none may jump.
        pointwise: For a time-dependent text, the functions that need no state, even if it is not
            `algebraic`. Its equations are left unsolved.
    """

    algebraic: bool = True
    merges: bool = True
    is_format_2: bool = False
    singular_ends: tuple[bool, bool] = (False, False)
    keeps_brackets: bool = True
    pointwise: tuple[str, ...] | None = None


def matched(rows: list[Node], tops: list[Node]) -> dict[int, Node]:
    """A highest derivative of its own for as many of the rows as can have one.

    It is an assignment problem. Earlier rows weigh more, so that the later ones are left.
    """
    reads = np.array([[top in free_parts(row) for top in tops] for row in rows], bool)
    if len(rows) <= len(tops) and reads.diagonal().all():
        return dict(zip(range(len(rows)), tops, strict=False))
    # It takes a fifth of a second to import, and most texts never get here.
    from scipy.optimize import linear_sum_assignment

    weights = reads * np.arange(len(rows), 0, -1)[:, None]
    assigned, to = linear_sum_assignment(weights, maximize=True)
    return {int(row): tops[top] for row, top in zip(assigned, to, strict=True) if reads[row, top]}


def _cramer(rows: list[Node], tops: list[Node]) -> dict[Node, Node]:
    matrix = [[partial(row, top) for top in tops] for row in rows]
    loads = [-substituted(row, dict.fromkeys(tops, ZERO)) for row in rows]

    @cache
    def minor(columns: tuple[int, ...]) -> Node:
        """Of the last rows. Column -1 is the loads."""
        row = len(rows) - len(columns)
        total = ZERO if columns else ONE
        for k, column in enumerate(columns):
            entry = loads[row] if column < 0 else matrix[row][column]
            term = entry * minor(columns[:k] + columns[k + 1 :])
            total = total - term if k % 2 else total + term
        return total

    every = tuple(range(len(tops)))
    return {
        top: minor((*every[:k], -1, *every[k + 1 :])) / minor(every) for k, top in enumerate(tops)
    }


def _by_algebra(row: Node, top: Node) -> Node | None:
    if (found := isolated(row, top, ZERO)) is not None:
        return found
    cleared = numerator(row, top)
    is_solvable = is_linear(cleared, [top]) and partial(cleared, top) is not ZERO
    return _cramer([cleared], [top])[top] if is_solvable else None


def _by_bisection(row: Node, top: Node) -> Node:
    """Two Newton steps from the root change nothing in it, and give it its derivatives."""
    leaves = tuple(v for v in walk([row]) if not v.operands and v.kind != "number" and v is not top)
    found = node("root", *leaves, value=(row, top, leaves))
    slope = partial(row, top)
    step = combined("where", slope, row / combined("where", slope, slope, ONE), ZERO)
    for _ in range(2):
        found -= substituted(step, {top: found})
    return found


def solved_for(
    rows: list[tuple[Node, Statement]], tops: list[Node], isolates: bool
) -> dict[Node, Node]:
    """Each highest derivative in terms of the states, the simplest equations first."""
    solved: dict[Node, Node] = {}
    while rows:
        reads = [{v for v in free_parts(row) if v in tops and v not in solved} for row, _ in rows]
        first = min(range(len(rows)), key=lambda k: len(reads[k]))
        group = [first] if len(reads[first]) == 1 else range(len(rows))
        block = [substituted(rows[k][0], solved) for k in group]
        unknown = [v for v in tops if any(v in reads[k] for k in group)]
        linear = all(is_linear(row, unknown) for row in block)
        vanishes = all(partial(block[0], top) is ZERO for top in unknown)
        if len(block) > (_MOST_COUPLED if linear else 1) or len(block) != len(unknown) or vanishes:
            raise rows[first][1].error(
                "it cannot be solved for its highest derivatives. Equations that share them must "
                f"be linear in them, and no more than {_MOST_COUPLED}."
            )
        if linear:
            solved |= _cramer(block, unknown)
        else:
            by_algebra = _by_algebra(block[0], unknown[0]) if isolates else None
            solved[unknown[0]] = by_algebra or _by_bisection(block[0], unknown[0])
        rows = [row for k, row in enumerate(rows) if k not in group]
    return solved


class Reduction(NamedTuple):
    """A function is named by its name, and a bracket by its number.

    Attributes:
        brackets: The brackets that became functions.
        states: Each as a derivative.
        rows: The equations in states and highest derivatives, with the brackets' definitions.
        tops: Each highest derivative in terms of the states.
    """

    brackets: dict[Node, int]
    states: list[Node]
    rows: list[Node]
    tops: dict[Node, Node]

    def in_states(self, root: Node, derive: Callable[[Node], Node] = along_x) -> Node:
        """A tree with every derivative in terms of the states."""
        root = without_primes(root, self.brackets, derive)
        if values := parts([root], "at"):
            root = substituted(root, {v: with_fluxes_named(v, self.brackets) for v in values})
        for _ in range(2 * MAX_ORDER):
            beyond = [v for v in parts([root], "derivative") if v not in self.states]
            if not beyond:
                return root
            root = substituted(root, {v: self._lowered(v) for v in beyond})
        raise ValueError(f"A derivative is beyond the limit of order {MAX_ORDER}.")

    def _lowered(self, leaf: Node) -> Node:
        top = next(top for top in self.tops if top.value[0] == leaf.value[0])
        formula = self.tops[top]
        for _ in range(leaf.value[1] - top.value[1]):
            formula = substituted(along_x(formula), self.tops)
        return formula


def reduce(
    text: Text, equations: list[tuple[Node, Statement]], rules: ReductionRules, has_jumps: bool
) -> Reduction:
    """`has_jumps` is whether the text lets a state jump, by a delta or by its conditions."""
    if rules.is_format_2:
        return _reduced(text, equations, rules, along_x)
    tops = orders_in([without_primes(root, {}) for root, _ in equations])
    if any(rules.singular_ends):
        weight = distance_to_ends(rules.singular_ends)
        equations = [(with_weighted_slopes(v, tops, weight), own) for v, own in equations]
    # Whether each bracket that is multiplied out may jump.
    jumping = [bool(call.value[1]) for root, _ in equations for call in parts([root], "call")]

    def watched(bracket: Node) -> Node:
        jumping.append(has_jumps or may_jump(bracket))
        return along_x(bracket)

    plain = _reduced(text, equations, rules, watched)
    if not any(jumping):
        return plain
    if not rules.keeps_brackets:
        raise ValueError("A bracket that may jump cannot be multiplied out.")
    if rules.merges:
        merged = [(with_one_flux(root, tops), statement) for root, statement in equations]
        # Where the fluxes cannot be solved for, the steps still give their deltas.
        with contextlib.suppress(ValueError):
            return _reduced(text, merged, rules._replace(algebraic=True), with_deltas)
    return _reduced(text, equations, rules, with_deltas)


def _reduced(
    text: Text,
    equations: list[tuple[Node, Statement]],
    rules: ReductionRules,
    derive: Callable[[Node], Node],
) -> Reduction:
    """With as many brackets kept as can be. `derive` multiplies out the others."""
    owners = {
        v.operands[0]: statement for root, statement in equations for v in parts([root], "prime")
    }
    inner = [v for v in owners if v.kind != "prime" and parts([v], "derivative")]
    if not rules.keeps_brackets:
        inner = []
    while True:
        kept = {bracket: index for index, bracket in enumerate(inner)}
        rows = [(without_primes(root, kept, derive), statement) for root, statement in equations]
        rows += [
            (without_primes(bracket, kept, derive) - derivative(index, 0), owners[bracket])
            for bracket, index in kept.items()
        ]
        orders = dict.fromkeys(text.functions, 0) | orders_in([row for row, _ in rows])
        tops = [
            derivative(name, order)
            for name, order in orders.items()
            if order or rules.algebraic or name in (rules.pointwise or ())
        ]
        left = sorted(set(range(len(rows))) - matched([row for row, _ in rows], tops).keys())
        if not left:
            break
        if not inner:
            raise rows[left[0]][1].error(
                "it holds no highest derivative that the other equations leave to it. "
                "Differentiate it, or use it to eliminate a function."
            )
        inner.pop(max(left[-1] - len(equations), 0))
    states = [derivative(name, k) for name, order in orders.items() for k in range(order)]
    solved = solved_for(rows, tops, not rules.is_format_2) if rules.pointwise is None else {}
    return Reduction(kept, states, [row for row, _ in rows], solved)
