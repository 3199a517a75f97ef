"""Loops and branches: Python's on NumPy arrays, and JAX's under every transformation."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import AnyArray, Count, Flag, is_jax, on_host
from .trees import Tree, select

ByProduct = TypeVar("ByProduct")


def per_device(carry: Tree) -> Tree:
    """Inside `shard_map`, mark arrays as differing between devices, as what they lead to will."""
    for axis in jax.sharding.get_abstract_mesh().manual_axes:
        carry = select(lax.axis_index(axis) >= 0, carry, carry)
    return carry


def cond(condition: Flag | bool, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """Run one of two branches."""
    if is_jax(condition):
        return switch(jnp.asarray(condition), if_false, if_true)
    return if_true() if condition else if_false()


def rarely(condition: Flag, if_true: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Under `vmap` a `cond` always runs both branches. This runs only if some member needs it."""
    if not is_jax(condition):
        return if_true() if condition else otherwise
    return cond(
        _for_any(condition), lambda: select(condition, if_true(), otherwise), lambda: otherwise
    )


@jax.custom_batching.custom_vmap
def _for_any(condition: AnyArray) -> AnyArray:
    return condition


@_for_any.def_vmap
def _for_any_of_a_batch(
    size: int, batched: list[bool], conditions: AnyArray
) -> tuple[AnyArray, bool]:
    return _for_any(conditions.any()), False


def switch(index: Count, *branches: Callable[[], Tree]) -> Tree:
    """Run the branch of that number, counted from 0."""
    if not is_jax(index):
        return branches[int(index)]()
    index = jnp.asarray(index, int)
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.manual_axes and not mesh.explicit_axes:
        return lax.switch(index, branches)
    # On such a mesh JAX cannot batch a branch. Under `vmap` all of them would run anyway.
    return jax.tree.map(lambda *cases: lax.select_n(index, *cases), *(run() for run in branches))


def while_loop(
    running: Callable[[Tree], Flag | bool], body: Callable[[Tree], Tree], start: Tree
) -> Tree:
    """`lax.while_loop`, for a start that may hold constants."""
    if not on_host(start):
        return lax.while_loop(running, body, per_device(start))
    while running(start):
        start = body(start)
    return start


def repeat_until(
    is_done: Callable[[Tree], Flag], body: Callable[[Tree], tuple[Tree, ByProduct]], start: Tree
) -> tuple[Tree, ByProduct]:
    """A loop whose body also has a by-product, of which the last is kept. `start` is not done."""
    if on_host(start):
        state, by_product = body(start)
        while not is_done(state):
            state, by_product = body(state)
        return state, by_product
    # Jitted, so that it is traced once for both its shapes and its loop.
    step = jax.jit(body, inline=True)
    start = per_device(start)
    blank = jax.tree.map(lambda v: jnp.zeros(v.shape, v.dtype), step.eval_shape(start)[1])

    def again(last: tuple[Tree, ByProduct]) -> tuple[Tree, ByProduct]:
        return per_device(step(last[0]))

    return while_loop(lambda last: ~is_done(last[0]), again, (start, blank))


def fori_loop(steps: Count, body: Callable[[Any, Tree], Tree], start: Tree) -> Tree:
    """`lax.fori_loop` from 0, for a start that may hold constants."""
    if not on_host(steps, start):
        return lax.fori_loop(0, steps, body, per_device(start))
    for step in range(int(steps)):
        start = body(step, start)
    return start


def row(array: AnyArray, index: Count, axis: int = 0, keepdims: bool = False) -> jax.Array:
    """`array[index]` in a JAX loop, without the checks, which cost as much as a small row."""
    return lax.dynamic_index_in_dim(array, index, axis, keepdims, allow_negative_indices=False)


def with_row(array: AnyArray, index: Count, values: AnyArray) -> jax.Array:
    """`array.at[index].set(values)`, likewise."""
    return lax.dynamic_update_index_in_dim(array, values, index, 0, allow_negative_indices=False)


def sweep(
    step: Callable[[Tree, Any], tuple[Tree, AnyArray]],
    start: Tree,
    rows: Any,
    count: Count,
    blank: AnyArray,
    reverse: bool = False,
) -> AnyArray:
    """`scan` over the first `count` rows. If that is traced, the rest of the result is `blank`."""
    if not is_jax(count):
        return scan(step, start, rows, reverse=reverse)

    def fill(number: Count, last: tuple[Tree, AnyArray]) -> tuple[Tree, AnyArray]:
        index = count - 1 - number if reverse else number
        state, found = step(last[0], jax.tree.map(lambda array: row(array, index), rows))
        return state, with_row(last[1], index, found)

    whole: AnyArray = jnp.broadcast_to(blank, (len(jax.tree.leaves(rows)[0]), *blank.shape))
    return fori_loop(count, fill, (start, whole))[1]


def each(function: Callable[..., Tree], *columns: Any) -> Tree:
    """The stacked results of a function on each row of the columns, one after the other."""
    if not on_host(columns):
        return lax.map(lambda row: function(*row), columns)
    return jax.tree.map(lambda *results: np.stack(results), *map(function, *columns))


def accumulate(body: Callable[[Tree, Any], tuple[Tree, Any]], start: Tree, rows: Any) -> Any:
    """`scan`, which on NumPy arrays is Python's loop."""
    if not on_host(start, rows):
        return scan(body, start, rows)
    columns, structure = jax.tree.flatten(rows)
    outputs = []
    for leaves in zip(*columns, strict=True):
        start, output = body(start, jax.tree.unflatten(structure, leaves))
        outputs.append(output)
    return jax.tree.map(lambda *results: np.stack(results), *outputs)


def scan(
    body: Callable[[Tree, Any], tuple[Tree, Any]], start: Tree, rows: Any, *, reverse: bool = False
) -> Any:
    """The stacked outputs of `lax.scan`, for a start that may hold constants."""
    return lax.scan(body, per_device(start), rows, reverse=reverse)[1]
