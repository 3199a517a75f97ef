"""Read a file of bounded size in any common encoding."""

import codecs
import contextlib
import os
import sys

from ..results.writing import Where
from .code_pages import guess_code_page

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A pipe is read in pieces of this size.
_CHUNK = 2**20


def read_bytes(path: Where, limit: int) -> bytes:
    """The contents of a file, or of standard input for "-"."""
    too_large = ValueError(f"{path} is larger than the limit of {limit / 1e6:g} MB.")
    expected = 0 if str(path) == "-" else os.path.getsize(path)
    if expected > limit:
        raise too_large
    chunks = []
    size = 0
    # A pipe has no size to ask for, and may never end.
    with contextlib.nullcontext(sys.stdin.buffer) if str(path) == "-" else open(path, "rb") as file:
        while chunk := file.read(max(expected - size, _CHUNK)):
            chunks.append(chunk)
            size += len(chunk)
            if size > limit:
                raise too_large
    return b"".join(chunks)


def as_utf8(data: bytes, name: str, encoding: str | None = None) -> bytes:
    """Text in any encoding as UTF-8. Most files are ASCII, and need no copy."""
    if encoding is None and data.isascii() and b"\0" not in data:
        return data
    return decode(data, name, encoding).encode(errors="replace")


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """Text from bytes. The encoding is read from a mark, or else guessed."""
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    encoding = encoding or marked or _guess(data)
    try:
        text = data.decode(encoding).removeprefix("\ufeff")
    except LookupError:
        raise ValueError(f"The encoding '{encoding}' is unknown.") from None
    except UnicodeError:
        raise ValueError(f"{name} is not text in the encoding {encoding}.") from None
    if "\0" in text:
        raise ValueError(f"{name} is not a text file.")
    return text


def _guess(data: bytes) -> str:
    head = data[:2000]
    if head.count(0) > len(head) / 4:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        data.decode("utf-8")
    except UnicodeError:
        return guess_code_page(data)
    return "utf-8"
