"""Read a file of bounded size in any common encoding."""

import codecs
import contextlib
import os
import sys

from ..results.writing import Where

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Guessing reads at most this much, from the lines that are not plain ASCII.
_SAMPLE_BYTES = 100_000


def read_bytes(path: Where, limit: int) -> bytes:
    """The contents of a file, or of standard input for "-"."""
    too_large = ValueError(f"{path} is larger than the limit of {limit / 1e6:g} MB.")
    if str(path) != "-" and os.path.getsize(path) > limit:
        raise too_large
    data = bytearray()
    # A pipe has no size to ask for, and may never end.
    with contextlib.nullcontext(sys.stdin.buffer) if str(path) == "-" else open(path, "rb") as file:
        while chunk := file.read(2**20):
            data += chunk
            if len(data) > limit:
                raise too_large
    return bytes(data)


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
        from charset_normalizer import from_bytes

        sample = b"\n".join(line for line in data.splitlines() if not line.isascii())
        common = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "big5", "mac_roman"]
        matches = from_bytes(sample[:_SAMPLE_BYTES], cp_isolation=common)
        best = matches.best()
        # A few accented letters fit many code pages equally. The Western one is then the likeliest.
        western = [match for match in matches if "cp1252" in match.could_be_from_charset]
        if best is None:
            return "latin-1"
        return "cp1252" if western and western[0].chaos <= best.chaos else best.encoding
    return "utf-8"
