"""One step, from the instant at its start to its patches."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from ...runtime.arrays import AnyArray, Flag
from ...splines.patches import STAGES, along_mesh, gauss_points
from .course import Course
from .equations import Instant, StepEquations, StepFrame, StepUnknowns
from .linearisation import Scales
from .local_error import Stepped, kinds_of

# Newton's method stops at this part of the local tolerance.
NEWTON_OVER_TOL = 0.03


def equations_on(course: Course, frame: StepFrame, start: Instant) -> StepEquations:
    return StepEquations(course.system, course.given, course.points, frame, start)


def scales_from(course: Course, sizes: Float[AnyArray, " quantity"]) -> Scales:
    system = course.system
    return Scales(sizes[system.unknown_fields], sizes[len(system.fields) :])


def unchanged(equations: StepEquations) -> StepUnknowns:
    """The guess that nothing changes along the paths."""
    start = equations.start
    functions = start.fields[equations.system.unknown_fields][:, :, None].repeat(STAGES, axis=2)
    return equations.completed(functions, start.constants[:, None].repeat(STAGES, axis=1))


def stepped(equations: StepEquations, unknowns: StepUnknowns, is_fresh: Flag) -> Stepped:
    """In a fresh step, what has no memory may have jumped, so its start comes from its stages."""
    xp = equations.xp
    to_start = equations.tables.to_start
    fields, mismatches = equations.fields_and_mismatches(unknowns)
    is_known = ~is_fresh | kinds_of(equations.system).remembers
    count = len(fields)
    start = equations.start
    first = xp.where(is_known[:count, None, None], start.fields, xp.matmul(to_start, fields))
    constant = xp.where(is_known[count:], start.constants, (unknowns.constants * to_start).sum(1))
    return Stepped(
        xp.concatenate([first[:, :, None], fields], axis=2),
        xp.concatenate([constant[:, None], unknowns.constants], axis=1),
        mismatches,
    )


def transferred(
    old: Float[AnyArray, " node"],
    values: Float[AnyArray, "field segment point"],
    new: Float[AnyArray, " new_node"],
) -> Float[AnyArray, "field new_segment point"]:
    """The interpolants on another mesh."""
    if isinstance(old, np.ndarray) and isinstance(new, np.ndarray) and np.array_equal(old, new):
        return values
    return along_mesh(old, values, gauss_points(new))
