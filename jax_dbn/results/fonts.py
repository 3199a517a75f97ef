"""Installed fonts for the letters that a text's own font lacks."""

import contextlib
import functools

from matplotlib import font_manager
from matplotlib.font_manager import FontEntry, FontProperties, fontManager

# Such a font has a box for every letter.
_PLACEHOLDERS = "lastresort"
# What Matplotlib raises for a font that it cannot find, read or scale.
_UNUSABLE = (OSError, RuntimeError, ValueError)
# Regular, on the scale of CSS.
_REGULAR_WEIGHT = 400


def _drawn_by(path: str, letters: set[str]) -> set[str]:
    try:
        font = font_manager.get_font(path)
    except _UNUSABLE:
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))}


def _drawn_in(family: str, style: FontProperties, letters: set[str]) -> set[str]:
    """The letters that are in the file which Matplotlib picks for that family and style."""
    wanted = style.copy()
    wanted.set_family(family)
    try:
        return _drawn_by(font_manager.findfont(wanted, fallback_to_default=False), letters)
    except _UNUSABLE:
        return set()


def _preference(font: FontEntry) -> tuple[bool, bool, bool, bool, str]:
    """Upright and regular fonts without serifs come first, as they match the rest of a plot."""
    is_regular = font.weight in (_REGULAR_WEIGHT, "normal", "regular")
    has_serifs = "Sans" not in font.name
    return font.style != "normal", not is_regular, has_serifs, "Mono" in font.name, font.name


@functools.cache
def _installed() -> list[FontEntry]:
    """Matplotlib lists the fonts once for all its runs, so those installed since are added."""
    listed = {font.fname for font in fontManager.ttflist}
    for path in sorted(set(font_manager.findSystemFonts()) - listed):
        with contextlib.suppress(*_UNUSABLE):
            fontManager.addfont(path)
    fonts = [
        font
        for font in fontManager.ttflist
        if _PLACEHOLDERS not in font.name.lower().replace(" ", "")
    ]
    return sorted(fonts, key=_preference)


def families_for(text: str, style: FontProperties) -> list[str]:
    """The style's own families, and then as few others as draw the rest of the text."""
    families = list(style.get_family())
    missing = {letter for letter in text if not letter.isascii()}
    for family in families:
        if missing:
            missing -= _drawn_in(family, style, missing)
    if not missing:
        return families
    counts = [len(_drawn_by(font.fname, missing)) for font in _installed()]
    # The sort is stable, so of those that draw as many, the preferred one comes first.
    for count, font in sorted(zip(counts, _installed(), strict=True), key=lambda pair: -pair[0]):
        if not count or not missing:
            break
        if drawn := _drawn_in(font.name, style, missing):
            families.append(font.name)
            missing -= drawn
    return families
