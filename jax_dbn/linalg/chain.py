"""The chain z[i + 1] = T[i] z[i] + r[i], with conditions at a few of its nodes, in O(n).

Multiplying the T together would be shooting, and overflow. So NumPy pivots, with LAPACK's banded
LU, and JAX carries an orthonormal basis of the solutions along the chain, as Godunov did. In both,
a condition that joins several places becomes a running sum. A singular chain gives a huge solution,
not an error.
"""

from functools import lru_cache, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.linalg import lapack

from ..runtime.arrays import Vector, by_back_end, continued
from ..runtime.control import fori_loop, scan
from ..runtime.floats import precision
from .blocks import dot, product

# Up to this many vectors are made orthonormal without a loop.
_UNROLLED = 3


def factor_chain(transfers: Vector, conditions: Vector, places: Vector) -> Any:
    """Factors, whose `solve(r, g)` gives the z that meet Σ conditions[k] z[places[k]] = g.

    The first place is 0 and the last is the chain's end, beyond which T is padding. r, g and z have
    a first axis of right-hand sides. Each z should be scaled to about 1.
    """
    return by_back_end(transfers, _Banded.of, _Swept.of)(transfers, conditions, places)


@lru_cache(64)
def _sorted_rows(used: bytes, places: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The conditions that read the first place alone, the last alone, and any others."""
    reads = np.frombuffer(used, bool).reshape(places, -1)
    left = ~reads[1:].any(axis=0)
    right = ~reads[:-1].any(axis=0) & ~left
    return left.nonzero()[0], right.nonzero()[0], (~left & ~right).nonzero()[0]


class _Banded(NamedTuple):
    """The rows are the `first` conditions, the links, and the `last` conditions."""

    band: np.ndarray
    pivots: np.ndarray
    lower: int
    upper: int
    weights: np.ndarray
    first: np.ndarray
    last: np.ndarray
    top: int

    @classmethod
    def of(cls, transfers: np.ndarray, conditions: np.ndarray, places: np.ndarray) -> "_Banded":
        n, d, _ = transfers.shape
        first, last, joined = _sorted_rows(conditions.any(axis=2).tobytes(), len(conditions))
        size, top = d + joined.size, first.size + joined.size
        lower, upper = top + size - 1, 2 * size - 1 - top
        height = 2 * lower + upper + 1
        band = np.zeros(((n + 1) * size, height))

        def blocks(row: int, column: int, *shape: int) -> np.ndarray:
            """A view of blocks down the diagonal, in LAPACK's banded storage."""
            offset = 8 * (column * (height - 1) + row + lower + upper)
            return np.ndarray(shape, float, band, offset, (8 * size * height, 8, 8 * height - 8))

        weights = 1 / abs(transfers).max(axis=2, initial=1)
        links, head = blocks(top, 0, n, size, 2 * size), blocks(0, 0, 1, top, size)[0]
        tail = blocks(top + n * size, n * size, 1, size - top, size)[0]
        links[:, :d, :d] = -weights[..., None] * transfers
        band.reshape(n + 1, size, height)[1:, :d, lower + upper + top - size] = weights
        head[: first.size, :d], tail[: last.size, :d] = conditions[0][first], conditions[-1][last]
        if joined.size:
            same = np.eye(joined.size)
            links[:, d:, d:size], links[:, d:, size + d :] = -same, same
            head[first.size :, :d], head[first.size :, d:] = -conditions[0, joined], same
            for place, block in zip(places[1:], conditions[1:, joined], strict=True):
                if place:
                    links[place - 1, d:, size : size + d] -= block
                else:
                    head[first.size :, :d] -= block
            tail[last.size :, d:], last = same, np.concatenate([last, joined])
        band, pivots, zero_pivot = lapack.dgbtrf(band.T, lower, upper, overwrite_ab=True)
        if zero_pivot:
            band[lower + upper, band[lower + upper] == 0] = precision(band)
        return cls(band, pivots, lower, upper, weights, first, last, top)

    def solve(self, r: np.ndarray, g: np.ndarray, transposable: bool = False) -> np.ndarray:
        (sides, n, d), rows, top = r.shape, self.pivots.size, self.top
        size, loads = rows // (n + 1), np.zeros((sides, rows))
        loads[:, : self.first.size] = g.take(self.first, axis=1)
        loads[:, rows - self.last.size :] = g.take(self.last, axis=1)
        loads[:, top : top + n * size].reshape(sides, n, size)[..., :d] = self.weights * r
        z, _ = lapack.dgbtrs(self.band, self.lower, self.upper, loads.T, self.pivots)
        return z.T.reshape(sides, n + 1, size)[..., :d]


def _row(array: Vector, index: Vector) -> Vector:
    return lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)


