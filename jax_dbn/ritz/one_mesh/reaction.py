"""Damped Newton for a non-linear reaction, on a given mesh."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...results.status import Result, Status, check, first_failure
from ...runtime.control import while_loop
from ...runtime.floats import precision
from ...runtime.trees import record, select
from ...splines.mesh import interpolate
from ...splines.network import Spline, end_values, polyline, resampled
from ..energy.functional import Energy
from ..energy.sampling import Sampled
from .assembly import assemble, solve_blocks

# From above, Newton lowers an exponential's argument by about 1 a step. exp overflows at 709,
# but steps are stretched while that pays.
_MAX_STEPS = 100
_LONGEST_STRETCH, _SHORTEST_STEP = 64.0, 1e-12
# A step may overshoot until the energy rises at this part of the rate at which it first fell.
_OVERSHOOT = 0.5
# A full step is stretched if the energy still falls at this part of its first rate: 1/e on exp.
_STILL_FALLING = 0.33
_BISECTIONS = 20
# The height of the bump that tips a saddle, over the solution's size.
_NUDGE = 1e-2
# A convexified problem keeps a mass of this times a / length², so that it is definite.
_LEAST_MASS = 1e-2


def newton_step(
    sampled: Sampled, spline: Spline, convexify: Array | None = None
) -> tuple[Spline, Array, Array]:
    """The solution with the reaction linearised at `spline`, if it is a minimum, and that slope.

    With `convexify` the slope is raised until the step must descend.
    """
    energy, rule = sampled.energy, sampled.rule
    u, _ = rule.evaluate(spline)
    rate, slope = energy.react(rule.points, u)
    if convexify is not None:
        least = _LEAST_MASS * sampled.a / energy.length**2 - sampled.r
        slope = jnp.where(convexify, jnp.maximum(slope, least), slope)
    blocks = assemble(sampled, sampled.r + slope, sampled.f - rate + slope * u)
    return *solve_blocks(blocks, rule.nodes, energy.left, energy.right), slope


class _Rate(NamedTuple):
    """The reaction at some values u, and its derivative in u."""

    u: Array
    value: Array
    slope: Array

    @classmethod
    def at(cls, energy: Energy, x: Array, u: Array) -> "_Rate":
        return cls(u, *energy.react(x, u))

    def falls_before(self, other: "_Rate") -> Array:
        """Where it rises here and there, yet falls in between, as it does across a pole."""
        rounding = precision(self.u) ** 0.5 * (jnp.abs(self.value) + jnp.abs(self.slope * self.u))
        rise = (other.value - self.value) * jnp.sign(other.u - self.u)
        return (self.slope > 0) & (other.slope > 0) & (rise < -rounding)


def _past_a_pole(energy: Energy, x: Array, u: Array, v: Array) -> Array:
    """Where a pole lies between u and v. Bisection shrinks a smooth fall, and deepens a pole's."""
    first, last = _Rate.at(energy, x, u), _Rate.at(energy, x, v)
    suspect = first.falls_before(last)

    def bisect(state: tuple[Array, _Rate, _Rate]) -> tuple[Array, _Rate, _Rate]:
        count, near, far = state
        middle = _Rate.at(energy, x, (near.u + far.u) / 2)
        early = (2 * middle.value - near.value - far.value) * jnp.sign(v - u) < 0
        return count + 1, select(early, near, middle), select(early, middle, far)

    def running(state: tuple[Array, _Rate, _Rate]) -> Array:
        return jnp.any(suspect) & (state[0] < _BISECTIONS)

    _, near, far = while_loop(running, bisect, (jnp.array(0), first, last))
    return suspect & ~(jnp.abs(far.value - near.value) < jnp.abs(last.value - first.value))


