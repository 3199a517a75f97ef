"""Help with a name that is not among those known."""

import difflib
from collections.abc import Iterable


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else all of them."""
    by_lower = {word.lower(): word for word in known}
    if close := difflib.get_close_matches(name.lower(), by_lower, 1, 0.7):
        return f"Did you mean '{by_lower[close[0]]}'?"
    return f"The choices are: {', '.join(by_lower.values())}."
