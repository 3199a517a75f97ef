"""Which second tries an eager solve makes, in what order, and which result it keeps.

Each try is solved and checked like any other problem, so none can make a wrong answer.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ....problems.request import Request
from ....results.solution import SystemSolution
from ....results.status import ALL_ZERO, Remark, Result
from ....runtime.trees import replaced
from ...adaptive.initial_mesh import first_approximation
from ...adaptive.options import Effort, tolerance
from ...adaptive.outcome import Outcome
from ...adaptive.truncation import truncated
from ...one_mesh.linearity import is_linear
from ...one_mesh.system import System
from ...run import Posed, SecondTry, find_eagerly, options_for
from .departure import FAR, FAR_FACTOR, departure, with_remark
from .diagnosis import diagnosed
from .fredholm import with_alternative
from .restarts import restarts
from .walls import with_wall_at_rest

# The failures that a better start may mend.
HOPEFUL = (
    Result.not_converged,
    Result.no_solution,
    Result.not_unique,
    Result.slope_not_finite,
    Result.conditions_not_finite,
    Result.pole_crossed,
    Result.boundary_crossed,
    Result.precision_exhausted,
    Result.rounding_decides,
    Result.equation_not_met,
    Result.condition_not_met,
    Result.no_limit,
)
# Constants that have leapt far are tried again from these multiples of their guesses.
_OTHER_CONSTANTS = 0.5, 0.25, 2.0


class Guessed(NamedTuple):
    """The components for which the user stated a guess, and for how many of the constants."""

    components: Sequence[int]
    constants: int


def solve_with_tries(
    posed: Posed,
    request: Request,
    guessed: Guessed,
    variants: Callable[[SystemSolution], Iterable[SecondTry]] = lambda _: (),
) -> SystemSolution:
    """`variants` are the form's own second tries after a failure."""
    outcome = find_eagerly(posed, request, Effort.FULL)
    if outcome.status.ok and request.init is None and (guessed.components or guessed.constants):
        outcome = _nearest_to_the_guess(posed, request, outcome, guessed)
    solution = posed.solution_of(outcome)
    if solution.success:
        return solution

    system = truncated(posed.system, posed.truncation)
    tol = tolerance(request, traced=False)
    options = options_for(posed, request)
    start = first_approximation(system, posed.guess, tol, options)
    linear = bool(is_linear(system, start.approximation, start.scales))
    failure = solution
    if not outcome.status.ok:
        own = dataclasses.replace(system, boundary_points=_reached(system, outcome))
        if linear and posed.truncation is None:
            outcome = with_alternative(system, posed.guess, options, outcome)
        failure = replaced(solution, status=diagnosed(own, outcome, linear).status)
    # Another solution would only hide that this one is one of many.
    is_one_of_many = failure.result == Result.not_unique and not _is_level(outcome)
    # One who gives an earlier solution is following its branch, and wants no other.
    may_restart = solution.result in HOPEFUL and request.init is None
    may_restart = may_restart and not linear and not is_one_of_many
    others = _restarts(posed, request, np.asarray(start.scales)) if may_restart else ()
    for other_posed, effort, is_acceptable in itertools.chain(variants(solution), others):
        found = find_eagerly(other_posed, request, effort)
        if not found.status.ok:
            continue
        if request.init is None:
            found = _remarked(posed, found, guessed)
        # To one who has given a shape, a trivial solution is worth less than the reason.
        if _is_level(found) and departure(posed.guess, found, guessed.components) > FAR:
            continue
        if (other := other_posed.solution_of(found)).success and is_acceptable(other):
            return other
    return failure


def _is_level(outcome: Outcome) -> bool:
    values = outcome.solution.spline.values[:, 0]
    return bool(np.ptp(values) <= outcome.tol * outcome.scales[0])


def _reached(system: System, outcome: Outcome) -> np.ndarray:
    """The boundary points, on the truncation that the solve ended on."""
    nodes = outcome.solution.spline.nodes
    return np.r_[nodes[0], system.boundary_points[1:-1], nodes[-1]]


def _restarts(posed: Posed, request: Request, scales: np.ndarray) -> Iterator[SecondTry]:
    if at_rest := with_wall_at_rest(posed, request):
        yield SecondTry(at_rest, Effort.CAREFUL, lambda _: True)
    for guess in restarts(truncated(posed.system, posed.truncation), posed.guess, scales):
        yield SecondTry(posed._replace(guess=guess), Effort.BRIEF, lambda _: True)


def _nearest_to_the_guess(
    posed: Posed, request: Request, outcome: Outcome, guessed: Guessed
) -> Outcome:
    """An undamped step or a homotopy may have left the guess's branch, so it tries without."""
    remarked = _remarked(posed, outcome, guessed)
    is_zero = outcome.status.value == ALL_ZERO and bool(guessed.components)
    if remarked is outcome and not is_zero:
        return outcome
    if remarked.status.value == Remark.new_zero.value:
        return _remarked(posed, _with_nearest_constants(posed, request, outcome), guessed)
    each = (guessed.components and with_wall_at_rest(posed, request)) or posed
    other = find_eagerly(each, request, Effort.CAREFUL)
    is_nearer = other.status.ok and other.status.value != ALL_ZERO
    if is_nearer and _remarked(each, other, guessed) is other:
        return _remarked(posed, other, guessed)
    return remarked


def _with_nearest_constants(posed: Posed, request: Request, outcome: Outcome) -> Outcome:
    """Newton's method may have leapt to a later zero or a higher mode, far from the guess."""
    guesses = posed.guess.constants

    def distance(found: Outcome) -> float:
        logarithms = np.log(np.abs(found.solution.constants / guesses))
        return float(np.abs(logarithms[np.isfinite(logarithms)]).max(initial=0))

    for factor in _OTHER_CONSTANTS:
        if distance(outcome) <= np.log(FAR_FACTOR):
            break
        other = posed._replace(guess=dataclasses.replace(posed.guess, constants=factor * guesses))
        found = find_eagerly(other, request, Effort.BRIEF)
        if found.status.ok and not _is_level(found):
            outcome = min(outcome, found, key=distance)
    return outcome


def _remarked(posed: Posed, outcome: Outcome, guessed: Guessed) -> Outcome:
    """A linear problem has no other solution, so nothing is said of one."""
    is_far = departure(posed.guess, outcome, guessed.components) > FAR
    remarked = with_remark(posed.guess, outcome, is_far, guessed.constants)
    if remarked is outcome or is_linear(
        truncated(posed.system, posed.truncation), outcome.solution, outcome.scales
    ):
        return outcome
    return remarked
