"""A curve as a polyline whose chords stay within a given distance of it.

A chord of width h sags by h² |f''| / 8, so a cell that sags by s needs about √(s / distance)
chords. Cells are halved until none sags too far, or until floating point cannot divide them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# A cell's sag is measured at these parts of its width.
_QUARTERS = np.array([[0.25], [0.5], [0.75]])
# The sag between those points may be larger, so they are held to this part of the distance.
_MEASURED_SHARE = 0.9
# A cell of so few floating-point numbers is not divided.
_FEWEST_NUMBERS = 32
# Nor is one of this part of the domain, since near 0 the numbers hardly run out.
_LEAST_WIDTH = 1e-60


class Points(NamedTuple):
    """Places in ascending order, and a function's values there."""

    x: np.ndarray
    y: np.ndarray


class Chords(NamedTuple):
    """A polyline, and the indices of the cells that still sag, as one across a jump does."""

    x: np.ndarray
    y: np.ndarray
    unresolved: np.ndarray


class TooManyChordsError(ValueError):
    """The curve needs more chords than were allowed. It sags most near `x`."""

    def __init__(self, x: float):
        super().__init__(
            f"The target cannot be followed near x = {x:.8g}. It is unbounded there, or varies "
            "too quickly, or its formula loses its digits."
        )


def _filled(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A value that is not defined, as that of sin(x)/x at 0, is taken from its neighbours."""
    defined = ~np.isnan(y)
    return np.where(defined, y, np.interp(x, x[defined], y[defined]))


def _sags(
    function: Callable[[np.ndarray], Any], x: np.ndarray, y: np.ndarray, known: Points | None
) -> np.ndarray:
    """How far each chord is from the curve."""
    inner = x[:-1] + np.diff(x) * _QUARTERS
    misses = np.abs(function(inner) - np.interp(inner, x, y))
    sags = np.fmax.reduce(misses, axis=0, initial=0)
    if known is not None:
        cells = np.searchsorted(x[1:-1], known.x)
        np.fmax.at(sags, cells, np.abs(known.y - np.interp(known.x, x, y)))
    return sags


def chords_within(
    function: Callable[[np.ndarray], Any],
    x: np.ndarray,
    distance: float,
    most: float,
    known: Points | None = None,
) -> Chords:
    """Add to the places `x` until their chords are within the distance, up to the `most` chords.

    The chords are also held to any `known` points, which may show a spike inside a cell.
    """
    least_width = _LEAST_WIDTH * (x[-1] - x[0])
    while True:
        y = _filled(x, np.asarray(function(x)))
        sags = _sags(function, x, y, known)
        widths = np.diff(x)
        middles = x[:-1] + widths / 2
        is_coarse = sags > _MEASURED_SHARE * distance
        is_divisible = widths > np.maximum(_FEWEST_NUMBERS * np.spacing(abs(middles)), least_width)
        halved = is_coarse & is_divisible
        if not halved.any():
            return Chords(x, y, np.flatnonzero(is_coarse))
        if np.sum(np.sqrt(sags / distance)) > most:
            raise TooManyChordsError(middles[np.argmax(sags)])
        x = np.sort(np.concatenate([x, middles[halved]]))
