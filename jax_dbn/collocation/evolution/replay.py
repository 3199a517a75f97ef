"""The steps and meshes of an earlier march, with other parameters, on either back end.

Under JAX it is one `scan`, whose derivatives are those of each step's equations, by the implicit
function theorem. Reverse mode stores each step's solution, and factors its Jacobian again.
"""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ...formulas.given import value_of
from ...formulas.time_model import TimeModel
from ...results.schedule import Places, Plan, Schedule
from ...results.status import Result, Status
from ...runtime.arrays import AnyArray, Flag, Scalar
from ...runtime.control import accumulate, cond
from ...runtime.floats import divisor, precision
from ...runtime.scalars import Scalars
from ...runtime.trees import without_derivatives
from ...splines.mesh import interpolate
from ...splines.network import locate
from ...splines.patches import LEVELS, Grid, Patches, along_mesh, gauss_points
from .agreement import difference
from .course import Course, given_between
from .equations import Frame, Instant, StepResidual, StepUnknowns
from .implicit import with_derivatives
from .local_error import leniency, step_errors, weights_of
from .marches import ERROR_OVER_DIFFERENCE, LEAST_TIGHTENING, Found
from .newton import solve_step
from .places import Axis, axes_of, moved_places, stated_values
from .step import NEWTON_OVER_TOL, Stepped, equations_on, scales_from, stepped, transferred
from .stop import Stop
from .system import system_for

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


class _Row(NamedTuple):
    """One step of a schedule."""

    schedule: Schedule
    boundary_nodes: AnyArray
    guess: Any


class _Last(NamedTuple):
    nodes: Float[AnyArray, " node"]
    instant: Instant


class _Report(NamedTuple):
    """For each step."""

    has_converged: AnyArray
    local_errors: AnyArray


def _march(
    course: Course,
    schedule: Schedule,
    boundary_nodes: AnyArray,
    guesses: Patches,
    plan: Plan,
    fixed: AnyArray,
    local_tol: Scalar,
) -> tuple[Patches, _Report]:
    """`guesses` are on the same grid."""
    xp = course.xp
    system = course.system
    constant = course.as_constant()
    scales = scales_from(course, plan.sizes)
    weights = weights_of(constant, plan.sizes)

    def take(last: _Last, row: _Row) -> tuple[Stepped, _Report]:
        (begin, length, nodes), leans, since_break, after_jump, is_fresh = row.schedule
        frame = Frame(course.origin + begin, length, nodes, leans, row.boundary_nodes)
        start = last.instant._replace(fields=transferred(last.nodes, last.instant.fields, nodes[0]))
        equations = equations_on(constant, *without_derivatives((frame, start)))
        # The guess is shifted by as much as the start has moved, where that is known.
        fields, constants = row.guess
        shift = xp.where(is_fresh, 0, equations.start.fields - fields[:, :, 0])[:, :, None]
        functions = (fields[:, :, 1:] + shift)[system.unknown_fields]
        shift = xp.where(is_fresh, 0, equations.start.constants - constants[:, 0])[:, None]
        guess = equations.completed(functions, constants[:, 1:] + shift)
        solution, has_converged = solve_step(
            equations, guess, scales, NEWTON_OVER_TOL * local_tol, np.True_
        )
        if xp is not np:
            solution = with_derivatives(course, frame, start, solution, scales)
        step = stepped(equations_on(course, frame, start), solution, is_fresh)

        is_on_fixed = (without_derivatives(nodes[0])[:, None] == fixed).any(axis=1)
        allowed = weights / leniency(constant, since_break, after_jump)
        errors = step_errors(
            system, *without_derivatives((step, nodes[0])), is_on_fixed, allowed, is_fresh, is_fresh & after_jump
        )
        return step, _Report(has_converged, xp.maximum(errors.in_space.max(), errors.in_time.max()))

    def advance(last: _Last, row: _Row) -> tuple[_Last, Any]:
        def taken() -> tuple[_Last, Any]:
            step, report = take(last, row)
            return _Last(row.schedule.grid.nodes[1], step.end), (step.fields, step.constants, report)

        def skipped() -> tuple[_Last, Any]:
            return last, (*row.guess, _Report(xp.ones((), bool), xp.zeros(())))

        return cond(row.schedule.grid.starts < np.inf, taken, skipped)

    first = schedule.grid.nodes[0, 0]
    guess = xp.moveaxis(guesses.fields, 1, 0), xp.moveaxis(guesses.constants, 1, 0)
    rows = _Row(schedule, boundary_nodes, without_derivatives(guess))
    fields, constants, report = accumulate(advance, _Last(first, course.initial(first)), rows)
    return Patches(schedule.grid, xp.moveaxis(fields, 0, 1), xp.moveaxis(constants, 0, 1)), report


def _sampled(patches: Patches, grid: Grid) -> Patches:
    """The same functions on another grid."""
    xp = grid.nodes.__array_namespace__()

    def at_level(_: None, row: tuple[AnyArray, AnyArray]) -> tuple[None, Any]:
        elapsed, nodes = row
        constants = [patches.constant(index, elapsed) for index in range(len(patches.constants))]
        return None, (along_mesh(*patches.at_time(elapsed), gauss_points(nodes)), xp.asarray(constants))

    before, after = grid.nodes[:, :1], grid.nodes[:, 1:]
    nodes = before + LEVELS[:, None] * (after - before)
    times = xp.where(grid.starts < np.inf, grid.starts, 0)[:, None] + grid.lengths[:, None] * LEVELS
    fields, constants = accumulate(at_level, None, (times.ravel(), nodes.reshape(times.size, -1)))
    fields = fields.reshape(*times.shape, *fields.shape[1:]).transpose(2, 0, 3, 1, 4)
    return Patches(grid, fields, constants.reshape(*times.shape, len(patches.constants)).transpose(2, 0, 1))


