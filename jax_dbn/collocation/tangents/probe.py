"""The variational system of a tangent z = dy/ds, for one direction s of a system's numbers:

    z' = (∂f/∂y) z + ∂f/∂s,    (∂g/∂y) z + ∂g/∂s = 0.

Reverse mode never says which direction is wanted. So the probe moves every number that is being
differentiated, each by as much as gives it the same effect as the others.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...runtime.arrays import AnyArray, Flag, even_samples, table
from ...runtime.floats import divisor
from ...runtime.pointwise import Pointwise, Traced, ignores_x, pointwise
from ...runtime.scalars import Scalars
from ...runtime.trees import replaced
from ...splines.network import locate
from ..one_mesh.equations import CollocationEquations, Residual
from ..one_mesh.linearity import GENERIC_POINTS, patternless
from ..one_mesh.sensitivity import Sensitivity
from ..one_mesh.system import System
from ..one_mesh.unknowns import Approximation, Unknowns

# f and g, or a direction in their numbers.
Functions: TypeAlias = tuple[Pointwise, Pointwise]
# For each leaf of those, the index of the first that is the same number. It is -1 if it stays.
Ties: TypeAlias = tuple[int, ...]

# The effect of a number on f is sampled at these parts of the domain.
_SAMPLES = even_samples(4096)
# So many single numbers are weighed each by itself. The rest, and all arrays, are weighed as one.
_MOST_WEIGHED = 8
# A feature of the source that the mesh has missed counts from this part of its largest value.
_LEAST_FEATURE = 1e-3


def ties_of(system: System) -> Ties:
    """Those of the traced numbers. One that stands in both f and g must move as one."""
    leaves = jax.tree.leaves((system.rhs, system.conditions))
    first: dict[int, int] = {}
    return tuple(
        first.setdefault(id(leaf), index)
        if isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)
        else -1
        for index, leaf in enumerate(leaves)
    )


def samples_of(system: System) -> Float[AnyArray, " sample"]:
    return system.along(table(jnp, GENERIC_POINTS if ignores_x(system.rhs) else _SAMPLES))


def source(
    system: System, direction: Functions, x: AnyArray, constants: AnyArray, scales: AnyArray
) -> Float[AnyArray, "component point"]:
    """∂f/∂s over the scales, with y held at no special value."""
    m = scales.size - constants.size
    y = scales[:m, None] * patternless(m) + 0 * x
    _, change = jax.jvp(lambda f: f.values(x, y, constants), (system.rhs,), (direction[0],))
    return jnp.where(jnp.isfinite(change), system.length * change / scales[:m, None], 0)


def direction_of(system: System, ties: Ties, constants: AnyArray, scales: AnyArray) -> Functions:
    leaves, structure = jax.tree.flatten((system.rhs, system.conditions))
    moving = sorted(set(ties) - {-1})
    single = [index for index in moving if not leaves[index].ndim][:_MOST_WEIGHED]
    rest = [index for index in moving if index not in single]
    groups = [[index] for index in single] + [rest] * bool(rest)

    def direction(weights: dict[int, Any]) -> Functions:
        return jax.tree.unflatten(
            structure,
            [_change(leaf, weights.get(tie)) for leaf, tie in zip(leaves, ties, strict=True)],
        )

    weights: dict[int, Any] = {}
    for group, share in zip(groups, patternless(len(groups))[:, 0], strict=True):
        effect = _effect(system, direction(dict.fromkeys(group, 1.0)), constants, scales)
        weights |= dict.fromkeys(group, share / divisor(effect))
    return direction(weights)


def _change(leaf: AnyArray, weight: Any) -> AnyArray:
    if not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return np.zeros(leaf.shape, jax.dtypes.float0)
    if weight is None:
        return jnp.zeros_like(leaf)
    size = divisor(jnp.abs(leaf).max(initial=0)) if leaf.ndim else 1.0
    return (weight * size * patternless(leaf.size).reshape(leaf.shape)).astype(leaf.dtype)


def _effect(
    system: System, direction: Functions, constants: AnyArray, scales: AnyArray
) -> AnyArray:
    """About how far a direction moves the solution, in its scales."""
    m = scales.size - constants.size
    on_rhs = (
        jnp.abs(source(system, direction, samples_of(system), constants, scales)).mean(axis=1).max()
    )
    sizes = jnp.tile(scales[:m], system.boundary_points.size)
    point = system.length[None], sizes[:, None] * patternless(sizes.size), constants
    _, change = jax.jvp(lambda g: g.values(*point), (system.conditions,), (direction[1],))
    _, jacobian = system.conditions.linearised(*point, scales)
    rows = jnp.abs(jacobian[..., 0]) @ jnp.concatenate([sizes, scales[m:]])
    on_conditions = abs(change[:, 0]) / divisor(rows)
    return jnp.maximum(on_rhs, jnp.where(jnp.isfinite(on_conditions), on_conditions, 0).max())


def probe_load(
    equations: CollocationEquations, unknowns: Unknowns, ties: Ties, direction: Functions
) -> Residual:
    """∂F/∂s, or zero where that is not finite."""
    changes = [leaf for leaf, tie in zip(jax.tree.leaves(direction), ties, strict=True) if tie >= 0]
    others = len(jax.tree.leaves(equations.system)) - len(ties)
    moves = tuple(tie >= 0 for tie in ties) + (False,) * others
    load = Sensitivity(equations, unknowns, moves).load(changes)
    return jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, 0), load)


def shows_its_features(
    equations: CollocationEquations, unknowns: Unknowns, scales: AnyArray, direction: Functions
) -> Flag:
    """Whether the source does nothing between the collocation points that they do not show."""
    system = equations.system
    if ignores_x(system.rhs):
        return np.True_
    points, _, _ = equations.at_collocation_points(unknowns)
    x = samples_of(system)
    seen, fine = (
        source(system, direction, where, unknowns.constants, scales)
        for where in (points.ravel(), x)
    )
    seen = seen.reshape(-1, *points.shape)
    low, high = seen.min(axis=2), seen.max(axis=2)
    segment = locate(equations.nodes, x)
    beyond = jnp.abs(fine - ((low + high) / 2)[:, segment]) - (high - low)[:, segment]
    return beyond.max() <= _LEAST_FEATURE * jnp.abs(fine).max()


def joined(own: AnyArray, tangent: AnyArray, scalars: Scalars) -> AnyArray:
    """Along the last axis, with all the real parts still before the imaginary ones."""
    xp = own.__array_namespace__()
    pairs = zip(xp.split(own, scalars.parts, -1), xp.split(tangent, scalars.parts, -1), strict=True)
    return xp.concatenate([part for pair in pairs for part in pair], axis=-1)


def parted(both: AnyArray, scalars: Scalars) -> tuple[AnyArray, AnyArray]:
    """The inverse of `joined`."""
    xp = both.__array_namespace__()
    parts = xp.split(both, 2 * scalars.parts, -1)
    return xp.concatenate(parts[::2], axis=-1), xp.concatenate(parts[1::2], axis=-1)


def with_tangent(own: Approximation, tangent: Approximation, scalars: Scalars) -> Approximation:
    values = joined(own.spline.values, tangent.spline.values, scalars)
    modes = joined(own.spline.modes, tangent.spline.modes, scalars)
    constants = joined(own.constants, tangent.constants, scalars)
    return Approximation(replaced(own.spline, values=values, modes=modes), constants)


def variational(system: System, direction: Functions, like: Approximation) -> System:
    """For y and z together. `like` gives the sizes of y and the constants."""
    scalars = system.scalars
    m = like.spline.values.shape[1]

    def with_change(function: Pointwise, change: Pointwise, points: int) -> Pointwise:
        def at_point(x: AnyArray, both: AnyArray, constants: AnyArray) -> AnyArray:
            def run(traced: Traced, y: AnyArray, own: AnyArray) -> AnyArray:
                return traced.function(x, y.ravel(), own)

            y, z = parted(both.reshape(points, -1), scalars)
            own, theirs = parted(constants, scalars)
            values, tangents = jax.jvp(run, (function, y, own), (change, z, theirs))
            # Where sqrt(max(y, 0)) and its like are switched off, the chain rule gives 0 · inf.
            return joined(values, jnp.where(jnp.isfinite(tangents), tangents, 0), scalars)

        point: Sequence[AnyArray] = [jnp.zeros(2 * n) for n in (m * points, like.constants.size)]
        return pointwise("the variational equations", at_point, system.length, *point)

    return dataclasses.replace(
        system,
        rhs=with_change(system.rhs, direction[0], 1),
        conditions=with_change(system.conditions, direction[1], system.boundary_points.size),
        pieces=None,
    )
