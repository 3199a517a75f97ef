"""The true error, from the difference between two marches.

A local tolerance does not bound the true error: a front may magnify its errors a thousand times.
But if a march is at least twice as accurate as another, its error is under their difference.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...results.schedule import Schedule
from ...runtime.arrays import AnyArray, Scalar
from ...runtime.control import each
from ...splines.patches import Patches, along_mesh, gauss_points, time_levels
from .course import SETTLING, Course, has_initial_delta
from .local_error import kinds_of, shared_by_parts, weights_of

# The marches are compared at these levels of each step of the finer.
_COMPARED = 2, 4


class Difference(NamedTuple):
    """The largest scaled one in each step of the finer march, and where it is."""

    errors: Float[AnyArray, " step"]
    places: Float[AnyArray, " step"]
    sizes: Float[AnyArray, " quantity"]

    def first_over(self, tol: Scalar, schedule: Schedule) -> tuple[AnyArray, AnyArray]:
        """The place, and the time from the start."""
        step = (~(self.errors <= tol)).argmax()
        return self.places[step], schedule.grid.starts[step]


def _is_held(
    course: Course, schedule: Schedule, end: Scalar
) -> Bool[AnyArray, "quantity step level"]:
    """Where the tolerance holds."""
    grid = schedule.grid
    since_break = schedule.since_break[:, None] - grid.lengths[:, None] * (1 - time_levels())
    is_settled = since_break >= SETTLING * course.duration
    is_function = kinds_of(course.system).orders[:, None, None] == 0
    is_reached = grid.starts[:, None] + grid.lengths[:, None] * time_levels() <= end * (1 + 1e-6)
    return is_reached & (is_settled | (is_function & ~schedule.after_jump[:, None]))


def sizes_until(
    course: Course, patches: Patches, schedule: Schedule, end: Scalar
) -> Float[AnyArray, " quantity"]:
    """The largest magnitude of each quantity where the tolerance holds, or in the initial data."""
    xp = course.xp
    fields = xp.maximum(patches.fields.max(axis=(2, 4)), -patches.fields.min(axis=(2, 4)))
    magnitudes = xp.concatenate([fields, abs(patches.constants)])
    sizes = xp.where(_is_held(course, schedule, end), magnitudes, 0).max(axis=(1, 2))
    if not has_initial_delta(course.model):
        sizes = xp.maximum(sizes, magnitudes[:, 0, 0] * kinds_of(course.system).remembers)
    return shared_by_parts(course.system, sizes)


def difference(
    course: Course, fine: Patches, schedule: Schedule, coarse: Patches, end: Scalar, least: AnyArray
) -> Difference:
    """Up to the time `end` from the start. No size counts as under the `least`."""
    xp = course.xp
    sizes = xp.maximum(sizes_until(course, fine, schedule, end), least)
    weights = weights_of(course, sizes)[:, None, None] * _is_held(course, schedule, end)
    count = len(fine.fields)

    def at_level(step: AnyArray, level: AnyArray) -> tuple[AnyArray, AnyArray]:
        tau = xp.asarray(time_levels())[level]
        elapsed = fine.grid.starts[step] + fine.grid.lengths[step] * tau
        before, after = fine.grid.nodes[step]
        x = gauss_points(before + tau * (after - before))
        own = weights[:, step, level]
        gaps = abs(along_mesh(*coarse.at_time(elapsed), x) - fine.fields[:, step][:, :, level])
        is_counted = (own[:count, None, None] > 0) & (before[1:] > before[:-1])[:, None]
        gaps = xp.where(is_counted, gaps * own[:count, None, None], 0).max(axis=0)
        error = gaps.max()
        for index, constant in enumerate(fine.constants):
            gap = abs(coarse.constant(index, elapsed) - constant[step, level])
            error = xp.maximum(error, xp.where(own[count + index] > 0, gap * own[count + index], 0))
        return error, x.ravel()[gaps.argmax()]

    steps = xp.arange(fine.grid.starts.size)
    errors, places = each(
        at_level, xp.repeat(steps, len(_COMPARED)), xp.tile(np.array(_COMPARED), steps.size)
    )
    errors = errors.reshape(steps.size, -1)
    return Difference(errors.max(axis=1), places[:: len(_COMPARED)], sizes)
