"""Phrases that messages share, and the user's own words made safe to show."""

import difflib
import re
from collections.abc import Iterable, Sequence

# What would steer a terminal, or is no text: the C0 and C1 controls but for the line feed, the
# separators of lines and paragraphs, the marks that reorder text, and what XML cannot hold.
CONTROLS = re.compile(
    r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028\u2029"
    r"\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069"
    r"\ud800-\udfff\ufffe\uffff]"
)


def printable(text: str) -> str:
    """The text with a space for each tab, and any other control character spelt out."""

    def spelt_out(control: re.Match[str]) -> str:
        return control[0].encode("unicode_escape").decode()

    return CONTROLS.sub(spelt_out, text.replace("\t", " "))


def one_line(text: str) -> str:
    """As `printable`, for a name or a title, which must not start a line of its own."""
    return printable(text.replace("\n", " "))


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with a number added to each that an earlier one has taken, as in "u (2)"."""
    names = list(names)
    taken = set(names)
    found: dict[str, None] = {}
    for name in names:
        own = name
        number = 1
        while own in found or (own != name and own in taken):
            number += 1
            own = f"{name} ({number})"
        found[own] = None
    return list(found)


def plural(noun: str, count: int) -> str:
    return noun if count == 1 else f"{noun}s"


def counted(count: int, noun: str) -> str:
    """As in "1 segment" and "2 segments"."""
    return f"{count:,} {plural(noun, count)}"


def first_few(items: Sequence[object], most: int) -> str:
    """The items between commas, with an ellipsis for those beyond the `most`."""
    return ", ".join(map(str, items[:most])) + (", ..." if len(items) > most else "")


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else all of them."""
    by_lower = {word.lower(): word for word in known}
    # Two letters more or fewer make a short name another, as eta and theta are.
    alike = [word for word in by_lower if len(name) > 4 or abs(len(word) - len(name)) < 2]
    if close := difflib.get_close_matches(name.lower(), alike, 1, 0.7):
        return f"Did you mean '{by_lower[close[0]]}'?"
    return f"The choices are: {', '.join(by_lower.values())}."
