"""Derivatives of a solved problem, from its optimality conditions and not from the solver's steps.

The breakpoints make the gradient of J vanish, so they move by one solve with its Hessian. The
values then follow by one linear solve. The rule calls itself, so it holds to every order.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...results.status import success
from ...runtime.arrays import guarded
from ...runtime.control import per_device
from ...runtime.floats import precision
from ...runtime.linear_maps import linear_map
from ...runtime.trees import record
from ...splines.mesh import interpolate, lesser_side
from ...splines.network import Spline
from ...splines.tables import Tabulated
from ..energy.functional import Energy
from ..energy.sampling import Discretisation, members_together
from .assembly import add_at_nodes
from .iterate import assess, best_values
from .motion import hessian, kinks, levenberg_damping
from .reaction import newton_step
from .singular_ends import missed_source

# Breakpoints count as converged if a Newton step would gain no more than this part of the error.
_CONVERGED = 1e-6


@record
class Minimum:
    """What a solve found that depends on the problem. `edges` are the background's."""

    spline: Spline
    energy: Float[Array, ""]
    flux: Float[Array, "2"]
    edges: Float[Array, " cells+1"] | None


def anchors(energy: Energy, change: Energy) -> tuple[Array, Array]:
    """The joints and the jumps of tables, ascending, and their motions."""
    places, motions = [energy.joints], [change.joints]
    for table, its_change in zip(energy.fields, change.fields, strict=True):
        if isinstance(table, Tabulated):
            xs, shifts = jnp.asarray(table.xs, float), jnp.asarray(its_change.xs, float)
            is_jump = (
                (xs[1:] == xs[:-1]) & (xs[1:] > energy.domain[0]) & (xs[1:] < energy.domain[1])
            )
            # The rest repeat the right end.
            places.append(jnp.where(is_jump, xs[1:], energy.domain[1]))
            motions.append(jnp.where(is_jump, (shifts[1:] + shifts[:-1]) / 2, change.domain[1]))
    if len(places) == 1:
        return energy.joints, change.joints
    order = jnp.argsort(jnp.concatenate(places))
    return jnp.concatenate(places)[order], jnp.concatenate(motions)[order]


def _tangent(
    energy: Energy, change: Energy, found: Minimum, movable: Bool[Array, " n+1"] | None
) -> Minimum:
    """How `found` changes with the energy. Only the `movable` nodes seek their optimum."""
    arrays, rest = eqx.partition(energy, eqx.is_inexact_array)
    spline = found.spline

    def carried(x: Array) -> Array:
        """Points keep their place between the ends, interfaces and jumps as those move."""
        return interpolate(x, *anchors(energy, change))

    def refit(arrays: Energy, nodes: Array, edges: Array | None) -> tuple[tuple[Minimum, Any], Any]:
        energy = eqx.combine(arrays, rest)
        space = Discretisation(energy, nodes, edges, spline.degree)
        if energy.reaction is None:
            best = best_values(space, None)[0]
        else:
            # At the solution, a Newton step does not depend on where it starts.
            u, _ = space.whole.rule.evaluate(Spline(nodes, spline.values, spline.modes))
            best = newton_step(space.whole, u)[0]
        iterate = assess(space, best, success())
        at = None if movable is None else kinks(energy, iterate, movable)
        gradient = None if at is None else at.gradient
        flux = iterate.flux(energy, missed_source(space, best))
        return (Minimum(best, iterate.energy, flux, edges), gradient), (iterate, at)

    _, linear, (iterate, at) = jax.linearize(refit, arrays, spline.nodes, found.edges, has_aux=True)
    shift = carried(spline.nodes)
    edge_shift = None if found.edges is None else carried(found.edges)
    if movable is not None:
        # With neither a kink nor an error above rounding, nothing says where a node should be.
        reach = lesser_side(spline.widths)
        rounding = 64 * precision(reach) * jnp.max(jnp.abs(spline.values))
        erring = add_at_nodes(iterate.decreases, iterate.decreases) > iterate.noise / reach.size
        free = movable & (erring | (jnp.abs(at.slope_jumps) * reach > rounding))
        curvature = hessian(energy, iterate, at, exact=True)
        damping = levenberg_damping(iterate, 0.0)
        step = curvature.solve(at.gradient, free, damping)
        remaining = -jnp.sum(at.gradient * step.solution)
        converged = remaining <= _CONVERGED * jnp.sum(iterate.decreases) + 16 * iterate.noise
        free &= step.definite & converged
        shift += curvature.solve(linear(change, shift, edge_shift)[1], free, damping).solution
    return linear(change, shift, edge_shift)[0]


def with_implicit_derivatives(
    energy: Energy, found: Minimum, movable: Array | None, ok: Array, nan_on_failure: bool
) -> Minimum:
    """Give `found` its derivatives in the energy.

    Those of a failed solve are NaN if `nan_on_failure` is set, and otherwise zero.
    """
    together = members_together(energy, found.spline.segments, found.spline.degree)
    arrays, rest = eqx.partition(energy, eqx.is_inexact_array)
    counts, static = eqx.partition(rest, eqx.is_array)

    @jax.custom_jvp
    def attached(
        arrays: Energy, counts: Energy, found: Minimum, movable: Array | None, ok: Array
    ) -> Minimum:
        return found

    def tangent(point: tuple[Any, ...], change: Energy) -> Minimum:
        arrays, counts, found, movable = point
        return _tangent(eqx.combine(arrays, counts, static), change, found, movable)

    @attached.defjvp
    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Minimum, Minimum]:
        arrays, counts, _, movable, ok = primals
        found = attached(*primals)
        # Guarded on both sides, for reverse mode runs through this backwards.
        change = guarded(ok, nan_on_failure, tangents[0])
        point = arrays, counts, found, movable
        change = linear_map(tangent, point, change, per_device(found), together)
        return found, guarded(ok, nan_on_failure, change)

    return attached(per_device(arrays), counts, found, movable, ok)
