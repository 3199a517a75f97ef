"""The last check of y' = f(x, y, p) and its conditions, as the user's functions give them."""

from __future__ import annotations

from jaxtyping import Float

from ....results.status import Result, Status
from ....runtime.arrays import AnyArray, Scalar, largest, positions, summed
from ....runtime.blockwise import Block, blockwise
from ....runtime.compiling import compiled_if_traced
from ....runtime.control import rarely
from ....runtime.trees import replaced
from ....splines.mesh import count_segments
from ....splines.network import Spline
from ...adaptive.outcome import Outcome
from ...one_mesh.batching import SMALL_CAPACITY
from ...one_mesh.scaling import shared
from ...one_mesh.system import System
from .verdict import (
    CheckSamples,
    is_noise,
    needs_no_check,
    needs_no_excuse,
    readings,
    slack_for,
    together_for,
    verdict,
    with_verdict,
)


def checked(system: System, outcome: Outcome) -> Outcome:
    if needs_no_check(outcome.status, outcome):
        return outcome
    return outcome._replace(status=_status(system, outcome, together=together_for(outcome)))


@compiled_if_traced
def _status(system: System, outcome: Outcome) -> Status:
    xp = system.xp
    spline, constants = outcome.solution
    nodes, values = spline.nodes, spline.values
    m = values.shape[1]

    def as_it_is(block: Block) -> tuple[AnyArray, AnyArray]:
        samples = CheckSamples.of(_part(spline, block))
        defects = _defects(system, samples, samples.y[:, None], constants)
        return defects, largest(samples.y)[:, None]

    capacity = nodes.size - 1
    count = capacity if capacity <= SMALL_CAPACITY else count_segments(nodes)
    first_defects, sizes = blockwise(as_it_is, count, capacity, 0, axis=2)
    sizes = shared(sizes.max(axis=(1, 2)), m, system.scalars)
    slack = slack_for(outcome)
    noise = is_noise(sizes, outcome.scales[:m], slack)
    allowed = slack * (sizes + abs(values[1:] - values[:-1]).sum(axis=0))
    numbers = list(range(outcome.scales.size))

    def on_every_reading() -> Status:
        samples = CheckSamples.of(spline)
        defects = _defects(system, samples, samples.readings(sizes, noise, slack), constants)
        found = verdict(defects, allowed)
        x = samples.x[:, 0]
        return with_verdict(outcome.status, found, Result.equation_not_met, numbers, x)

    status = rarely(~needs_no_excuse(first_defects, allowed), on_every_reading, outcome.status)

    points = system.boundary_points.size
    at_points = values.take(positions(nodes, system.boundary_points), axis=0, mode="clip").ravel()
    y = readings(
        at_points, xp.concatenate([sizes] * points), xp.concatenate([noise] * points), slack
    )
    found = verdict(
        _conditions(system, y, constants, slack)[..., None], xp.zeros(m + constants.size)
    )
    return with_verdict(status, found, Result.condition_not_met, numbers, nodes)


def _part(spline: Spline, block: Block) -> Spline:
    if block.whole:
        return spline
    nodes, values = (block.of(each, overlap=1) for each in (spline.nodes, spline.values))
    return replaced(spline, nodes=nodes, values=values, modes=block.of(spline.modes, axis=1))


def _defects(
    system: System,
    samples: CheckSamples,
    y: Float[AnyArray, "component reading segment point"],
    constants: AnyArray,
) -> Float[AnyArray, "component reading segment"]:
    """The rise of y over each segment, less the integral of f."""
    f = system.rhs_at(samples.x + 0 * y[0], y, constants)
    rises = y @ (samples.rule.to_ends[:, 1] - samples.rule.to_ends[:, 0])
    defects = rises - summed(f * samples.weights)
    return system.xp.where(samples.weights[:, 0] > 0, defects, 0)


def _conditions(system: System, y: AnyArray, constants: AnyArray, slack: Scalar) -> AnyArray:
    """On each reading."""
    xp = system.xp
    length = system.length[None]
    if not constants.size:
        return system.conditions.values(length.repeat(4), y, constants)
    each = readings(constants, xp.abs(constants), xp.zeros(constants.size, bool), slack)
    return xp.hstack(
        [system.conditions.values(length, y[:, k, None], each[:, k]) for k in range(4)]
    )
