"""The values behind tracers. Under `grad` or `jvp` alone they are known, and NumPy can use them."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.extend.core import concrete_or_error

from .compiling import at_once, is_transformed
from .functions import jaxpr_of
from .trees import Tree, is_traced

# Changes the value behind a tracer. It also gets the name of what holds that.
Nudge: TypeAlias = Callable[[np.ndarray, str], np.ndarray]


class NotKnown(Exception):
    """A value is traced by `jit` or `vmap`."""


def may_be_known() -> bool:
    """Whether the caller is being transformed, and yet its operations run as they are called."""
    return is_transformed() and not isinstance(jax.lax.iota(np.int32, 1), jax.core.Tracer)


def values_of(tree: Tree) -> Tree:
    """With the value of each tracer in its place, in NumPy."""

    def value(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        try:
            return np.asarray(concrete_or_error(None, leaf), leaf.dtype)
        except jax.errors.ConcretizationTypeError:
            raise NotKnown from None

    return jax.tree.map(value, tree)


def values_if_known(tree: Tree) -> Tree:
    """For work that needs no derivatives: on NumPy it takes a hundredth of the time."""
    with contextlib.suppress(NotKnown):
        if not is_traced(tree) or may_be_known():
            return jax.tree.map(np.asarray, values_of(tree))
    return tree


def as_plain(name: str, stated: Any, nudge: Nudge | None = None) -> Any:
    """A number, a table or a function of the user's, as an eager call would have been given it."""
    if callable(stated):
        return _PlainFunction(name, stated, nudge)

    def doubled(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        value = np.asarray(values_of(leaf), np.result_type(leaf.dtype, float))
        return np.asarray(nudge(value, name)) if nudge else value

    return jax.tree.map(doubled, stated)


class _PlainFunction:
    """A JAX function, with the values of any tracers that it closes over."""

    def __init__(self, name: str, function: Callable[..., Any], nudge: Nudge | None):
        self.nudge = nudge
        self.name = name
        self.__wrapped__ = function
        self._traces: dict[Any, tuple[Any, list[Any], Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        like = tuple(jax.ShapeDtypeStruct(np.shape(v), jax.numpy.result_type(v)) for v in arguments)
        if like not in self._traces:
            with at_once():
                traced, result = jaxpr_of(self.name, self.__wrapped__, *like)
            numbers = values_of(traced.consts)
            if self.nudge:
                pairs = zip(as_plain(self.name, traced.consts, self.nudge), numbers, strict=True)
                numbers = [np.asarray(new, old.dtype) for new, old in pairs]
            self._traces[like] = traced.jaxpr, numbers, jax.tree.structure(result)
        jaxpr, numbers, structure = self._traces[like]
        return structure.unflatten(jax.core.eval_jaxpr(jaxpr, numbers, *arguments))
