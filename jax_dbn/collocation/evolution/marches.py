"""Marches at ever tighter local tolerances, until two agree. The finer one is the result."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...results.schedule import Places, ReplayPlan, Schedule
from ...results.status import Result, Status
from ...runtime.arrays import AnyArray, Scalar
from ...runtime.progress import meter
from ...splines.patches import Patches
from .agreement import difference, sizes_until
from .course import Course
from .diagnosis import Failure
from .floors import floors_from, look_ahead, rounding_floors
from .march import MarchEffort, TimeMarch
from .start import Outset
from .stop import Stop

# The first march's local tolerance over tol, and the loosest that it is.
_FIRST_OVER_TOL = 6.0
_LOOSEST = 3e-3
# After a corner of the data in time, local errors are not overestimated as they are elsewhere.
_FIRST_WITH_CORNERS = 2.0
# The second march is so many times tighter. A later one is as much tighter as it seems to need.
_TIGHTENING = 64.0
LEAST_TIGHTENING = 8.0
_MOST_TIGHTENING = 1e3
# Rounding allows no tighter one.
_TIGHTEST = 1e-13
_MOST_MARCHES = 6
# The finer march's error is taken to be this part of the difference, as it would be if only its
# steps were shorter. As a rule it is far less.
ERROR_OVER_DIFFERENCE = 1 / 6
# Two marches agree if they differ by no more than so many times tol.
_DIFFERENCE_OVER_TOL = 3.0
# Beyond a stop, a march goes on by this part of its time or of its steps, for a replay to use.
_BEYOND_A_STOP = 0.25
_LEAST_STEPS_BEYOND = 3
# A tighter march may mend these.
_WORTH_A_SECOND_MARCH = Result.blow_up, Result.step_failed


class Found(NamedTuple):
    """In real numbers. `end` counts from the start."""

    patches: Patches
    plan: ReplayPlan
    end: Scalar
    error: Scalar
    status: Status
    stats: dict[str, AnyArray]


class MarchLimits(NamedTuple):
    max_steps: int
    max_segments: int


class _Marched(NamedTuple):
    patches: Patches
    schedule: Schedule
    end: float
    failure: Failure | None
    tol: float


def status_at(result: Result, x: Scalar = 0.0, time: Scalar = 0.0) -> Status:
    # They stay on the host, since an eager call compiles nothing.
    parts: Any = np.asarray(result, np.int32), np.asarray(x, float), np.asarray(time, float)
    return Status(*parts)


def _run(march: TimeMarch, stop: Stop | None, show: Callable[[TimeMarch], None]) -> _Marched:
    course = march.course
    steps = march.record.steps
    failure = None
    end = sign = None
    while march.pace.elapsed < course.duration and end is None and not (failure := march.advance()):
        show(march)
        if stop is not None:
            last = steps[-1].patches()
            sign = _first_sign(stop, course, last) if sign is None else sign
            holds, time = stop.first_time(course, last, sign)
            end = float(time) if holds else None
    if failure is None and (failure := march.check_posedness()):
        end = end if end is not None and end <= march.pace.elapsed else None
        failure = failure if end is None else None
    elif end is not None:
        most = len(steps) + max(_LEAST_STEPS_BEYOND, _BEYOND_A_STOP * len(steps))
        furthest = min((1 + _BEYOND_A_STOP) * end, course.duration)
        while march.pace.elapsed < furthest and len(steps) < most and not march.advance():
            pass
    end = march.pace.elapsed if end is None else end
    return _Marched(*march.record.arrays(march.nodes), end, failure, march.effort.tol)


def _first_sign(stop: Stop, course: Course, first_step: Patches) -> Scalar:
    sign = stop.sign(course, first_step)
    if not sign * stop.excess(course, first_step, 0.0) < 0:
        raise ValueError("The condition in stop holds at the start already, or has no value there.")
    return sign


def march_until_agreement(
    course: Course,
    places: tuple[Places, Places, np.ndarray],
    tol: float,
    stop: Stop | None,
    limits: MarchLimits,
) -> Found:
    """`places` are those in space, those in time, and the boundary points."""
    over_tol = _FIRST_WITH_CORNERS if places[1].values.size > 2 else _FIRST_OVER_TOL
    local_tol = max(min(over_tol * tol, _LOOSEST), _TIGHTENING * _TIGHTEST)
    outset = Outset.of(course, places, local_tol, limits.max_segments)
    effort = MarchEffort(local_tol, 0 * outset.sizes, None, *limits)
    sizes = look_ahead(outset, effort)
    least = rounding_floors(outset, tol, sizes)
    effort = effort._replace(floors=np.maximum(floors_from(outset, sizes), least))

    stats = dict.fromkeys(("marches", "total_steps", "rejected"), 0)
    coarse: _Marched | None = None
    with meter("Marching") as show:

        def show_progress(own: TimeMarch) -> None:
            note = f"march {stats['marches']}, t = {course.origin + own.pace.elapsed:.4g}"
            show(own.pace.elapsed / course.duration, f"{note}, {own.nodes.size - 1} segments")

        while True:
            stats["marches"] += 1
            march = TimeMarch(outset, effort)
            fine = _run(march, stop, show_progress)
            stats["total_steps"] += len(march.record.steps)
            stats["rejected"] += march.record.rejected
            verdict = _judged(course, fine, coarse, least, tol, stats["marches"])
            if verdict.status is not None:
                break
            effort = effort._replace(
                tol=max(effort.tol / verdict.tightening, _TIGHTEST),
                floors=effort.floors
                if fine.failure
                else np.maximum(floors_from(outset, np.asarray(verdict.sizes)), least),
                coarser=None if fine.failure else fine.schedule.grid,
            )
            coarse = fine

    grid = fine.schedule.grid
    stats |= {
        "num_steps": int((grid.starts < fine.end).sum()),
        "max_segments": grid.nodes.shape[2] - 1,
    }
    plan = ReplayPlan(
        fine.schedule,
        (coarse or fine).schedule,
        *places,
        verdict.sizes,
        least,
        np.asarray(fine.tol),
    )
    counts: dict[str, AnyArray] = {name: np.asarray(count)[()] for name, count in stats.items()}
    return Found(fine.patches, plan, fine.end, verdict.error, verdict.status, counts)


class _Judgement(NamedTuple):
    """Without a `status`, there is to be another march."""

    sizes: AnyArray
    error: float = np.inf
    status: Status | None = None
    tightening: float = _TIGHTENING


def _judged(
    course: Course,
    fine: _Marched,
    coarse: _Marched | None,
    least: np.ndarray,
    tol: float,
    marches: int,
) -> _Judgement:
    if fine.failure or coarse is None or coarse.failure:
        sizes = sizes_until(course, fine.patches, fine.schedule, fine.end)
        if fine.failure and (marches > 1 or fine.failure.result not in _WORTH_A_SECOND_MARCH):
            return _Judgement(sizes, status=status_at(*fine.failure, course.origin + fine.end))
        return _Judgement(sizes)

    found = difference(
        course, fine.patches, fine.schedule, coarse.patches, min(fine.end, coarse.end), least
    )
    gap = max(float(found.errors.max()), abs(fine.end - coarse.end) / fine.end)
    if gap <= _DIFFERENCE_OVER_TOL * tol:
        return _Judgement(found.sizes, ERROR_OVER_DIFFERENCE * gap, status_at(Result.successful))
    if marches >= _MOST_MARCHES or fine.tol <= _TIGHTEST:
        x, elapsed = found.first_over(tol, fine.schedule)
        time = course.origin + (elapsed if found.errors.max() > tol else fine.end)
        return _Judgement(found.sizes, gap, status_at(Result.marches_disagree, x, time))
    # If this march is not good enough either, the next one should be.
    expected = np.nan_to_num(gap * fine.tol / coarse.tol / tol)
    tightening = np.clip(4 * expected, LEAST_TIGHTENING, _MOST_TIGHTENING)
    return _Judgement(found.sizes, tightening=float(tightening))
