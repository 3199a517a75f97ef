"""Eigenpairs of a sparse matrix polynomial, by shifting and inverting."""

import math
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from ...results.status import SolveError

# An inverse eigenvalue under this part of the largest stands for infinity.
_INFINITE = 1e-13
_RESTARTS = 60


class Inverted:
    """The operator whose eigenvalues are 1 / (λ - shift), on the columns that λ multiplies."""

    def __init__(self, matrices: list[Any], shift: complex):
        powers = range(len(matrices))
        shifted: list[Any] = [
            sum(math.comb(j, k) * shift ** (j - k) * matrices[j] for j in powers[k:])
            for k in powers
        ]
        try:
            self.factors = splu(sparse.csc_array(shifted[0]))
        except RuntimeError:
            raise SolveError(
                "Every value is an eigenvalue: the conditions repeat each other, or leave a "
                "function free."
            ) from None
        self.shift, self.dtype = shift, shifted[0].dtype
        self.active = np.flatnonzero(sum(abs(matrix).sum(axis=0) for matrix in matrices[1:]))
        self.pull = sparse.hstack([-matrix[:, self.active] for matrix in shifted[1:]], "csr")
        self.size = self.pull.shape[1]

    def _whole(self, z: np.ndarray) -> np.ndarray:
        load = self.pull @ z
        if np.iscomplexobj(load) and self.dtype.kind != "c":
            imaginary = self.factors.solve(load.imag) if load.imag.any() else 0
            return self.factors.solve(load.real) + 1j * imaginary
        return self.factors.solve(load.astype(self.dtype))

    def _apply(self, z: np.ndarray) -> np.ndarray:
        return np.concatenate([self._whole(z)[self.active], z[: self.size - self.active.size]])

    def _pairs(self, inverses: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        finite = abs(inverses) > _INFINITE * abs(inverses).max(initial=0)
        return self.shift + 1 / inverses[finite], self._whole(vectors[:, finite])

    def every(self) -> tuple[np.ndarray, np.ndarray]:
        """All finite eigenvalues, and their vectors as columns."""
        return self._pairs(*linalg.eig(self._apply(np.eye(self.size)), check_finite=False))

    def nearest(self, count: int) -> tuple[np.ndarray, np.ndarray] | None:
        """So many nearest the shift, or `None` if Arnoldi's method does not converge."""
        operator = LinearOperator((self.size, self.size), self._apply, dtype=self.dtype)
        start = np.random.default_rng(0).normal(size=self.size).astype(self.dtype)
        try:
            return self._pairs(*eigs(operator, count, v0=start, maxiter=_RESTARTS, tol=1e-14))
        except ArpackError:
            return None
