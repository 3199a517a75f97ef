"""The solution of a system on the mesh of an earlier one, on a finite or an infinite domain."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from ...results.status import Result
from ...runtime.arrays import AnyArray, Count, Flag, Scalar, as_flag, choose, numpy_rules
from ...runtime.floats import precision
from ...runtime.trees import replaced
from ...splines.mesh import Mesh, count_segments
from ...splines.tails import extended, tails_of
from ..adaptive.estimate import is_singular, rounding_error
from ..adaptive.far_field import holds_beyond
from ..adaptive.infinite import BRISK_GROWTH, change_to_come, uniqueness_of
from ..adaptive.initial_mesh import Guess
from ..adaptive.options import Options
from ..adaptive.outcome import Outcome, checked_status, stats_of, status_of
from ..adaptive.truncation import GENTLE_GROWTH, Truncation, lengthen
from ..one_mesh.equations import CollocationEquations
from ..one_mesh.newton import NewtonSettings, newton
from ..one_mesh.scaling import scales_of
from ..one_mesh.system import System
from ..one_mesh.unknowns import Approximation
from .carrying import carried_to, is_node
from .estimate import estimate_error

# Newton's method stops at this part of the tolerance,
_NEWTON_TOL_OVER_TOL = 0.01
# and at no more than the precision to this power, so that the result is smooth in the parameters.
_SMOOTH = 0.64
# Steps under so many roundings are noise.
_ROUNDINGS = 10.0
# The error of a truncation is estimated from a run of so many that ends with it.
_RUN = 3


class Earlier(NamedTuple):
    """An earlier solution in real numbers, with the mesh that it was found on."""

    solution: Approximation
    mesh: Mesh


def find_on_mesh(
    system: System, start: Earlier, truncation: Truncation | None, tol: Scalar, options: Options
) -> Outcome:
    """With no derivatives, on the back end of the system."""
    with numpy_rules():
        finite = system if truncation is None else truncation.applied_to(system)
        mesh = carried_to(start.mesh, finite)
        spline, constants = start.solution
        guess = Guess(replaced(spline, nodes=mesh.nodes), constants, mesh.nodes[:0])
        if truncation is None:
            found = _solve(system, guess, mesh, tol, options)
        else:
            found = _solve_to_infinity(system, guess, mesh, truncation, tol, options)
        return _judged(finite, found)


def _solve(system: System, guess: Guess, mesh: Mesh, tol: Scalar, options: Options) -> Outcome:
    """On the nodes of the guess. Its status does not yet look at the error."""
    xp = system.xp
    nodes = guess.spline.nodes
    start = guess.on(nodes, options.scheme)
    homotopy = xp.ones(start.components)
    skips_padding = options.batching.skips_padding
    equations = CollocationEquations.on(system, options.scheme, nodes, homotopy, skips_padding)
    unit = precision(nodes)
    newton_tol = xp.clip(_NEWTON_TOL_OVER_TOL * tol, _ROUNDINGS * unit, unit**_SMOOTH)
    settings = NewtonSettings(newton_tol, options.most_rounds, may_be_refined=False)
    solved = newton(equations, start, scales_of(equations, start), settings)

    error, x = estimate_error(equations, solved, tol, options.checks_tol)
    result = choose(rounding_error(solved) > tol, Result.rounding_decides.value, 0)
    result = choose(solved.converged, result, Result.not_converged_on_mesh.value)
    is_resonant = solved.converged & is_singular(solved.conditioning.normwise, unit)
    result = choose(is_resonant, Result.not_unique.value, result)
    error = xp.asarray(choose(solved.converged, error, np.inf), nodes.dtype)
    return Outcome(
        solution=equations.approximation(solved.unknowns),
        mesh=mesh,
        scales=solved.scales,
        error=error,
        status=status_of(result, x, error, nodes),
        stats=stats_of(solved.steps, 1, mesh._replace(segments=count_segments(mesh.nodes))),
        tol=tol,
    )


class _OnTruncation(NamedTuple):
    """A solution on one truncation.

    Attributes:
        change: Its scaled distance from the one before.
        error: That of the whole truncation, by the better of the runs that have ended.
    """

    outcome: Outcome
    change: Scalar
    error: Scalar


def _growth(step: Count) -> Scalar:
    """A gentle run, and then a brisk one."""
    in_a_run = choose(step < _RUN, GENTLE_GROWTH, BRISK_GROWTH)
    return choose(step == _RUN - 1, BRISK_GROWTH ** (1 - _RUN), in_a_run)


def _solve_to_infinity(
    system: System, guess: Guess, mesh: Mesh, truncation: Truncation, tol: Scalar, options: Options
) -> Outcome:
    """The truncation stays too. Its error is estimated as `adaptive.infinite` does it.

    That may have lengthened it gently or briskly, so the second is tried if the first misses `tol`.
    """
    xp = system.xp
    sides = truncation.sides
    whole = truncation.applied_to(system)

    def attempt(
        shorter: Truncation, step: Count, last: _OnTruncation
    ) -> tuple[_OnTruncation, Flag]:
        is_whole = as_flag(step % _RUN == _RUN - 1)
        points = choose(is_whole, whole.boundary_points, shorter.applied_to(system).boundary_points)
        finite = dataclasses.replace(system, boundary_points=points)
        found = _solve(finite, guess.within(finite.ends), mesh, tol, options)
        before, spline = last.outcome.solution.spline, found.solution.spline
        onward = extended(before, tails_of(before, sides), sides, spline.nodes)
        changes = xp.concatenate(
            [
                abs(spline.values - onward).max(axis=0),
                abs(found.solution.constants - last.outcome.solution.constants),
            ]
        )
        change = (changes / found.scales).max()
        error = xp.fmin(
            last.error, choose(is_whole, change_to_come(change, last.change, tol), np.inf)
        )
        is_last = is_whole & ((step >= _RUN) | (found.error + error <= tol))
        return _OnTruncation(found, change, error), is_last

    start = guess.on(mesh.nodes, options.scheme)
    one = xp.ones((), mesh.nodes.dtype)
    status = status_of(0, 0, 0, one)
    solution = start.on(mesh.nodes, options.scheme)
    blank = Outcome(solution, mesh, start.sizes, one, status, stats_of(0, 0, mesh), tol)
    first = truncation.times(GENTLE_GROWTH ** (1 - _RUN))
    end = lengthen(first, _growth, attempt, _OnTruncation(blank, one, np.inf * one))

    found = end.outcome
    error = found.error + end.error
    is_free: Flag = np.False_
    if options.checks_tol:
        error = xp.where(holds_beyond(system, found, truncation, tol), error, np.inf)
        is_free = (error <= tol) & uniqueness_of(system, found, truncation, options.scheme)[1]
    far_end = mesh.nodes[-1] if sides[1] else mesh.nodes[0]
    x = xp.where(is_free | (error > 2 * found.error), far_end, found.status.x)
    # A condition number grows with the length alone, so `is_free` has the last word.
    is_only_long = (found.status.code == Result.not_unique.value) & (found.error <= tol)
    code = choose(is_only_long, Result.successful.value, found.status.code)
    status = status_of(choose(is_free, Result.not_unique.value, code), x, error, one)
    return found._replace(error=xp.asarray(error), status=status)


def _judged(system: System, found: Outcome) -> Outcome:
    code: Count = found.status.code
    is_too_coarse = (code == Result.successful.value) & ~(found.error <= found.tol)
    code = choose(is_too_coarse, Result.mesh_too_coarse.value, code)
    x: AnyArray = found.status.x
    if system.boundary_points.size > 2:
        is_missing = ~is_node(found.mesh, system.boundary_points)
        code = choose(is_missing.any(), Result.point_off_mesh.value, code)
        x = choose(is_missing.any(), system.boundary_points[is_missing.argmax()], x)
    return found._replace(status=checked_status(system, found.solution, code, x, found.error))
