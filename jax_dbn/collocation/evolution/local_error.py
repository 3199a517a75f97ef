"""The error that one step makes by itself, in space and in time.

In both it is the tail of a Legendre series, as it is on a segment of a steady solve. At a fixed
point of the mesh, a state's mismatch with its node counts too: it shows a layer that is too thin to
leave a trace in the series.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...formulas.time_model import Role
from ...runtime.arrays import AnyArray, Flag, Scalar
from ...runtime.floats import divisor
from ...splines.patches import POINTS, STAGES, contracted
from ..one_mesh.local_error import last_pair_and_tail
from .course import SETTLING, Course
from .scheme import step_tables
from .system import StepSystem

# A derivative in space is held to so many times the tolerance.
_DERIVATIVE_OVER_TOL = 10.0
# Its scale is at least this part of its function's over the domain, or a flat solution's would be
# that of its own error.
_LEAST_SLOPE = 1e-3


class Kinds(NamedTuple):
    """What each field is, and then each function of time alone.

    Attributes:
        owners: The field that is its function.
        is_judged: Whether the tolerance holds for it.
        remembers: Whether its value at the start of a step is given, even after a jump.
    """

    orders: np.ndarray
    owners: np.ndarray
    is_judged: np.ndarray
    remembers: np.ndarray


@functools.lru_cache(64)
def kinds_of(system: StepSystem) -> Kinds:
    model = system.model
    names = [field.name for field in model.fields]

    def each(of_fields: list[object], of_constants: list[object]) -> np.ndarray:
        return np.concatenate([system.for_each_part(of_fields), system.for_each_part(of_constants)])

    def remembers(profile: object) -> bool:
        return profile.initial is not None and not profile.order  # type: ignore[attr-defined]

    stored = {part.value for part in system.rates}
    of_fields = [remembers(field) or index in stored for index, field in enumerate(model.fields)]
    first_constant = len(system.fields)
    return Kinds(
        orders=each([field.order for field in model.fields], [0] * len(model.constants)).astype(int),
        owners=each(
            [names.index(name) if name else index for index, name in enumerate(names)],
            [*range(first_constant, first_constant + len(model.constants))],
        ).astype(int),
        is_judged=each(
            [name in model.in_space for name in names],
            [constant.name is not None for constant in model.constants],
        ).astype(bool),
        remembers=each([*of_fields], [*map(remembers, model.constants)]).astype(bool),
    )


def shared_by_parts(system: StepSystem, sizes: AnyArray) -> Float[AnyArray, " quantity"]:
    """The two parts of a complex quantity have one size."""
    if system.scalars.parts == 1:
        return sizes
    xp = sizes.__array_namespace__()
    groups = xp.split(sizes, [len(system.fields)])
    return xp.concatenate([xp.tile(xp.maximum(*xp.split(own, 2)), 2) for own in groups])


def weights_of(course: Course, sizes: Float[AnyArray, " quantity"]) -> Float[AnyArray, " quantity"]:
    """What makes the error of each quantity comparable with the tolerance."""
    xp = course.xp
    kinds = kinds_of(course.system)
    least = _LEAST_SLOPE * sizes[kinds.owners] / course.length**kinds.orders
    scales = xp.where(kinds.orders > 0, _DERIVATIVE_OVER_TOL * xp.maximum(sizes, least), sizes)
    return kinds.is_judged / divisor(scales)


def leniency(course: Course, since_break: Scalar, after_jump: Flag) -> Float[AnyArray, " quantity"]:
    """By how much an error may exceed the tolerance soon after a break.

    Diffusion forgets an early error far faster than this. Derivatives are allowed it after any
    break, since even a kink in the data makes them grow as the root of the time.
    """
    early = course.xp.maximum(SETTLING * course.duration / since_break, 1)
    return course.xp.where(kinds_of(course.system).orders > 0, early**2, early ** (1 * after_jump))


class StepErrors(NamedTuple):
    """Scaled. `in_time` has one more entry, for the functions of time alone."""

    in_space: Float[AnyArray, " segment"]
    in_time: Float[AnyArray, " segment+1"]


def _last_four(modes: AnyArray, degrees: AnyArray) -> AnyArray:
    """Of each field's series along the last axis, those that end at its own degree."""
    xp = modes.__array_namespace__()
    index = degrees.reshape(-1, *[1] * (modes.ndim - 1)) + np.arange(-3, 1)
    return xp.take_along_axis(modes, xp.asarray(index), axis=-1)


def errors_in_space(
    system: StepSystem, fields: Float[AnyArray, "field segment level point"]
) -> Float[AnyArray, "field segment level"]:
    """Unscaled. A derivative's polynomial is of a lower degree than its function's."""
    modes = abs(contracted(fields, step_tables(fields.__array_namespace__()).modes_in_space))
    degrees = POINTS - 1 - kinds_of(system).orders[: len(fields)]
    return last_pair_and_tail(_last_four(modes, degrees))[1]


def step_errors(
    system: StepSystem,
    fields: Float[AnyArray, "field segment level point"],
    constants: Float[AnyArray, "constant level"],
    mismatches: Float[AnyArray, "state segment stage 2"],
    is_fixed: Bool[AnyArray, " node"],
    weights: Float[AnyArray, " quantity"],
    is_fresh: Flag,
    is_across_jump: Flag,
) -> StepErrors:
    """A step that starts across a jump is judged only at its end."""
    xp = fields.__array_namespace__()
    kinds = kinds_of(system)
    count = len(fields)
    of_fields = weights[:count, None]
    counts = (np.arange(STAGES + 1) == STAGES) | ~is_across_jump
    in_space = ((errors_in_space(system, fields) * counts).max(axis=2) * of_fields).max(axis=0)

    if system.states:
        led = system.for_each_part(state.field for state in system.model.states)
        has_polynomial = np.array([role is not Role.INTEGRAL for role in system.roles])
        at_fixed = xp.stack([is_fixed[:-1], is_fixed[1:]], axis=1)[:, None] & counts[1:, None]
        jumps = xp.where(at_fixed, mismatches, 0).max(axis=(2, 3))
        in_space = xp.maximum(in_space, (jumps * of_fields[led] * has_polynomial[:, None]).max(axis=0))

    # Where the start of a step was extrapolated from its stages, the polynomial lacks a degree.
    degrees = STAGES - (is_fresh & ~kinds.remembers)
    to_modes = step_tables(xp).modes_in_time
    modes = abs(xp.matmul(to_modes.T, fields)).max(axis=-1)
    in_time = (last_pair_and_tail(_last_four(modes, degrees[:count]))[1] * of_fields).max(axis=0)
    modes = abs(contracted(constants, to_modes))
    of_constants = last_pair_and_tail(_last_four(modes, degrees[count:]))[1] * weights[count:]
    in_time = xp.concatenate([in_time, of_constants.max(initial=0)[None]])
    return StepErrors(in_space, in_time * ~is_across_jump)