def _with_row(array: Vector, index: Vector, row: Vector) -> Vector:
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def _orthonormal(vectors: Vector) -> Vector:
    """By Gram and Schmidt. Each row comes with the sum of the old rows that it is."""
    (count, size), index = vectors.shape, np.arange(len(vectors))[:, None]

    def remove(k: Any, rows: Vector) -> Vector:
        own = _row(rows, k)
        squares = dot(own[:size], own[:size]) + np.finfo(own.dtype).tiny
        parts = jnp.where(index > k, dot(rows[:, :size], own[:size])[:, None] / squares, 0)
        return jnp.where(index == k, own * lax.rsqrt(squares), rows - parts * own)

    rows = jnp.concatenate([vectors, np.eye(count)], axis=1)
    if count > _UNROLLED:
        return fori_loop(count, remove, rows)
    return reduce(lambda rows, k: remove(k, rows), range(count), rows)


def _linked(link: Vector, states: Vector) -> Vector:
    """From rows of (running sum, z) to those at the next node, without r."""
    d = len(link)
    return jnp.where(np.arange(2 * d) < d, states, 0) + product(states[..., d:], link)


def _sweep(step: Any, start: Vector, rows: Any, count: Any, reverse: bool) -> Vector:
    """What `step` makes of each of the rows, from what it made of the one before.

    With no `count` the padding is swept too, and JAX can transpose the loop.
    """
    if count is None:
        return scan(lambda last, row: (step(last, *row),) * 2, start, rows, reverse=reverse)

    def fill(number: Vector, state: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        index = count - 1 - number if reverse else number
        made = step(state[0], *(_row(array, index) for array in rows))
        return made, _with_row(state[1], index, made)

    return fori_loop(count, fill, (start, jnp.broadcast_to(start, (len(rows[0]), *start.shape))))[1]


class _Swept(NamedTuple):
    """At each node, (running sum, z) is a particular solution plus coordinates times a basis.

    Attributes:
        links: From z[i] to what it adds to the sum, and to z[i + 1].
        bases: That after each link, in rows.
        backward: From the coordinates after a link to those before it.
        closing: From the last (sum, z) to what the conditions come to.
        inverse: From that to the last coordinates.
    """

    links: Vector
    bases: Vector
    backward: Vector
    closing: Vector
    inverse: Vector
    count: Vector

    @classmethod
    def of(cls, transfers: Vector, conditions: Vector, places: Vector) -> "_Swept":
        (n, d, _), count = transfers.shape, places[-1]
        here = jnp.where(places < count, places, -1) == np.arange(n)[:, None]
        added = product(here * 1.0, conditions.reshape(places.size, -1)).reshape(n, d, d)
        links = jnp.concatenate([added, transfers], axis=1).mT

        def step(last: Vector, link: Vector) -> Vector:
            return _orthonormal(_linked(link, last[:, : 2 * d]))

        swept = _sweep(step, jnp.eye(d, 3 * d, d) + np.eye(d, 3 * d, 2 * d), (links,), count, False)
        bases = continued(swept[..., : 2 * d], count - 1)
        at_end = jnp.where((places == count)[:, None, None], conditions, 0).sum(axis=0)
        closing = jnp.concatenate([np.eye(d), at_end.T])
        lu, _, order = lax.linalg.lu(product(bases[-1], closing))
        lu += precision(lu) * jnp.diag(jnp.diag(lu) == 0)
        inverse = lax.linalg.triangular_solve(
            lu, jnp.eye(d)[order], left_side=True, lower=True, unit_diagonal=True
        )
        inverse = lax.linalg.triangular_solve(lu, inverse, left_side=True)
        return cls(links, bases, swept[..., 2 * d :], closing, inverse, count)

    def _solve(self, r: Vector, g: Vector, count: Any) -> Vector:
        d = g.size

        def forward(last: Vector, link: Vector, basis: Vector, load: Vector) -> Vector:
            """The particular solution, and the coordinates that were taken out of it."""
            state = _linked(link, last[:, : 2 * d]) + load
            along = dot(basis, state)[None]
            return jnp.concatenate([state - product(along, basis), along], axis=1)

        def back(coordinates: Vector, backward: Vector, along: Vector) -> Vector:
            return product(coordinates - along, backward)

        loads = jnp.concatenate([jnp.zeros_like(r), r], axis=1)
        swept = _sweep(
            forward, jnp.zeros((1, 3 * d)), (self.links, self.bases, loads), count, False
        )
        last = _row(swept, self.count - 1)[:, : 2 * d]
        end = product(g - product(last, self.closing), self.inverse)
        coordinates = _sweep(back, end, (self.backward, swept[..., 2 * d :]), count, True)
        after = jnp.concatenate([coordinates[1:], end[None]])
        z = swept[..., d : 2 * d] + product(after, self.bases[..., d:])
        return continued(jnp.concatenate([coordinates[0], z[:, 0]]), self.count)

    def solve(self, r: Vector, g: Vector, transposable: bool = False) -> Vector:
        count = None if transposable else self.count
        if len(r) == 1:
            return self._solve(r[0], g[0], count)[None]
        return jax.lax.map(lambda side: self._solve(*side, count), (r, g))
