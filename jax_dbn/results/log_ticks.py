"""Plain numbers on a logarithmic axis, and enough of them, however narrow or wide its range."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis

# An axis that spans less than this factor is nearly linear, and gets even steps.
_NEARLY_LINEAR = 5
# The ticks of a decade, from many to few. Each set is nearly even on the axis.
_LADDERS = (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)
# Even a short axis has room for so many ticks.
_LEAST_ROOM = 4
# More than these would crowd a long one.
_MOST_TICKS = 9
# Between these, a number is short enough to write out.
_WRITTEN_OUT = 1e-6, 1e9
# On an axis that goes beyond them, only the numbers between these are.
_WRITTEN_OUT_AMONG_POWERS = 1e-3, 1e3
# A tick's further digits are rounding.
_DIGITS = 14


def _ticks_between(low: float, high: float, most: int) -> np.ndarray:
    if high < _NEARLY_LINEAR * low:
        even = ticker.MaxNLocator(most - 1, steps=[1, 2, 5, 10], min_n_ticks=_LEAST_ROOM)
        ticks = np.asarray(even.tick_values(low, high))
        return ticks[(low <= ticks) & (ticks <= high)]
    powers = np.arange(math.floor(math.log10(low)), math.floor(math.log10(high)) + 1)
    for ladder in _LADDERS:
        ticks = np.outer(10.0**powers, ladder).ravel()
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        if ticks.size <= most:
            return ticks
    stride = math.ceil(ticks.size / most)
    return ticks[np.round(np.log10(ticks)) % stride == 0]


class _PlainLogLocator(ticker.Locator):
    def __call__(self) -> Any:
        assert isinstance(self.axis, Axis)
        low, high = sorted(self.axis.get_view_interval())
        most = min(max(self.axis.get_tick_space(), _LEAST_ROOM), _MOST_TICKS)
        return _ticks_between(low, high, most)

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        """Matplotlib asks the locator for limits that suit the scale."""
        usual = ticker.LogLocator()
        usual.set_axis(self.axis)
        return usual.nonsingular(v0, v1)


def _in_figures(number: float, written_out: tuple[float, float]) -> str:
    """As 0.002 between the limits, and as 2e-9 beyond them."""
    rounded = float(f"{number:.{_DIGITS}g}")
    least, largest = written_out
    if least <= rounded <= largest:
        return np.format_float_positional(rounded, trim="-")
    return np.format_float_scientific(rounded, trim="-", exp_digits=1).replace("+", "")


class _PlainLogFormatter(ticker.Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return _in_figures(x, _WRITTEN_OUT)

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        labels = [self(value) for value in values]
        if any("e" in label for label in labels):
            return [_in_figures(value, _WRITTEN_OUT_AMONG_POWERS) for value in values]
        return labels


def plain_log_ticks(axis: Axis) -> None:
    """The ticks follow the axis, if its range changes later."""
    axis.set_major_locator(_PlainLogLocator())
    axis.set_major_formatter(_PlainLogFormatter())
    axis.set_minor_locator(ticker.NullLocator())
