"""The one loop. A round solves on one mesh, and then refines, judges, or changes the strength."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..results.status import Result
from ..runtime.arrays import Vector, in_use
from ..runtime.control import switch, while_loop
from ..runtime.floats import precision
from ..splines.mesh import count_segments
from .continuation import Path, nudged, plain_rows
from .curve import Curve
from .layers import graded
from .newton import Effort, Outcome, newton
from .refinement import UNRESOLVED, equidistributed, halved, local_errors, merged, refined, room
from .system import System
from .verdict import SENSITIVE, SINGULAR, judge, largest_at

# Before the mesh is halved, local errors are brought to this multiple of the tolerance, which
# is never over the last number. The steps of a continuation aim at the second.
_SAFETY, _ON_THE_WAY = 3.0, 1e-4
_LOOSEST = 1e-3
# Newton's method stops at this part of the aim, or after so many steps from a guess or a solution.
_NEWTON_SHARE, _COLD_STEPS, _WARM_STEPS = 0.01, 30, 10
# Errors under so many roundings are noise.
_LEAST_AIM = 256
# The judge may object so often, and each time the aim falls by this factor.
_OBJECTIONS, _TIGHTENING = 4, 0.05
# A non-linear problem may stay unresolved for so many rounds. What it found may be spurious.
_PATIENCE = 6
# Rounds that enlarge the mesh by half and gain nothing, before the judge is asked anyway.
_STALLS = 3
# With a fixed count, the breakpoints are equidistributed so often.
_SWEEPS = 3


class Goal(NamedTuple):
    """What to reach, and what may be spent on it.

    Attributes:
        kept: Nodes that are never merged away.
        work: The most Newton steps, each counted once for every segment.
        fixed: The number of segments that the result must have, or `None`.
        patient: Whether to go on by continuation when Newton's method fails.
    """

    tol: Any
    kept: Vector
    segments: Any
    rounds: Any
    work: Any
    fixed: int | None
    patient: bool


class State(NamedTuple):
    """Between two rounds.

    Attributes:
        curve: What the next round starts from. At the end, the result.
        nodes: Its mesh, with `count` segments, before any grading.
        good: The guess, or the solution at the greatest strength that has been reached.
        judging: Whether `nodes` are the halves of a mesh that looked fine enough.
        worst, response: The largest local error and response of the last round.
        unresolved: Rounds at this strength that were far from resolved.
        singular: How many of the first attempts met a singular Jacobian.
        diagnosis: What to report if the continuation fails.
    """

    curve: Curve
    nodes: Vector
    count: Any
    good: Curve
    scales: Vector
    good_scales: Vector
    plain: Vector
    aim: Any
    path: Path = Path()
    judging: Any = np.False_
    precise: Any = np.False_
    worst: Any = np.inf
    response: Any = 0.0
    unresolved: Any = 0
    stalls: Any = 0
    objections: Any = 0
    sweeps: Any = 0
    singular: Any = 0
    diagnosis: Any = int(Result.not_converged)
    rounds: Any = 0
    steps: Any = 0
    work: Any = 0
    result: Any = int(Result.tolerance_not_met)
    error: Any = np.inf
    x: Any = 0.0
    done: Any = np.False_


def _undefined(system: System, curve: Curve) -> tuple[Any, Any, Any]:
    """Whether the slope or the conditions are not finite on the curve, where, and in which row."""
    xp, (x, y, _) = system.xp, curve.collocated()
    x, y = in_use(curve.widths, x, y)
    slopes = ~xp.isfinite(system.slopes(x, y, curve.constants)).reshape(len(y), -1)
    misses, point = ~xp.isfinite(system.misses(curve)), slopes.any(axis=0).argmax()
    cause = xp.where(misses.any(), Result.conditions_not_finite, Result.successful)
    row = xp.where(slopes.any(), slopes[:, point].argmax(), misses.argmax())
    return xp.where(slopes.any(), Result.slope_not_finite, cause), x.ravel()[point], row * 1.0


def _failed(system: System, goal: Goal, state: State, solved: Outcome, _: Vector) -> State:
    """Go back to the last good curve: with a better Jacobian, a nudge, or weaker equations."""
    xp, path, good, response = system.xp, state.path, state.good, solved.response[0]
    sharpen = ~state.precise & ~(response < SENSITIVE)
    at_once = (path.strength == 1) & (path.reached == 0) & ~sharpen
    singular = at_once & ~(precision(solved.scales) * response < SINGULAR)
    nudge = singular & (state.singular == 0)
    good = switch(nudge, lambda: good, partial(nudged, system, good, state.good_scales))
    plain = switch(
        at_once, lambda: state.plain, partial(plain_rows, system, good, state.good_scales)
    )
    path = switch(sharpen | nudge, partial(path.after_failure, xp), lambda: path)
    # A singular Jacobian makes the step explode, unless the equations can be met in spite of it.
    kind = xp.where(
        solved.leap < precision(solved.scales) ** -0.4, Result.not_unique, Result.no_solution
    )
    diagnosis = xp.where(singular & (state.singular > 0), kind, state.diagnosis)
    start = state.good.on(solved.curve.nodes)
    cause, place, row = _undefined(system, start)
    undefined = cause != Result.successful
    return state._replace(
        curve=good,
        nodes=good.nodes,
        count=count_segments(good.nodes),
        good=good,
        scales=state.good_scales,
        plain=plain,
        path=path,
        judging=np.False_,
        precise=state.precise | sharpen,
        unresolved=0,
        singular=state.singular + singular,
        result=xp.where(undefined, cause, diagnosis),
        diagnosis=diagnosis,
        error=xp.where(undefined, row, np.inf),
        x=xp.where(undefined, place, largest_at(solved.curve.plus(start, -1), solved.scales)),
        done=undefined | path.lost | (~sharpen & (not goal.patient)),
    )


def _refine(system: System, state: State, solved: Outcome, errors: Vector) -> State:
    worst, rough = errors.max(), errors.max() > UNRESOLVED
    nodes, count = refined(system, solved.curve, errors, _aim(system, state))
    stalled = (
        ~rough & (worst > state.worst / 2) & (2 * count > 3 * count_segments(solved.curve.nodes))
    )
    # Far from resolved, the solution of a non-linear problem is no guide.
    trusted = ~rough | (solved.steps == 1)
    return state._replace(
        curve=switch(trusted, lambda: state.good, lambda: solved.curve),
        nodes=nodes,
        count=count,
        worst=worst,
        unresolved=state.unresolved + ~trusted,
        stalls=system.xp.where(stalled, state.stalls + 1, 0),
    )


def _strengthen(system: System, goal: Goal, state: State, solved: Outcome, errors: Vector) -> State:
    nodes = merged(solved.curve, errors, _aim(system, state), goal.kept)
    return state._replace(
        nodes=nodes,
        count=count_segments(nodes),
        good=solved.curve,
        good_scales=solved.scales,
        path=state.path.after_success(system.xp, solved.steps),
        unresolved=0,
        stalls=0,
    )


def _halve(system: System, state: State, solved: Outcome, _: Vector) -> State:
    nodes, count = halved(system, solved.curve.nodes)
    return state._replace(nodes=nodes, count=count, judging=np.True_, stalls=0)


def _move(system: System, goal: Goal, state: State, solved: Outcome, errors: Vector) -> State:
    nodes = equidistributed(system, solved.curve, errors, goal.fixed or 1)
    return state._replace(nodes=nodes, count=count_segments(nodes), sweeps=state.sweeps + 1)


def _judged(
    system: System,
    goal: Goal,
    last: State,
    start: Curve,
    state: State,
    solved: Outcome,
    errors: Vector,
) -> State:
    """End, or else go on from the coarser mesh where the finer shows what is wrong."""
    xp, worst = system.xp, errors.max()
    verdict = judge(start, solved, (last.worst, worst), last.response, goal.tol)
    blunt = ~last.precise & (solved.response[0] > SENSITIVE)
    aim = xp.where(blunt, state.aim, _TIGHTENING * xp.minimum(state.aim, last.worst))
    final = verdict.final | (state.objections >= _OBJECTIONS) | (goal.fixed is not None)
    # The finer mesh is judged in its turn, unless its own errors call for cuts first.
    nodes, count = refined(
        system, solved.curve, errors, xp.maximum(aim, _LEAST_AIM * precision(errors))
    )
    return state._replace(
        curve=solved.curve if goal.fixed is None else last.curve,
        nodes=switch(blunt, lambda: nodes, lambda: last.nodes),
        count=xp.where(blunt, last.count, count),
        aim=aim,
        judging=blunt,
        worst=xp.where(blunt, last.worst, worst),
        objections=state.objections + 1,
        result=verdict.result,
        error=verdict.error,
        x=verdict.x,
        done=final & ~blunt,
    )


def _aim(system: System, state: State) -> Vector:
    aim = system.xp.maximum(state.aim, _LEAST_AIM * precision(state.scales))
    return system.xp.where(state.path.strength < 1, system.xp.maximum(aim, _ON_THE_WAY), aim)


def _round(system: System, goal: Goal, last: State, start: Curve, strength: Vector) -> State:
    xp, aim = system.xp, _aim(system, last)
    steps = xp.where(last.path.reached > 0, _WARM_STEPS, _COLD_STEPS)
    solved = newton(
        system, start, strength, last.scales, Effort(_NEWTON_SHARE * aim, steps, last.precise)
    )
    errors = local_errors(system, solved, strength)
    worst, response = errors.max(), solved.response[0]
    state = last._replace(
        curve=solved.curve,
        scales=solved.scales,
        judging=np.False_,
        precise=last.precise | (solved.converged & (response > SENSITIVE)),
        worst=worst,
        response=response,
        rounds=last.rounds + 1,
        steps=last.steps + solved.steps,
        work=last.work + solved.steps * count_segments(start.nodes),
        result=int(Result.tolerance_not_met),
        error=xp.where(last.path.strength < 1, np.inf, worst),
        x=start.nodes[errors.argmax()],
    )
    failed = ~solved.converged | ~xp.isfinite(worst) | (last.unresolved >= _PATIENCE)
    cuttable = ((errors > aim) & (room(system, start.nodes) >= 2)).any()
    rough = cuttable & (last.stalls < _STALLS) & (last.sweeps == 0)
    moving = (goal.fixed is not None) & (last.sweeps < _SWEEPS)
    choices = [
        (failed, partial(_failed, system, goal, state._replace(precise=last.precise))),
        (last.judging, partial(_judged, system, goal, last, start, state)),
        (rough, partial(_refine, system, state._replace(worst=last.worst))),
        (last.path.strength < 1, partial(_strengthen, system, goal, state)),
        *([(moving, partial(_move, system, goal, state))] if goal.fixed else []),
        (True, partial(_halve, system, state)),
    ]
    first = xp.asarray([condition for condition, _ in choices]).argmax()
    return switch(first, *(partial(choice, solved, errors) for _, choice in choices))


def drive(
    system: System, guess: Curve, scales: Vector, goal: Goal, watch: Callable[[State], None]
) -> State:
    """Solve from the guess. `watch` is shown each state."""
    xp = system.xp

    def advance(state: State) -> State:
        strength = xp.where(state.plain, 1.0, state.path.strength)
        grade = partial(
            graded, system, state.curve, state.nodes, strength, state.scales, goal.segments
        )
        fixed = state.judging | (state.sweeps > 0) | (state.count > goal.segments)
        nodes, count = switch(fixed, grade, lambda: (state.nodes, state.count))

        def too_large() -> State:
            return state._replace(
                result=int(Result.size_limit), x=goal.segments * 1.0, done=np.True_
            )

        def solve() -> State:
            return _round(system, goal, state, state.curve.on(nodes), strength)

        state = switch(count > goal.segments, solve, too_large)
        watch(state)
        return state

    def running(state: State) -> Any:
        return ~state.done & (state.rounds < goal.rounds) & (state.work < goal.work)

    count, plain = count_segments(guess.nodes), xp.zeros(len(guess.numbers), bool)
    start = State(
        guess,
        guess.nodes,
        count,
        guess,
        scales,
        scales,
        plain,
        xp.minimum(_SAFETY * goal.tol, _LOOSEST),
    )
    return while_loop(running, advance, start)
