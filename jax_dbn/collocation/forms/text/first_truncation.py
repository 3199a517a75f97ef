"""The first truncation of an infinite domain, from the problem itself and in any units.

It is the least length L over which the equations do something: where L |μ| changes by about 1, for
the fastest eigenvalue μ of ∂f/∂y at the guess. A guess of the user's that levels off later
lengthens it.
"""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Float

from ....problems.equations import Equations
from ....runtime.arrays import AnyArray
from ....runtime.floats import precision
from ....runtime.trees import without_derivatives
from ...adaptive.truncation import Truncation
from ...one_mesh.system import System
from .guess import TextGuess
from .layout import Layout
from .system import system_of

# Lengths from 10^-15 to 10^15 are tried, or fewer in single precision.
_DECADES = 15
# They are about a factor of two apart, which a few lengthenings make up for.
_EACH_DECADE = 3
# The equations act over a length if L |μ| has changed by so much, which halves a decaying mode.
_ACTION = 0.7
# A stated guess is level once it is within this part of its range from its limit.
_LEVEL = 0.01


def first_truncation(problem: Equations, layout: Layout) -> Truncation:
    xp = layout.xp
    decades = min(_DECADES, -1.3 * math.log10(precision(layout.points)))
    lengths = xp.asarray(10 ** np.arange(-decades, decades, 1 / _EACH_DECADE), float)
    guess = TextGuess(problem, layout, lengths)
    end = -1 if layout.sides[1] else 0
    halfway = layout.points[end] + layout.sides[end] * lengths / 2
    y = guess.states(halfway[:, None])[:, 0]
    constants = guess.constants()
    system = system_of(problem, layout, y[len(y) // 2], constants)
    split = system.scalars.split
    length = _own_length(system, lengths, halfway, split(y).T, split(constants))
    for formula in guess.stated.values():
        for end, side in zip((0, -1), layout.sides, strict=True):
            values = guess.value(formula, layout.points[end] + side * lengths) + 0 * lengths
            length = xp.maximum(length, _settling_length(values, lengths))
    return Truncation(length, layout.sides)


def _own_length(
    system: System,
    lengths: Float[AnyArray, " length"],
    x: Float[AnyArray, " length"],
    y: Float[AnyArray, "component length"],
    constants: Float[AnyArray, " constant"],
) -> Float[AnyArray, ""]:
    """The least length over which the equations do more than over the very least.

    A term such as 1/x does the same over all.
    """
    xp = system.xp
    f, jacobian = system.rhs_and_jacobian(x, y, constants, xp.abs(y).max(axis=1))
    jacobian = without_derivatives(jacobian)
    matrices = jacobian[:, : len(y)].transpose(2, 0, 1) * lengths[:, None, None]
    rates = abs(xp.linalg.eigvals(xp.where(xp.isfinite(matrices), matrices, 0))).max(axis=1)
    # A length must not be lost in the rounding of the point that it is added to.
    is_usable = lengths > precision(x) ** 0.4 * xp.abs(system.boundary_points).max()
    least = is_usable.argmax()
    acts = is_usable & (abs(rates - rates[least]) > _ACTION)

    # With no rate at all, the source may still have a length.
    source = f[-1]
    varies = abs(source - source[least]) > 0.5 * xp.maximum(abs(source), abs(source[least]))
    varies &= is_usable
    has_length = varies.any() & ~varies[least + 1]
    otherwise = xp.where(has_length, lengths[varies.argmax()], xp.maximum(system.length, 1))
    return xp.where(acts.any(), lengths[acts.argmax()], otherwise)


def _settling_length(values: AnyArray, lengths: Float[AnyArray, " length"]) -> Float[AnyArray, ""]:
    """The length beyond which a stated guess is level, or 0 if it never is."""
    xp = lengths.__array_namespace__()
    away = xp.where(xp.isfinite(values), abs(values - values[-1]), 0)
    last_away = lengths.size - 1 - (away > _LEVEL * away.max())[::-1].argmax()
    settles = last_away < lengths.size - 2 * _EACH_DECADE
    return xp.where(settles, lengths[xp.minimum(last_away + 1, lengths.size - 1)], 0)
