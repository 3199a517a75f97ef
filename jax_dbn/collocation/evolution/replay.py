"""The steps and meshes of an earlier march, with other parameters, on either back end.

The nodes and the steps are stretched with the places that they must meet. Both marches are
replayed, and their difference estimates the error, as it did at first. Under JAX each is one
`scan`.
"""

from __future__ import annotations

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...formulas.given import Given, value_of
from ...formulas.time_model import TimeModel
from ...results.schedule import Places, ReplayPlan, Schedule
from ...results.status import Result, Status
from ...runtime.arrays import AnyArray, Flag, Scalar, namespace
from ...runtime.control import accumulate, cond
from ...runtime.floats import precision
from ...runtime.scalars import Scalars
from ...runtime.trees import without_derivatives
from ...splines.mesh import interpolate
from ...splines.network import locate
from ...splines.patches import Patches, PatchGrid
from .agreement import difference, local_errors
from .course import Course, given_between, in_users_numbers
from .equations import Instant, StepFrame
from .implicit import with_derivatives
from .local_error import Stepped
from .marches import ERROR_OVER_DIFFERENCE, LEAST_TIGHTENING, Found
from .newton import solve_step
from .places import Axis, axes_of, moved_places, stated_values
from .step import NEWTON_OVER_TOL, equations_on, scales_from, stepped, transferred
from .stop import Stop
from .system import system_for
from .visibility import misses_data

# A place that the text states has its node or its step if it is within so many roundings of one.
_ROUNDINGS = 256.0


class Replayed(NamedTuple):
    """What does not change from one replay to the next.

    Attributes:
        is_checked: Whether the coarser march is replayed too, to estimate the error.
    """

    model: TimeModel
    scalars: Scalars
    slots: tuple[int, ...]
    stop: Stop | None
    is_checked: bool


class Numbers(NamedTuple):
    """`passed` are the ends of any `domain`, and the `interfaces`."""

    parameters: dict[str, Any]
    passed: Float[AnyArray, " place"]
    until: Scalar


class _MovedPlaces(NamedTuple):
    """The places in x, and those in time from the start, as they were and as they are."""

    old_x: Float[AnyArray, " place"]
    new_x: Float[AnyArray, " place"]
    old_t: Float[AnyArray, " time"]
    new_t: Float[AnyArray, " time"]

    def of(self, schedule: Schedule) -> Schedule:
        starts, lengths, nodes = schedule.grid
        xp = nodes.__array_namespace__()
        is_step = starts < np.inf
        starts = xp.where(is_step, starts, 0)
        factors = (xp.diff(self.new_t) / xp.diff(self.old_t))[
            locate(self.old_t, starts + lengths / 2)
        ]
        starts = xp.where(is_step, interpolate(starts, self.old_t, self.new_t), np.inf)
        grid = PatchGrid(starts, lengths * factors, interpolate(nodes, self.old_x, self.new_x))
        return schedule._replace(grid=grid, since_break=schedule.since_break * factors)


class _Row(NamedTuple):
    """One step of a schedule, with a guess at its patches."""

    schedule: Schedule
    boundary_nodes: AnyArray
    fields: Float[AnyArray, "field segment level point"]
    constants: Float[AnyArray, "constant level"]


class _Last(NamedTuple):
    nodes: Float[AnyArray, " node"]
    instant: Instant


