"""The tangent of a solution as one step, inside which `grad` and `vmap` do not look.

Left to JAX, reverse mode would store all the work of a linearisation, for every member of a batch.
Here it stores only the point, and the work is done a few members at a time, or by NumPy. That takes
a primitive, since nothing else has both a transpose and a batching of its own.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive, unmapped_aval
from jax.interpreters import ad, batching, mlir

from .arrays import numpy_rules
from .control import per_device
from .sharding import locally
from .trees import Tree

# A function of a point and of an argument, in which it is linear.
Linear: TypeAlias = Callable[[Any, Any], Any]
_Leaves: TypeAlias = list[Any]


class Shortcuts(NamedTuple):
    """Quicker ways to a linear map and to its transpose, which need no derivatives of their own.

    Attributes:
        on_numpy: Whether they cannot be traced, and so serve only while values are known.
    """

    forward: Linear
    transposed: Linear
    on_numpy: bool = False


def linear_map(
    function: Linear,
    point: Any,
    argument: Any,
    like: Tree,
    together: int = 1,
    shortcuts: Shortcuts | None = None,
) -> Tree:
    """`function(point, argument)`, for trees of arrays. It closes over no traced value.

    Args:
        like: It has the types of the result.
        together: As for `locally`.
    """
    (points, of_point), (arguments, of_argument), (results, of_result) = map(
        jax.tree.flatten, (point, argument, like)
    )

    def on_leaves(linear: Linear, structure: Any) -> Linear:
        def call(point: _Leaves, leaves: _Leaves) -> _Leaves:
            # Reverse mode would add up over the devices whatever they all share.
            point, leaves = per_device((point, leaves))
            trees = jax.tree.unflatten(of_point, point), jax.tree.unflatten(structure, leaves)
            with numpy_rules():
                return jax.tree.leaves(linear(*trees))

        return call

    if shortcuts is not None:
        forward = on_leaves(shortcuts.forward, of_argument)
        shortcuts = Shortcuts(
            forward, on_leaves(shortcuts.transposed, of_result), shortcuts.on_numpy
        )
    types = [[_type(leaf) for leaf in leaves] for leaves in (arguments, results)]
    step = _LinearStep(on_leaves(function, of_argument), shortcuts, types[0], types[1], together)
    return jax.tree.unflatten(of_result, _primitive.bind(*points, *arguments, step=step))


def _type(array: Any) -> Any:
    return jax.typeof(array).update(weak_type=False)


class _Level(NamedTuple):
    """One `vmap`. All arguments and results have its axis first, and so has some of the point."""

    size: int
    mesh_axis: Any
    in_point: list[bool]


@dataclasses.dataclass(frozen=True, eq=False)
class _LinearStep:
    """A map between lists of arrays of these types, under any `levels`, from the innermost on."""

    function: Linear
    shortcuts: Shortcuts | None
    arguments: list[Any]
    results: list[Any]
    together: int = 1
    levels: tuple[_Level, ...] = ()

    def parted(self, operands: Sequence[Any]) -> tuple[_Leaves, _Leaves]:
        """The point, and the arguments."""
        first = len(operands) - len(self.arguments)
        return [*operands[:first]], [*operands[first:]]

    def batched(self, function: Linear) -> Linear:
        for level in self.levels:
            function = jax.vmap(function, ([0 if flag else None for flag in level.in_point], 0))
        return function

    def transposed(self, used: list[int]) -> _LinearStep:
        """That of the results of these numbers alone."""

        def only_used(linear: Linear) -> Linear:
            return lambda point, arguments: [*map(linear(point, arguments).__getitem__, used)]

        def function(point: _Leaves, weights: _Leaves) -> _Leaves:
            forward = partial(only_used(self.function), point)
            like = per_device([jnp.zeros(kind.shape, kind.dtype) for kind in self.arguments])
            return jax.linear_transpose(forward, like)(per_device(weights))[0]

        shortcuts = None
        if (own := self.shortcuts) is not None:

            def backward(point: _Leaves, weights: _Leaves) -> _Leaves:
                zeros = [np.zeros(kind.shape, kind.dtype) for kind in self.results]
                every = dict(enumerate(zeros)) | dict(zip(used, weights, strict=True))
                return own.transposed(point, [*every.values()])

            shortcuts = Shortcuts(backward, only_used(own.forward), own.on_numpy)
        weights = [self.results[index] for index in used]
        return _LinearStep(function, shortcuts, weights, self.arguments, self.together, self.levels)


def _in_jax(*operands: Any, step: _LinearStep) -> _Leaves:
    shortcuts = step.shortcuts
    function = step.function if shortcuts is None or shortcuts.on_numpy else shortcuts.forward

    def in_groups(point: _Leaves, arguments: _Leaves) -> _Leaves:
        return locally(function, point, together=step.together, sides=arguments)

    return step.batched(in_groups if step.levels else function)(*step.parted(operands))


def _at_once(*operands: Any, step: _LinearStep) -> _Leaves:
    if step.shortcuts is None or not step.shortcuts.on_numpy:
        return _in_jax(*operands, step=step)
    point, arguments = step.parted(operands)
    arguments = [*map(np.asarray, arguments)]
    batch = tuple(level.size for level in reversed(step.levels))
    results = [np.empty(batch + kind.shape, kind.dtype) for kind in step.results]
    for index in np.ndindex(batch):
        found = step.shortcuts.forward(point, [argument[index] for argument in arguments])
        for result, own in zip(results, found, strict=True):
            result[index] = own
    return jax.device_put(results)


def _types(*_: Any, step: _LinearStep) -> _Leaves:
    types = step.results
    for level in step.levels:
        types = [unmapped_aval(level.size, 0, kind, level.mesh_axis) for kind in types]
    return types


def _jvp(operands: _Leaves, tangents: _Leaves, *, step: _LinearStep) -> tuple[_Leaves, _Leaves]:
    moving = {index: v for index, v in enumerate(tangents) if not isinstance(v, ad.Zero)}

    def of_moving(values: dict[int, Any]) -> _Leaves:
        return step.batched(step.function)(
            *step.parted([*(dict(enumerate(operands)) | values).values()])
        )

    return jax.jvp(jax.jit(of_moving), ({index: operands[index] for index in moving},), (moving,))


def _transpose(weights: _Leaves, *operands: Any, step: _LinearStep) -> _Leaves:
    point, arguments = step.parted(operands)
    used = [index for index, weight in enumerate(weights) if not isinstance(weight, ad.Zero)]
    if not used:
        return [None] * len(operands)
    found = _primitive.bind(*point, *(weights[index] for index in used), step=step.transposed(used))
    pairs = zip(found, arguments, strict=True)
    return [None] * len(point) + [v if ad.is_undefined_primal(own) else None for v, own in pairs]


def _batch(
    axis: Any, operands: _Leaves, places: _Leaves, *, step: _LinearStep
) -> tuple[_Leaves, _Leaves]:
    if all(place is None for place in places):
        return _primitive.bind(*operands, step=step), [None] * len(step.results)
    point, arguments = step.parted([*zip(operands, places, strict=True)])
    level = _Level(axis.size, axis.explicit_mesh_axis, [place is not None for _, place in point])
    point = [v if place is None else jnp.moveaxis(v, place, 0) for v, place in point]
    arguments = [
        batching.bdim_at_front(v, place, level.size, level.mesh_axis) for v, place in arguments
    ]
    batched = dataclasses.replace(step, levels=(*step.levels, level))
    return _primitive.bind(*point, *arguments, step=batched), [0] * len(step.results)


_primitive = Primitive("linear_map")
_primitive.multiple_results = True
_primitive.def_impl(_at_once)
_primitive.def_abstract_eval(_types)
mlir.register_lowering(_primitive, mlir.lower_fun(_in_jax, multiple_results=True))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch
