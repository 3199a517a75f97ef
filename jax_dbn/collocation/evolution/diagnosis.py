"""Why a march cannot go on, or must not."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...results.status import Result
from ...splines.patches import gauss_points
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
# One that carries a jump gives up if, at the pace of so many steps, it would not reach its end.
_STALLED_STEPS = 300


class Failure(NamedTuple):
    result: Result
    x: float


def ill_posed(course: Course, nodes: np.ndarray, instant: Instant, elapsed: float) -> Failure | None:
    """With the coefficients of that instant, in the middle of each segment and near both ends."""
    points = gauss_points(nodes)
    x = np.concatenate([points[0, :1], points[:, points.shape[1] // 2], points[-1, -1:]])
    queries = course.queries(course.standing_still(nodes, instant), elapsed * (1 - 1e-12))
    found = why_ill_posed(course, queries, x)
    return found and Failure(*found)


def first_ill_posed(course: Course, steps: list[Taken], first: int) -> tuple[int, Failure] | None:
    """If the last step ends ill-posed, the first that does so from that one on."""

    def at_end_of(index: int) -> Failure | None:
        step = steps[index]
        return ill_posed(course, step.nodes[1], step.end, step.start + step.length)

    if not steps or not at_end_of(-1):
        return None
    return next((v, found) for v in range(min(first, len(steps) - 1), len(steps)) if (found := at_end_of(v)))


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
    if not pace.after_jump or pace.since_restart < _STALLED_STEPS or not carries_jumps(course.model):
        return None
    length = (pace.elapsed - steps[-_STALLED_STEPS].start) / _STALLED_STEPS
    if length * max_steps > course.duration:
        return None
    nodes = steps[-1].nodes[1]
    return Failure(Result.front_unresolved, float(nodes[np.diff(nodes).argmin()]))


def not_finite(equations: StepEquations, otherwise: float) -> Failure | None:
    """If a step's equations are not so even where it starts. A condition is at `otherwise`."""
    residual = equations.residual(unchanged(equations))
    is_undefined = ~np.isfinite(residual.equations).all(axis=(0, 2))
    if is_undefined.any():
        return Failure(Result.not_finite_in_time, float(equations.x[:, 0].flat[is_undefined.argmax()]))
    if np.isfinite(residual.conditions).all():
        return None
    row = np.isfinite(residual.conditions).all(axis=1).argmin()
    leaves = equations.system.linearised_conditions.partials[equations.system.conditions[row]]
    slots = [equations.points[leaf.value[0]] for leaf in leaves if leaf.kind == "value"]
    nodes = equations.frame.nodes[0][equations.frame.boundary_nodes]
    return Failure(Result.not_finite_in_time, float(nodes[slots[0]]) if slots else otherwise)
