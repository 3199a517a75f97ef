"""Damped Newton for a non-linear reaction, on a given mesh."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jaxtyping import Array

from ...results.status import Result, Status, check, first_failure
from ...runtime.control import switch, while_loop
from ...runtime.floats import precision
from ...runtime.trees import record, select
from ...splines.mesh import interpolate
from ...splines.network import Spline, end_values, polyline, resampled
from ..energy.sampling import Sampled
from .assembly import assemble, solve_blocks
from .rates import Rate, onto_graph, past_a_pole

# From above, Newton lowers an exponential's argument by about 1 a step. exp overflows at 709,
# but steps are stretched while that pays.
_MAX_STEPS = 100
_LONGEST_STRETCH, _SHORTEST_STEP = 64.0, 1e-12
# A step may overshoot until the energy rises at this part of the rate at which it first fell.
_OVERSHOOT = 0.5
# A full step is stretched if the energy still falls at this part of its first rate: 1/e on exp.
_STILL_FALLING = 0.33
# A last step may change the reaction by this part of all loads, beyond what its tangent foresaw.
_FORESEEN = 1e-3
# The height of the bump that tips a saddle, over the solution's size.
_NUDGE = 1e-2
# A convexified problem keeps a mass of this times a / length², so that it is definite.
_LEAST_MASS = 1e-2


def newton_step(
    sampled: Sampled, u: Array, convexify: Array | None = None
) -> tuple[Spline, Array, Array]:
    """The solution with the reaction linearised at `u`, if it is a minimum, and that slope.

    With `convexify` the slope is raised until the step must descend.
    """
    energy, rule = sampled.energy, sampled.rule
    rate, slope = energy.react(rule.points, u)
    if convexify is not None:
        least = _LEAST_MASS * sampled.a / energy.length**2 - sampled.r
        slope = jnp.where(convexify, jnp.maximum(slope, least), slope)
    blocks = assemble(sampled, sampled.r + slope, sampled.f - rate + slope * u)
    return *solve_blocks(blocks, rule.nodes, energy.left, energy.right), slope


def _step_length(
    sampled: Sampled, spline: Spline, step: Spline, used_slope: Array, needed: Array
) -> Array:
    """How much of the step to take, or 0. It needs only the energy's slope, not its value."""
    energy, rule = sampled.energy, sampled.rule
    here = Rate.at(energy, rule.points, rule.evaluate(spline)[0])
    zero = Rate.at(energy, rule.points, jnp.zeros_like(here.u))
    change, change_slope = rule.evaluate(step)
    density = sampled.a * change_slope**2 + (sampled.r + used_slope) * change**2
    descent = jnp.sum(rule.weights * density) + jnp.sum(energy.stiffnesses * end_values(step) ** 2)

    def climb(length: Array) -> Array:
        """The energy's slope there over the rate of its first fall. NaN for an unsafe step."""
        there = Rate.at(energy, rule.points, here.u + length * change)
        unforeseen = there.value - here.value - length * used_slope * change
        slope = length - 1 + jnp.sum(rule.weights * unforeseen * change) / descent
        unsafe = here.cannot_reach(there, zero)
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
        overshot = past_a_pole(energy, energy.inside(nodes), line, curve.values)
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
    """`at` is where the reaction is linearised: on the spline, unless the steps are `loose`."""

    spline: Spline
    at: Array
    steps: Array
    relative_step: Array
    convexify: Array
    converged: Array
    stuck: Array
    nudged: Array
    loose: Array

    @property
    def running(self) -> Array:
        return ~self.converged & ~self.stuck & (self.steps < _MAX_STEPS)


def _damped(
    sampled: Sampled, state: _Newton, aim: Spline, slope: Array, small: Array, definite: Array
) -> _Newton:
    """Go toward the aim for as long as the energy falls."""
    energy, spline = sampled.energy, state.spline
    step = Spline(spline.nodes, aim.values - spline.values, aim.modes - spline.modes)
    length = _step_length(sampled, spline, step, slope, ~small)
    usable = definite & (length > 0)
    values, modes = spline.values + length * step.values, spline.modes + length * step.modes
    spline = select(usable, select(length == 1, aim, Spline(spline.nodes, values, modes)), spline)

    # A small convexified step means a stationary point that is no minimum. A nudge may leave it.
    halted = state.convexify & (small | ~usable)
    nudge, size = halted & small & ~state.nudged, jnp.max(jnp.abs(spline.values))
    t = (spline.nodes - energy.domain[0]) / energy.length
    bump = jnp.where(nudge, _NUDGE * jnp.where(size > 0, size, 1), 0) * t * (1 - t)
    spline = Spline(spline.nodes, spline.values + bump, spline.modes)
    at, stuck, nudged = sampled.rule.evaluate(spline)[0], halted & ~nudge, state.nudged | nudge
    return replace(state, spline=spline, at=at, convexify=~usable, stuck=stuck, nudged=nudged)


