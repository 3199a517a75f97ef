"""The `jax-dbn` command. JAX is imported only once the flags have been understood."""

import importlib
import os
import sys
from collections.abc import Sequence

from ..results.writing import check_replaceable
from ..runtime.words import one_line
from .flags import parse_flags
from .terminal import filtered_output

INTERRUPTED = "jax-dbn: interrupted"
# The shell's status for a process that Ctrl-C ended.
INTERRUPTED_STATUS = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. A failure is one message on standard error."""
    try:
        with filtered_output():
            return _status(sys.argv[1:] if argv is None else argv)
    except BrokenPipeError:
        # The reader has gone. Python must not try to flush to it again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _run(argv: Sequence[str]) -> None:
    flags = parse_flags(argv)
    # A file that cannot be written is told before the work, and not after it.
    for path in filter(None, (flags.output, flags.plot)):
        check_replaceable(path)

    from .report import deliver
    from .settings import configure

    configure(flags.command)
    deliver(importlib.import_module(f".{flags.command}", __name__).run(flags), flags)


def _status(argv: Sequence[str]) -> int:
    try:
        _run(argv)
    except KeyboardInterrupt:
        print(INTERRUPTED, file=sys.stderr)
        return INTERRUPTED_STATUS
    except BrokenPipeError:
        raise
    except OSError as error:
        named = f"{error.filename}: {error.strerror}"
        return _fail(one_line(named) if error.filename else str(error))
    except MemoryError:
        return _fail("There is not enough memory for a problem of this size.")
    except (ValueError, TypeError) as error:
        return _fail(str(error))
    except Exception as error:
        first_line = str(error).partition("\n")[0]
        return _fail(f"Something unforeseen went wrong ({type(error).__name__}): {first_line}")
    return 0


def _fail(message: str) -> int:
    print(f"jax-dbn: error: {message}", file=sys.stderr)
    return 1
