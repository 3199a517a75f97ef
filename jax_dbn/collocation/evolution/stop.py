"""The first time at which a condition on the solution holds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...formulas.crossings import root_between
from ...formulas.rates import multiplied_out, varies_in_time
from ...formulas.sides import OVER_THE_DOMAIN, free_parts
from ...formulas.splitting import split
from ...formulas.time_model import TimeModel
from ...formulas.tree import Node, parts
from ...runtime.arrays import AnyArray, Flag, Scalar
from ...runtime.trees import without_derivatives
from ...splines.patches import Patches
from .course import Course

# The condition is looked at so often in each step. An integral or an extreme takes far longer.
_SAMPLES = 16
_SAMPLES_OVER_THE_DOMAIN = 4
_COMPARISONS = {"greater": 1, "greater_equal": 1, "less": -1, "less_equal": -1}


class Stop(NamedTuple):
    """The march ends when `direction * difference` reaches zero from below.

    Attributes:
        direction: 0 for an equation, which may be reached from either side.
    """

    difference: Node
    direction: int

    def excess(self, course: Course, patches: Patches, elapsed: Scalar) -> AnyArray:
        xp = course.xp
        return xp.real(course.queries(patches, elapsed).along(self.difference, course.low))

    def sign(self, course: Course, patches: Patches) -> Scalar:
        """The direction, for patches that begin at the start of the march."""
        return self.direction or -course.xp.sign(
            without_derivatives(self.excess(course, patches, 0.0))
        )

    def first_time(self, course: Course, patches: Patches, sign: Scalar) -> tuple[Flag, Scalar]:
        """Whether it holds somewhere in these patches, and how long after the start it does."""
        xp = course.xp
        starts, lengths, _ = without_derivatives(patches.grid)
        count = _SAMPLES_OVER_THE_DOMAIN if parts([self.difference], *OVER_THE_DOMAIN) else _SAMPLES
        samples = starts[:, None] + lengths[:, None] * np.linspace(0, 1, count + 1)[1:]
        samples = xp.where(samples < np.inf, samples, starts[0]).ravel()
        holds = sign * without_derivatives(self.excess(course, patches, samples)) >= 0
        first = holds.argmax()
        if xp is np and not holds.any():
            return np.False_, samples[-1]

        def excess(elapsed: AnyArray) -> AnyArray:
            return sign * self.excess(course, patches, elapsed[0])[None]

        before = xp.where(first > 0, samples[first - 1], starts[0])
        return holds.any(), root_between(
            excess, before[None], samples[first][None], np.ones(1, bool)
        )[0]


def read_stop(model: TimeModel, text: str) -> Stop:
    example = f'such as "{model.functions[0]}(0.5, t) = 1"'
    if not isinstance(text, str):
        raise TypeError(f"stop must be a condition as text, {example}, but it is {text!r}.")
    formula = model.text.language.formula
    try:
        statements = split(text)
    except ValueError:
        test = formula(text)
        direction = _COMPARISONS.get(test.kind, 0)
        sides = test.operands if direction else ()
    else:
        direction = 0
        sides = tuple(formula(side) for statement in statements for _, side in statement.sides)
    if len(sides) != 2:
        raise ValueError(f"stop must be one equation or inequality, {example}, but it is {text!r}.")
    difference = sides[0] - sides[1]
    if free_parts(difference) or not varies_in_time(difference):
        raise ValueError(
            f"stop must vary with t alone, {example}, but {text!r} does not. For anywhere in the "
            "domain, use max or min."
        )
    return Stop(multiplied_out(difference), direction)