def _loosened(sampled: Sampled, at: Array, u: Array | None) -> Array:
    """The next places to linearise at, once the tangents at `at` have led to `u`.

    One step length for all points jams when a single one nears a pole, and crawls down a steep
    exponential. Here each point moves by itself along the reaction's graph, as in a primal-dual
    method. With no `u`, the points move to where the mesh could bear the rate.
    """
    rule, here = sampled.rule, Rate.at(sampled.energy, sampled.rule.points, at)
    widths = rule.spread(rule.widths) / (2 * sampled.degree)
    compliance = 1 / (sampled.a / widths / widths + jnp.abs(sampled.r))
    u, rate = (at, 0 * at) if u is None else (u, here.value + here.slope * (u - at))
    return onto_graph(sampled.energy, rule.points, here, u, rate, compliance)


def _foreseen(sampled: Sampled, at: Array, u: Array) -> Array:
    """Whether the tangents at `at` hold as far as `u`. Beside a pole, a tiny step may be long."""
    rule = sampled.rule
    here, there = (Rate.at(sampled.energy, rule.points, v) for v in (at, u))
    miss = jnp.abs(there.value - here.value - here.slope * (u - at))
    loads = jnp.abs(here.value) + jnp.abs(sampled.f) + jnp.abs(sampled.r * u)
    loads += sampled.a * jnp.abs(u) / sampled.energy.length**2
    return jnp.sum(rule.weights * miss) <= _FORESEEN * jnp.sum(rule.weights * loads)


def _advance(sampled: Sampled, first: Array, state: _Newton) -> _Newton:
    rule = sampled.rule
    aim, definite, slope = newton_step(sampled, state.at, state.convexify)
    u = rule.evaluate(aim)[0]
    size, moved = (jnp.max(jnp.where(rule.weights > 0, jnp.abs(v), 0)) for v in (u, u - state.at))
    # Convergence is quadratic, so a last step this small leaves only rounding.
    small = definite & (moved <= precision(size) ** 0.55 * size)
    small = switch(small, lambda: small, partial(_foreseen, sampled, state.at, u))

    def loose() -> _Newton:
        at = _loosened(sampled, state.at, u)
        return replace(state, spline=select(definite, aim, state.spline), at=at, stuck=~definite)

    new = replace(
        switch(state.loose, partial(_damped, sampled, state, aim, slope, small, definite), loose),
        steps=state.steps + 1,
        relative_step=jnp.where(definite & (size > 0), moved / size, state.relative_step),
        converged=small & ~state.convexify,
    )

    def again() -> _Newton:
        no, at = jnp.array(False), _loosened(sampled, first, None)
        fresh = replace(new, at=at, steps=0 * new.steps, convexify=no, stuck=no, loose=~no)
        return select(
            jnp.all(jnp.isfinite(sum(sampled.energy.react(rule.points, first)))), fresh, new
        )

    # Loose steps need not lower the energy, so a reaction that falls may defeat them too.
    failed = ~new.running & ~new.converged
    return switch(failed & ~new.loose, lambda: new, again)


def solve_reaction(sampled: Sampled, guess: Spline | None) -> tuple[Spline, Status]:
    """A local minimum of the energy on this mesh: the only one, if the reaction rises with u."""
    rule, no, spline = sampled.rule, jnp.array(False), _starting_spline(sampled, guess)
    first = rule.evaluate(spline)[0]
    start = _Newton(spline, first, jnp.zeros((), int), jnp.ones((), float), no, no, no, no, no)
    end = while_loop(lambda state: state.running, partial(_advance, sampled, first), start)
    rate = Rate.at(sampled.energy, rule.points, rule.evaluate(end.spline)[0])
    infinite = ~jnp.isfinite(rate.value + rate.slope)
    return end.spline, first_failure(
        check(
            infinite & (end.converged | ~end.loose), Result.reaction_not_finite, rule.points, rate.u
        ),
        check(~end.converged, Result.reaction_not_converged, value=end.relative_step),
    )
