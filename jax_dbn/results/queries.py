"""The value of any formula on a solution of `Equations`."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..formulas.calculus import partial
from ..formulas.given import Given, Missing, value_of
from ..formulas.model import Model
from ..formulas.sides import OVER_THE_DOMAIN, domain_numbers, free_parts
from ..formulas.tree import Node, X, node, parts, rewritten
from ..runtime.arrays import AnyArray, Count, certainly, numpy_rules
from ..runtime.compiling import back_end, compiled
from ..runtime.concrete import NotKnown, may_be_known, values_of
from ..runtime.floats import divisor
from ..runtime.trees import is_traced, replaced, without_derivatives
from ..splines.network import check_single, locate
from ..splines.tails import extended
from . import at_infinity
from .extremes import extreme_of
from .integrands import integral_of

if TYPE_CHECKING:
    from .text_solution import TextSolution

# A derivative whose error may be this part of itself is not given.
_DOUBTFUL = 0.05


def given_on(solution: TextSolution, xp: ModuleType) -> Given:
    """The parameters of a solution, on that back end."""
    low = solution.states.nodes[0] - (np.inf if solution.sides[0] else 0)
    parameters = solution.parameters | domain_numbers(low, solution.span)
    if xp is not np or not isinstance(solution.states.nodes, np.ndarray):
        numbers = {name: value for name, value in parameters.items() if not callable(value)}
        parameters |= jax.tree.map(xp.asarray, numbers)
    return Given(parameters, xp)


@functools.lru_cache(256)
def _with_limits(root: Node) -> Node:
    """Each value at infinity as a leaf, unless it is that of x alone or of one function."""

    def rule(part: Node) -> Node | None:
        if part.kind != "at" or part.operands[1].value not in (np.inf, -np.inf):
            return None
        subject, point = part.operands
        return node("constant", value=at_infinity.Limit(subject, int(np.sign(point.value))))

    return rewritten([root], rule)[0]


@functools.lru_cache(256)
def _formula_and_slopes(model: Model, part: Node) -> tuple[Node, dict[Node, Node]]:
    """A derivative in terms of the states, and how it changes with each."""
    formula = model.reduction.in_states(part)
    return formula, {v: partial(formula, v) for v in free_parts(formula) if v is not X}


_in_states = functools.lru_cache(256)(Model.in_states)


class Queries:
    """Evaluates trees on one solution, on one back end.

    Attributes:
        numbers: The integrals, the extremes and the limits that have been found.
    """

    def __init__(self, solution: TextSolution, xp: ModuleType):
        self.solution = solution
        self.model = solution.model
        self.sides = solution.sides
        self.xp = xp
        self.states = jax.tree.map(xp.asarray, solution.states)
        self.nodes = self.states.nodes
        self.span = solution.span
        self.tails = xp.asarray(solution.tails)
        self.constants = xp.asarray(solution.constants)
        self.tol = xp.maximum(solution.tol, without_derivatives(solution.error_estimate))
        self.given = given_on(solution, xp)
        self.numbers: dict[object, AnyArray] = {}
        self._last: tuple[AnyArray, AnyArray] | None = None
        self._supposed: tuple[AnyArray, AnyArray] | None = None

    def value(self, root: Node, x: AnyArray, side: Count = 0) -> AnyArray:
        root = _with_limits(root) if any(self.sides) else root
        return value_of(root, x, self.given, self._unknown, self._over_the_domain, side)

    def along(self, root: Node, x: AnyArray) -> AnyArray:
        """With the shape of x, even for a constant."""
        return self.value(root, x) + self.xp.zeros_like(x)

    def in_states(self, root: Node) -> Node:
        return _in_states(self.model, root)

    def on(self, other: TextSolution) -> Queries:
        """The same queries on a longer truncation."""
        queries = Queries(other, self.xp)
        queries.numbers = self.numbers
        return queries

    def with_states(self, states: AnyArray, x: AnyArray) -> Queries:
        """The same queries, if the states had those values at that x."""
        queries = self.on(self.solution)
        queries._supposed = x, states
        return queries

    def _over_the_domain(self, part: Node) -> AnyArray:
        (subject,) = part.operands
        if part.kind == "integral":
            return self._integral(subject)
        is_largest = part.value.endswith("max")
        if (subject, is_largest) not in self.numbers:
            self.numbers[subject, is_largest] = self.xp.stack(extreme_of(self, subject, is_largest))
        return self.numbers[subject, is_largest][int(part.value.startswith("arg"))]

    def _integral(self, integrand: Node) -> AnyArray:
        if integrand not in self.numbers:
            find = at_infinity.integral if any(self.sides) else integral_of
            self.numbers[integrand] = find(self, integrand)
        return self.numbers[integrand]

    def _limit(self, limit: at_infinity.Limit) -> AnyArray:
        if limit not in self.numbers:
            self.numbers[limit] = at_infinity.limit(self, limit)
        return self.numbers[limit]

    def _every_state(self, x: AnyArray) -> AnyArray:
        if self._supposed is not None and self._supposed[0] is x:
            return self._supposed[1]
        if self._last is None or self._last[0] is not x:
            self._last = x, extended(self.states, self.tails, self.sides, x)
        return self._last[1]

    def _unknown(self, part: Node, x: AnyArray, side: int) -> AnyArray:
        if isinstance(part.value, at_infinity.Limit):
            return self._limit(part.value)
        if part.kind == "constant":
            return self.constants[self.model.constants.index(part)]
        if part in self.model.states:
            return self._every_state(x)[..., self.model.states.index(part)]
        if part in self.model.jumps:
            return self.value(self.model.jumps[part], x, side)
        own = [state for state in self.model.reduction.states if state.value[0] == part.value[0]]
        if not own:
            return self.value(self.model.reduction.in_states(part), x, side)
        return self._higher_derivative(part, own[-1], x, side)

    def _higher_derivative(self, part: Node, state: Node, x: AnyArray, side: int) -> AnyArray:
        """From the equations, or from the spline of that state: whichever magnifies errors less.

        Mostly that is the equations. It is not where they are stiff, or near a singular end. But
        no spline follows an unbounded derivative, as its last modes show. If neither will do, it is
        NaN.
        """
        xp = self.xp
        nodes, widths = self.states.nodes, self.states.widths
        order = part.value[1] - state.value[1]
        column = self.model.column(state)
        size = abs(self.states.values[:, column]).max()
        width = divisor(widths[xp.minimum(locate(nodes, x), (widths > 0).sum() - 1)])
        found, doubt = self._from_equations(part, x, side)
        is_better = xp.isfinite(found) & ~(doubt > size * (self.states.degree**2 / width) ** order)
        if certainly(is_better.all()):
            return found

        from_spline = extended(self.states, self.tails, self.sides, x, order)[..., column]
        is_last = np.arange(self.states.degree - 1)[:, None, None] >= self.states.degree - 3
        modes = xp.where(is_last, self.states.modes, 0)
        last_modes = replaced(self.states, values=0 * self.states.values, modes=modes)
        from_last_modes = extended(last_modes, 0 * self.tails, self.sides, x, order)[..., column]
        usual = abs(from_spline) + size / (nodes[-1] - nodes[0]) ** order
        is_resolved = abs(from_last_modes) <= _DOUBTFUL * usual
        is_sound = self.tol * doubt <= _DOUBTFUL * xp.abs(found)
        otherwise = xp.where(is_resolved, from_spline, xp.where(is_sound, found, np.nan))
        return xp.where(is_better, found, otherwise)

    def _from_equations(self, part: Node, x: AnyArray, side: int) -> tuple[AnyArray, AnyArray]:
        """A derivative, and its error over the tolerance. NaN if a given function is missing."""
        formula, slopes = _formula_and_slopes(self.model, part)
        sizes = abs(self.states.values).max(axis=0)
        zeros = self.xp.zeros_like(x)
        try:
            doubts = [
                abs(self.value(slope, x, side)) * sizes[self.model.column(leaf)]
                for leaf, slope in slopes.items()
            ]
            return self.value(formula, x, side) + zeros, sum(doubts, zeros)
        except Missing:
            return zeros + np.nan, zeros + np.nan


def values_at(solution: TextSolution, roots: list[Node], x: ArrayLike) -> list[AnyArray]:
    check_single(solution.states)
    if _can_be_compiled(solution, roots):
        found = _compiled_values(solution, tuple(roots), jnp.asarray(x, float))
        # Compiled code gives NaN where it should raise.
        with contextlib.suppress(NotKnown):
            if not any(np.isnan(value).any() for value in values_of(found)):
                return found
    return _values(solution, roots, x)


def _values(solution: TextSolution, roots: Sequence[Node], x: ArrayLike) -> list[AnyArray]:
    with back_end() as xp, numpy_rules():
        queries = Queries(solution, xp)
        points = xp.asarray(x, float)
        return [queries.along(root, points)[()] for root in roots]


_compiled_values = compiled(_values)


def _can_be_compiled(solution: TextSolution, roots: list[Node]) -> bool:
    """Under an eager `grad`, one program is far quicker than its operations one by one."""
    if not is_traced(solution.states) or any(map(callable, jax.tree.leaves(solution.parameters))):
        return False
    # What lies toward infinity may need the problem to be solved further.
    looks_far = any(solution.sides) and any(
        parts([root], *OVER_THE_DOMAIN) or _with_limits(root) is not root for root in roots
    )
    return not looks_far and may_be_known()
