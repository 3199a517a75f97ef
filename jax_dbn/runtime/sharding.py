"""How `vmap` runs a solve: a few members at a time, and each device its own part of the batch.

Left to the compiler, a batched loop runs until its slowest member is done, it holds the working
arrays of all members at once, and the devices must agree at every step on whether to go on.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AxisType, PartitionSpec

from .trees import is_traced

Output = TypeVar("Output")


def locally(
    function: Callable[..., Output],
    *arguments: Any,
    together: int | None = None,
    sides: Any = None,
) -> Output:
    """Call a function that closes over no traced value, and that no derivative passes through.

    Args:
        together: So many members of a batch run at once, or else all. With 1, each takes only its
            own steps and branches.
        sides: One more argument, the right-hand sides of a linear system. A batch of them alone
            runs at once, since its members share all the rest of the work.
    """
    last = () if sides is None else (sides,)
    if jax.device_count() == 1 and together is None:
        return function(*arguments, *last)
    traced, static = eqx.partition((*arguments, *last), eqx.is_array)
    arrays, structure = jax.tree.flatten(traced)
    others = len(jax.tree.leaves(traced[: len(arguments)]))

    def flat(*arrays: jax.Array) -> Output:
        return function(*eqx.combine(jax.tree.unflatten(structure, arrays), static))

    # Jitted, so that it is traced once however it is batched.
    once = jax.jit(flat, inline=True)
    local = once if together is None else _in_groups(once, together, others)
    return (local if jax.device_count() == 1 else _on_each_device(local))(*arrays)


def _over(function: Callable[..., Output], batched: Sequence[bool]) -> Callable[..., Output]:
    return jax.vmap(function, tuple(0 if flag else None for flag in batched))


def _all_batched(output: Output) -> tuple[Output, Any]:
    return output, jax.tree.map(lambda _: True, output)


def _in_groups(
    function: Callable[..., Output], together: int, before_sides: int
) -> Callable[..., Output]:
    call = jax.custom_batching.custom_vmap(function)

    @call.def_vmap
    def rule(size: int, batched: list[bool], *arrays: jax.Array) -> tuple[Output, Any]:
        if size <= together or not any(batched[:before_sides]):
            left = max(together // max(size, 1), 1)
            return _all_batched(_in_groups(_over(function, batched), left, before_sides)(*arrays))

        groups = -(-size // together)
        members = -(-size // groups)
        run = call if members == 1 else _in_groups(_over(function, batched), 1, before_sides)

        def grouped(array: jax.Array) -> jax.Array:
            """The last member fills up the last group."""
            spare = [(0, groups * members - size)] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(array, spare, "edge").reshape(groups, members, *array.shape[1:])

        def of_group(own: list[Any]) -> Output:
            return run(*(all_ if v is None else v for v, all_ in zip(own, arrays, strict=True)))

        def joined(array: jax.Array) -> jax.Array:
            return array.reshape(groups * members, *array.shape[2:])[:size]

        mapped = [array if flag else None for array, flag in zip(arrays, batched, strict=True)]
        if members == 1:
            return _all_batched(jax.lax.map(of_group, mapped))
        output = jax.lax.map(of_group, jax.tree.map(grouped, mapped))
        return _all_batched(jax.tree.map(joined, output))

    return call


def _on_each_device(function: Callable[..., Output]) -> Callable[..., Output]:
    call = jax.custom_batching.custom_vmap(function)

    @call.def_vmap
    def rule(size: int, batched: list[bool], *arrays: jax.Array) -> tuple[Output, Any]:
        mapped = _over(function, batched)
        layouts = (_batch_axes(array) for array, flag in zip(arrays, batched, strict=True) if flag)
        mesh, axes = next(((mesh, axes) for mesh, axes in layouts if axes), (None, ()))
        if axes:
            specs = tuple(PartitionSpec(axes) if flag else PartitionSpec() for flag in batched)
            mapped = jax.shard_map(mapped, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(axes))
        return _all_batched(mapped(*arrays))

    return call


def _batch_axes(array: jax.Array) -> tuple[Any, tuple[str, ...]]:
    """The mesh of a batched array, and those of its axes over which the batch may be spread."""
    sharding = jax.typeof(array).sharding
    mesh = sharding.mesh
    stated = sharding.spec[0] if len(sharding.spec) else None
    if stated is not None:
        return mesh, stated if isinstance(stated, tuple) else (stated,)
    # Where the compiler chooses the layout, a batch is taken to be spread over every axis.
    automatic = all(kind == AxisType.Auto for kind in mesh.axis_types)
    spread = automatic and not mesh.empty and len(array) % mesh.size == 0
    return mesh, tuple(mesh.axis_names) if spread else ()


def mesh_of(arrays: list[Any]) -> contextlib.AbstractContextManager[Any]:
    """Trace under the mesh of a sharded argument. JAX cannot batch a constant made outside it."""
    meshes = (jax.typeof(array).sharding.mesh for array in arrays if is_traced(array))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)