def _carried(schedule: Schedule, old: tuple[AnyArray, AnyArray], new: tuple[AnyArray, AnyArray]) -> Schedule:
    """Stretched between the places in x, and between those in time, as these have moved."""
    starts, lengths, nodes = schedule.grid
    xp = nodes.__array_namespace__()
    is_step = starts < np.inf
    starts = xp.where(is_step, starts, 0)
    stretch = (xp.diff(new[1]) / xp.diff(old[1]))[locate(old[1], starts + lengths / 2)]
    starts = xp.where(is_step, interpolate(starts, old[1], new[1]), np.inf)
    grid = Grid(starts, lengths * stretch, interpolate(nodes, old[0], new[0]))
    return schedule._replace(grid=grid, since_break=without_derivatives(schedule.since_break * stretch))


def _keep_their_order(places: AnyArray, stated: AnyArray) -> Flag:
    """Also whether each stated one between the ends is still among them."""
    rounding = _ROUNDINGS * precision(places) * abs(places).max()
    is_met = abs(stated[:, None] - places).min(axis=1) <= rounding
    is_outside = ~((stated > places[0]) & (stated < places[-1]))
    return (places[1:] > places[:-1]).all() & (is_met | is_outside).all()


def _moved(places: Places, axis: Axis, given: Any, passed: AnyArray) -> tuple[AnyArray, Flag]:
    values = moved_places(places, axis, given, passed)
    stated = stated_values(axis, given, passed)
    return values, _keep_their_order(*without_derivatives((values, stated)))


def replay(
    xp: ModuleType, fixed: Replayed, numbers: Numbers, plan: Plan, guesses: Patches, tol: Scalar
) -> tuple[Course, Found]:
    """`guesses` are the patches of the earlier solution, in real numbers."""
    model = fixed.model
    along_x, along_t = axes_of(model)
    old_x = plan.in_space.values
    given = given_between(numbers.parameters, old_x[0], old_x[-1], xp)
    origin = xp.asarray(xp.real(value_of(model.data.time, None, given)), float)
    in_space, is_in_order = _moved(plan.in_space, along_x, given, numbers.passed)
    in_time, is_in_turn = _moved(plan.in_time, along_t, given, xp.stack([origin, numbers.until]))
    low, high = in_space[0], in_space[-1]
    course = Course(
        system_for(model, fixed.scalars),
        given_between(numbers.parameters, low, high, xp),
        *(low, high, origin, numbers.until - origin),
        fixed.slots,
    )
    old = old_x, plan.in_time.values - plan.in_time.values[0]
    new = in_space, in_time - origin

    def marched(course: Course, schedule: Schedule, guess: Any, local_tol: Scalar) -> Any:
        carried = _carried(schedule, old, new if course.low is low else without_derivatives(new))
        is_before = schedule.grid.nodes[:, 0, None] < plan.boundary_points[:, None]
        own = without_derivatives(in_space)
        return carried, *_march(course, carried, is_before.sum(axis=-1), guess(carried.grid), plan, own, local_tol)

    schedule, patches, report = marched(course, plan.fine, lambda _: guesses, plan.local_tol)
    end, is_covered = _end(course, patches, fixed.stop)
    constant = course.as_constant()
    fine, schedule, reached = without_derivatives((patches, schedule, end))
    starts = schedule.grid.starts
    has_failed = ~report.has_converged & (starts < reached)
    is_sound = is_in_order & is_in_turn & is_covered & ~has_failed.any()
    x, elapsed = constant.low, xp.where(has_failed.any(), starts[has_failed.argmax()], 0)
    error = xp.asarray(np.nan)
    if fixed.is_checked:
        _, coarse, own = marched(
            constant, plan.coarse, lambda grid: _sampled(fine, grid), LEAST_TIGHTENING * plan.local_tol
        )
        other, _ = _end(constant, coarse, fixed.stop)
        found = difference(constant, fine, schedule, coarse, xp.minimum(reached, other))
        local = xp.where(starts < reached, report.local_errors, 0)
        found = found._replace(errors=xp.maximum(ERROR_OVER_DIFFERENCE * found.errors, local))
        error = xp.maximum(found.errors.max(), ERROR_OVER_DIFFERENCE * abs(other / reached - 1))
        where, since = found.first_over(tol, schedule)
        x, elapsed = xp.where(is_sound, where, x), xp.where(is_sound, since, elapsed)
    is_met = (error <= tol) | (tol == np.inf)
    result = xp.where(is_met, np.int32(Result.successful), np.int32(Result.steps_too_coarse))
    code = xp.where(is_sound, result, np.int32(Result.replay_failed))
    status = Status(code, xp.asarray(x), xp.asarray(constant.origin + elapsed))
    return course, Found(patches, plan, end, error, status, {})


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
