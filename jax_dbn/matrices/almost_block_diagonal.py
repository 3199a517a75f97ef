"""Almost block diagonal systems, in O(n) (Ascher, Mattheij and Russell, 1995, chapter 7).

The unknowns are a vector z[i] at each node of a mesh. They satisfy

    z[i + 1] = Γ[i] z[i] + r[i],    i = 0, ..., n - 1,
    Σ_k B[k] z[boundary_nodes[k]] = β,

where Γ[i] is the transfer matrix of a segment, and B[k] the Jacobian of the boundary conditions at
one of their points. A matrix of its own may stand before z[i + 1] too.

Multiplying the Γ together would be shooting, and overflow. So both solvers
pivot: `banded_lu` on NumPy, and `structured_qr` under JAX. Carrying an orthonormal basis along
instead fails while the components' scales are still unknown.

A singular system gives a huge solution, not an error.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int

from ..runtime.arrays import AnyArray, Count
from .banded_lu import BandedLU
from .structured_qr import StructuredQR

# Each has `solve(r, β)`, where r, β and the z returned have a first axis of right-hand sides.
# `solve_transposed(w)` gives the gradient of Σ w[i] · z[i] in r and β.
AlmostBlockDiagonal: TypeAlias = BandedLU | StructuredQR


def factor(
    transfers: Float[AnyArray, "segment variable variable"],
    conditions: Float[AnyArray, "boundary_point condition variable"],
    boundary_nodes: Int[AnyArray, " boundary_point"],
    segments: Count,
    following: Float[AnyArray, "segment variable variable"] | None = None,
) -> AlmostBlockDiagonal:
    """Factor the system of these Γ and B. Each variable should be scaled to about 1.

    The first boundary node is 0. The last is at `segments`, beyond which Γ is padding.
    `following` multiplies z[i + 1], if the identity does not. No entry of it should exceed 1.
    """
    if isinstance(transfers, np.ndarray):
        return BandedLU.of(transfers, np.asarray(conditions), np.asarray(boundary_nodes), following)
    return StructuredQR.of(transfers, conditions, boundary_nodes, segments, following)
