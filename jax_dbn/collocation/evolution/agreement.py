"""The true error, from the difference between two marches.

A local tolerance does not bound the true error: a front may magnify its errors a thousand times.
But if a march is at least twice as accurate as another, its error is under their difference. That
needs the finer to resolve the solution. A march makes sure of it, and a replay must check it.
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
from .local_error import Stepped, kinds_of, shared_by_parts, step_errors, weights_of

# The marches are compared at these levels of each step of the finer.
_COMPARED = 2, 4


class Difference(NamedTuple):
    """The largest scaled one in each step of the finer march, and where it is."""

    errors: Float[AnyArray, " step"]
    places: Float[AnyArray, " step"]
    sizes: Float[AnyArray, " quantity"]

    def or_worse(self, other: Difference) -> Difference:
        xp = self.errors.__array_namespace__()
        places = xp.where(other.errors > self.errors, other.places, self.places)
        return Difference(xp.maximum(self.errors, other.errors), places, self.sizes)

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


def local_errors(
    course: Course, patches: Patches, schedule: Schedule, end: Scalar, sizes: AnyArray
) -> Difference:
    """What each step leaves unresolved by itself, if the tolerance holds from its start on."""
    xp = course.xp
    weights = weights_of(course, sizes)[:, None] * _is_held(course, schedule, end)[:, :, 0]

    def of_step(step: AnyArray) -> tuple[AnyArray, AnyArray]:
        nodes = patches.grid.nodes[step, 0]
        is_segment = nodes[1:] > nodes[:-1]
        fields = xp.where(is_segment[:, None, None], patches.fields[:, step], 0)
        no_jumps = xp.zeros((len(course.system.states), is_segment.size, 2))
        in_space, in_time = step_errors(
            course.system,
            Stepped(fields, patches.constants[:, step], no_jumps),
            nodes,
            xp.zeros(nodes.size, bool),
            weights[:, step],
            schedule.is_fresh[step],
            np.False_,
        )
        errors = xp.maximum(xp.append(in_space, 0), in_time)
        return xp.where(weights[:, step].any(), errors.max(), 0), nodes[errors.argmax()]

    return Difference(*each(of_step, xp.arange(patches.grid.starts.size)), sizes)
