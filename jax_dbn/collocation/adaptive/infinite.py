"""A boundary-value problem on an infinite domain (Ascher, Mattheij and Russell, 1995, chapter 11).

It is solved on ever longer truncations, each from the last solution and its tails. If the changes d
from one to the next fall by a ratio q, what is yet to come is d q / (1 - q). That is added to the
error estimate. Last, `far_field` must find that the tails solve the equations, and that the
conditions at infinity leave nothing free.

A change that dies away only as a power is not counted as free if the equations also allow
exponential decay. That is the convention of boundary layers, such as Falkner and Skan's in an
adverse pressure gradient: of all the solutions, that which nears its limit fastest is meant.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ...results.status import Result
from ...runtime.arrays import (
    AnyArray,
    Count,
    Flag,
    Scalar,
    choose,
    compressed,
    namespace,
    numpy_rules,
    table,
)
from ...runtime.control import cond
from ...runtime.floats import divisor
from ...splines.mesh import Mesh
from ...splines.tails import Sides, extended, tails_of
from ..one_mesh.scheme import Scheme
from ..one_mesh.system import System
from ..one_mesh.unknowns import Approximation, Unknowns, interpolated, transferred
from .far_field import freedom, has_exponential_decay, holds_beyond
from .initial_mesh import Guess, hinted_mesh
from .loop import adapt
from .options import Options
from .outcome import Outcome, stats_of, status_of
from .state import Observer
from .truncation import GENTLE_GROWTH, Truncation, lengthen

# So many lengthenings are gentle. A solution that has not settled by then decays as a power.
_GENTLE_STEPS = 8
# The later ones are by this factor.
BRISK_GROWTH = 3.0
# So many reach 10^30 times the first length.
_MOST_STEPS = 70
# A change of this part of the solution shows no sign of a limit.
_LARGE_CHANGE = 0.05
# After so many of those, the solution diverges.
_MOST_LARGE_CHANGES = 28
# So it does if it still changes so on a mesh of this size, as one that oscillates for ever will.
_MOST_SEGMENTS_WHILE_DIVERGING = 2000
# A solve on the way needs only this part of the last change as its tolerance,
_TOL_OVER_CHANGE = 1e-3
# but no more than this, so that it stays on its branch.
_LOOSEST_TOL = 1e-5
# The last solve gets this part of the tolerance, and the truncation no more than the rest. So it
# still passes with `adapt=False`, whose estimate differs a little.
_SHARE_OF_TOL = 1 / 3
# A `freedom` under this is only the error of the mesh.
_LEAST_FREEDOM = 1e-3
# One that changes by less than this part of itself on a lengthening is that of a power.
_STEADY = 0.03
# One over this that grows in step with the length is that of an exponential.
_EXPONENTIAL_FREEDOM = 6.0
# What the solver says of a truncation so long that it is singular to within rounding.
_SINGULAR = Result.not_unique, Result.no_solution, Result.rounding_decides
# New nodes beyond an old end, as parts of the way to the new one.
_NEW_NODES = np.array([0, 0.25, 0.5])


class _Attempt(NamedTuple):
    """A solution on one truncation.

    Attributes:
        change: Its scaled distance from the one before.
        large_changes: How many have been large so far.
    """

    outcome: Outcome
    truncation: Truncation
    change: Scalar
    large_changes: Count


def adapt_to_infinity(
    system: System,
    guess: Guess,
    first: Truncation,
    tol: Scalar,
    options: Options,
    observe: Observer,
) -> Outcome:
    """The solution on a truncation long enough for the tolerance, with no derivatives."""
    with numpy_rules():
        outcome = _as_outcome(first.applied_to(system), guess, options)
        start = _Attempt(outcome, first, system.xp.ones(()), 0)
        attempt = partial(_attempt, system, tol, options, observe)
        return lengthen(first, _growth, attempt, start).outcome


def _growth(step: Count) -> Scalar:
    return choose(step < _GENTLE_STEPS, GENTLE_GROWTH, BRISK_GROWTH)


def _as_outcome(system: System, guess: Guess, options: Options) -> Outcome:
    """The guess in the form of a solution, for the loop to start from."""
    guess = guess.stretched(system.ends)
    mesh = hinted_mesh(system, guess, options)
    unknowns = guess.on(mesh.nodes, options.scheme)
    status = status_of(Result.successful.value, 0, 0, mesh.nodes)
    approximation = unknowns.on(mesh.nodes, options.scheme)
    stats = stats_of(0, 0, mesh)
    return Outcome(approximation, mesh, unknowns.sizes, status.value, status, stats, status.value)


def _attempt(
    system: System,
    tol: Scalar,
    options: Options,
    observe: Observer,
    truncation: Truncation,
    step: Count,
    last: _Attempt,
) -> tuple[_Attempt, Flag]:
    xp = system.xp
    scheme = options.scheme
    finite = truncation.applied_to(system)
    guess = with_tails(
        last.outcome.solution, last.outcome.mesh, truncation.sides, finite.ends, scheme
    )
    loose_tol = xp.minimum(_TOL_OVER_CHANGE * last.change, _LOOSEST_TOL)
    own_tol = xp.maximum(_SHARE_OF_TOL * tol, loose_tol)
    found = adapt(finite, guess, own_tol, options, observe)
    # A condition number grows with the length alone, so `freedom` has the last word on uniqueness.
    is_only_long = (found.status.code == Result.not_unique.value) & (step > _GENTLE_STEPS)
    is_only_long &= found.error <= own_tol
    is_solved = (found.status.code == Result.successful.value) | is_only_long

    nodes = found.solution.spline.nodes
    difference = transferred(found.solution, nodes, scheme).plus(guess.on(nodes, scheme), -1)
    change = xp.where(step > 0, difference.norm(found.scales), 1.0)
    to_come = change_to_come(change, last.change, tol)
    error = found.error + to_come
    # On a given number of segments, the truncation need only keep up with the mesh.
    enough = tol if options.segments is None else xp.maximum(tol, found.error / _SHARE_OF_TOL)
    has_stopped = cond(
        is_solved & (error <= enough) & (to_come <= (1 - _SHARE_OF_TOL) * enough),
        partial(holds_beyond, system, found, truncation, enough),
        lambda: np.False_,
    )
    # Modes that all decay make a long truncation singular, perhaps before the solution has settled.
    is_singular = xp.isin(found.status.code, xp.asarray([result.value for result in _SINGULAR]))
    is_singular &= ~is_solved
    was_settling = is_singular & (last.change < _LARGE_CHANGE)

    def uniqueness() -> tuple[Flag, Flag]:
        judged = cond(
            is_solved, lambda: (found, truncation), lambda: (last.outcome, last.truncation)
        )
        return uniqueness_of(system, *judged, scheme)

    is_unique, is_free = cond(
        has_stopped | was_settling, uniqueness, lambda: (np.False_, np.False_)
    )
    has_settled = has_stopped & is_unique

    large_changes = last.large_changes + (change > _LARGE_CHANGE)
    is_crowded = found.status.code == Result.size_limit.value
    is_crowded |= found.mesh.segments > _MOST_SEGMENTS_WHILE_DIVERGING
    diverges = is_crowded & (step > _GENTLE_STEPS) & (last.change > _LARGE_CHANGE)
    is_spent = (large_changes > _MOST_LARGE_CHANGES) | (step >= _MOST_STEPS)
    diverges |= is_solved & ~has_settled & is_spent
    diverges |= is_singular & (step > _GENTLE_STEPS) & (last.change > tol)

    code = choose(is_solved, Result.successful.value, found.status.code)
    code = choose(diverges, Result.no_limit.value, code)
    code = choose(is_free, Result.not_unique.value, code)
    far_end = nodes[-1] if truncation.sides[1] else nodes[0]
    x = choose(diverges | is_free, far_end, found.status.x)
    value = choose(diverges, xp.where(is_solved, change, last.change), found.status.value)

    spent = last.outcome.stats
    outcome = found._replace(
        error=error,
        tol=tol,
        status=status_of(code, x, value, nodes),
        stats=stats_of(
            spent["num_steps"] + found.stats["num_steps"],
            spent["num_meshes"] + found.stats["num_meshes"],
            found.mesh,
        ),
    )
    is_done = has_settled | diverges | is_free | ~is_solved
    return _Attempt(outcome, truncation, change, large_changes), is_done


def change_to_come(change: Scalar, before: Scalar, tol: Scalar) -> Scalar:
    """The error of a truncation, from what the last two lengthenings changed."""
    xp = namespace(change, before)
    # A change far under the tolerance is the solves' own error, and its ratio means nothing.
    q = xp.where(change > 0.1 * tol, xp.minimum(change / divisor(before), 0.9), 0.5)
    return change * xp.maximum(q / (1 - q), 0.2)


def uniqueness_of(
    system: System, found: Outcome, truncation: Truncation, scheme: Scheme
) -> tuple[Flag, Flag]:
    """Whether the `freedom` shows a solution to be unique, and whether not to be.

    Neither holds until the truncation is long enough to tell.
    """
    power, before = freedom(system, found, truncation, scheme)
    decays_exponentially = has_exponential_decay(system, found, truncation)
    is_growing = power > GENTLE_GROWTH**0.5 * before
    is_steady = abs(power - before) < _STEADY * power
    is_unique = (power <= _LEAST_FREEDOM) | (decays_exponentially & ~is_growing)
    is_free = (is_growing & (before > _EXPONENTIAL_FREEDOM)) | is_steady
    return is_unique, is_free & ~is_unique


def with_tails(
    solution: Approximation, mesh: Mesh, sides: Sides, ends: AnyArray, scheme: Scheme
) -> Guess:
    """A solution and its tails, as the guess between these ends."""
    spline, constants = solution
    xp = spline.nodes.__array_namespace__()
    low = spline.nodes[0]
    high = spline.nodes[-1]
    parts = table(xp, _NEW_NODES)
    left = (low + parts * (ends[0] - low))[::-1]
    right = high + parts * (ends[1] - high)
    points = xp.concatenate([ends[:1], left, mesh.coarse_breakpoints, right, ends[1:]])
    like = xp.broadcast_to(ends[1], spline.nodes.shape)
    nodes = compressed(points[:-1], points[1:] > points[:-1], like)
    tails = tails_of(spline, sides)

    def onward(starts: AnyArray, offsets: Scalar) -> AnyArray:
        return xp.moveaxis(extended(spline, tails, sides, starts + offsets), -1, 0)

    coefficients = interpolated(onward, nodes, scheme, onward(ends[1], 0.0))
    longer = Unknowns(coefficients, constants).on(nodes, scheme)
    return Guess(longer.spline, constants, nodes[1:-1], is_solution=True)
