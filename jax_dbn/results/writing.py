"""Write files whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Mapping
from os import PathLike
from pathlib import Path

Where = str | PathLike[str]


def write_atomically(contents: Mapping[Where, bytes]) -> None:
    """Write files so that an error or an interrupt leaves each as it was, or whole."""
    drafts: dict[Path, Path] = {}
    try:
        for path, data in contents.items():
            target = Path(os.path.realpath(path))
            draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
            drafts[draft] = target
            try:
                with open(draft, "xb") as file:
                    # Before the contents: those of a private file are never open to others.
                    with contextlib.suppress(FileNotFoundError):
                        shutil.copymode(target, draft)
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
            except OSError as error:
                raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
        for draft, target in drafts.items():
            os.replace(draft, target)
    finally:
        for draft in drafts:
            if os.path.lexists(draft):
                draft.unlink()
