"""Damped Newton for a non-linear reaction, on a given mesh."""

import jax.numpy as jnp
from jaxtyping import Array

from ..control import while_loop
from ..floats import precision
from ..mesh import interpolate
from ..network import Spline, polyline
from ..problems.energy import Energy
from ..results import Result, Status, check, first_failure
from ..trees import record, select
from .assembly import assemble, solve_blocks
from .sampling import Sampled

# From above, Newton lowers an exponential's argument by about 1 a step. exp overflows at 709,
# but steps are stretched while that pays.
_MAX_STEPS = 100
_LONGEST_STRETCH, _SHORTEST_STEP = 64.0, 1e-12
# A step may overshoot until the energy rises at this part of the rate at which it first fell.
_OVERSHOOT = 0.5
# A full step is stretched if the energy still falls at this part of its first rate. On exp it is 1/e.
_STILL_FALLING = 0.33
_BISECTIONS = 20
_NUDGE = 1e-2


def newton_step(
    sampled: Sampled, spline: Spline, convexify: Array | None = None
) -> tuple[Spline, Array, Array]:
    """The solution with the reaction linearised at `spline`, whether that is a minimum, and the slope used.

    With `convexify` the slope is raised until the step must descend.
    """
    energy, rule = sampled.energy, sampled.rule
    u, _ = rule.evaluate(spline)
    rate, slope = energy.react(rule.points, u)
    if convexify is not None:
        least = 1e-2 * sampled.a / energy.length**2 - sampled.r
        slope = jnp.where(convexify, jnp.maximum(slope, least), slope)
    blocks = assemble(sampled, sampled.r + slope, sampled.f - rate + slope * u)
    return *solve_blocks(blocks, rule.nodes, energy.left, energy.right), slope


def _fell(u: Array, here: tuple[Array, Array], v: Array, there: tuple[Array, Array]) -> Array:
    """Where the reaction rises at u and at v, yet falls between them, as it does across a pole."""
    rounding = precision(u) ** 0.5 * (jnp.abs(here[0]) + jnp.abs(here[1] * u))
    return (here[1] > 0) & (there[1] > 0) & ((there[0] - here[0]) * jnp.sign(v - u) < -rounding)


