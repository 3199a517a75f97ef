"""Work on the rows of arrays, such as the segments of a mesh, a block at a time.

On NumPy that bounds the memory. Under JAX it skips the padding, so that time goes with the rows in
use and not with the capacity. The loop's length is then traced, so it has no reverse mode.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import AnyArray, Count, is_jax, namespace
from .control import fori_loop
from .trees import Tree

# On NumPy a block's working arrays hold about so many numbers, which fit in the cache.
_NUMBERS_PER_EAGER_BLOCK = 2**18
# Under JAX a block has so many rows: enough to vectorise, and few to waste on a small mesh.
_ROWS_PER_TRACED_BLOCK = 16
# Rows that cost more than this come in blocks of half the size, since a wasted one is dear.
_COSTLY_ROW = 256


class Block(NamedTuple):
    """`size` rows from `start` on. If they are the `whole`, nothing need be sliced."""

    start: Count
    size: int
    whole: bool = False

    def of(self, array: AnyArray, axis: int = 0, overlap: int = 0) -> AnyArray:
        """Its part of an array. An array of nodes overlaps the next block by 1."""
        if self.whole:
            return array
        size = self.size + overlap
        if is_jax(self.start):
            return lax.dynamic_slice_in_dim(
                array, self.start, size, axis, allow_negative_indices=False
            )
        return array[(slice(None),) * axis + (slice(self.start, self.start + size),)]

    def of_each(self, arrays: Tree) -> Tree:
        return arrays if self.whole else jax.tree.map(self.of, arrays)


def blockwise(
    function: Callable[[Block], Tree],
    count: Count,
    capacity: int,
    cost: int,
    axis: int = 0,
    last_row: Tree | None = None,
) -> Tree:
    """A function's results for the first `count` of `capacity` rows, which lie along `axis`.

    `cost` is the size of one row's working arrays, or 0 to have one block for a `count` that is
    known, as JAX's arrays then need. The rows beyond `count` may be left as zeros. A `last_row`,
    for a function that returns one array, is appended and replaces those zeros.
    """

    def blank(xp: ModuleType, like: Callable[[], Tree]) -> Tree:
        if last_row is not None:
            return xp.repeat(last_row, capacity + 1, axis)
        return jax.tree.map(partial(_zeros, xp, capacity, axis), like())

    if is_jax(count):
        size = _ROWS_PER_TRACED_BLOCK if cost <= _COSTLY_ROW else _ROWS_PER_TRACED_BLOCK // 2
        size = min(size, capacity)
        # Jitted, so that it is traced once for both its shapes and its loop.
        from_row = jax.jit(lambda start: function(Block(start, size)), inline=True)
        put = partial(lax.dynamic_update_slice_in_dim, axis=axis, allow_negative_indices=False)

        def fill(number: Count, whole: Tree) -> Tree:
            start = jnp.minimum(number * size, capacity - size)
            return jax.tree.map(lambda rows, part: put(rows, part, start), whole, from_row(start))

        blocks = (jnp.minimum(count, capacity) + size - 1) // size
        return fori_loop(blocks, fill, blank(jnp, partial(from_row.eval_shape, count)))

    size = max(_NUMBERS_PER_EAGER_BLOCK // cost, 1) if cost else capacity
    if capacity <= size:
        rows = function(Block(0, capacity, whole=True))
        return rows if last_row is None else namespace(rows).concatenate([rows, last_row], axis)
    whole = blank(np, partial(function, Block(0, 1)))
    for start in range(0, capacity, size):
        block = Block(start, min(size, capacity - start))
        jax.tree.map(np.copyto, jax.tree.map(partial(block.of, axis=axis), whole), function(block))
    return whole


def sum_of_blocks(function: Callable[[Block, AnyArray], Tree], count: Count, capacity: int) -> Tree:
    """The sum of a JAX function over blocks. It is also told which rows of each are to count."""
    if not is_jax(count):
        return function(Block(0, capacity, whole=True), np.ones(capacity, bool))
    size = min(_ROWS_PER_TRACED_BLOCK, capacity)

    @partial(jax.jit, inline=True)
    def term(number: Count) -> Tree:
        start = jnp.minimum(number * size, capacity - size)
        return function(Block(start, size), start + np.arange(size) >= number * size)

    def add(number: Count, total: Tree) -> Tree:
        return jax.tree.map(jnp.add, total, term(number))

    zero = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), term.eval_shape(count))
    return fori_loop((count + size - 1) // size, add, zero)


def _zeros(xp: ModuleType, capacity: int, axis: int, like: AnyArray) -> AnyArray:
    return xp.zeros((*like.shape[:axis], capacity, *like.shape[axis + 1 :]), like.dtype)
