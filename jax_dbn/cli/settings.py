"""The settings that the commands choose and the library leaves alone: 64 bits, and caches.

JAX's persistent cache saves compiling, but a program must still be traced to be looked up, and
that takes as long as importing JAX. So the solvers' programs are also kept whole, under a key that
needs no tracing. Like JAX's own, this cache holds code: its folder must be the user's alone.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import stat
import warnings
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import equinox
import jax
import jaxlib
from jax.experimental import serialize_executable
from jax.stages import Compiled, Traced

from ..results.writing import write_atomically
from ..runtime import compiling

# A program is a few megabytes. Beyond this many, those unused for longest go.
_MOST_PROGRAMS = 100
_DIGEST_BYTES = 32
# The mode of a folder that only its owner can open.
_PRIVATE = 0o700
# The folder may hold others' files, and only these are ever deleted.
_PREFIX = "jax-dbn-"
_OURS = re.compile(f"{_PREFIX}[0-9a-f]{{64}}")
# A solve with no larger array takes less time to run than to optimise.
_SMALL_ARRAY = 100_000
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"


def _cache_folder() -> str:
    """JAX's own setting, or else the user's cache. A `file://` address is the folder it names."""
    if chosen := jax.config.values["jax_compilation_cache_dir"]:
        address = urlparse(chosen)
        return url2pathname(address.path) if address.scheme == "file" else chosen
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.path.join(home, "jax-dbn")


def _make_private(folder: Path) -> None:
    """Make the folder and any missing above it, for the user alone, whatever the umask."""
    for path in [*reversed(folder.parents), folder]:
        if not path.exists():
            path.mkdir(mode=_PRIVATE, exist_ok=True)


def _prepare(folder: Path, is_ours: bool) -> None:
    """JAX would make the folder by the umask. One that the user has chosen keeps its mode."""
    # A cache that cannot be written only costs time.
    with contextlib.suppress(OSError):
        _make_private(folder)
        if is_ours and folder.stat().st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            folder.chmod(_PRIVATE)


@functools.cache
def _build() -> str:
    """All that a compiled program depends on besides its arguments."""
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    versions = jax.__version__, jaxlib.__version__, equinox.__version__, platform.python_version()
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    # A program is compiled for one processor, and a home folder may be shared between several.
    machine = platform.node(), platform.machine(), jax.devices()[0].device_kind
    return repr((code, versions, settings, machine))


def _is_small(program: Traced) -> bool:
    variables = (variable for step in program.jaxpr.eqns for variable in step.outvars)
    return all(getattr(variable.aval, "size", 0) <= _SMALL_ARRAY for variable in variables)


class _Programs:
    def __init__(self, folder: Path, hasty: bool, most_bytes: float):
        self.folder = folder
        self.hasty = hasty
        self.most_bytes = most_bytes

    def __call__(self, key: str, trace: Callable[[], Traced]) -> Compiled:
        path = self.folder / f"{_PREFIX}{hashlib.sha256((_build() + key).encode()).hexdigest()}"
        return self._read(path) or self._compile(path, trace())

    def _read(self, path: Path) -> Compiled | None:
        # Whatever is wrong with the cache, the command only gets slower.
        with contextlib.suppress(Exception):
            data = path.read_bytes()
            digest = data[:_DIGEST_BYTES]
            body = data[_DIGEST_BYTES:]
            owned = not hasattr(os, "getuid") or path.stat().st_uid == os.getuid()
            if owned and hashlib.sha256(body).digest() == digest:
                with contextlib.suppress(OSError):
                    path.touch()
                code, inputs, outputs = pickle.loads(body)
                return serialize_executable.deserialize_and_load(
                    code, inputs, jax.tree.structure(outputs), execution_devices=jax.devices()[:1]
                )
        return None

    def _compile(self, path: Path, traced: Traced) -> Compiled:
        # One copy is enough, and a program read back from JAX's cache cannot be saved again.
        jax.config.update(_THRESHOLD, float("inf"))
        program = traced.lower().compile(_UNOPTIMISED if self.hasty and _is_small(traced) else None)
        jax.config.update(_THRESHOLD, 0)
        with contextlib.suppress(Exception):
            code, inputs, outputs = serialize_executable.serialize(program)
            # Equinox modules survive pickling, but their bare tree structure does not.
            body = pickle.dumps((code, inputs, outputs.unflatten(range(outputs.num_leaves))))
            _make_private(self.folder)
            write_atomically({path: hashlib.sha256(body).digest() + body})
            self._evict()
        return program

    def _evict(self) -> None:
        ours = (path for path in self.folder.iterdir() if _OURS.fullmatch(path.name))
        total = 0
        for rank, path in enumerate(sorted(ours, key=os.path.getmtime, reverse=True)):
            total += path.stat().st_size
            if rank >= _MOST_PROGRAMS or total > self.most_bytes:
                path.unlink()


def configure(command: str) -> None:
    """Turn on 64-bit mode and the persistent caches."""
    jax.config.update("jax_enable_x64", True)
    folder = _cache_folder()
    limit = jax.config.values["jax_compilation_cache_max_size"]
    if not jax.config.values["jax_enable_compilation_cache"] or limit == 0 or "://" in folder:
        return
    _prepare(Path(folder), is_ours=not jax.config.values["jax_compilation_cache_dir"])
    # Under a limit the whole programs get all of it, for they save the most.
    jax.config.update("jax_compilation_cache_dir", folder if limit < 0 else None)
    jax.config.update(_THRESHOLD, 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    # The search for breakpoints has small arrays too, but works hard on them.
    most_bytes = limit if limit > 0 else float("inf")
    compiling.store = _Programs(Path(folder, "programs"), command != "fit", most_bytes)
