"""Write files whole or not at all: each is drafted beside its place, and then renamed."""

import contextlib
import errno
import os
import secrets
import shutil
import signal
import stat
import threading
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path

Where = str | PathLike[str]

# The signals that ask a process to end. Not every system has them all.
_ENDINGS = ("SIGTERM", "SIGHUP", "SIGINT", "SIGQUIT")
_ANY_WRITER = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
# A draft's name holds so many characters of its file's, which leaves room for any encoding.
_NAME_LENGTH = 50

# The drafts that are being written, by any thread.
_drafts: set[Path] = set()


def check_replaceable(path: Where) -> None:
    """Renaming needs no leave of the file that it replaces, so that is asked for here."""
    name = os.fspath(path)
    try:
        mode = os.stat(path).st_mode
    except FileNotFoundError:
        return
    if stat.S_ISDIR(mode):
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), name)
    if not stat.S_ISREG(mode):
        reason = "It is a pipe, a device or a socket, and only a regular file is replaced"
        raise OSError(errno.EINVAL, reason, name)
    # The superuser has access to any file, so its mode is read too.
    if not mode & _ANY_WRITER or not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, "The file is read-only, so it is not replaced", name)


def _remove(draft: Path) -> None:
    # It may have been renamed, or never made.
    with contextlib.suppress(OSError):
        draft.unlink()
    _drafts.discard(draft)


def remove_drafts() -> None:
    """For a process that is about to end with no exception."""
    for draft in list(_drafts):
        _remove(draft)


def _end_tidily(number: int, frame: object) -> None:
    remove_drafts()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    # The first process of a container outlives a signal that it sends to itself.
    os._exit(128 + number)


@contextlib.contextmanager
def _tidy_on_signals() -> Iterator[None]:
    """A signal that would end the process at once removes the drafts first. Handlers are kept."""
    numbers = []
    # Only the main thread may set a handler.
    if threading.current_thread() is threading.main_thread():
        known = [getattr(signal, name) for name in _ENDINGS if hasattr(signal, name)]
        numbers = [number for number in known if signal.getsignal(number) is signal.SIG_DFL]
    try:
        for number in numbers:
            signal.signal(number, _end_tidily)
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


@contextlib.contextmanager
def _blaming(path: Where) -> Iterator[None]:
    """An error names the user's file, and not its draft."""
    try:
        yield
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None


def _write_draft(draft: Path, target: Path, data: bytes) -> None:
    with open(draft, "xb") as file:
        # Before the contents: those of a private file are never open to others.
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def write_atomically(contents: Mapping[Where, bytes]) -> None:
    """Write files so that an error or a signal leaves each as it was, or whole.

    A symbolic link stays, and the file that it points to is written.
    """
    for path in contents:
        check_replaceable(path)
    targets = {path: Path(os.path.realpath(path)) for path in contents}
    drafts = {
        path: target.with_name(f".{target.name[:_NAME_LENGTH]}.{secrets.token_hex(4)}.part")
        for path, target in targets.items()
    }
    with _tidy_on_signals():
        try:
            _drafts.update(drafts.values())
            for path, data in contents.items():
                with _blaming(path):
                    _write_draft(drafts[path], targets[path], data)
            for path in contents:
                with _blaming(path):
                    os.replace(drafts[path], targets[path])
        finally:
            for draft in drafts.values():
                _remove(draft)
