"""Arrays on either back end. Known values stay in NumPy, and traced ones are JAX's.

NumPy and JAX both follow the array API standard, so most code only needs `namespace`. The rest of
this file is what they spell differently. `control` has the loops and branches.
"""

import contextlib
import functools
import importlib
import itertools
import math
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .trees import Tree

AnyArray: TypeAlias = np.ndarray | jax.Array
# One number, one whole number and one truth value. Each is a JAX array while it is being traced.
Scalar: TypeAlias = float | np.floating | AnyArray
Count: TypeAlias = int | np.integer | AnyArray
# A `Flag` is never Python's `bool`, whose `~` is not its negation.
Flag: TypeAlias = np.bool_ | AnyArray
# Asking whether something is a `jax.Array` is slow, so the usual answers are looked up first.
_PLAIN = frozenset([np.ndarray, np.float64, np.int64, np.int32, np.bool_, float, int, bool])
# XLA makes one kernel of a sum of up to so many terms, and three of a longer one.
_SHORT = 32
# Beyond so many points, bisection runs quicker than comparing each with a few dozen nodes.
_MOST_COMPARED_POINTS = 2000


def is_jax(value: object) -> bool:
    return type(value) not in _PLAIN and isinstance(value, jax.Array)


def on_host(*trees: object) -> bool:
    """Whether these hold no JAX array, so that Python can loop and branch on them."""
    if _PLAIN.issuperset(map(type, trees)):
        return True
    leaves = jax.tree.leaves(trees)
    return _PLAIN.issuperset(map(type, leaves)) or not any(map(is_jax, leaves))


def namespace(*trees: object) -> ModuleType:
    """NumPy, or `jax.numpy` if any of these holds a JAX array."""
    return np if on_host(*trees) else jnp


def inexact(values: Any) -> jax.Array:
    """As one JAX array of real or complex numbers, with no operation if they are that already."""
    array = values if isinstance(values, jax.Array) else jnp.asarray(values)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def as_flag(condition: Flag | bool) -> Flag:
    """A comparison that may have been of Python's numbers."""
    return np.bool_(condition) if isinstance(condition, bool) else condition


def certainly(condition: Flag | bool) -> bool:
    """Whether a condition is known to hold. It may justify a short cut or an error, and no more."""
    known = type(condition) in _PLAIN or not isinstance(condition, jax.core.Tracer)
    return known and bool(condition)


def choose(condition: Flag | bool, chosen: Any, otherwise: Any) -> Any:
    """`where`, for a single condition. On NumPy it is many times quicker."""
    if is_jax(condition):
        return jnp.where(condition, chosen, otherwise)
    return chosen if condition else otherwise


def largest(array: AnyArray, axis: int = -1) -> AnyArray:
    """The largest magnitude along a short axis. XLA fuses plain maxima, and no reduction."""
    if not is_jax(array):
        return np.maximum.reduce(np.abs(array), axis)
    return functools.reduce(jnp.maximum, jnp.unstack(jnp.abs(array), axis=axis))


def summed(array: AnyArray) -> AnyArray:
    """The sum along a short last axis, likewise."""
    if not is_jax(array):
        return np.add.reduce(array, -1)
    return functools.reduce(jnp.add, jnp.unstack(array, axis=-1))


def largest_in_each(matrices: AnyArray) -> AnyArray:
    """The largest magnitude in each matrix of a stack, whose last axis is short."""
    if not is_jax(matrices):
        return np.maximum.reduce(np.abs(matrices), (1, 2))
    return largest(matrices.reshape(len(matrices), matrices.shape[2], -1), 1).max(axis=1)


def capacity_for(count: Count, most: int) -> int:
    """The length of an array of `count` entries: just that if it is known, and else the most."""
    return most if is_jax(count) else int(count)


def positions(
    nodes: AnyArray, points: AnyArray, side: Literal["left", "right"] = "left"
) -> AnyArray:
    """`searchsorted`. JAX's own is several times as long to compile, wherever it is used."""
    if not is_jax(nodes) and not is_jax(points):
        return nodes.searchsorted(points, side)
    is_before = jnp.less if side == "left" else jnp.less_equal
    # On a mesh with explicit axes, JAX cannot batch a look-up.
    if nodes.size <= _SHORT or jax.sharding.get_abstract_mesh().explicit_axes:
        return _count(is_before, nodes, points)
    if nodes.size > _SHORT**2 or points.size > _MOST_COMPARED_POINTS:
        return jnp.searchsorted(nodes, points, side, method="scan_unrolled").astype(int)

    # First among the rows of a square, and then within one.
    width = math.isqrt(nodes.size) + 1
    square = jnp.pad(nodes, (0, width**2 - nodes.size), constant_values=np.nan).reshape(width, -1)
    full_rows = _count(is_before, square[:, -1], points)
    return width * full_rows + _count(is_before, square.take(full_rows, 0, mode="clip"), points)


