"""An error estimate that needs no second mesh, by defect correction.

The defect r = h (f - y') vanishes at the collocation points. It is sampled at those that a halved
mesh would have, and projected on the polynomials of y'. One solve with Newton's last factors gives
the change that a more accurate quadrature of f would make, with all that the problem does to carry
and magnify it. That misses the modes which the pieces lack, and the local errors count those:

    max(12 |correction|, 8 e) + narrow features + what Newton's method left + rounding.

e and the last two are as for `adaptive.estimate`, and mostly decide, so that a solution passes on
its own mesh.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...matrices.blocks import product
from ...runtime.arrays import AnyArray, Scalar, largest, table
from ...runtime.blockwise import Block
from ...runtime.pointwise import ignores_x
from ...runtime.sharding import locally
from ...splines.basis import gauss
from ...splines.network import locate
from ..adaptive.estimate import LOCAL_ERRORS, place_of_largest, rounding_error
from ..adaptive.features import CELLS, narrow_features
from ..adaptive.mesh_selection import OFF_CENTRE
from ..one_mesh.equations import CollocationEquations, Residual, off_the_padding
from ..one_mesh.linearity import patternless
from ..one_mesh.local_error import local_errors
from ..one_mesh.newton import NewtonResult
from ..one_mesh.scheme import Scheme
from ..one_mesh.system import System
from ..one_mesh.unknowns import Unknowns

# The correction is multiplied by this, since on x^0.1 the finer rule sees only so small a part.
_SAFETY = 12.0
# The defect shows any feature in a segment that is no wider than so many cells of `features`.
_CELLS_SEEN = 4.0
# A difference shows at least this part of a spike that one sample has met.
_PART_SHOWN = 1 / 16
# In a batch, f is sampled for so many components at once, which fit in the cache.
_COMPONENTS_SCANNED_TOGETHER = 16


class _DefectRule(NamedTuple):
    """Each matrix multiplies a row vector from the right.

    Attributes:
        values, derivatives: The φ of the scheme at the points, and theirs.
        projection: From samples at the points to their projection, at the collocation points.
    """

    points: Float[np.ndarray, " sample"]
    values: Float[np.ndarray, "degree sample"]
    derivatives: Float[np.ndarray, "degree sample"]
    projection: Float[np.ndarray, "sample point"]


@cache
def _rule(scheme: Scheme) -> _DefectRule:
    t, weights = gauss(scheme.degree)
    points = np.r_[OFF_CENTRE * t, OFF_CENTRE + (1 - OFF_CENTRE) * t]
    both = np.r_[OFF_CENTRE * weights, (1 - OFF_CENTRE) * weights]
    derivatives = scheme.shapes(points, 1)
    lagrange = scheme.tables(np).from_stages @ derivatives
    projection = np.linalg.solve(lagrange * both @ lagrange.T, lagrange * both).T
    return _DefectRule(points, scheme.shapes(points), derivatives, projection)


def estimate_error(
    equations: CollocationEquations, solved: NewtonResult, tol: Scalar, seeks_features: bool
) -> tuple[Scalar, Scalar]:
    """The error, and about where it is largest."""
    xp = equations.system.xp
    unknowns, scales, linearisation = solved.unknowns, solved.scales, solved.linearisation
    local = local_errors(
        equations, unknowns, scales, linearisation.h_jacobian_sizes, solved.distance
    )
    defect = Residual(_projected_defect(equations, unknowns), xp.zeros(scales.size))
    correction = linearisation.solve(equations, defect).norm(scales)
    error = xp.maximum(_SAFETY * correction, LOCAL_ERRORS * local.max())
    x = place_of_largest(equations.nodes, local)
    if seeks_features and not ignores_x(equations.system.rhs):
        arguments = equations.system, equations.nodes, unknowns, scales, tol
        together = max(_COMPONENTS_SCANNED_TOGETHER // unknowns.components, 1)
        unseen, place = (
            _unseen_features(*arguments)
            if xp is np
            else locally(_unseen_features, *arguments, together=together)
        )
        x = xp.where(unseen > error, place, x)
        error = error + unseen
    return error + solved.distance + rounding_error(solved), x


def _projected_defect(
    equations: CollocationEquations, unknowns: Unknowns
) -> Float[AnyArray, "component segment point"]:
    rule = table(unknowns.xp, _rule(equations.scheme))

    def of_block(block: Block) -> AnyArray:
        part = equations.part(block)
        widths = part.widths[:, None]
        y, stages = unknowns.part(block).sampled(rule.values, rule.derivatives)
        x, y = off_the_padding(part.widths, part.nodes[:-1, None] + widths * rule.points, y)
        defect = widths * equations.system.rhs_at(x, y, unknowns.constants) - stages
        # Where it is not finite, as for the root of -1e-20, it tells nothing.
        return product(unknowns.xp.where(abs(defect) < np.inf, defect, 0), rule.projection)

    return equations.blockwise(of_block, cost=2, axis=1)


def _unseen_features(
    system: System,
    nodes: Float[AnyArray, " node"],
    unknowns: Unknowns,
    scales: Float[AnyArray, " variable"],
    tol: Scalar,
) -> tuple[Scalar, Scalar]:
    """What narrow features of f could do that lie within a wide segment, and where the worst is.

    The mesh was made for them where they were. They may since have moved, or only now appeared.
    """
    xp = system.xp
    m = unknowns.components
    scales = scales[:m]
    held = unknowns.values.mean(axis=1) + scales * patternless(m)[:, 0]
    cell = system.length / CELLS

    def effects_of(lows: AnyArray, sizes: AnyArray) -> AnyArray:
        segment = locate(nodes, lows)
        left, right = nodes[segment], nodes[segment + 1]
        is_unseen = (lows + cell < right) & (right - left > _CELLS_SEEN * cell)
        return xp.where(is_unseen, largest(sizes / scales[:, None], 0), 0) * cell / _PART_SHOWN

    found = narrow_features(system, held, unknowns.constants, tol)
    effects = xp.concatenate([effects_of(*cells) for cells in found])
    lows = xp.concatenate([lows for lows, _ in found])
    return effects.sum(), lows[effects.argmax()] + cell / 2
