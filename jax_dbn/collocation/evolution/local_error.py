"""The error that one step makes by itself, in space and in time.

In both it is the tail of a Legendre series, as it is on a segment of a steady solve. At a fixed
point of the mesh, a state's mismatch with its node counts too: it shows a layer that is too thin to
leave a trace in the series.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...formulas.time_model import Carried, Role
from ...runtime.arrays import AnyArray, Flag
from ...runtime.floats import divisor, precision
from ...splines.patches import POINTS, STAGES
from ..one_mesh.local_error import last_pair_and_tail
from .course import SETTLING, Course
from .equations import Instant
from .scheme import step_tables
from .system import StepSystem

# A derivative in space is held to so many times the tolerance.
_DERIVATIVE_OVER_TOL = 10.0
# Its scale is at least this part of its function's over the domain, or a flat solution's would be
# that of its own error.
_LEAST_SLOPE = 1e-3
# So many roundings of a function are no error of the step.
_ROUNDINGS = 30.0
# The tail of a series is at most so many times its last pair of modes.
_SLOWEST_TAIL = 1.5
# One in time whose tail is over this part of that pair is noise, up to so many times the error in
# space.
_NO_DECAY = 0.7
_NOISE_OVER_SPACE = 3.0


class Kinds(NamedTuple):
    """What each field is, and then each function of time alone.

    Attributes:
        owners: The field that is its function.
        is_judged: Whether the tolerance holds for it.
        remembers: Whether its value at the start of a step is given, even after a jump.
        polynomials, leaders: The states that are no running integral, and their leading fields.
    """

    orders: np.ndarray
    owners: np.ndarray
    is_judged: np.ndarray
    remembers: np.ndarray
    polynomials: np.ndarray
    leaders: np.ndarray

    @property
    def is_function(self) -> np.ndarray:
        """Whether each is one of the user's own."""
        return self.is_judged & (self.orders == 0)


def kinds_of(system: StepSystem) -> Kinds:
    """In new views, for the reason that `table` gives."""
    return Kinds(*(array.view() for array in _kinds_of(system)))


