"""Damped Newton for a non-linear reaction, on a given mesh."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...results.status import Result, Status, check, first_failure
from ...runtime.control import cond, while_loop
from ...runtime.floats import precision
from ...runtime.trees import record, select
from ...splines.mesh import interpolate
from ...splines.network import Spline, end_values, polyline, resampled
from ..energy.sampling import Sampled
from .assembly import assemble, condense, solve_condensed
from .rates import Rate, onto_graph, past_a_pole

# From above, Newton lowers an exponential's argument by about 1 a step. exp overflows at 709,
# but steps are stretched while that pays.
_MAX_STEPS = 100
# A step is stretched up to this multiple of Newton's, since the energy may fall for ever.
_LONGEST_STRETCH = 64.0
# Backtracking gives up at this part of Newton's step.
_SHORTEST_STEP = 1e-12
# A step may overshoot until the energy rises at this part of the rate at which it first fell.
_OVERSHOOT = 0.5
# A full step is stretched if the energy still falls at this part of its first rate: 1/e on exp.
_STILL_FALLING = 0.33
# A last step may change the reaction by this part of all loads, beyond what its tangent foresaw.
_FORESEEN = 1e-2
# A loose step that is over this part of the last one is halved.
_CIRCLING = 0.8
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
    energy = sampled.energy
    rule = sampled.rule
    rate, slope = energy.react(rule.points, u)
    if convexify is not None:
        least = _LEAST_MASS * sampled.a / energy.length**2 - sampled.r
        slope = jnp.where(convexify, jnp.maximum(slope, least), slope)
    return *_linearised(sampled, Rate(u, rate, slope)), slope


def _linearised(sampled: Sampled, at: Rate) -> tuple[Spline, Array]:
    blocks = assemble(sampled, sampled.r + at.slope, sampled.f - at.value + at.slope * at.u)
    return solve_condensed(condense(blocks), sampled.rule.nodes, *sampled.energy.ends)


def _step_length(
    sampled: Sampled, spline: Spline, step: Spline, used_slope: Array, needed: Array
) -> Array:
    """How much of the step to take, or 0. It needs only the energy's slope, not its value."""
    energy = sampled.energy
    rule = sampled.rule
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
        slope = climb(length)
        stretched = length > 1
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
    energy = sampled.energy
    rule = sampled.rule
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


def _is_last(step: Array, size: Array) -> Array:
    """Convergence is quadratic, so a last step this small leaves only rounding."""
    return step <= precision(size) ** 0.55 * size


@record
class _Newton:
    """`at` holds the values at which the reaction was last linearised."""

    spline: Spline
    at: Array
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
    energy = sampled.energy
    rule = sampled.rule
    spline = state.spline
    at = rule.evaluate(spline)[0]
    aim, definite, slope = newton_step(sampled, at, state.convexify)
    step = Spline(spline.nodes, aim.values - spline.values, aim.modes - spline.modes)
    size, moved = (jnp.max(jnp.abs(rule.evaluate(s)[0])) for s in (aim, step))
    small = definite & _is_last(moved, size)
    length = _step_length(sampled, spline, step, slope, ~small)
    usable = definite & (length > 0)
    values = spline.values + length * step.values
    modes = spline.modes + length * step.modes
    spline = select(usable, select(length == 1, aim, Spline(spline.nodes, values, modes)), spline)

    # A small convexified step means a stationary point that is no minimum. A nudge may leave it.
    halted = state.convexify & (small | ~usable)
    nudge = halted & small & ~state.nudged
    t = (spline.nodes - energy.domain[0]) / energy.length
    bump = jnp.where(nudge, _NUDGE * jnp.where(size > 0, size, 1), 0) * t * (1 - t)
    return _Newton(
        spline=Spline(spline.nodes, spline.values + bump, spline.modes),
        at=at,
        steps=state.steps + 1,
        relative_step=jnp.where(definite & (size > 0), moved / size, state.relative_step),
        convexify=~usable,
        converged=small & ~state.convexify,
        stuck=halted & ~nudge,
        nudged=state.nudged | nudge,
    )


def _foreseen(sampled: Sampled, here: Rate, there: Rate) -> Array:
    """Whether the tangents `here` hold as far as `there`. Beside a pole, a tiny step is long."""
    miss = jnp.abs(there.value - here.value - here.slope * (there.u - here.u))
    loads = jnp.abs(here.value) + jnp.abs(sampled.f)
    loads += (jnp.abs(sampled.r) + sampled.a / sampled.energy.length**2) * jnp.abs(there.u)
    return jnp.sum(sampled.rule.weights * (miss - _FORESEEN * loads)) <= 0


