"""The one filter through which a command prints, so that no text can steer the terminal.

Headers, titles, names of files and statements all reach the output, in summaries, notes, warnings
and errors. JSON passes unchanged, since it is written in printable ASCII.
"""

import contextlib
import io
import sys
from collections.abc import Iterator
from typing import TextIO

from ..runtime.words import printable


class _FilteredStream(io.TextIOBase):
    """Spells out control characters. A progress bar writes to the `unfiltered` stream.

    It claims to be no terminal, so that nothing sends it colours.
    """

    def __init__(self, unfiltered: TextIO | None):
        # Python has `None` for a stream that was closed before it started.
        self.unfiltered = unfiltered or io.StringIO()

    def write(self, text: str) -> int:
        # A terminal that cannot show a character must not fail a finished run.
        encoding = self.unfiltered.encoding or "utf-8"
        self.unfiltered.write(printable(text).encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        if not self.unfiltered.closed:
            self.unfiltered.flush()


@contextlib.contextmanager
def filtered_output() -> Iterator[None]:
    with (
        contextlib.redirect_stdout(_FilteredStream(sys.stdout)),
        contextlib.redirect_stderr(_FilteredStream(sys.stderr)),
    ):
        yield
