"""A statistical condition estimate: how far the solution moves if every equation is a little off.

The almost block diagonal system is solved for random perturbations of its right-hand side. The size
of the result is, with high probability, that of the inverse within a small factor. It costs one
more back substitution. The conditioning constants that it estimates are those of Ascher, Mattheij
and Russell (1995), chapter 3.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...matrices.blocks import product
from ...runtime.arrays import AnyArray, Scalar, certainly, table
from ...splines.mesh import count_segments
from .equations import CollocationEquations
from .linearisation import Linearisation, with_constants
from .unknowns import Unknowns

# Two perturbations are tried, so that one which happens to miss the worst direction does no harm.
_SAMPLES = 2
# An end is singular if ∂f/∂y grows so many times toward it within one segment, as 1/x does.
_SINGULAR_GROWTH = 10.0


class Conditioning(NamedTuple):
    """The largest scaled change in the solution, for perturbations of size 1 of two kinds.

    Attributes:
        normwise: Each is of its component's scale. This tells how near to singular the problem is.
        componentwise: Each is of its component's size at that node, as rounding errors are.
    """

    normwise: Scalar
    componentwise: Scalar


@cache
def _perturbations(nodes: int, variables: int) -> Float[np.ndarray, "sample node variable"]:
    """They are the same for every solve, so that results repeat."""
    numbers = np.random.default_rng(0).uniform(-1, 1, (nodes, variables, _SAMPLES))
    return numbers.transpose(2, 0, 1).copy()


def _singular_ends(
    equations: CollocationEquations, linearisation: Linearisation
) -> Bool[AnyArray, " 2"]:
    xp = equations.system.xp
    step = equations.scheme.degree - 1
    h_jacobian = linearisation.h_jacobian
    last = count_segments(equations.nodes) - 1
    outer = abs(xp.asarray([h_jacobian[0, ..., ::step], h_jacobian[last, ..., ::-step]]))
    return (outer[..., 0] > _SINGULAR_GROWTH * outer[..., 1]).any(axis=(1, 2))


def _toward_singular_ends(
    sizes: Float[AnyArray, "node component"], is_singular: Bool[AnyArray, " 2"]
) -> Float[AnyArray, "node component"]:
    """Weights for the perturbations, which die away toward a singular end as each component does.

    The flux of (x⁴ u')' goes as x⁵ there. To perturb it by its whole scale would excite the
    unbounded solution, which its rounding errors never do.
    """
    xp = sizes.__array_namespace__()
    inward = xp.stack([sizes, sizes[::-1]])
    inward = xp.where(is_singular[:, None, None], xp.maximum.accumulate(inward, axis=1), 1)
    from_left, from_right = inward[0], inward[1, ::-1]
    # A component that is zero or only rounding has no shape to go by.
    return xp.where(sizes.max(axis=0) > 0.1, xp.minimum(xp.minimum(from_left, from_right), 1), 1)


def estimate_conditioning(
    equations: CollocationEquations,
    linearisation: Linearisation,
    unknowns: Unknowns,
    scales: Float[AnyArray, " variable"],
) -> Conditioning:
    """With the change in the solution measured in these scales."""
    xp = unknowns.xp
    m, nodes, degree = unknowns.coefficients.shape
    # Tables are kept for powers of two alone. Each begins as the shorter ones do.
    random = table(xp, _perturbations(1 << nodes.bit_length(), scales.size))[:, :nodes]
    local_sizes = product(xp.abs(unknowns.coefficients), np.ones((degree, 1)))[..., 0].T
    local_sizes = local_sizes / linearisation.scales[:m]

    normwise = random[:, 1:, :m] * (equations.widths > 0)[:, None]
    componentwise = normwise * (local_sizes[1:] + local_sizes[:-1])
    beta: AnyArray = random[:, 0]
    is_singular = _singular_ends(equations, linearisation)
    if not certainly(~is_singular.any()):
        weights = _toward_singular_ends(xp.abs(unknowns.values.T) / scales[:m], is_singular)
        normwise = normwise * xp.maximum(weights[1:], weights[:-1])
        at_points = 1 + with_constants(weights[equations.boundary_nodes] - 1, scales.size)
        beta = beta * (xp.abs(linearisation.conditions) * at_points[:, None]).max(axis=(0, 2))
    r = with_constants(xp.concatenate([normwise, componentwise]), scales.size)
    beta = xp.concatenate([beta, beta])
    changes = xp.abs(linearisation.condensed.solve(r, beta)) * (linearisation.scales / scales)
    return Conditioning(*changes.reshape(2, -1).max(axis=1))
