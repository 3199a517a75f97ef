"""The `jax-dbn` command. JAX is imported only once the flags have been understood."""

import importlib
import os
import sys
from collections.abc import Sequence

from .flags import parse_flags


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. A failure is one message on standard error."""
    flags = parse_flags(sys.argv[1:] if argv is None else argv)
    try:
        from .report import deliver
        from .settings import configure

        configure(flags.command)
        deliver(importlib.import_module(f".{flags.command}", __name__).run(flags), flags)
    except KeyboardInterrupt:
        print("jax-dbn: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader has gone. Python must not try to flush to it again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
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
