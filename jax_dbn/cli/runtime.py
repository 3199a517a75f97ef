"""The settings of JAX that the commands choose, and the library leaves alone."""

import os
import warnings
from pathlib import Path

import jax


def cache_folder() -> Path:
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    return Path(
        chosen
        or Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "jax-dbn"
    )


def configure() -> None:
    """Turn on 64-bit mode and the persistent compile cache."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", str(cache_folder()))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # Without a usable cache a command is slower, and that is all.
    warnings.filterwarnings(
        "ignore", message="Error (reading|writing) persistent compilation cache"
    )
