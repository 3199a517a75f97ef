"""The error that each segment makes by itself (Ascher, Mattheij and Russell, 1995, chapter 9).

To leading order the error of Gauss collocation is local: it is the first mode that the polynomial
lacks. That is extrapolated from the last four. They are taken in pairs, since every other one
vanishes in a function that is even or odd about the segment's middle.

A jump or a kink of f between a node and the nearest collocation point leaves no trace in the modes.
It shows in the defect h (θ f - y') at the node.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from ...matrices.blocks import product
from ...runtime.arrays import AnyArray, Scalar, table
from ...runtime.blockwise import Block
from ...runtime.floats import divisor, precision
from ...splines.mesh import float_spacing
from .equations import CollocationEquations
from .unknowns import Unknowns

# Modes that decay slowly, as at a kink, have a tail of up to so many times the last pair.
_SLOW_TAIL = 12.0
# At degree 4 there is one pair of modes alone, and this is taken as their rate of decay.
_ASSUMED_DECAY = 0.2
# So many roundings add up in a defect.
_ROUNDINGS = 100.0
# A defect counts once it is so many times what stiffness and rounding explain.
_UNEXPLAINED = 4.0
# It then acts over so many times the gap between the node and the nearest collocation point.
_GAPS = 2.0
# From the left node and from the right one, toward the middle.
_INWARD = np.array([[1.0], [-1.0]])


def last_modes_and_tail(
    coefficients: Float[AnyArray, "component node degree"], scales: Float[AnyArray, " variable"]
) -> tuple[Float[AnyArray, "component segment"], Float[AnyArray, "component segment"]]:
    """The scaled size of the last pair of modes, and that of all the modes that would follow."""
    xp = coefficients.__array_namespace__()
    modes = xp.abs(coefficients[:, :-1, -4:]) / scales[: len(coefficients), None, None]
    return last_pair_and_tail(modes, measures_decay=coefficients.shape[-1] > 4)


def last_pair_and_tail(
    modes: Float[AnyArray, "... 4"], measures_decay: bool = True
) -> tuple[Float[AnyArray, "..."], Float[AnyArray, "..."]]:
    """The same, from the magnitudes of the last four modes of any series."""
    xp = modes.__array_namespace__()
    before = modes[..., 0] + modes[..., 1]
    last = modes[..., 2] + modes[..., 3]
    decay = xp.minimum(last / divisor(before), 1) if measures_decay else _ASSUMED_DECAY
    return last, last * decay * (2 + _SLOW_TAIL * decay)


def truncation_errors(
    unknowns: Unknowns, scales: Float[AnyArray, " variable"]
) -> Float[AnyArray, " segment"]:
    """Each segment's scaled error, as far as its modes show it."""
    return last_modes_and_tail(unknowns.coefficients, scales)[1].max(axis=0)


def local_errors(
    equations: CollocationEquations,
    unknowns: Unknowns,
    scales: Float[AnyArray, " variable"],
    h_jacobian_sizes: Float[AnyArray, "segment column row"],
    distance: Scalar,
) -> Float[AnyArray, " segment"]:
    """Each segment's scaled error, for unknowns at that `distance` from solving the equations."""
    xp = unknowns.xp
    tables = equations.tables
    noise = _ROUNDINGS * precision(scales) + distance

    def of_block(block: Block) -> AnyArray:
        part = unknowns.part(block)
        last, tail = last_modes_and_tail(part.coefficients, scales)
        defects = _defects_at_nodes(equations.part(block), part) / scales[: len(last), None]
        from_stiffness = product((last + noise).T[:, None], block.of(h_jacobian_sizes))[:, 0].T
        explained = _UNEXPLAINED * (from_stiffness + noise * abs(tables.end_derivatives[-1, 0]))
        hidden = xp.where(defects > explained, _GAPS * tables.points[0] * defects, 0)
        return xp.maximum(tail, hidden).max(axis=0)

    return equations.blockwise(of_block)


def _defects_at_nodes(
    equations: CollocationEquations, unknowns: Unknowns
) -> Float[AnyArray, "component segment"]:
    """The larger |h (θ f - y')| of each segment's two ends, from just inside it."""
    system = equations.system
    xp = system.xp
    nodes = equations.nodes
    widths = equations.widths
    tables = equations.tables
    ends = xp.asarray([nodes[:-1], nodes[1:]])
    x = ends + xp.minimum(4 * float_spacing(ends, system.length), widths / 4) * table(xp, _INWARD)
    # The domain's own ends may be singular, so they are left out.
    is_interior = (ends > system.boundary_points[0]) & (ends < system.boundary_points[-1])
    x = xp.where(is_interior, x, nodes[0] + tables.points[0] * widths[0])
    y = xp.concatenate([unknowns.values[:, None, :-1], unknowns.values[:, None, 1:]], axis=1)

    f = system.rhs_at(x, y, unknowns.constants)
    (stages,) = unknowns.combined(tables.end_derivatives)
    defects = abs(f * (equations.homotopy[:, None, None] * widths) - stages.mT)
    defects = xp.where(is_interior & (defects < np.inf), defects, 0)
    return xp.maximum(defects[:, 0], defects[:, 1])
