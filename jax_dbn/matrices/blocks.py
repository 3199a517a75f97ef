"""Stacks of small dense matrices, on either back end."""

from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from scipy.linalg import lapack

from ..runtime.arrays import AnyArray, Count, is_jax, numpy_rules
from ..runtime.control import fori_loop, row

# Up to this many terms, a plain sum beats XLA's product and fuses with what is around it.
_FEW = 16
# A product with more terms than this in all counts as large.
_MANY_TERMS = 4000
# A sum of up to so many terms is never a reduction, which would be a kernel of its own.
_SHORT = 4
# Up to this size, inverting a whole stack at once beats LAPACK.
_SMALL = 12


def product(left: AnyArray, right: AnyArray) -> AnyArray:
    """`left @ right`."""
    if not is_jax(left) or left.shape[-1] > _FEW:
        return left @ right
    return _summed(left, right)


@jax.custom_jvp
@jax.jit
def _summed(left: AnyArray, right: AnyArray) -> AnyArray:
    """Jitted, so that each shape is traced once."""
    with numpy_rules():
        is_large = max(left.size * right.shape[-1], right.size * left.shape[-2]) > _MANY_TERMS
        return (term_by_term if is_large or left.shape[-1] <= _SHORT else _by_reduction)(
            left, right
        )


def term_by_term(left: AnyArray, right: AnyArray) -> AnyArray:
    """`product`. It runs twice as fast as a reduction on large arrays, and compiles slower."""
    return reduce(add, (left[..., k, None] * right[..., k, None, :] for k in range(left.shape[-1])))


@jax.custom_batching.custom_vmap
def _by_reduction(left: AnyArray, right: AnyArray) -> AnyArray:
    return (left[..., None] * right[..., None, :, :]).sum(axis=-2)


@_by_reduction.def_vmap
def _of_a_batch(size: int, batched: list[bool], *factors: AnyArray) -> tuple[AnyArray, bool]:
    with numpy_rules():
        return jax.vmap(term_by_term, [0 if flag else None for flag in batched])(*factors), True


@partial(_summed.defjvp, symbolic_zeros=True)
def _summed_rule(primals: tuple[AnyArray, AnyArray], changes: tuple[AnyArray, AnyArray]) -> Any:
    """Reverse mode would turn each slice into a padded array. One product is far quicker."""
    pairs = (changes[0], primals[1]), (primals[0], changes[1])
    varied = (pair for pair in pairs if not any(isinstance(v, SymbolicZero) for v in pair))
    return _summed(*primals), reduce(
        add, (jnp.matmul(*pair, precision="highest") for pair in varied)
    )


def inverses(matrices: AnyArray) -> AnyArray:
    """The inverse of each. One that is singular spoils them with NaN, and raises nothing."""
    if is_jax(matrices) and matrices.shape[-1] <= _SMALL:
        return _by_gauss_and_jordan(matrices)
    try:
        return matrices.__array_namespace__().linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return matrices * np.nan


class Factored(NamedTuple):
    """The LU factors of each of a stack of matrices, with pivoting among the columns.

    So the columns must be scaled alike, and the rows need not be. LAPACK takes one matrix at a
    time, and is yet three times as quick as NumPy's inverse of them all. Under JAX each solve with
    pivots would be a loop, so there `factors` are the inverses.
    """

    factors: Any
    pivots: Any

    @classmethod
    def of(cls, matrices: AnyArray) -> "Factored":
        """On NumPy they are overwritten. A singular one gives solutions that are not finite."""
        if is_jax(matrices):
            return cls(jnp.linalg.inv(matrices.mT), None)
        found = [lapack.dgetrf(matrix, 1) for matrix in matrices.mT]
        return cls([own[0] for own in found], [own[1] for own in found])

    def solve(self, sides: AnyArray) -> AnyArray:
        """Each matrix has a row of `sides` for each right-hand side. NumPy overwrites them."""
        if not isinstance(self.factors, list):
            return sides @ self.factors
        sides = np.ascontiguousarray(sides)
        for factors, pivots, own in zip(self.factors, self.pivots, sides.mT, strict=True):
            if own.size:
                lapack.dgetrs(factors, pivots, own, 1, 1)
        return sides


def _by_gauss_and_jordan(matrices: AnyArray) -> AnyArray:
    """With pivoting, and on the whole stack at once."""
    size = matrices.shape[-1]
    index = np.arange(size)[:, None]

    def eliminate(k: Count, rows: AnyArray) -> AnyArray:
        row_k = partial(row, index=k, axis=1, keepdims=True)
        column_k = partial(row, index=k, axis=2, keepdims=True)
        pivot = jnp.where(index >= k, jnp.abs(column_k(rows)), -1).argmax(axis=1, keepdims=True)
        pivot_row = jnp.take_along_axis(rows, pivot, 1, mode="promise_in_bounds")
        pivot_row = pivot_row / column_k(pivot_row)
        swapped = jnp.where(index == pivot, row_k(rows), rows)
        return jnp.where(index == k, pivot_row, swapped - column_k(swapped) * pivot_row)

    identities = jnp.broadcast_to(jnp.eye(size), matrices.shape)
    augmented: AnyArray = jnp.concatenate([matrices, identities], axis=2)
    return fori_loop(size, eliminate, augmented)[..., size:]


def eigenvalue_real_parts(matrices: AnyArray) -> AnyArray:
    """The real parts of each one's eigenvalues. Entries that are not finite count as 0."""
    xp = matrices.__array_namespace__()
    size = matrices.shape[-1]
    matrices = xp.where(xp.isfinite(matrices), matrices, 0)
    if size == 1:
        return matrices[..., 0]
    if size > 2:
        return xp.linalg.eigvals(matrices).real
    a, b, c, d = (matrices[..., i, j] for i in (0, 1) for j in (0, 1))
    mean = (a + d) / 2
    discriminant = ((a - d) / 2) ** 2 + b * c
    far = mean + xp.copysign(xp.sqrt(xp.maximum(discriminant, 0)), mean)
    # The difference would lose the slow mode beside a fast one.
    near = xp.where(discriminant > 0, (a * d - b * c) / xp.where(far == 0, 1, far), mean)
    return xp.concatenate([far[..., None], near[..., None]], axis=-1)
