"""What one truncation shows of a formula toward infinity, and how far that can be believed.

A term that never dies away, such as the 10⁻⁹ of u + 10⁻⁹, decides the result however small it is.
And a formula may magnify the error that the truncation leaves in the solution.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..formulas.magnitudes import magnitude
from ..formulas.tree import Node
from ..runtime.arrays import AnyArray, Flag, Scalar, table
from ..runtime.floats import divisor, precision
from ..runtime.trees import without_derivatives
from ..splines.basis import gauss
from ..splines.tails import extended
from .extrapolation import FALLING

if TYPE_CHECKING:
    from .queries import Queries

# The outer parts of a truncation begin at these parts of its length.
OUTER = np.array([1 / 1.5**2, 1 / 1.5, 1.0])
# Beyond the truncation, features of a formula are sought at these multiples of its length.
FAR = np.concatenate([np.geomspace(1, 1e4, 2000), np.geomspace(1.2e4, 1e15, 100)])
# A formula under so many times the tolerance of its own terms is zero, for all that is known.
_NOISE_OVER_TOL = 30.0
# A state's error may be so many times the tolerance of its size.
_ERROR_OVER_TOL = 3.0
# A state decays slowly if its slope falls by less than this over the outer half.
_SLOW_DECAY = 30.0
# A term that lasts is sought between each of these multiples of the length and twice that.
_LASTING_AT = np.array([1.0, 1e7, 1e14])
# What lies beyond is at most so many times the last part, times its ratio to the one before.
_TAIL_OVER_LAST = 20.0
# So many roundings add up in a formula.
_ROUNDINGS = 100.0


def length_of(queries: Queries) -> Scalar:
    """That of the truncation, beyond the outermost finite point."""
    nodes = queries.states.nodes
    length = nodes[-1] - nodes[0] - queries.solution.span
    return without_derivatives(length / (queries.sides[1] - queries.sides[0]))


def outward(queries: Queries, side: int, parts: AnyArray | float) -> AnyArray:
    """The x at those parts of the truncation's length."""
    return queries.states.nodes[-1 if side > 0 else 0] + side * length_of(queries) * (parts - 1)


def _effect_of(queries: Queries, shifts: AnyArray, root: Node, x: AnyArray) -> AnyArray:
    """How much a formula changes at x, if each state is shifted by so much."""
    xp = queries.xp
    states = extended(queries.states, queries.tails, queries.sides, x)
    before, after = (queries.with_states(y, x).along(root, x) for y in (states, states + shifts))
    changes = without_derivatives(xp.abs(after - before))
    return xp.where(changes < np.inf, changes, 0)


def _if_settled(queries: Queries, numbers: AnyArray) -> AnyArray:
    """One for each state, and zero for those that grow toward infinity."""
    return queries.xp.where((queries.tails == 0).all(axis=(0, 1)), numbers, 0)


def _uneven(queries: Queries) -> np.ndarray:
    """A factor for each state, so that changes in several do not cancel."""
    return np.sqrt(1 + np.arange(queries.states.values.shape[1]))


def on_the_mesh(queries: Queries, root: Node) -> tuple[AnyArray, Flag]:
    """Its size in the middle of each segment, and whether that is all only the solution's error.

    Where the error explains it, the size counts as zero.
    """
    xp = queries.xp
    nodes = queries.states.nodes
    middles = (nodes[1:] + nodes[:-1]) / 2
    sizes, terms = (xp.abs(queries.along(formula, middles)) for formula in (root, magnitude(root)))
    sizes, terms = (xp.where(each < np.inf, each, 0) for each in (sizes, terms))
    errors = _if_settled(queries, queries.tol * xp.abs(queries.states.values).max(axis=0))
    explained = _effect_of(queries, _ERROR_OVER_TOL * errors * _uneven(queries), root, middles)
    is_error = sizes <= explained + _ROUNDINGS * precision(terms) * terms
    is_noise = is_error.all() & (sizes.max() <= _NOISE_OVER_TOL * queries.tol * terms.max())
    return without_derivatives((xp.where(is_error, 0, sizes), is_noise))


def last_peak(effects: AnyArray, rounding: AnyArray, allowed: Scalar) -> Scalar:
    """The farthest multiple of the length at which an effect that matters peaks, or 0."""
    xp = effects.__array_namespace__()
    inner = effects[1:-1]
    is_peak = (inner > 1.0001 * effects[:-2]) & (inner >= effects[2:]) & (inner < np.inf)
    is_peak &= inner > allowed + _ROUNDINGS * precision(effects) * rounding[1:-1]
    return xp.where(is_peak, FAR[1 : 1 + inner.size], 0).max()


def lasting_effect(queries: Queries, root: Node, side: int, is_integrand: bool) -> Scalar:
    """What a term that never dies away adds over one doubling of the length. Infinite if none does.

    It is what remains of the formula far out, once the states that have died out are set to zero,
    if errors of the tolerance in the others cannot explain it.
    """
    xp = queries.xp
    x = outward(queries, side, np.outer([1, 2], _LASTING_AT))
    noise = _NOISE_OVER_TOL * queries.tol
    states = extended(queries.states, queries.tails, queries.sides, x)
    states = xp.where(abs(states[0, 0]) > noise * abs(queries.states.values).max(axis=0), states, 0)
    widths = table(xp, _LASTING_AT) * length_of(queries) if is_integrand else 1.0

    def effects(factors: AnyArray | float) -> AnyArray:
        near, far = queries.with_states(states * factors, x).along(root, x)
        return widths * (far if is_integrand else far - near)

    found = effects(1.0)
    explained = xp.abs(effects(1 + noise * _uneven(queries)) - found)
    terms = xp.abs(queries.with_states(states, x).along(magnitude(root), x)[1])
    explained += _ROUNDINGS * precision(explained) * widths * terms
    first, middle, last = xp.abs(found)
    lasts = (middle > explained[1]) & (last > FALLING * middle)
    return without_derivatives(xp.where(lasts, xp.where(first > 0, first, middle), np.inf))


def spoilt_by_the_end(queries: Queries, root: Node, side: int, x: AnyArray) -> AnyArray:
    """How much a formula changes at x, if each settled state is off by what it has yet to change.

    The condition at the end moves u = 1/x by 1/L everywhere, and a formula may magnify that.
    One that decays fast is moved near the end alone.
    """
    xp = queries.xp
    places = outward(queries, side, np.array([0.5, 1.0]))
    halfway, at_end = xp.abs(extended(queries.states, queries.tails, queries.sides, places, 1))
    shifts = xp.where(halfway < _SLOW_DECAY * at_end, length_of(queries) * at_end, 0)
    return _effect_of(queries, _if_settled(queries, shifts), root, x)


def outer_parts(queries: Queries, integrand: Node, side: int) -> AnyArray:
    """The integrals of its size over the two outer parts of the truncation."""
    t, weights = gauss(16)
    widths = np.diff(OUTER)[:, None]
    x = outward(queries, side, OUTER[:-1, None] + widths * t)
    return length_of(queries) * (abs(queries.along(integrand, x)) * widths) @ weights


def beyond_outer_parts(before: AnyArray, last: AnyArray) -> AnyArray:
    """What may yet be added, after the two outer parts of the truncation have added so much."""
    xp = last.__array_namespace__()
    return _TAIL_OVER_LAST * last * xp.minimum(last / divisor(before), 1)
