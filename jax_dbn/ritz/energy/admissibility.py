"""Checks that a problem has a solution to find. They run compiled, and return a `Status`."""

import jax.numpy as jnp
from jaxtyping import Array

from ...results.status import Result, Status, check, first_failure, success
from ...runtime.floats import precision
from ...runtime.functions import sample
from ...splines.tables import Tabulated
from .functional import Energy

# Slack on a measured power law, so that the borderline powers (a = x, f = 1/x) count as divergent.
_POWER_SLACK = 0.01
# A pole is not integrable if the shortest cells around it still hold this part of the integral.
_POLE_SHARE = 1e-3


def check_statement(energy: Energy) -> Status:
    """The domain, the interfaces and the boundary conditions."""
    joints = energy.joints
    ordered = jnp.isfinite(energy.length) & (jnp.diff(joints) > 4 * energy.spacing(joints[1:]))
    numbers = jnp.array([[end.value, end.stiffness, end.inflow] for end in energy.ends])
    places = jnp.broadcast_to(energy.domain[:, None], numbers.shape)
    return first_failure(
        check(~ordered, Result.invalid_domain, joints[1:]),
        check(~jnp.isfinite(numbers), Result.invalid_boundary, places, numbers),
    )


def check_tables(energy: Energy) -> Status:
    """The rows of each, which could not be checked while they were traced."""
    statuses = [success()]
    for table in (field for field in energy.fields if isinstance(field, Tabulated)):
        xs, ys = jnp.asarray(table.xs, float), jnp.asarray(table.ys, float)
        is_bad = ~jnp.isfinite(xs) | ~jnp.isfinite(ys) | (jnp.diff(xs, prepend=xs[:1]) < 0)
        statuses.append(check(is_bad, Result.invalid_table, xs, jnp.arange(xs.size)))
    return first_failure(*statuses)


def _where_extreme(energy: Energy, table: Tabulated) -> Array:
    """Its rows, and just inside the ends. The ends themselves are for `check_ends`."""
    low, high = energy.near_ends[1]
    return jnp.clip(jnp.concatenate([jnp.asarray(table.xs, float), energy.domain]), low, high)


def check_values(energy: Energy, x: Array, data: dict[str, Array]) -> Status:
    """Finiteness and signs. `data` holds the samples at x of those fields that are functions."""

    places = dict.fromkeys(data, x)
    for name, table in energy.named_fields.items():
        if isinstance(table, Tabulated):
            places[name] = _where_extreme(energy, table)
            data = data | {name: sample(table, places[name])}

    def field(name: str) -> Array:
        return data[name] if name in data else getattr(energy, name)

    def fault(name: str, failed: Array, result: Result) -> Status:
        if name not in data:
            return check(failed, result, energy.domain[0] + energy.length / 2, field(name))
        # Finding the place by a minimum is several times as fast as by an index.
        place = jnp.min(jnp.where(failed, places[name], jnp.inf))
        return check(place < jnp.inf, result, place, sample(getattr(energy, name), place))

    def not_finite(name: str, result: Result) -> Status:
        return fault(name, ~jnp.isfinite(field(name)), result)

    no_mass = jnp.all(field("r") == 0)
    if energy.target is not None:
        return first_failure(
            not_finite("target", Result.target_not_finite),
            not_finite("r", Result.weight_not_finite),
            fault("r", field("r") < 0, Result.weight_negative),
            check(no_mass, Result.weight_zero),
        )
    floating = no_mass & ~energy.left.held & ~energy.right.held & (energy.reaction is None)
    return first_failure(
        not_finite("a", Result.a_not_finite),
        not_finite("r", Result.r_not_finite),
        not_finite("f", Result.f_not_finite),
        fault("a", field("a") <= 0, Result.a_not_positive),
        check(floating, Result.only_flux),
    )


def check_ends(energy: Energy, typical: dict[str, Array]) -> tuple[Status, Array]:
    """Whether the energy stays bounded at each end, judged from the data's power laws there.

    Also the least power of the distance from each end that the solution may hold, up to 1.
    """
    x = energy.near_ends
    tables = {name: v for name, v in energy.named_fields.items() if isinstance(v, Tabulated)}
    typical = typical | {
        name: jnp.abs(v(_where_extreme(energy, v))).mean() for name, v in tables.items()
    }

    def power(name: str) -> Array:
        """p where the field goes like distance^p, and 0 where it neither vanishes nor blows up."""
        if name not in typical:
            return jnp.zeros_like(energy.domain)
        nearer, farther = jnp.abs(sample(getattr(energy, name), x))
        p = jnp.where(nearer == 0, 2.0, jnp.log2(farther / nearer) / 4)
        blows_up = (nearer > 10 * typical[name]) & (p < 0)
        vanishes = (nearer < typical[name] / 10) & (p > 0)
        return jnp.where(jnp.isfinite(p) & (blows_up | vanishes), p, 0)

    def diverges(exponent: Array) -> Array:
        return exponent < -1 + _POWER_SLACK

    r = power("r")
    if energy.target is not None:
        unbounded = diverges(r + 2 * power("target"))
        return check(unbounded, Result.too_singular, energy.domain), jnp.ones_like(r)

    a = power("a")
    f = power("f")
    ends = energy.ends
    constrained = jnp.stack([end.held | (end.inflow != 0) for end in ends])
    pinned = jnp.array([end.pinned for end in ends])
    # The flux goes like the integral of f, and its energy like flux² / a. A reaction term may
    # instead absorb f, at the energy f² / r.
    absorbed = (jnp.asarray(typical.get("r", energy.r)) > 0) & ~diverges(2 * f - r)
    unbounded = (diverges(2 * (f + 1) - a) | (diverges(f) & ~pinned)) & (f < 0) & ~absorbed
    unbounded |= diverges(r) & jnp.stack([end.pinned & (end.value != 0) for end in ends])
    status = first_failure(
        check(constrained & diverges(-a), Result.a_vanishes_at_held_end, energy.domain),
        check(unbounded, Result.too_singular, energy.domain),
    )
    powers = jnp.where(constrained, 1 - a, 1)
    for name, load in (("r", r), ("f", f)):
        present = typical.get(name, getattr(energy, name)) != 0
        powers = jnp.minimum(powers, jnp.where(present, 2 + load - a, 1))
    return status, jnp.clip(powers, _POWER_SLACK / 10, 1)


def check_poles(
    energy: Energy, edges: Array, data: dict[str, Array], typical: dict[str, Array]
) -> Status:
    """Poles inside the interval, which the background has graded toward but not integrated.

    `data` holds the samples in the middle of each cell.
    """
    eps = precision(edges)
    x = edges[:-1]
    widths = jnp.diff(edges) / energy.length
    distance = jnp.minimum(x - energy.domain[0], energy.domain[1] - x) / energy.length
    shortest = jnp.minimum(eps**0.75 * (1 + jnp.abs(x) / energy.length), 1e-4 * distance)
    statuses = []
    for name, values in data.items():
        size = jnp.abs(values) / typical[name]
        share = jnp.where(widths < shortest, widths * (size**2 if name == "target" else size), 0)
        result = Result.a_not_positive if name == "1/a" else Result.too_singular
        # In float32 a merely narrow peak can be this short, so the bar is higher.
        statuses.append(check(share > max(_POLE_SHARE, eps**0.25), result, x))
    return first_failure(*statuses)