def _step_length(
    sampled: Sampled, spline: Spline, step: Spline, used_slope: Array, needed: Array
) -> Array:
    """How much of the step to take, or 0. It needs only the energy's slope, not its value."""
    energy, rule = sampled.energy, sampled.rule
    here = _Rate.at(energy, rule.points, rule.evaluate(spline)[0])
    change, change_slope = rule.evaluate(step)
    density = sampled.a * change_slope**2 + (sampled.r + used_slope) * change**2
    descent = jnp.sum(rule.weights * density) + jnp.sum(energy.stiffnesses * end_values(step) ** 2)

    def climb(length: Array) -> Array:
        """The energy's slope there over the rate of its first fall. NaN for an unsafe step."""
        there = _Rate.at(energy, rule.points, here.u + length * change)
        unforeseen = there.value - here.value - length * used_slope * change
        slope = length - 1 + jnp.sum(rule.weights * unforeseen * change) / descent
        unsafe = here.falls_before(there) | ~jnp.isfinite(there.slope)
        return jnp.where(jnp.any(unsafe & (rule.weights > 0)), jnp.nan, slope)

    def search(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length, accepted, _ = state
        slope, stretched = climb(length), length > 1
        acceptable = jnp.isfinite(slope) & (slope <= jnp.where(stretched, 0, _OVERSHOOT))
        falling = slope < jnp.where(stretched, 0, -_STILL_FALLING)
        stretch = acceptable & falling & (length >= 1) & (length < _LONGEST_STRETCH)
        shrink = ~acceptable & ~stretched & (length > _SHORTEST_STEP)
        accepted = jnp.where(acceptable, length, accepted)
        return jnp.where(stretch, 2, 0.5) * length, accepted, stretch | shrink

    start = jnp.ones_like(descent), jnp.where(needed, 0, jnp.ones_like(descent)), needed
    return while_loop(lambda state: state[2], search, start)[1]


def _starting_spline(sampled: Sampled, guess: Spline | None) -> Spline:
    """The guess on this mesh, wherever the reaction is safe there, and otherwise a line."""
    energy, rule = sampled.energy, sampled.rule
    nodes = rule.nodes

    def pinned(values: Array) -> Spline:
        if energy.left.pinned:
            values = values.at[0].set(energy.left.value)
        if energy.right.pinned:
            values = jnp.where(nodes >= nodes[-1], energy.right.value, values)
        return polyline(nodes, values, sampled.degree)

    line = interpolate(nodes, energy.domain, energy.first_guess())
    if guess is None:
        start = pinned(line)
    else:
        # A coarser solution may overshoot a pole, such as that of u / (K + u). Beyond it lie
        # solutions of the equation that mean nothing, and Newton's steps never cross back.
        curve = resampled(guess, nodes, sampled.degree)
        overshot = _past_a_pole(energy, energy.inside(nodes), line, curve.values)
        start = pinned(jnp.where(overshot, line, curve.values))
        # So a piece keeps its curve only if that stays within the range of the values.
        u, _ = rule.evaluate(Spline(nodes, start.values, curve.modes))
        outside = ~((jnp.min(start.values) <= u) & (u <= jnp.max(start.values)))
        strays = rule.integrate(outside.astype(u.dtype)) > 0
        start = Spline(nodes, start.values, jnp.where(strays[None], 0, curve.modes))
    rate, slope = energy.react(rule.points, rule.evaluate(start)[0])
    # Such as log(u) or 1/u between ends at zero.
    return select(jnp.all(jnp.isfinite(rate + slope)), start, pinned(line + 1))


@record
class _Newton:
    spline: Spline
    steps: Array
    relative_step: Array
    convexify: Array
    converged: Array
    stuck: Array
    nudged: Array

    @property
    def running(self) -> Array:
        return ~self.converged & ~self.stuck & (self.steps < _MAX_STEPS)


def _advance(sampled: Sampled, state: _Newton) -> _Newton:
    energy, rule, spline = sampled.energy, sampled.rule, state.spline
    aim, definite, slope = newton_step(sampled, spline, state.convexify)
    step = Spline(spline.nodes, aim.values - spline.values, aim.modes - spline.modes)
    size, moved = (jnp.max(jnp.abs(rule.evaluate(s)[0])) for s in (aim, step))
    # Convergence is quadratic, so a last step this small leaves only rounding.
    small = definite & (moved <= precision(size) ** 0.55 * size)
    length = _step_length(sampled, spline, step, slope, ~small)
    usable = definite & (length > 0)
    values, modes = spline.values + length * step.values, spline.modes + length * step.modes
    spline = select(usable, select(length == 1, aim, Spline(spline.nodes, values, modes)), spline)

    # A small convexified step means a stationary point that is no minimum. A nudge may leave it.
    halted = state.convexify & (small | ~usable)
    nudge = halted & small & ~state.nudged
    t = (spline.nodes - energy.domain[0]) / energy.length
    bump = jnp.where(nudge, _NUDGE * jnp.where(size > 0, size, 1), 0) * t * (1 - t)
    return _Newton(
        spline=Spline(spline.nodes, spline.values + bump, spline.modes),
        steps=state.steps + 1,
        relative_step=jnp.where(definite & (size > 0), moved / size, state.relative_step),
        convexify=~usable,
        converged=small & ~state.convexify,
        stuck=halted & ~nudge,
        nudged=state.nudged | nudge,
    )


def solve_reaction(sampled: Sampled, guess: Spline | None) -> tuple[Spline, Status]:
    """A local minimum of the energy on this mesh: the only one, if the reaction rises with u."""
    rule, no, spline = sampled.rule, jnp.array(False), _starting_spline(sampled, guess)
    start = _Newton(spline, jnp.zeros((), int), jnp.ones((), float), no, no, no, no)
    end = while_loop(lambda state: state.running, partial(_advance, sampled), start)
    rate = _Rate.at(sampled.energy, rule.points, rule.evaluate(end.spline)[0])
    infinite = ~jnp.isfinite(rate.value + rate.slope)
    return end.spline, first_failure(
        check(infinite, Result.reaction_not_finite, rule.points, rate.u),
        check(~end.converged, Result.reaction_not_converged, value=end.relative_step),
    )