def _step(
    course: Course, last: _Last, row: _Row, plan: ReplayPlan, tol: Scalar
) -> tuple[Stepped, Flag]:
    """Also whether Newton's method converged."""
    xp = course.xp
    (begin, length, nodes), leans, _, _, is_fresh = row.schedule
    frame = StepFrame(course.origin + begin, length, nodes, leans, row.boundary_nodes)
    start = last.instant._replace(fields=transferred(last.nodes, last.instant.fields, nodes[0]))
    equations = equations_on(course.as_constant(), *without_derivatives((frame, start)))

    # The guess is shifted by as much as the start has moved, where that is known.
    shift = xp.where(is_fresh, 0, equations.start.fields - row.fields[:, :, 0])[:, :, None]
    functions = (row.fields[:, :, 1:] + shift)[course.system.unknown_fields]
    shift = xp.where(is_fresh, 0, equations.start.constants - row.constants[:, 0])[:, None]
    guess = equations.completed(functions, row.constants[:, 1:] + shift)
    scales = scales_from(course, plan.sizes)
    solution, has_converged = solve_step(equations, guess, scales, NEWTON_OVER_TOL * tol, np.True_)
    if xp is not np:
        solution = with_derivatives(course, frame, start, solution, scales)
        equations = equations_on(course, frame, start)
    return stepped(equations, solution, is_fresh), has_converged


def _march(
    course: Course,
    recorded: Schedule,
    schedule: Schedule,
    guesses: Patches,
    plan: ReplayPlan,
    tol: Scalar,
) -> tuple[Patches, Bool[AnyArray, " step"]]:
    """`schedule` is the `recorded` one, stretched. Also where Newton's method converged."""
    xp = course.xp

    def advance(last: _Last, row: _Row) -> tuple[_Last, Any]:
        def taken() -> tuple[_Last, Any]:
            step, has_converged = _step(course, last, row, plan, tol)
            return _Last(row.schedule.grid.nodes[1], step.end), (*step[:2], has_converged)

        def skipped() -> tuple[_Last, Any]:
            return last, (row.fields, row.constants, xp.ones((), bool))

        return cond(row.schedule.grid.starts < np.inf, taken, skipped)

    boundary_nodes = (recorded.grid.nodes[:, 0, None] < plan.boundary_points[:, None]).sum(axis=-1)
    by_step = without_derivatives([own.swapaxes(0, 1) for own in guesses[1:]])
    first = schedule.grid.nodes[0, 0]
    rows = _Row(schedule, boundary_nodes, *by_step)
    fields, constants, has_converged = accumulate(
        advance, _Last(first, course.initial(first)), rows
    )
    return Patches(schedule.grid, fields.swapaxes(0, 1), constants.swapaxes(0, 1)), has_converged


def _moved(places: Places, axis: Axis, given: Given, passed: AnyArray) -> tuple[AnyArray, Flag]:
    """Also whether they keep their order, and each stated one between the ends is among them."""
    moved = moved_places(places, axis, given, passed)
    values, stated = without_derivatives((moved, stated_values(axis, given, passed)))
    xp = namespace(values, stated)
    rounding = _ROUNDINGS * precision(values) * xp.abs(values).max()
    is_met = xp.abs(stated[:, None] - values).min(axis=1) <= rounding
    is_outside = ~((stated > values[0]) & (stated < values[-1]))
    return moved, (values[1:] > values[:-1]).all() & (is_met | is_outside).all()


def _posed(
    xp: ModuleType, fixed: Replayed, numbers: Numbers, plan: ReplayPlan
) -> tuple[Course, _MovedPlaces, Flag]:
    """Also whether the plan can be stretched so."""
    along_x, along_t = axes_of(fixed.model)
    old_x, old_t = plan.in_space.values, plan.in_time.values
    given = given_between(numbers.parameters, old_x[0], old_x[-1], xp)
    origin = xp.asarray(xp.real(value_of(fixed.model.data.time, None, given)), float)
    new_x, is_in_order = _moved(plan.in_space, along_x, given, numbers.passed)
    new_t, is_in_turn = _moved(plan.in_time, along_t, given, xp.stack([origin, numbers.until]))
    low, high = new_x[0], new_x[-1]
    given = given_between(numbers.parameters, low, high, xp)
    system = system_for(fixed.model, fixed.scalars)
    course = Course(system, given, low, high, origin, numbers.until - origin, fixed.slots)

    # Each point that a condition reads must still be where its node is.
    named = without_derivatives(stated_values(along_x, given, numbers.passed))[: len(fixed.slots)]
    nodes = without_derivatives(interpolate(plan.boundary_points, old_x, new_x))[
        np.array(fixed.slots, int)
    ]
    is_delta = np.arange(len(fixed.slots)) >= len(fixed.model.points)
    rounding = _ROUNDINGS * precision(nodes) * namespace(new_x).abs(new_x).max()
    is_there = is_delta | (abs(named - nodes) <= rounding)
    stretch = _MovedPlaces(old_x, new_x, old_t - old_t[0], new_t - origin)
    return course, stretch, is_in_order & is_in_turn & is_there.all()


