"""The loop over meshes (Ascher, Mattheij and Russell, 1995, chapters 8 and 9).

A round grades the mesh toward any layers, solves the collocation equations on it, and finds the
local errors. It then does one of three things:

- If Newton's method failed, it recovers (`recovery`).
- If it resolved the equations at a homotopy parameter under 1, it raises that (`homotopy`).
- Otherwise it refines the mesh, halves it, or estimates the error (`refinement`).
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...results.status import Result
from ...runtime.arrays import AnyArray, Count, Scalar, choose, numpy_rules
from ...runtime.control import cond, switch, while_loop
from ...splines.mesh import Mesh
from ..one_mesh.equations import CollocationEquations
from ..one_mesh.local_error import local_errors
from ..one_mesh.newton import NewtonResult, NewtonSettings, newton
from ..one_mesh.system import System
from ..one_mesh.unknowns import Unknowns, subdivided, transferred
from .estimate import ILL_CONDITIONED, CoarseSolution, estimate_error
from .homotopy import Homotopy
from .initial_mesh import Guess, first_approximation
from .layers import graded
from .mesh_selection import OFF_CENTRE, merged, most_parts
from .options import Effort, Options
from .outcome import Outcome, outcome_of
from .recovery import Recovery, recover
from .refinement import (
    Action,
    Phase,
    RefinementState,
    StatusReport,
    next_action,
    refine_and_compare,
)
from .state import Budget, Goal, LoopState, Observer, unobserved
from .switches import switches_in

# Local error target over tol. It may exceed 1, since the result is that of the halved mesh.
_TARGET_OVER_TOL = 3.0
# The target during a homotopy, whose solutions serve only as guesses.
_HOMOTOPY_TARGET = 1e-4
# Newton's method stops at this part of the target, so that its error hides none of the mesh's.
_NEWTON_TOL_OVER_TARGET = 0.01
# It may take so many steps from a guess.
_STEPS_FROM_GUESS = 30
# From a solution of the homotopy it may take so many, since a shorter step there is cheaper.
_STEPS_FROM_SOLUTION = 10


class _Round(NamedTuple):
    """One solve on one mesh."""

    equations: CollocationEquations
    start: Unknowns
    solved: NewtonResult
    errors: Float[AnyArray, " segment"]
    target: Scalar


def adapt(
    system: System, guess: Guess, tol: Scalar, options: Options, observe: Observer = unobserved
) -> Outcome:
    """Solve on a finite domain, with no derivatives."""
    with numpy_rules():
        first = first_approximation(system, guess, tol, options)
        goal = Goal(system, tol, options, first.features)
        start = LoopState(
            solution=first.approximation,
            scales=first.scales,
            condition=0.0,
            refinement=RefinementState.start(first.mesh, _TARGET_OVER_TOL * tol),
            homotopy=Homotopy.start(first.approximation, first.scales),
            recovery=Recovery(np.bool_(options.effort is not Effort.CAREFUL)),
            budget=Budget(),
            report=StatusReport(Result.tolerance_not_met.value, np.inf, 0.0),
        )

        def advance(state: LoopState) -> LoopState:
            state = _advance(goal, state)
            observe(state)
            return state

        end = while_loop(
            lambda state: ~state.report.is_final & state.budget.is_within(options), advance, start
        )
        return outcome_of(goal, end)


def _advance(goal: Goal, state: LoopState) -> LoopState:
    capacity = goal.options.capacity
    refinement = state.refinement
    homotopy = state.homotopy.diagonal
    grade = partial(graded, goal, refinement.mesh, state.solution, homotopy, state.scales)
    may_grow = (refinement.phase == Phase.REFINING.value) & (refinement.mesh.segments <= capacity)
    mesh = cond(may_grow, grade, lambda: refinement.mesh)

    def solve() -> LoopState:
        before = state._replace(refinement=refinement._replace(mesh=mesh))
        return _conclude(goal, before, _solve(goal, before, homotopy))

    def too_large() -> LoopState:
        # Local errors that met their target say nothing of the true error.
        error = choose(refinement.phase == Phase.COMPARING.value, np.inf, state.report.value)
        report = StatusReport(Result.size_limit.value, error, 1.0 * capacity, np.True_)
        return state._replace(report=report)

    return cond(mesh.segments <= capacity, solve, too_large)


def _solve(goal: Goal, state: LoopState, homotopy: Float[AnyArray, " component"]) -> _Round:
    xp = goal.system.xp
    scheme = goal.options.scheme
    nodes = state.refinement.mesh.nodes
    least_target = choose(state.homotopy.parameter < 1, _HOMOTOPY_TARGET, 0.0)
    target = xp.maximum(state.refinement.target, least_target)
    settings = NewtonSettings(
        tol=_NEWTON_TOL_OVER_TARGET * target,
        most_steps=choose(state.homotopy.reached > 0, _STEPS_FROM_SOLUTION, _STEPS_FROM_GUESS),
        accurate_jacobian=state.recovery.accurate_jacobian,
        undamped_start=state.recovery.undamped_start,
    )
    equations = CollocationEquations.on(goal.system, scheme, nodes, homotopy)
    start = _start(goal, state)
    solved = newton(equations, start, state.scales, settings)
    errors = local_errors(
        equations,
        solved.unknowns,
        solved.scales,
        solved.linearisation.h_jacobian_sizes,
        solved.distance,
    )
    return _Round(equations, start, solved, errors, target)


def _start(goal: Goal, state: LoopState) -> Unknowns:
    """The last solution on the next mesh."""
    scheme = goal.options.scheme
    mesh = state.refinement.mesh
    own = state.solution.spline.nodes
    # One matrix halves every segment, if the rounding of the cuts is nothing beside the tolerance.
    is_halved = goal.system.xp is np and state.refinement.phase == Phase.COMPARING.value
    if is_halved and mesh.nodes.size == 2 * own.size - 1 and most_parts(mesh).min() * goal.tol > 1:
        return subdivided(transferred(state.solution, own, scheme), scheme, OFF_CENTRE)
    return transferred(state.solution, mesh.nodes, scheme)


def _conclude(goal: Goal, before: LoopState, last: _Round) -> LoopState:
    solved = last.solved
    has_failed = ~solved.converged | ~(last.errors.max() < np.inf)
    action = next_action(before.refinement, last.errors, last.target, goal.options.segments)
    is_on_the_way = (before.homotopy.parameter < 1) & (action != Action.REFINE.value)

    is_ill_conditioned = ~has_failed & (solved.conditioning.normwise > ILL_CONDITIONED)
    accurate_jacobian = before.recovery.accurate_jacobian | is_ill_conditioned
    state = before._replace(
        recovery=before.recovery._replace(accurate_jacobian=accurate_jacobian),
        budget=before.budget.after_round(solved.steps, last.equations.segments),
    )
    return switch(
        choose(has_failed, 0, choose(is_on_the_way, 1, 2)),
        partial(_recover, goal, state, last),
        partial(_raise_parameter, goal, state, last),
        partial(_refine, goal, state, last, action),
    )


def _recover(goal: Goal, state: LoopState, last: _Round) -> LoopState:
    homotopy, recovery, report = recover(
        last.equations,
        last.solved,
        state.homotopy,
        state.recovery,
        goal.options.effort is Effort.FULL,
    )
    mesh = Mesh.on(homotopy.solution.spline.nodes, state.refinement.mesh.fixed)
    return state._replace(
        solution=homotopy.solution,
        scales=homotopy.scales,
        refinement=state.refinement.restarted(mesh)._replace(local_error=last.errors.max()),
        homotopy=homotopy,
        recovery=recovery,
        report=report,
    )


def _raise_parameter(goal: Goal, state: LoopState, last: _Round) -> LoopState:
    solved = last.solved
    solution = last.equations.approximation(solved.unknowns)
    degree = goal.options.scheme.degree
    # The layers move as the parameter rises, so the nodes that they leave behind must go.
    mesh = merged(state.refinement.mesh, last.errors, last.target, degree, goal.features)
    worst_at = last.equations.nodes[last.errors.argmax()]
    return state._replace(
        solution=solution,
        scales=solved.scales,
        refinement=state.refinement.restarted(mesh)._replace(local_error=last.errors.max()),
        homotopy=state.homotopy.after_success(solution, solved.scales, solved.steps),
        report=StatusReport(Result.tolerance_not_met.value, np.inf, worst_at),
    )


def _refine(goal: Goal, state: LoopState, last: _Round, action: Count) -> LoopState:
    solved = last.solved
    segments = goal.options.segments
    worst = last.errors.max()

    def compare() -> StatusReport:
        coarse = CoarseSolution(last.start, state.refinement.local_error, state.condition)
        return estimate_error(last.equations, coarse, solved, worst, goal.tol, segments is not None)

    solution = last.equations.approximation(solved.unknowns)
    switches = None
    if goal.system.pieces is not None:
        is_refined = action == Action.REFINE.value
        none = partial(goal.system.xp.full_like, last.errors, np.nan)
        switches = cond(is_refined, partial(switches_in, goal.system, solution), none)
    refinement, report = refine_and_compare(
        state.refinement,
        action,
        last.errors,
        last.target,
        goal.options.scheme.degree,
        compare,
        segments,
        switches,
    )
    if segments is not None:
        # The halved mesh served only for the estimate.
        solution = cond(report.is_final, lambda: state.solution, lambda: solution)
    return state._replace(
        solution=solution,
        scales=solved.scales,
        condition=solved.conditioning.normwise,
        refinement=refinement,
        report=report._replace(value=choose(state.homotopy.parameter < 1, np.inf, report.value)),
    )