class _Loose(NamedTuple):
    """The reaction was linearised `at` these places, and its tangents led to (u, rate)."""

    steps: Array
    spline: Spline
    at: Rate
    u: Array
    rate: Array
    moved: Array
    converged: Array


def _along_the_graph(sampled: Sampled, start: Spline, needed: Array) -> tuple[Spline, Array]:
    """A primal-dual Newton's method, and whether it converged.

    One step length for all points jams when a single one nears a pole, and crawls down a steep
    exponential. Here each point is linearised at a place of its own on the reaction's graph. The
    energy need not fall, so this is only the second resort.
    """
    energy = sampled.energy
    rule = sampled.rule
    widths = rule.spread(rule.widths) / (2 * sampled.degree)
    compliance = 1 / (sampled.a / widths / widths + jnp.abs(sampled.r))

    def rate_at(u: Array) -> Rate:
        """A slope such as that of u^¼ near 0 would cost the elimination all its digits."""
        rate = Rate.at(energy, rule.points, u)
        return rate._replace(slope=jnp.minimum(rate.slope, precision(u) ** -0.6 / compliance))

    def advance(state: _Loose) -> _Loose:
        here = rate_at(onto_graph(energy, rule.points, state.at, state.u, state.rate, compliance))
        spline, definite = _linearised(sampled, here)
        there = Rate.at(energy, rule.points, rule.evaluate(spline)[0])
        step = jnp.where(rule.weights > 0, there.u - here.u, 0)
        moved = jnp.max(jnp.abs(step))
        size = jnp.max(jnp.abs(there.u))
        converged = definite & _is_last(moved, size) & _foreseen(sampled, here, there)
        steps = jnp.where(definite & ~converged, state.steps + 1, _MAX_STEPS)
        # Whole steps can go round in a circle.
        step *= jnp.where(moved < _CIRCLING * state.moved, 1, 0.5).astype(step.dtype)
        rate = here.value + here.slope * step
        return _Loose(steps, spline, here, here.u + step, rate, moved, converged)

    at = Rate.at(energy, rule.points, rule.evaluate(start)[0])
    steps = jnp.where(needed, 0, _MAX_STEPS)
    at = at._replace(slope=jnp.where(jnp.isinf(at.slope), 0, at.slope))
    first = _Loose(
        steps, start, at, at.u, 0 * at.u, jnp.full((), jnp.inf, at.u.dtype), jnp.array(False)
    )
    end = while_loop(lambda state: state.steps < _MAX_STEPS, advance, first)
    return end.spline, end.converged


def _slipped(sampled: Sampled, spline: Spline) -> Array:
    """Whether rounding has carried the solution past a pole that lies within rounding of 0."""
    energy = sampled.energy
    side = jnp.sign(jnp.sum(sampled.energy.first_guess()))

    def past() -> Array:
        x = energy.inside(spline.nodes)
        u = jnp.where(side * spline.values < 0, spline.values, 0)
        far = jnp.abs(u) > _NUDGE * jnp.max(jnp.abs(spline.values))
        return jnp.any(far & past_a_pole(energy, x, jnp.zeros_like(u), u))

    return cond(jnp.any(side * spline.values < 0), past, lambda: jnp.array(False))


def solve_reaction(sampled: Sampled, guess: Spline | None) -> tuple[Spline, Status]:
    """A local minimum of the energy on this mesh: the only one, if the reaction rises with u."""
    rule = sampled.rule
    no = jnp.array(False)
    spline = _starting_spline(sampled, guess)
    at = jnp.zeros_like(rule.points)
    steps = jnp.zeros((), int)
    start = _Newton(spline, at, steps, jnp.ones((), float), no, no, no, no)
    end = while_loop(lambda state: state.running, partial(_advance, sampled), start)
    here, there = (
        Rate.at(sampled.energy, rule.points, u) for u in (end.at, rule.evaluate(end.spline)[0])
    )
    converged = end.converged & _foreseen(sampled, here, there)
    other, rescued = _along_the_graph(sampled, spline, ~converged)
    # A root such as u^¼ has an infinite slope where a converged solution touches 0.
    infinite = ~jnp.isfinite(there.value + jnp.where(end.converged, 0, there.slope)) & ~rescued
    found = select(rescued, other, end.spline)
    sound = (converged | rescued) & ~_slipped(sampled, found)
    return found, first_failure(
        check(infinite, Result.reaction_not_finite, rule.points, there.u),
        check(~sound, Result.reaction_not_converged, value=end.relative_step),
    )