def _past_a_pole(energy: Energy, x: Array, u: Array, v: Array) -> Array:
    """Where a pole lies between u and v. Under bisection a smooth fall shrinks, and a pole's grows."""
    first, last = energy.react(x, u), energy.react(x, v)
    suspect = _fell(u, first, v, last)

    def bisect(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, near, far, near_rate, far_rate = state
        middle = (near + far) / 2
        rate = energy.react(x, middle)[0]
        early = (2 * rate - near_rate - far_rate) * jnp.sign(v - u) < 0
        halves = (near, middle, near_rate, rate), (middle, far, rate, far_rate)
        return count + 1, *(jnp.where(early, a, b) for a, b in zip(*halves, strict=True))

    start: tuple[Array, ...] = jnp.array(0), u, v, first[0], last[0]
    *_, near_rate, far_rate = while_loop(
        lambda s: jnp.any(suspect) & (s[0] < _BISECTIONS), bisect, start
    )
    return suspect & ~(jnp.abs(far_rate - near_rate) < jnp.abs(last[0] - first[0]))


def _step_length(sampled: Sampled, spline: Spline, step: Spline, used_slope: Array) -> Array:
    """How much of the step to take, or 0. It needs only the energy's slope, not its value."""
    energy, rule = sampled.energy, sampled.rule
    u, _ = rule.evaluate(spline)
    change, change_slope = rule.evaluate(step)
    rate, slope = energy.react(rule.points, u)
    descent = jnp.sum(
        rule.weights * (sampled.a * change_slope**2 + (sampled.r + used_slope) * change**2)
    )
    descent += (
        energy.left.stiffness * step.values[0] ** 2 + energy.right.stiffness * step.values[-1] ** 2
    )

    def climb(length: Array) -> Array:
        """The energy's slope there over the rate of its first fall. NaN where the step is unsafe."""
        new_rate, new_slope = energy.react(rule.points, u + length * change)
        bend = jnp.sum(rule.weights * (new_rate - rate - length * used_slope * change) * change)
        unsafe = _fell(
            u, (rate, slope), u + length * change, (new_rate, new_slope)
        ) | ~jnp.isfinite(new_slope)
        return jnp.where(jnp.any(unsafe & (rule.weights > 0)), jnp.nan, length - 1 + bend / descent)

    def search(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length, accepted, _ = state
        slope_there = climb(length)
        acceptable = jnp.isfinite(slope_there) & (
            slope_there <= jnp.where(length > 1, 0, _OVERSHOOT)
        )
        falling = slope_there < jnp.where(length > 1, 0, -_STILL_FALLING)
        stretch = acceptable & falling & (length >= 1) & (length < _LONGEST_STRETCH)
        shrink = ~acceptable & (length <= 1) & (length > _SHORTEST_STEP)
        return (
            jnp.where(stretch, 2, 0.5) * length,
            jnp.where(acceptable, length, accepted),
            stretch | shrink,
        )

    start = jnp.ones_like(descent), jnp.zeros_like(descent), jnp.array(True)
    return while_loop(lambda state: state[2], search, start)[1]


def _starting_spline(sampled: Sampled, guess: Spline | None) -> Spline:
    """Straight pieces through the guess, which unlike curved ones cannot leave its range."""
    energy, rule = sampled.energy, sampled.rule
    nodes = rule.nodes

    def pinned(values: Array) -> Spline:
        if energy.left.pinned:
            values = values.at[0].set(energy.left.value)
        if energy.right.pinned:
            values = jnp.where(nodes >= nodes[-1], energy.right.value, values)
        return polyline(nodes, values, sampled.degree)

    line = interpolate(nodes, energy.domain, energy.first_guess())
    values = line if guess is None else guess(nodes)
    # A coarser solution may overshoot a pole, such as that of u / (K + u). Beyond it lie solutions
    # of the equation that mean nothing, and Newton's steps never cross back.
    values = jnp.where(_past_a_pole(energy, energy.inside(nodes), line, values), line, values)
    rate, slope = energy.react(rule.points, rule.evaluate(pinned(values))[0])
    # Such as log(u) or 1/u between ends at zero.
    return pinned(jnp.where(jnp.all(jnp.isfinite(rate + slope)), values, line + 1))


@record
class _Newton:
    spline: Spline
    steps: Array
    relative_step: Array
    convexify: Array
    converged: Array
    stuck: Array
    nudged: Array


def solve_reaction(sampled: Sampled, guess: Spline | None) -> tuple[Spline, Status]:
    """A local minimum of the energy on this mesh: the only one, if the reaction rises with u."""
    energy, rule = sampled.energy, sampled.rule
    # Convergence is quadratic, so a last step this small leaves only rounding.
    tolerance = precision(rule.nodes) ** 0.55

    def iterate(state: _Newton) -> _Newton:
        spline = state.spline
        aim, definite, slope = newton_step(sampled, spline, state.convexify)
        step = Spline(spline.nodes, aim.values - spline.values, aim.modes - spline.modes)
        size, moved = (jnp.max(jnp.abs(rule.evaluate(s)[0])) for s in (aim, step))
        small = definite & (moved <= tolerance * size)
        length = jnp.where(small, 1, _step_length(sampled, spline, step, slope))
        usable = definite & (length > 0)
        advanced = Spline(
            spline.nodes, spline.values + length * step.values, spline.modes + length * step.modes
        )
        spline = select(usable, select(length == 1, aim, advanced), spline)
        # A small convexified step means a stationary point that is no minimum. One nudge may leave it.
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

    no = jnp.array(False)
    start = _Newton(
        _starting_spline(sampled, guess), jnp.zeros((), int), jnp.ones((), float), no, no, no, no
    )
    end = while_loop(lambda s: ~s.converged & ~s.stuck & (s.steps < _MAX_STEPS), iterate, start)
    u, _ = rule.evaluate(end.spline)
    rate, slope = energy.react(rule.points, u)
    return end.spline, first_failure(
        check(~jnp.isfinite(rate + slope), Result.reaction_not_finite, rule.points, u),
        check(~end.converged, Result.reaction_not_converged, value=end.relative_step),
    )
