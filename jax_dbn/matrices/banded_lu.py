"""An almost block diagonal system as a band matrix, for LAPACK's LU with partial pivoting.

The rows are the conditions at the left end, then each segment's z[i + 1] - Γ[i] z[i], and then the
conditions at the right end. A condition that couples several points would break the band. It is
separated by one more variable, which holds the sum of its terms so far.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import lapack

from ..runtime.arrays import AnyArray
from ..runtime.floats import precision


@lru_cache(64)
def _by_kind(pattern: bytes, points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The conditions that read the left end alone, the right end alone, and all the others."""
    reads = np.frombuffer(pattern, bool).reshape(points, -1)
    left = np.logical_not(reads[1:].any(axis=0))
    right = np.logical_not(reads[:-1].any(axis=0) | left)
    return left.nonzero()[0], right.nonzero()[0], np.logical_not(left | right).nonzero()[0]


class BandedLU(NamedTuple):
    """LAPACK's factors, with what it takes to lay a right-hand side out for them.

    Attributes:
        lower, upper: The numbers of diagonals under and over the main one.
        row_scaling: What each segment's rows were multiplied by.
        leading, trailing: The conditions whose right-hand sides come first, and last.
        top: The number of rows before those of the segments.
    """

    band: np.ndarray
    pivots: np.ndarray
    lower: int
    upper: int
    row_scaling: Float[np.ndarray, "segment variable"]
    leading: np.ndarray
    trailing: np.ndarray
    top: int

    @classmethod
    def of(
        cls,
        transfers: Float[np.ndarray, "segment variable variable"],
        conditions: Float[np.ndarray, "boundary_point condition variable"],
        boundary_nodes: Int[np.ndarray, " boundary_point"],
        following: Float[AnyArray, "segment variable variable"] | None = None,
    ) -> BandedLU:
        n, d, _ = transfers.shape
        left, right, coupled = _by_kind(conditions.any(axis=2).tobytes(), len(conditions))
        size = d + coupled.size
        top = left.size + coupled.size
        lower = top + size - 1
        upper = 2 * size - 1 - top
        height = 2 * lower + upper + 1
        band = np.zeros(((n + 1) * size, height))

        def blocks(row: int, column: int, *shape: int) -> np.ndarray:
            """A view of blocks down the diagonal, in LAPACK's banded storage."""
            step = band.itemsize
            offset = step * (column * (height - 1) + row + lower + upper)
            strides = step * size * height, step, step * (height - 1)
            return np.ndarray(shape, float, band, offset, strides)

        head = blocks(0, 0, 1, top, size)[0]
        body = blocks(top, 0, n, size, 2 * size)
        tail = blocks(top + n * size, n * size, 1, size - top, size)[0]

        row_scaling = 1 / abs(transfers).max(axis=2, initial=1)
        head[: left.size, :d] = conditions[0][left]
        body[:, :d, :d] = -row_scaling[..., None] * transfers
        if following is None:
            # The identity that multiplies z[i + 1] lies on one diagonal.
            band.reshape(n + 1, size, height)[1:, :d, lower + upper + top - size] = row_scaling
        else:
            body[:, :d, size : size + d] = row_scaling[..., None] * following
        tail[: right.size, :d] = conditions[-1][right]
        if coupled.size:
            identity = np.eye(coupled.size)
            head[left.size :, :d] = -conditions[0, coupled]
            head[left.size :, d:] = identity
            body[:, d:, d:size] = -identity
            body[:, d:, size + d :] = identity
            for node, block in zip(boundary_nodes[1:], conditions[1:, coupled], strict=True):
                if node:
                    body[node - 1, d:, size : size + d] -= block
                else:
                    head[left.size :, :d] -= block
            tail[right.size :, d:] = identity
            right = np.concatenate([right, coupled])
        band, pivots, zero_pivot = lapack.dgbtrf(band.T, lower, upper, overwrite_ab=True)
        if zero_pivot:
            band[lower + upper, band[lower + upper] == 0] = precision(band)
        return cls(band, pivots, lower, upper, row_scaling, left, right, top)

    def solve(
        self, r: Float[AnyArray, "side segment variable"], beta: Float[AnyArray, "side condition"]
    ) -> Float[AnyArray, "side node variable"]:
        sides, n, d = r.shape
        rows = self.pivots.size
        size = rows // (n + 1)
        loads = np.zeros((sides, rows))
        loads[:, : self.leading.size] = beta.take(self.leading, axis=1)
        loads[:, rows - self.trailing.size :] = beta.take(self.trailing, axis=1)
        body = loads[:, self.top : self.top + n * size].reshape(sides, n, size)
        body[..., :d] = self.row_scaling * r
        z, _ = lapack.dgbtrs(self.band, self.lower, self.upper, loads.T, self.pivots)
        return z.T.reshape(sides, n + 1, size)[..., :d]

    def solve_transposed(
        self, weights: Float[AnyArray, "node variable"]
    ) -> tuple[Float[AnyArray, "segment variable"], Float[AnyArray, " condition"]]:
        nodes, d = weights.shape
        rows = self.pivots.size
        size = rows // nodes
        padded = np.zeros((nodes, size))
        padded[:, :d] = weights
        factors = self.band, self.lower, self.upper
        loads, _ = lapack.dgbtrs(*factors, padded.ravel(), self.pivots, trans=1)
        beta = np.empty(d)
        beta[self.leading] = loads[: self.leading.size]
        beta[self.trailing] = loads[rows - self.trailing.size :]
        body = loads[self.top : self.top + rows - size].reshape(-1, size)
        return self.row_scaling * body[:, :d], beta
