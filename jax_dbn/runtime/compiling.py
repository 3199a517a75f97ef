"""`jax.jit` with a bounded store of programs, for arguments that hold more than arrays."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.stages import Compiled, Traced

from .arrays import on_host
from .sharding import locally, mesh_of
from .trees import without_derivatives

Output = TypeVar("Output")

# A solver's program holds about 20 MB, and 400 of the 65,000 memory maps that Linux allows.
MOST_PROGRAMS = 48
# A solve is hundreds of tiny kernels. XLA's older emitters compile and run those a third faster.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}
# The level above this one compiles for longer, and runs no faster.
_LEVEL = {"xla_backend_optimization_level": 2}
# Single floats on the host travel as one array, since each argument takes microseconds to pass.
_PACKED = ...
_ARRAYS = np.ndarray, np.generic, jax.Array

# The commands set this, to keep whole programs between runs. It takes a text that identifies a
# program and a function that traces it, and returns the compiled program.
store: Callable[[str, Callable[[], Traced]], Compiled] | None = None


@functools.cache
def tuned_options() -> dict[str, Any]:
    """Those of the tuned options that this version of XLA knows."""

    def known(name: str, value: Any) -> bool:
        try:
            jax.jit(lambda: None).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    options = _CPU_OPTIONS | (
        {} if jax.config.values.get("jax_disable_most_optimizations") else _LEVEL
    )
    return {name: value for name, value in options.items() if known(name, value)}


def is_transformed() -> bool:
    """Whether the caller runs under `jit`, `vmap`, `grad` or their like."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def at_once() -> contextlib.AbstractContextManager[None]:
    """Compute on known values now, even while the caller is being traced."""
    return jax.core.eval_context() if is_transformed() else contextlib.nullcontext()


@functools.lru_cache(MOST_PROGRAMS)
def _jitted(
    function: Callable[..., Any], structure: Any, kinds: tuple[Hashable, ...], nested: bool
) -> Any:
    """A function of a call's arrays. JAX frees what it compiled for it once it is dropped.

    Each of `kinds` is a leaf that is no array, or the shape and type of one, or `_PACKED`.
    """
    for kind in kinds:
        if callable(kind):
            raise TypeError(f"{kind!r} must be traced before it is handed to compiled code.")

    def with_arrays(packed: Any, *arrays: Any) -> Any:
        numbers = iter(jnp.unstack(packed))
        given = iter(arrays)
        leaves = [
            next(numbers) if kind is _PACKED else next(given) if isinstance(kind, tuple) else kind
            for kind in kinds
        ]
        return function(*structure.unflatten(leaves))

    with_arrays.__name__ = function.__name__
    # Only the outermost program may set compiler options.
    jitted = jax.jit(with_arrays, compiler_options=None if nested else tuned_options())
    if nested or (kept := store) is None:
        return jitted
    key = repr((function.__module__, function.__qualname__, structure, kinds))
    found: list[Any] = []

    def from_store(*arrays: Any) -> Any:
        if not found:
            found.append(kept(key, lambda: jitted.trace(*arrays)))
        return found[0](*arrays)

    return from_store


def compiled(function: Callable[..., Output]) -> Callable[..., Output]:
    """Compile a function that returns arrays. Array arguments are traced, the rest are static.

    No argument may hold a Python function: `functions.trace` makes arrays and a program of one.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        nested = is_transformed()
        real = jax.dtypes.canonicalize_dtype(float)
        numbers = []
        arrays = []
        kinds = []
        for leaf in leaves:
            if not isinstance(leaf, _ARRAYS):
                kinds.append(leaf)
            elif nested or isinstance(leaf, jax.Array) or leaf.ndim or leaf.dtype != real:
                arrays.append(leaf)
                kinds.append((leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)))
            else:
                numbers.append(leaf)
                kinds.append(_PACKED)
        jitted = _jitted(function, structure, tuple(kinds), nested)
        with mesh_of(arrays) if nested else contextlib.nullcontext():
            return jitted(np.array(numbers, real), *arrays)

    return call


def compiled_if_traced(function: Callable[..., Output]) -> Callable[..., Output]:
    """For code that runs on both back ends. Under a transformation it becomes one program.

    No derivative passes through it. It takes `together` too, as `locally` does.
    """

    @compiled
    @functools.wraps(function)
    def program(together: int, *arguments: Any) -> Output:
        return locally(function, *arguments, together=together)

    @functools.wraps(function)
    def call(*arguments: Any, together: int = 1) -> Output:
        if not is_transformed():
            return function(*arguments)
        return program(together, *without_derivatives(arguments))

    return call


def like_its_arguments(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run compiled code. NumPy arguments get a NumPy result, at once and in 64 bits."""
    if not on_host(arguments):
        return function(*arguments)
    with at_once(), jax.enable_x64(True):
        return jax.tree.map(np.asarray, function(*arguments))


@contextlib.contextmanager
def back_end() -> Iterator[Any]:
    """Yields `jax.numpy` under a transformation. Otherwise NumPy, and any JAX runs in 64 bits."""
    if is_transformed():
        yield jnp
    else:
        with jax.enable_x64(True):
            yield np
