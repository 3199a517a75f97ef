"""The `jax-dbn` process, which `python -m jax_dbn` starts too.

Python turns Ctrl-C into an exception at whatever line is running. Inside the import of a compiled
module, that can crash the process, or be swallowed, or come out as another error. So Ctrl-C ends
the process here, with no exception. The imports wait until that is arranged.
"""

import gc
import os
import signal
import sys

# Importing JAX makes very many objects and hardly any garbage.
_OBJECTS_BETWEEN_COLLECTIONS = 500_000
# The descriptor of standard error. Python's own stream may be in the middle of a write.
_STANDARD_ERROR = 2


def _stop(number: int, frame: object) -> None:
    from .cli import INTERRUPTED, INTERRUPTED_STATUS
    from .results.writing import remove_drafts

    try:
        remove_drafts()
        # A terminal's line holds ^C, and maybe a progress bar.
        start = "\n" if os.isatty(_STANDARD_ERROR) else ""
        os.write(_STANDARD_ERROR, f"{start}{INTERRUPTED}\n".encode())
    finally:
        os._exit(INTERRUPTED_STATUS)


def _as_a_line(message: object, *place: object, **source: object) -> str:
    """A warning, without the place in our code that it came from."""
    return f"jax-dbn: warning: {message}\n"


def run() -> None:
    # A job that was started to ignore Ctrl-C goes on ignoring it.
    is_interruptible = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_interruptible:
        # Until `_stop` has what it needs.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    import warnings

    from .cli import main

    if is_interruptible:
        signal.signal(signal.SIGINT, _stop)
    warnings.formatwarning = _as_a_line  # type: ignore[assignment]
    status = main()
    # Python would search every object for cycles once more on its way out.
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    run()
