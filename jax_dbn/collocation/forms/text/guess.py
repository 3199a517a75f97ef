"""The guess for `Equations`: what the user gave, and else polynomials that meet the conditions.

Each function without a guess is a polynomial in t, which runs from 0 to 1 over the domain. Its
coefficients are the least that satisfy the linear conditions, with higher powers weighted more.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from jaxtyping import Float, Inexact

from ....formulas.calculus import is_linear, partial
from ....formulas.given import Given, value_of
from ....formulas.model import Model
from ....formulas.primes import along_x, without_primes
from ....formulas.sides import at_leaves
from ....formulas.tree import ZERO, Node, X, derivative, node, parts, substituted
from ....problems.equations import Equations
from ....runtime.arguments import as_numbers
from ....runtime.arrays import AnyArray, Scalar, table
from ....runtime.floats import divisor, precision
from .layout import Layout

# Each higher power of the polynomial costs this much more, so that the lowest that serve are used.
_RELUCTANCE = 30.0
# t (1 - t), in the powers that are divided by that.
_BUMP = np.array([0, _RELUCTANCE, -(_RELUCTANCE**2)])
# The integral of a guess need only be rough, so the midpoint rule at so many points will do.
_MIDPOINTS = 64


@functools.lru_cache(64)
def _linear_conditions(model: Model) -> list[tuple[Node, dict[Node, Node]]]:
    """Each as its constant term, and the coefficient of each derivative at a point."""
    found = []
    for root, _ in model.text.conditions:
        # One polynomial cannot differ between the sides of a point.
        if any(value.value and value.operands[1] in model.freed for value in parts([root], "at")):
            continue
        root = at_leaves(without_primes(root, {}))
        values = parts([root], "value")
        root = substituted(root, {v: v.operands[0] for v in values if v.value is X})
        leaves = [v for v in values if v.value is not X]
        if leaves and not parts([root], "integral") and is_linear(root, leaves):
            terms = {leaf: partial(root, leaf) for leaf in leaves}
            found.append((substituted(root, dict.fromkeys(leaves, ZERO)), terms))
    return found


def _differentiated(formula: Node, order: int) -> Node:
    for _ in range(order):
        formula = along_x(formula)
    return formula


@functools.lru_cache(64)
def _state_formulas(model: Model) -> list[Node]:
    """Each state in the functions' own derivatives. Running integrals and jumps start from 0."""
    brackets = list(model.reduction.brackets)
    formulas = []
    for name, order in (state.value for state in model.reduction.states):
        is_function = isinstance(name, str)
        formula = derivative(name, 0) if is_function else without_primes(brackets[name], {})
        formulas.append(_differentiated(formula, order))
    return formulas + [ZERO] * (len(model.states) - len(formulas))


@functools.lru_cache(64)
def _coefficient_counts(model: Model) -> dict[str, int]:
    """For each function, one more than its conditions need, which leaves the fit some freedom."""
    counts = {}
    for name in model.functions:
        orders = [
            [leaf.value.value[1] for leaf in terms if leaf.value.value[0] == name]
            for _, terms in _linear_conditions(model)
        ]
        highest = max((order for own in orders for order in own), default=0)
        counts[name] = max(sum(map(bool, orders)), highest + 1) + 1
    return counts


