"""`jax.jit` for arguments that hold the user's functions.

JAX keys a function on its identity, and bakes in the numbers that it reads. A notebook user who
changes a global `k` and solves again would get the old answer. So those numbers join the key.
"""

import contextlib
import dis
import functools
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.stages import Compiled, Traced

from .sharding import mesh_of

Output = TypeVar("Output")

# How far the search for numbers follows references, and the largest collection that it opens.
_DEPTH, _BREADTH = 6, 1000
_LIBRARIES = {"jax", "jaxlib", "numpy", "equinox", "optax", "builtins", "jax_dbn"}
# A solve is hundreds of tiny kernels. XLA's older emitters compile and run those a third faster.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}
_ASSIGNMENTS = "STORE_GLOBAL", "STORE_DEREF"
_ARRAYS = np.ndarray, np.generic, jax.Array

# The commands set this, to keep whole programs between runs. It takes a text that identifies a
# program and a function that traces it, and returns the compiled program.
store: Callable[[str, Callable[[], Traced]], Compiled] | None = None


class _Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The global names that some code reads, and the outer names that it assigns."""
    operations = [(step.opname, step.argval) for step in dis.get_instructions(code)]
    read = frozenset(name for kind, name in operations if kind == "LOAD_GLOBAL")
    assigned = frozenset(name for kind, name in operations if kind in _ASSIGNMENTS)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            read, assigned = read | _names(inner)[0], assigned | _names(inner)[1]
    return read, assigned


def _referents(function: types.FunctionType) -> Iterator[Any]:
    read, assigned = _names(function.__code__)
    yield from (function.__globals__.get(name) for name in read - assigned)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name not in assigned and cell != types.CellType():
            yield cell.cell_contents


def _numbers(value: Any, depth: int = _DEPTH) -> Iterator[Hashable]:
    """What a value holds or reads that could change between two calls."""
    if isinstance(value, float | np.number):
        yield value
    elif isinstance(value, np.ndarray):
        yield hash(value.tobytes())
    elif isinstance(value, jax.Array):
        if not isinstance(value, jax.core.Tracer):
            yield _Identity(value)
    elif depth > 0:
        for part in _parts(value):
            if isinstance(part, int | str | types.FunctionType) and not isinstance(value, list):
                yield part
            yield from _numbers(part, depth - 1)


def _parts(value: Any) -> Any:
    if isinstance(value, types.FunctionType):
        return () if str(value.__module__).partition(".")[0] in _LIBRARIES else _referents(value)
    if isinstance(value, types.MethodType):
        return value.__self__, value.__func__
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, dict):
        return value.values() if len(value) <= _BREADTH else ()
    if isinstance(value, list | tuple):
        return value if len(value) <= _BREADTH else ()
    if isinstance(value, type | types.ModuleType) or not hasattr(value, "__dict__"):
        return ()
    return vars(value), vars(type(value)).get("__call__")


def _key(leaf: Any) -> Hashable:
    if not callable(leaf):
        return leaf
    return (leaf if isinstance(leaf, Hashable) else _Identity(leaf)), tuple(_numbers(leaf))


class _Statics:
    """All of a call's arguments but their arrays."""

    def __init__(self, structure: Any, leaves: list[Any], hidden: list[Any]):
        self.structure, self.leaves, self.hidden = structure, leaves, hidden
        self.key = structure, tuple(map(_key, leaves)), tuple(tuple(_numbers(f)) for f in hidden)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Statics) and self.key == other.key


@functools.cache
def tuned_options() -> dict[str, Any]:
    """Those of the tuned options that this version of XLA knows."""

    def known(name: str, value: Any) -> bool:
        try:
            jax.jit(lambda: None).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _CPU_OPTIONS.items() if known(name, value)}


def is_transformed() -> bool:
    """Whether the caller runs under `jit`, `vmap`, `grad` or their like."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def at_once() -> contextlib.AbstractContextManager[None]:
    """Compute on known values now, even while the caller is being traced."""
    return jax.core.eval_context() if is_transformed() else contextlib.nullcontext()


def compiled(function: Callable[..., Output]) -> Callable[..., Output]:
    """Compile a function that returns arrays. Array arguments are traced, the rest are static."""
    aliases: dict[_Statics, _Statics] = {}

    def with_arrays(statics: _Statics, arrays: list[Any]) -> Any:
        pairs = zip(arrays, statics.leaves, strict=True)
        leaves = [other if array is None else array for array, other in pairs]
        output = function(*statics.structure.unflatten(leaves))
        # A function that counts its own calls has changed what it reads, and not what it computes.
        if (after := _Statics(statics.structure, statics.leaves, statics.hidden)) != statics:
            aliases[after] = statics
        return output

    with_arrays.__name__ = function.__name__

    @functools.cache
    def jitted(nested: bool) -> Any:
        # Only the outermost program may set compiler options.
        options = None if nested else tuned_options()
        return jax.jit(with_arrays, static_argnums=0, compiler_options=options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        hidden: list[Any] = []

        def note_function(node: Any) -> bool:
            """The function of a `Partial` or a module is no leaf, but it reads numbers too."""
            if isinstance(node, functools.partial):
                hidden.append(node.func)
            elif callable(node):
                hidden.append(type(node).__call__)
            return False

        leaves, structure = jax.tree.flatten(arguments, note_function)
        arrays = [leaf if isinstance(leaf, _ARRAYS) else None for leaf in leaves]
        others = [None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves]
        statics, nested = _Statics(structure, others, hidden), is_transformed()
        statics = aliases.get(statics, statics) if aliases else statics
        if nested:
            with mesh_of(arrays):
                return jitted(True)(statics, arrays)
        if store is None or any(map(callable, others)):
            return jitted(False)(statics, arrays)
        shapes = [array is not None and jax.typeof(array) for array in arrays]
        key = repr((function.__module__, function.__qualname__, structure, others, shapes))
        return store(key, lambda: jitted(False).trace(statics, arrays))(arrays)

    return call