def _count(is_before: Callable[..., AnyArray], nodes: AnyArray, points: AnyArray) -> AnyArray:
    with numpy_rules():
        return is_before(nodes, points[..., None]).sum(axis=-1, dtype=int)


def updated(array: AnyArray, index: Any, values: Any) -> AnyArray:
    """A copy with `array[index] = values`."""
    if not on_host(array, values, index):
        return jnp.asarray(array).at[index].set(values)
    array = array.copy()
    array[index] = values
    return array


def sum_by(group: AnyArray, values: AnyArray, groups: int) -> AnyArray:
    """The sum of the values in each group, for ascending group numbers."""
    if isinstance(values, jax.Array):
        return jax.ops.segment_sum(values, group, groups, indices_are_sorted=True)
    starts = np.searchsorted(group, np.arange(groups + 1))
    filled = starts[:-1] < starts[1:]
    sums = np.zeros(groups)
    sums[filled] = np.add.reduceat(values, starts[:-1][filled])
    return sums


def repeat(values: AnyArray, counts: AnyArray, total: int) -> AnyArray:
    """Each value so many times, for counts that add up to `total`."""
    if isinstance(counts, jax.Array):
        return jnp.repeat(values, counts, total_repeat_length=total)
    return np.repeat(values, counts)


def nan_unless(sound: Flag, tree: Tree) -> Tree:
    """Compiled code cannot raise. Where it would, its numbers and their derivatives become NaN."""

    def spoiled(leaf: AnyArray) -> AnyArray:
        return leaf * jnp.where(sound, 1, jnp.nan).astype(jnp.result_type(leaf))

    return tree if certainly(sound) else jax.tree.map(spoiled, tree)


def require(ok: Flag | bool, message: str | Callable[[], str], tree: Tree) -> Tree:
    """The tree, if `ok` holds throughout. If not, a `ValueError`, or NaN where `ok` is traced.

    A message that quotes values is given as a function, which is called only when they are known.
    """
    ok = namespace(ok).all(ok)
    if certainly(~ok):
        raise ValueError(message if isinstance(message, str) else message())
    return nan_unless(ok, tree)


def even_samples(count: int) -> np.ndarray:
    """So many evenly spaced points of (0, 1), off the round numbers at which data are singular."""
    return (np.arange(count) + 0.382) / count


def compressed(points: AnyArray, kept: AnyArray, like: AnyArray) -> AnyArray:
    """A mesh of the kept points and the right end of `like`. Under JAX it has the size of that."""
    if not is_jax(like):
        return np.concatenate([points[kept], like[-1:]])
    last = like.size - 1
    index = jnp.where(kept, _counts_before(kept), last).ravel()
    nodes = jnp.full_like(like, like[-1]).at[jnp.minimum(index, last)].set(points.ravel())
    return nodes.at[-1].set(like[-1])


def _counts_before(kept: AnyArray) -> AnyArray:
    """How many are kept before each. XLA sums along a short axis far quicker by plain additions."""
    if kept.ndim == 1:
        return jnp.cumsum(kept) - kept
    within = [*itertools.accumulate(jnp.unstack(kept.astype(np.int32), axis=1))]
    return (jnp.cumsum(within[-1]) - within[-1] - 1)[:, None] + jnp.stack(within, axis=1)


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """For code that runs on both: JAX promotes as NumPy does, and NumPy is as silent as JAX."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        np.errstate(all="ignore"),
    ):
        yield


def guarded(ok: Flag, nan_on_failure: bool, tangents: Tree) -> Tree:
    """The tangents of a solve. Those of a failure are NaN if that is asked, and otherwise zero."""

    def guard(leaf: AnyArray) -> AnyArray:
        if leaf.dtype == jax.dtypes.float0:
            return leaf
        return nan_unless(ok, leaf) if nan_on_failure else jnp.where(ok, leaf, 0)

    return jax.tree.map(guard, tangents)


def table(xp: ModuleType, tables: Tree) -> Tree:
    """Constants that outlive a call, for use on that back end.

    JAX remembers an array in the precision in which it first met it, so it gets new views.
    """
    return tables if xp is np else jax.tree.map(np.ndarray.view, tables)


def special(xp: ModuleType) -> ModuleType:
    """`scipy.special`, or JAX's."""
    return importlib.import_module("scipy.special" if xp is np else "jax.scipy.special")