class TextGuess:
    """The guess on several truncations at once, so an x has one row for each.

    Attributes:
        stated: The formula of each function that the user gave a guess for.
        lift: The height of a bump that is added to each polynomial which is zero.
    """

    def __init__(self, problem: Equations, layout: Layout, lengths: Float[AnyArray, " truncation"]):
        self.problem = problem
        self.xp = layout.xp
        self.lift: Scalar = 0.0
        self.low = layout.points[0] + layout.sides[0] * lengths[:, None]
        self.span = layout.points[-1] + layout.sides[1] * lengths[:, None] - self.low
        parameters = problem.parameters | layout.domain_numbers
        self.stated = {
            name: self._formula(name, value, parameters) for name, value in problem.guess.items()
        }
        self.given = Given(parameters, self.xp)
        self.polynomials = self._fitted()

    def states(self, x: Float[AnyArray, "truncation point"]) -> Inexact[AnyArray, "... state"]:
        formulas = _state_formulas(self.problem.model)
        return self.xp.stack([self.value(formula, x) + 0 * x for formula in formulas], -1)

    def constants(self) -> Inexact[AnyArray, " constant"]:
        """The user's, and then the numbers that the equations take from the solution."""
        xp = self.xp
        numbers = [self.value(without_primes(root, {})) for root in self.problem.model.numbers]
        values = [*self.problem.unknown.values(), *numbers]
        return xp.asarray([xp.ravel(xp.asarray(value))[0] for value in values])

    def value(self, root: Node, x: AnyArray | None = None) -> AnyArray:
        return value_of(root, x, self.given, self._unknown, self._integrate)

    def _formula(self, name: str, value: object, parameters: dict[str, object]) -> Node:
        """A function or a number is added to the parameters, for the formula to name."""
        label = f"the guess for {name}"
        if callable(value):
            parameters[label] = value
            return node("call", X, value=(label, ()))
        if not isinstance(value, str):
            parameters[label] = as_numbers(label, value).reshape(())
            return node("parameter", value=label)
        formula = self.problem.model.text.language.formula(value)
        if parts([formula], "derivative"):
            raise ValueError(f"The guess for {name} cannot hold an unknown function.")
        if parts([formula], "extreme"):
            raise ValueError(f"The guess for {name} cannot hold a max or a min over the domain.")
        return formula

    def _integrate(self, integral: Node) -> AnyArray:
        (integrand,) = integral.operands
        x = self.low + self.span * (np.arange(_MIDPOINTS) + 0.5) / _MIDPOINTS
        return ((self.value(integrand, x) + 0 * x) * self.span / _MIDPOINTS).sum()

    def _powers(self, x: AnyArray, order: int, count: int) -> Float[AnyArray, "... count"]:
        """The derivatives in x of the first powers of t, each over its cost."""
        t = self.xp.clip((x - self.low) / self.span, 0, 1)[..., None]
        powers = np.arange(count)
        factors = np.array([math.perm(k, order) / _RELUCTANCE**k for k in range(count)])
        return factors * t ** np.maximum(powers - order, 0) / self.span[..., None] ** order

    def _unknown(self, part: Node, x: AnyArray, _side: int) -> AnyArray:
        if part.kind == "constant":
            return self.problem.unknown[part.value]
        name, order = part.value
        if name in self.stated:
            return self.value(_differentiated(self.stated[name], order), x)
        coefficients = self.polynomials[name][:, None]
        polynomial = (self._powers(x, order, coefficients.shape[-1]) * coefficients).sum(-1)
        bump = self.lift * ~coefficients.any(axis=2, keepdims=True) * table(self.xp, _BUMP)
        return polynomial + (self._powers(x, order, _BUMP.size) * bump).sum(-1)

    def _fitted(self) -> dict[str, Inexact[AnyArray, "truncation coefficient"]]:
        xp = self.xp
        counts = _coefficient_counts(self.problem.model)
        rows = []
        loads = []
        for constant, terms in _linear_conditions(self.problem.model):
            blocks = {name: xp.zeros((len(self.low), 1, count)) for name, count in counts.items()}
            for leaf, coefficient in terms.items():
                name, order = leaf.value.value
                powers = self._powers(xp.real(self.value(leaf.operands[0])), order, counts[name])
                blocks[name] = blocks[name] + self.value(coefficient) * powers
            rows.append(xp.concatenate(list(blocks.values()), axis=2))
            loads.append(-self.value(constant) + 0 * self.low)
        if not rows:
            return {name: xp.zeros((len(self.low), 1)) for name in counts}

        matrix = xp.concatenate(rows, axis=1)
        load = xp.stack(loads, axis=1)
        sizes = divisor(abs(matrix).max(axis=2, keepdims=True))
        is_usable = xp.isfinite(sizes) & xp.isfinite(load)
        matrix, load = (xp.where(is_usable, array / sizes, 0) for array in (matrix, load))
        found = (xp.linalg.pinv(matrix, rtol=precision(sizes) ** 0.8) @ load)[..., 0]
        each = xp.split(found, np.cumsum(list(counts.values()))[:-1], axis=1)
        return dict(zip(counts, each, strict=True))


def guessed_states(problem: Equations) -> list[int]:
    """The index of each state that is a function with a guess of the user's."""
    functions = [derivative(name, 0) for name in problem.guess]
    states = problem.model.reduction.states
    return [index for index, state in enumerate(states) if state in functions]