def _end(course: Course, patches: Patches, stop: Stop | None) -> tuple[Scalar, Flag]:
    """The time from the start at which the march ends, and whether its steps reach that."""
    xp = course.xp
    starts, lengths, _ = without_derivatives(patches.grid)
    covered = xp.where(starts < np.inf, starts + lengths, 0).max()
    is_covered = covered >= (1 - _ROUNDINGS * precision(covered)) * course.duration
    if stop is None:
        return course.duration, is_covered
    holds, time = stop.first_time(course, patches, stop.sign(course, patches))
    return xp.where(holds, time, course.duration), holds | is_covered


def replay(
    xp: ModuleType,
    fixed: Replayed,
    numbers: Numbers,
    plan: ReplayPlan,
    earlier: Patches,
    tol: Scalar,
) -> tuple[Scalar, Found]:
    """Also the time of the start. These patches, and the `earlier`, are in the user's numbers."""
    split = fixed.scalars.split
    guesses = Patches(earlier.grid, split(earlier.fields, 0), split(earlier.constants, 0))
    course, stretch, fits = _posed(xp, fixed, numbers, plan)
    schedule = stretch.of(plan.fine)
    patches, has_converged = _march(course, plan.fine, schedule, guesses, plan, plan.local_tol)
    end, is_covered = _end(course, patches, fixed.stop)

    constant = course.as_constant()
    fine, schedule, reached, stretch = without_derivatives((patches, schedule, end, stretch))
    starts = schedule.grid.starts
    has_failed = ~has_converged & (starts < reached)
    is_sound = fits & is_covered & ~has_failed.any()
    x, elapsed = constant.low, xp.where(has_failed.any(), starts[has_failed.argmax()], 0)
    error = xp.asarray(np.nan)
    if fixed.is_checked:
        own = stretch.of(plan.coarse)
        looser = LEAST_TIGHTENING * plan.local_tol
        coarse, _ = _march(constant, plan.coarse, own, fine.on(own.grid), plan, looser)
        other, _ = _end(constant, coarse, fixed.stop)
        # The guess leaves its rounding in a solution that has become far smaller.
        least = xp.maximum(
            plan.least_sizes, xp.minimum(_ROUNDINGS * precision(starts) / tol, 1) * plan.sizes
        )
        found = difference(constant, fine, schedule, coarse, xp.minimum(reached, other), least)
        # Two marches that both miss something may well agree.
        local = local_errors(constant, fine, schedule, reached, found.sizes)
        found = found.or_worse(local._replace(errors=local.errors / ERROR_OVER_DIFFERENCE))
        gap = xp.maximum(found.errors.max(), abs(other / reached - 1))
        error = xp.where(
            misses_data(constant, schedule.grid, reached), 1, ERROR_OVER_DIFFERENCE * gap
        )
        where, since = found.first_over(tol / ERROR_OVER_DIFFERENCE, schedule)
        x, elapsed = xp.where(is_sound, where, x), xp.where(is_sound, since, elapsed)
    is_met = (error <= tol) | (tol == np.inf)
    result = xp.where(is_met, np.int32(Result.successful), np.int32(Result.steps_too_coarse))
    code = xp.where(is_sound, result, np.int32(Result.replay_failed))
    status = Status(code, xp.asarray(x), xp.asarray(constant.origin + elapsed))
    return course.origin, Found(
        in_users_numbers(patches, fixed.scalars), plan, end, error, status, {}
    )
