"""The `jax-dbn` process, which `python -m jax_dbn` starts too."""

import gc
import sys

from .cli import main

# Importing JAX makes very many objects and hardly any garbage.
_OBJECTS_BETWEEN_COLLECTIONS = 500_000


def run() -> None:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status = main()
    # Python would search all of them for cycles once more on its way out.
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    run()
