"""Why a march cannot go on, or must not."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...results.status import Result
from ...splines.patches import gauss_points, lagrange, time_levels
from .course import SETTLING, Course
from .equations import Instant, StepEquations
from .local_error import kinds_of
from .pace import Pace
from .record import Taken
from .start import sizes_of
from .step import unchanged
from .symbol import carries_jumps, why_ill_posed

# A march blows up if it ends after its largest value has grown by this factor, over so many steps.
_BLOWING_UP = 1.01
_RECENT_STEPS = 10
# Or if it ends near overflow.
_HUGE = 1e250
# One that carries a jump gives up if, at the pace of so many steps, it would not reach its end, and
# if they cover less than so many times what as many covered before them.
_STALLED_STEPS = 10
_STILL_GROWING = 3.0
# The time at which a problem turns ill-posed is found to so many bits of a step.
_BISECTIONS = 24


class Failure(NamedTuple):
    result: Result
    x: float


def ill_posed(
    course: Course, nodes: np.ndarray, instant: Instant, elapsed: float
) -> Failure | None:
    """With the coefficients of that instant, in the middle of each segment and near both ends."""
    points = gauss_points(nodes)
    x = np.concatenate([points[0, :1], points[:, points.shape[1] // 2], points[-1, -1:]])
    queries = course.queries(course.standing_still(nodes, instant), elapsed * (1 - 1e-12))
    found = why_ill_posed(course, queries, x)
    return found and Failure(*found)


def first_ill_posed(
    course: Course, steps: list[Taken], first: int
) -> tuple[int, float, Failure] | None:
    """If the last step ends ill-posed: at which step from `first` on, and when, that began."""

    def within(index: int, tau: float) -> Failure | None:
        step = steps[index]
        weights = lagrange(time_levels(), np.asarray(tau))
        nodes = step.nodes[0] + tau * (step.nodes[1] - step.nodes[0])
        instant = Instant(weights @ step.fields, step.constants @ weights)
        return ill_posed(course, nodes, instant, step.start + tau * step.length)

    if not (failure := within(-1, 1)):
        return None
    index = next(v for v in range(min(first, len(steps) - 1), len(steps)) if within(v, 1))
    early, late = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (early + late) / 2
        found = within(index, middle)
        early, late, failure = (early, middle, found) if found else (middle, late, failure)
    return index, steps[index].start + early * steps[index].length, failure


def blow_up(course: Course, steps: list[Taken], sizes: np.ndarray, pace: Pace) -> Failure | None:
    """For a march that can go no further. `sizes` are the largest so far."""
    recent = steps[-_RECENT_STEPS:]
    if len(recent) < _RECENT_STEPS:
        return None
    kinds = kinds_of(course.system)
    first, last = sizes_of(course, recent[0].end), sizes_of(course, recent[-1].end)
    grows = (last > _BLOWING_UP * first) & (last > 0.99 * sizes) & kinds.is_function
    is_sudden = pace.elapsed - recent[0].start < SETTLING * (pace.elapsed - pace.last_break)
    if not (grows.any() and (is_sudden or last.max() > _HUGE)):
        return None
    peaks = abs(recent[-1].end.fields[course.system.unknown_fields]).max(axis=0)
    return Failure(Result.blow_up, float(gauss_points(recent[-1].nodes[1]).flat[peaks.argmax()]))


def stalled(course: Course, steps: list[Taken], pace: Pace, max_steps: int) -> Failure | None:
    """Nothing smooths a jump that is carried, so the steps after it never grow."""
    is_due = pace.after_jump and pace.since_restart >= 2 * _STALLED_STEPS
    if not is_due or not carries_jumps(course.model):
        return None
    earlier, recent = np.diff(
        [steps[-2 * _STALLED_STEPS].start, steps[-_STALLED_STEPS].start, pace.elapsed]
    )
    if recent / _STALLED_STEPS * max_steps > course.duration or recent > _STILL_GROWING * earlier:
        return None
    nodes = steps[-1].nodes[1]
    return Failure(Result.front_unresolved, float(nodes[np.diff(nodes).argmin()]))


def not_finite(equations: StepEquations, otherwise: float) -> Failure | None:
    """If a step's equations are not so even where it starts. A condition is at `otherwise`."""
    residual = equations.residual(unchanged(equations))
    is_undefined = ~np.isfinite(residual.equations).all(axis=(0, 2))
    if is_undefined.any():
        return Failure(
            Result.not_finite_in_time, float(equations.x[:, 0].ravel()[is_undefined.argmax()])
        )
    if np.isfinite(residual.conditions).all():
        return None
    row = np.isfinite(residual.conditions).all(axis=1).argmin()
    leaves = equations.system.linearised_conditions.partials[equations.system.conditions[row]]
    slots = [equations.points[leaf.value[0]] for leaf in leaves if leaf.kind == "value"]
    nodes = equations.frame.nodes[0][equations.frame.boundary_nodes]
    return Failure(Result.not_finite_in_time, float(nodes[slots[0]]) if slots else otherwise)
