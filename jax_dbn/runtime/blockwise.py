"""Work on the segments of a mesh, a block at a time.

On NumPy that bounds the memory. Under JAX it skips the padding, so that time goes with the segments
in use and not with the room. No derivative can be taken through it there.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import Vector, is_jax
from .control import fori_loop
from .trees import Tree

# The numbers in a block's working arrays: on NumPy, and under JAX, where they should stay in cache.
_HOST_NUMBERS, _TRACED_NUMBERS = 2**18, 2**12
_FEWEST_ROWS, _MOST_ROWS = 8, 32


class Block(NamedTuple):
    start: Any
    size: int

    def of(self, array: Vector, axis: int = 0, overlap: int = 0) -> Vector:
        """Its part of an array. One of nodes overlaps the next by 1."""
        if is_jax(self.start):
            return lax.dynamic_slice_in_dim(
                array, self.start, self.size + overlap, axis, allow_negative_indices=False
            )
        if array.shape[axis] == self.size + overlap:
            return array
        return array[(slice(None),) * axis + (slice(self.start, self.start + self.size + overlap),)]


def blockwise(
    function: Callable[[Block], Tree], count: Any, room: int, cost: int, axis: int = 0
) -> Tree:
    """A function's results for the first `count` of `room` rows. The others may be left as zeros.

    `cost` is the size of one row's working arrays. The results have their rows along `axis`.
    """
    if is_jax(count):
        size = min(max(_TRACED_NUMBERS // cost, _FEWEST_ROWS), _MOST_ROWS, room)
        return _traced(function, count, room, size, axis)
    size = max(_HOST_NUMBERS // cost, 1)
    if room <= size:
        return function(Block(0, room))
    whole = jax.tree.map(partial(_blank, np, room, axis), function(Block(0, 1)))
    for start in range(0, room, size):
        block = Block(start, min(size, room - start))
        jax.tree.map(np.copyto, jax.tree.map(partial(block.of, axis=axis), whole), function(block))
    return whole


def _blank(xp: Any, room: int, axis: int, part: Any) -> Vector:
    return xp.zeros((*part.shape[:axis], room, *part.shape[axis + 1 :]), part.dtype)


def _traced(function: Callable[[Block], Tree], count: Any, room: int, size: int, axis: int) -> Tree:
    # Jitted, so that it is traced once for its shapes and its loop.
    at = jax.jit(lambda start: function(Block(start, size)), inline=True)

    def fill(number: Any, whole: Tree) -> Tree:
        start = number * size
        put = partial(lax.dynamic_update_slice_in_dim, axis=axis, allow_negative_indices=False)
        return jax.tree.map(lambda rows, part: put(rows, part, start), whole, at(start))

    blocks = (jnp.minimum(count, room) + size - 1) // size
    blank = jax.tree.map(partial(_blank, jnp, room, axis), at.eval_shape(blocks))
    return fori_loop(blocks, fill, blank)