@functools.lru_cache(64)
def _kinds_of(system: StepSystem) -> Kinds:
    model = system.model
    names = [field.name for field in model.fields]

    def each(of_fields: list[object], of_constants: list[object]) -> np.ndarray:
        return np.concatenate([system.for_each_part(of_fields), system.for_each_part(of_constants)])

    def remembers(carried: Carried) -> bool:
        return carried.initial is not None and not carried.order

    stored = {part.value for part in system.rates}
    of_fields = [remembers(field) or index in stored for index, field in enumerate(model.fields)]
    first_constant = len(system.fields)
    polynomials = np.flatnonzero([role is not Role.INTEGRAL for role in system.roles])
    return Kinds(
        polynomials=polynomials,
        leaders=system.for_each_part(state.field for state in model.states).astype(int)[
            polynomials
        ],
        orders=each([field.order for field in model.fields], [0] * len(model.constants)).astype(
            int
        ),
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


def leniency(
    course: Course, since_break: float, after_jump: bool
) -> Float[np.ndarray, " quantity"]:
    """By how much an error may exceed the tolerance soon after a break.

    Diffusion forgets an early error faster than this. Derivatives are allowed it after any break,
    since even a kink in the data makes them grow as the root of the time.
    """
    early = max(SETTLING * float(course.duration) / since_break, 1)
    return np.where((kinds_of(course.system).orders > 0) | after_jump, early, 1)


class Stepped(NamedTuple):
    """The patches of one step, and each state's jumps at the nodes at its end."""

    fields: Float[AnyArray, "field segment level point"]
    constants: Float[AnyArray, "constant level"]
    mismatches: Float[AnyArray, "state segment 2"]

    @property
    def end(self) -> Instant:
        return Instant(self.fields[:, :, -1], self.constants[:, -1])

    def sizes(self, course: Course, at_end: bool) -> Float[AnyArray, " quantity"]:
        levels = slice(-1 if at_end else 0, None)
        xp = course.xp
        of_fields = xp.abs(self.fields[:, :, levels]).reshape(len(self.fields), -1).max(axis=1)
        sizes = xp.concatenate([of_fields, xp.abs(self.constants[:, levels]).max(axis=1)])
        return shared_by_parts(course.system, sizes)


class StepErrors(NamedTuple):
    """Scaled. `in_time` has one more entry, for the functions of time alone."""

    in_space: Float[AnyArray, " segment"]
    in_time: Float[AnyArray, " segment+1"]


def _last_pair_and_tail(modes: Float[AnyArray, "... 4"]) -> tuple[AnyArray, AnyArray]:
    """Each change of mesh leaves small jumps, whose series do not decay. They count as they are."""
    last, tail = last_pair_and_tail(modes)
    return last, modes.__array_namespace__().minimum(tail, _SLOWEST_TAIL * last)


def errors_in_space(
    system: StepSystem, fields: Float[AnyArray, "field segment level point"]
) -> Float[AnyArray, "field level segment"]:
    """Unscaled. A derivative's polynomial is of a lower degree than its function's."""
    xp = fields.__array_namespace__()
    count, segments, _, _ = fields.shape
    rows = fields.swapaxes(1, 2).reshape(count, -1, POINTS).mT
    modes = abs(xp.matmul(step_tables(xp).modes_in_space.T, rows))
    degrees = POINTS - 1 - kinds_of(system).orders[:count, None]
    last_four = modes[np.arange(count)[:, None], degrees + np.arange(-3, 1)]
    return _last_pair_and_tail(last_four.mT)[1].reshape(count, -1, segments)


def _errors_in_time(
    values: Float[AnyArray, "quantity level point segment"], remembers: np.ndarray, is_fresh: Flag
) -> tuple[Float[AnyArray, "quantity segment"], Bool[AnyArray, "quantity segment"]]:
    """Also whether each series fails to decay. What has no memory is judged by its stages alone.

    Its start comes from another mesh, and that difference would not shrink with the step. Its
    series is so a mode short, and the tail is taken one mode further, unless the step is fresh.
    """
    xp = values.__array_namespace__()
    tables = step_tables(xp)
    count, levels, points, segments = values.shape
    to_modes = xp.where(remembers[:, None, None], tables.modes_in_time, tables.modes_of_stages)
    modes = xp.matmul(to_modes, values.reshape(count, levels, points * segments))
    last_four = abs(modes).reshape(count, 4, points, segments).max(axis=2)
    last, tail = _last_pair_and_tail(last_four.swapaxes(1, 2))
    further = xp.minimum(xp.sqrt(tail / divisor(2 * last)), 1)
    return tail * xp.where(remembers[:, None] | is_fresh, 1, further), tail > _NO_DECAY * last


def step_errors(
    system: StepSystem,
    step: Stepped,
    nodes: Float[AnyArray, " node"],
    is_fixed: Bool[AnyArray, " node"],
    weights: Float[AnyArray, " quantity"],
    is_fresh: Flag,
    is_unjudged: Flag,
) -> StepErrors:
    """A step that `is_unjudged` in time is judged in space only at its end."""
    fields, constants, mismatches = step
    xp = fields.__array_namespace__()
    kinds = kinds_of(system)
    count = len(fields)
    # Each derivative magnifies the rounding of its function, which no refinement would mend.
    sizes = xp.abs(fields[:, :, -1]).max(axis=2)[kinds.owners[:count]]
    magnified = (POINTS**2 / divisor(nodes[1:] - nodes[:-1])) ** kinds.orders[:count, None]
    rounding = _ROUNDINGS * precision(fields) * sizes * magnified

    def worst(errors: AnyArray, of_fields: Any = slice(count)) -> Float[AnyArray, " segment"]:
        return ((errors - rounding[of_fields]) * weights[of_fields, None]).max(axis=0, initial=0)

    counts = (np.arange(STAGES) == STAGES - 1) | ~is_unjudged
    in_space = worst((errors_in_space(system, fields[:, :, 1:]) * counts[:, None]).max(axis=1))
    at_fixed = xp.stack([is_fixed[:-1], is_fixed[1:]], axis=1)
    jumps = xp.where(at_fixed, mismatches, 0).max(axis=2)[kinds.polynomials]
    in_space = xp.maximum(in_space, worst(jumps, kinds.leaders))

    by_level = fields.transpose(0, 2, 3, 1).reshape(count, STAGES + 1, POINTS, -1)
    errors, is_noise = _errors_in_time(by_level, kinds.remembers[:count], is_fresh)
    # A corner that crosses a segment leaves noise of the size of the error in space. So does a
    # change of mesh. No shorter step would lessen that.
    padded = xp.concatenate([in_space[:1], in_space, in_space[-1:]])
    nearby = xp.maximum(in_space, xp.maximum(padded[2:], padded[:-2]))
    in_time = worst(errors - is_noise * _NOISE_OVER_SPACE * nearby / divisor(weights[:count, None]))
    by_level = constants[..., None, None]
    of_constants = (
        _errors_in_time(by_level, kinds.remembers[count:], is_fresh)[0][:, 0] * weights[count:]
    )
    in_time = xp.concatenate([in_time, of_constants.max(initial=0)[None]])
    return StepErrors(in_space, in_time * ~is_unjudged)
