"""Whether the mesh and the truncation resolve the probe tangent, inside a JAX program.

Its local errors are estimated as a solution's are. It is allowed what the solution's own error does
to it, since a tangent that cancels to zero is all error.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import AnyArray, Flag, Scalar
from ...splines.network import evaluate
from ...splines.tails import tails_of
from ..adaptive.far_field import has_source
from ..adaptive.truncation import Truncation
from ..one_mesh.derivatives import Linearised
from ..one_mesh.linearity import patternless
from ..one_mesh.local_error import truncation_errors
from ..one_mesh.scaling import scales_for
from ..one_mesh.unknowns import Unknowns
from .probe import (
    Functions,
    Ties,
    direction_of,
    joined,
    probe_load,
    shows_its_features,
    variational,
    with_tangent,
)

# A tangent's local error may be so many times the tolerance. Mostly it is far under it.
_SLACK = 20.0
# Where a tangent should have levelled off, as parts of the truncation's length.
_OUTER = np.linspace(0.4, 1, 13)
# It has if its slope, times that length, is under this part of its size.
_LEVEL = 0.05


def is_resolved(at: Linearised, ties: Ties, truncation: Truncation | None, tol: Scalar) -> Flag:
    """`ties` has -1 for every number that is not being differentiated."""
    equations, unknowns, linearisation = at
    system = equations.system
    scales = linearisation.scales
    direction = direction_of(system, ties, unknowns.constants, scales)
    tangent, noise = _tangent_and_noise(at, ties, direction, tol)
    least = jnp.maximum(tangent.sizes, noise.sizes / tol)
    sizes = scales_for(system, least, linearisation.coupling, scales)
    errors = truncation_errors(tangent, sizes)
    is_met = shows_its_features(equations, unknowns, scales, direction)
    if truncation is None:
        return is_met & (errors.max() <= _SLACK * tol)

    function = tangent.on(equations.nodes, equations.scheme)
    if len(set(ties) - {-1}) == 1:
        own = equations.approximation(unknowns)
        both = variational(system, direction, own), with_tangent(own, function, system.scalars)
        m = unknowns.components
        every = [joined(scales[part], sizes[part], system.scalars) for part in np.s_[:m, m:]]
        is_met &= ~has_source(*both, jnp.concatenate(every), truncation, _SLACK * tol)
        return is_met & (errors.max() <= _SLACK * tol)

    # Several numbers may be bound together by a condition at infinity, which the probe then breaks.
    # That only makes a layer at the far end, so the tangent need only be level somewhere before it.
    spline = function.spline
    is_level = tails_of(spline, truncation.sides)[:, 0] == 0
    for end, side in zip((0, -1), truncation.sides, strict=True):
        if side:
            x = spline.nodes[end] + side * truncation.length * (_OUTER - 1)
            slopes = abs(evaluate(spline, x, 1)) * truncation.length / sizes[: unknowns.components]
            slopes = jnp.where(is_level[end], slopes, 0).max(axis=1)
            is_met &= slopes.min() <= jnp.maximum(_LEVEL, 10 * tol**0.5)
            nearer_node = spline.nodes[:-1] if side < 0 else spline.nodes[1:]
            errors = jnp.where(side * (nearer_node - x[0]) > 0, 0, errors)
    return is_met & (errors.max() <= _SLACK * tol)


def _tangent_and_noise(
    at: Linearised, ties: Ties, direction: Functions, tol: Scalar
) -> tuple[Unknowns, Unknowns]:
    """The second is how the first changes if the solution does, by the tolerance."""
    equations, unknowns, linearisation = at
    m = unknowns.components
    shifts = tol * linearisation.scales * patternless(linearisation.scales.size)[:, 0]

    def tangent(part: AnyArray) -> Unknowns:
        moved = Unknowns(
            jnp.asarray(unknowns.coefficients).at[..., 0].add(part * shifts[:m, None]),
            unknowns.constants + part * shifts[m:],
        )
        return linearisation.solve(equations, probe_load(equations, moved, ties, direction))

    both = jax.vmap(tangent)(jnp.array([0.0, 1.0]))
    own, other = (jax.tree.map(lambda v, k=k: v[k], both) for k in (0, 1))
    return own, other.plus(own, -1)
