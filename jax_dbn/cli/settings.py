"""The settings that the commands choose and the library leaves alone: 64 bits, and caches.

JAX's persistent cache saves compiling, but a program must still be traced to be looked up, and
that takes as long as importing JAX. So the solvers' programs are also kept whole, under a key that
needs no tracing. Like JAX's own, this cache holds code: its folder must be the user's alone.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import warnings
from collections.abc import Callable
from pathlib import Path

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
# A solve with no larger array takes less time to run than to optimise.
_SMALL_ARRAY, _UNOPTIMISED = 100_000, {"xla_backend_optimization_level": 0}
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"


def _cache_folder() -> Path:
    if chosen := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "jax-dbn"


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
    def __init__(self, folder: Path, hasty: bool):
        self.folder, self.hasty, self.build = folder, hasty, _build()
        self.loaded: dict[str, Compiled] = {}

    def __call__(self, key: str, trace: Callable[[], Traced]) -> Compiled:
        if key not in self.loaded:
            path = self.folder / hashlib.sha256((self.build + key).encode()).hexdigest()
            self.loaded[key] = self._read(path) or self._compile(path, trace())
        return self.loaded[key]

    def _read(self, path: Path) -> Compiled | None:
        # Whatever is wrong with the cache, the command only gets slower.
        with contextlib.suppress(Exception):
            data = path.read_bytes()
            digest, body = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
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
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_atomically({path: hashlib.sha256(body).digest() + body})
            for stale in sorted(self.folder.iterdir(), key=os.path.getmtime)[:-_MOST_PROGRAMS]:
                stale.unlink()
        return program


def configure(command: str) -> None:
    """Turn on 64-bit mode and the persistent caches."""
    folder = _cache_folder()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update(_THRESHOLD, 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    # The search for breakpoints has small arrays too, but works hard on them.
    compiling.store = _Programs(folder / "programs", hasty=command != "fit")
