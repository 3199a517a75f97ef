"""The conditions in which a command draws: into a file, whatever Matplotlib is set to do."""

import contextlib
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator

from ..runtime.words import first_few

# Matplotlib's warning for each letter that it draws as a box.
_MISSING_GLYPH = re.compile(r"Glyph (\d+) .*missing from")
# Some versions follow it with this one.
_UNSUPPORTED_SCRIPT = re.compile(r"Matplotlib currently does not support \w+ natively")
# The note names so many letters, which keeps it to one line.
_LETTERS_SHOWN = 8


@contextlib.contextmanager
def _without_a_window() -> Iterator[None]:
    """Matplotlib reads the variable as it is imported, and fails on a name that it lacks."""
    chosen = os.environ.get("MPLBACKEND")
    os.environ["MPLBACKEND"] = "agg"
    try:
        yield
    finally:
        if chosen is None:
            del os.environ["MPLBACKEND"]
        else:
            os.environ["MPLBACKEND"] = chosen


@contextlib.contextmanager
def _quiet_font_search() -> Iterator[None]:
    """It logs a line for each text whose font it has to replace with the nearest."""
    logger = logging.getLogger("matplotlib.font_manager")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _tell(caught: list[warnings.WarningMessage]) -> None:
    """One note for all the letters that no font has. Any other warning is passed on."""
    letters = []
    for warning in caught:
        text = str(warning.message)
        if missing := _MISSING_GLYPH.match(text):
            letters.append(chr(int(missing[1])))
        elif not _UNSUPPORTED_SCRIPT.match(text):
            warnings.showwarning(
                warning.message, warning.category, warning.filename, warning.lineno
            )
    if letters:
        shown = first_few(list(dict.fromkeys(letters)), _LETTERS_SHOWN)
        print(
            f"The plot has boxes for {shown}, which no installed font can draw. "
            "Install a font for that script, such as one of Noto's.",
            file=sys.stderr,
        )


@contextlib.contextmanager
def drawing() -> Iterator[None]:
    """The user's style is kept, but no window is opened, and no LaTeX is run."""
    with _without_a_window(), _quiet_font_search():
        import matplotlib

        with (
            matplotlib.rc_context({"text.usetex": False}),
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.filterwarnings("always", _MISSING_GLYPH.pattern)
            yield
    _tell(caught)
