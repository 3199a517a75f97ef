"""The last check of `Equations`, on the `balances` of the text as it was written."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Inexact

from ....formulas.balances import Balance, slope_conditions, written
from ....formulas.evaluation import Evaluator
from ....formulas.given import value_of
from ....formulas.magnitudes import magnitude
from ....formulas.primes import without_primes
from ....formulas.tree import ONE, ZERO, Node, X
from ....results.queries import given_on, values_at
from ....results.status import Result, Status
from ....results.text_solution import TextSolution
from ....runtime.arrays import AnyArray, Flag, Scalar, certainly, summed
from ....runtime.compiling import compiled_if_traced
from ....runtime.control import rarely
from ....runtime.floats import precision
from ...adaptive.outcome import Outcome
from .verdict import (
    CheckSamples,
    failed_if,
    is_noise,
    needs_no_check,
    needs_no_excuse,
    readings,
    slack_for,
    together_for,
    verdict,
    with_verdict,
)

# A formula at the points of the check, for each reading.
_Sampled: TypeAlias = Callable[[Node], Inexact[AnyArray, "reading segment point"]]

# A slope at a singular end comes from the spline, which may give it to no better than this.
_SLOPE_AT_AN_END = 1e-3
# So many roundings add up in a condition.
_ROUNDINGS = 100.0


def status_after_check(solution: TextSolution, outcome: Outcome) -> Status:
    if needs_no_check(solution.status, outcome):
        return solution.status
    return _status(solution, outcome.scales, slack_for(outcome), together=together_for(outcome))


@compiled_if_traced
def _status(solution: TextSolution, scales: AnyArray, slack: Scalar) -> Status:
    check = _Check(solution, scales, slack)
    as_it_is = check.along(check.samples.y[:, None], solution.constants[:, None])
    is_met = needs_no_excuse(*check.balances(as_it_is))
    status = rarely(~is_met, check.of_equations, solution.status)
    status, untested = check.of_conditions(status, as_it_is)
    return _with_slope_conditions(solution, status, slack, untested)


class _Check:
    """The formulas of one solution's text, on its readings."""

    def __init__(self, solution: TextSolution, scales: AnyArray, slack: Scalar):
        self.model = model = solution.model
        self.states = solution.states
        self.status = solution.status
        self.slack = slack
        self.xp = xp = scales.__array_namespace__()
        self.text = written(model)
        self.given = given_on(solution, xp)
        self.samples = CheckSamples.of(self.states)
        self.sizes = xp.abs(self.samples.y).max(axis=(1, 2))
        self.noise = is_noise(self.sizes, scales[: len(model.states)], slack)
        self.constants = dict(zip(model.constants, constants := solution.constants, strict=True))
        self.constant_readings = constants[:, None]
        if model.constants:
            sizes = xp.abs(constants)
            noise = is_noise(sizes, scales[-sizes.size :], slack)
            self.constant_readings = readings(constants, sizes, noise, slack)

    def _evaluated(self, evaluator: Evaluator, leaves: dict[Node, AnyArray]) -> list[AnyArray]:
        def lookup(part: Node, *operands: AnyArray) -> AnyArray:
            return leaves[part] if part in leaves else self.given(part, *operands)

        return evaluator(self.xp, lookup)

    def along(self, y: AnyArray, constants: AnyArray) -> _Sampled:
        """The formulas of the balances on these readings, which are the second axis."""
        leaves = dict(zip(self.model.states, y, strict=True)) | {X: self.samples.x}
        leaves.update(zip(self.model.constants, constants[..., None, None], strict=True))
        evaluator = self.text.along
        found = dict(zip(evaluator.roots, self._evaluated(evaluator, leaves), strict=True))
        zeros = self.xp.zeros(y.shape[1:])
        return lambda root: found[root] + zeros

    def of_equations(self) -> Status:
        y = self.samples.readings(self.sizes, self.noise, self.slack)
        found = verdict(*self.balances(self.along(y, self.constant_readings)))
        numbers = [balance.equation for balance in self.text.balances]
        x = self.samples.x[:, 0]
        return with_verdict(self.status, found, Result.equation_not_met, numbers, x)

    def balances(self, sampled: _Sampled) -> tuple[AnyArray, AnyArray]:
        """The defects of each, and what they may add up to."""
        xp = self.xp
        in_use = self.samples.weights[:, 0] > 0
        is_balanced = in_use[1:]
        for step in self.text.unbalanced:
            heights = sampled(step)[0, :, 0]
            is_balanced = is_balanced & (heights[1:] == heights[:-1])
        each = [self._defects(balance, sampled, is_balanced) for balance in self.text.balances]
        defects, sizes = map(xp.asarray, zip(*each, strict=True))
        sizes = xp.where(in_use[:, None] & (sizes < np.inf), sizes, 0)
        return xp.where(in_use, defects, 0), self.slack * sizes.max(axis=(1, 2))

    def _defects(
        self, balance: Balance, sampled: _Sampled, is_balanced: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        """Its integral over each segment with the node on its left, and the size of its terms.

        Where both c and A jump, the mean of c keeps the product rule.
        """
        xp = self.xp
        rule, _, _, weights = self.samples
        integrand = sampled(balance.rest) * weights
        if not balance.terms:
            # Its derivatives are all taken on trust, so it must hold at every point.
            terms = sampled(balance.magnitude)[0] * weights
            return xp.abs(integrand).sum(axis=2), terms * (is_balanced.sum() + 1)
        at_nodes = size = xp.zeros(())
        for coefficient, primitive, own_magnitude in balance.terms:
            values = sampled(primitive)
            ends = values @ rule.to_ends
            slopes = values @ (rule.to_derivatives * rule.weights)
            jumps = ends[:, 1:, 0] - ends[:, :-1, 1]
            sizes = sampled(own_magnitude)[0]
            if coefficient is not ONE:
                factors = sampled(coefficient)
                ends = factors @ rule.to_ends
                slopes = slopes * factors
                jumps = jumps * (ends[:, 1:, 0] + ends[:, :-1, 1]) / 2
                sizes = sizes * xp.abs(factors[0])
            integrand = integrand + slopes
            at_nodes = at_nodes + xp.where(is_balanced, jumps, 0)
            size = size + sizes
        defects = summed(integrand)
        return xp.concatenate([defects[:, :1], defects[:, 1:] + at_nodes], axis=1), size

    def of_conditions(self, status: Status, sampled: _Sampled) -> tuple[Status, dict[int, Flag]]:
        """Also, by its number, whether each is so sensitive that it could not have failed."""
        xp = self.xp
        if not self.text.conditions:
            return status, {}
        leaves = dict(self._point_values())
        leaves.update(zip(self.model.constants, self.constant_readings, strict=True))
        weights = self.samples.weights
        for integral in self.text.integrals:
            (integrand,) = integral.operands
            total, size = (
                xp.where(weights > 0, sampled(root) * weights, 0).sum()[None]
                for root in (integrand, magnitude(integrand))
            )
            leaves[integral] = readings(
                total, size, xp.abs(total) <= self.slack * size, self.slack
            )[0]
        zeros = xp.zeros(4)
        rows = xp.asarray([row + zeros for row in self._evaluated(self.text.at_points, leaves)])
        count = len(self.text.conditions)
        sizes = rows[count:, 0].real
        found = verdict(rows[:count, :, None], _ROUNDINGS * precision(zeros) * sizes)
        numbers = [number for number, _ in self.text.conditions]
        status = with_verdict(status, found, Result.condition_not_met, numbers, self.states.nodes)
        is_tested = xp.abs(rows[:count, 2] - rows[:count, 0]) < _SLOPE_AT_AN_END * sizes
        return status, dict(zip(numbers, ~is_tested, strict=True))

    def _point_values(self) -> Iterator[tuple[Node, Any]]:
        """Every point of a condition is a node. Infinity stands for the end of the truncation."""
        xp = self.xp
        nodes = self.states.nodes
        if not self.text.values:
            return
        places = xp.asarray([self._place(value.operands[0]) for value in self.text.values])
        places = xp.minimum(xp.maximum(places, nodes[0]), nodes[-1])
        nearest = xp.abs(nodes - places[:, None]).argmin(axis=1)
        columns = np.array(list(self.text.values.values()))
        at_nodes = self.states.values[nearest, columns]
        each = readings(at_nodes, self.sizes[columns], self.noise[columns], self.slack)
        for index, value in enumerate(self.text.values):
            yield value, places[index] if value.value is X else each[index]

    def _place(self, point: Node) -> Scalar:
        if point.kind == "number":
            return point.value.real
        return self.xp.real(value_of(point, None, self.given, lambda v, *_: self.constants[v]))


def _with_slope_conditions(
    solution: TextSolution, status: Status, slack: Scalar, untested: dict[int, Flag]
) -> Status:
    """At a singular end, u'(0) = 0 asks for the bounded solution. Any other slope must be met."""
    model = solution.model
    nodes = solution.states.nodes
    xp = nodes.__array_namespace__()
    for condition in slope_conditions(model):
        if condition.rest is ZERO or certainly(~untested.get(condition.number, np.True_)):
            continue
        brackets = model.reduction.brackets
        roots = [without_primes(v, brackets) for v in (condition.root, condition.rest)]
        missed, asked = map(xp.abs, values_at(solution, roots, 0.0))
        name, order = condition.value.operands[0].value
        sizes = xp.abs(solution.network.values).max(axis=0).reshape(-1)
        usual = sizes[model.functions.index(name)] / (nodes[-1] - nodes[0]) ** order
        fails = (asked > 0) & (missed > xp.maximum(slack, _SLOPE_AT_AN_END) * (asked + usual))
        status = failed_if(status, fails, Result.condition_not_met, nodes[0], condition.number)
    return status
