"""Newton's method on one step, with the natural monotonicity test (Deuflhard, 2004, section 3.3).

The factors are kept for as long as each correction is far smaller than the last. A step that fails
is tried again shorter, so this gives up much sooner than the Newton's method of a steady solve.
Only after a jump in the data does a shorter step not help, and there it is allowed more patience.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Count, Flag, Scalar, choose
from ...runtime.control import cond, while_loop
from ...runtime.floats import divisor, precision
from .equations import StepEquations, StepUnknowns
from .linearisation import Scales, linearise_step

# The factors are kept while each correction is under this part of the one before.
_FAST = 0.1
# A correction may be so many roundings and yet be nothing but noise.
_ROUNDINGS = 50.0
# One that no longer falls is taken for noise if it is under so many times the tolerance.
_NOISE = 30.0
# The most factorisations, and the least part of a Newton step that is tried: as a rule, and with
# patience.
_MOST_ROUNDS = 5, 40
_LEAST_DAMPING = 0.4, 1e-4


class _Search(NamedTuple):
    """With one set of factors: the last point that was accepted, and the step from it."""

    unknowns: StepUnknowns
    change: StepUnknowns
    size: Scalar
    damping: Scalar
    has_converged: Flag
    has_failed: Flag
    is_stale: Flag
    has_moved: Flag


class _Factorisation(NamedTuple):
    unknowns: StepUnknowns
    number: Count
    has_converged: Flag
    has_failed: Flag


def solve_step(
    equations: StepEquations, guess: StepUnknowns, scales: Scales, tol: Scalar, is_patient: Flag
) -> tuple[StepUnknowns, Flag]:
    """The solution, and whether it is one. Only the user's own functions are measured."""
    xp = equations.xp
    system = equations.system
    model = system.model
    tol = xp.maximum(tol, _ROUNDINGS * precision(equations.x))
    is_judged = np.r_[
        system.for_each_part(leaf.value[0] in model.in_space for leaf in model.unknowns),
        system.for_each_part(constant.name is not None for constant in model.constants),
    ]

    def run_round(last: _Factorisation) -> _Factorisation:
        factors, residual = linearise_step(equations, last.unknowns, scales)
        change = factors.solve(equations, residual)
        sizes = scales.at_least(last.unknowns, equations).at_least(change, equations)
        weights = is_judged / divisor(xp.concatenate(sizes))

        def norm(step: StepUnknowns) -> Scalar:
            largest = abs(step.functions).max(axis=(1, 2, 3)), abs(step.constants).max(axis=1)
            return (weights * xp.concatenate(largest)).max()

        def try_step(search: _Search) -> _Search:
            trial = search.unknowns.plus(search.change, search.damping)
            correction = factors.solve(equations, equations.residual(trial))
            size = norm(correction)
            ratio = size / search.size
            is_fast = (ratio < _FAST) & (search.damping == 1)
            has_converged = (search.damping == 1) & (
                (size <= tol) | (is_fast & (size * ratio <= tol))
            )
            has_converged |= (ratio > 1 / 2) & (xp.maximum(size, search.size) <= _NOISE * tol)

            def accepted() -> _Search:
                return _Search(
                    trial, correction, size, one, has_converged, no, xp.logical_not(is_fast), ~no
                )

            def rejected() -> _Search:
                damping = search.damping / 2
                is_hopeless = damping < choose(is_patient, *_LEAST_DAMPING[::-1])
                return search._replace(
                    damping=damping,
                    has_failed=~search.has_moved & is_hopeless,
                    is_stale=search.has_moved,
                )

            return cond(has_converged | (ratio < 1 - search.damping / 4), accepted, rejected)

        first_size = norm(change)
        start = _Search(
            last.unknowns,
            change,
            first_size,
            one,
            first_size <= tol,
            xp.logical_not(first_size < np.inf),
            no,
            no,
        )
        found = while_loop(
            lambda v: ~(v.has_converged | v.has_failed | v.is_stale), try_step, start
        )
        unknowns = cond(
            found.has_converged, lambda: found.unknowns.plus(found.change), lambda: found.unknowns
        )
        is_spent = last.number + 1 >= choose(is_patient, *_MOST_ROUNDS[::-1])
        return _Factorisation(
            unknowns, last.number + 1, found.has_converged, found.has_failed | is_spent
        )

    one = xp.ones(())[()]
    no = one < 0
    last = while_loop(
        lambda v: ~(v.has_converged | v.has_failed),
        run_round,
        _Factorisation(guess, xp.zeros((), int), no, no),
    )
    return last.unknowns, last.has_converged
