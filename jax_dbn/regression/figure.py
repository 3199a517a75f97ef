"""The picture of a fit."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from ..results.plotting import FAINT, LINE, MARK, dense_points, label, new_figure
from .estimates import Estimates

# More points than this are thinned evenly: they could not be told apart.
_MOST_POINTS = 50_000


def _draw_data(fit: Estimates, top: Axes, bottom: Axes) -> None:
    shown = np.argsort(fit.data.x, kind="stable")[:: -(-fit.data.x.size // _MOST_POINTS)]
    x, y = fit.data.x[shown], fit.data.y[shown]
    area = float(np.clip(2000 / x.size, 1, 14))
    dots: dict[str, Any] = {"s": area, "color": FAINT, "linewidths": 0, "rasterized": x.size > 5000}
    top.scatter(fit.as_x(x), y, label="data", **dots)
    bottom.scatter(fit.as_x(x), y - fit.network(x), **dots)
    bottom.axhline(0, color=LINE, linewidth=1)


def _draw_curve(fit: Estimates, level: float, top: Axes) -> None:
    curve = np.union1d(dense_points(fit.network), fit.network.nodes)
    x, name = fit.as_x(curve), f"{100 * level:g}% prediction band"
    top.plot(x, fit.network(curve), color=LINE, label="fit")
    # A band that the data barely determine must not set the scale.
    low, high = top.get_ylim()
    top.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    band = fit.prediction_band(curve, level)
    top.fill_between(x, *band, color=LINE, alpha=0.12, linewidth=0, label=name)


def _draw_breakpoints(fit: Estimates, level: float, top: Axes, bottom: Axes) -> None:
    nodes, heights = fit.network.nodes, fit.network.values[1:-1]
    intervals = fit.breakpoint_intervals(level)
    intervals = intervals if fit.calendar is None else fit.calendar.to_days(intervals)
    reach = np.where(np.isfinite(intervals), intervals.clip(nodes[0], nodes[-1]), nodes[1:-1, None])
    top.hlines(heights, *fit.as_x(reach.T), color=MARK, linewidth=2)
    name = f"breakpoints, {100 * level:g}% intervals"
    top.plot(fit.breakpoints, heights, "o", color=MARK, markersize=5, label=name)
    for place in fit.breakpoints:
        bottom.axvline(place, color=MARK, linewidth=0.8, alpha=0.5)


def fit_figure(
    fit: Estimates,
    level: float = 0.95,
    x_label: str = "x",
    y_label: str = "y",
    *,
    interactive: bool = False,
) -> Figure:
    """Data, fit, prediction band and breakpoints with their intervals, above the residuals."""
    fit = jax.tree.map(np.asarray, fit)
    figure, (top, bottom) = new_figure([3, 1], interactive=interactive)
    _draw_data(fit, top, bottom)
    _draw_curve(fit, level, top)
    if fit.segments > 1:
        _draw_breakpoints(fit, level, top, bottom)
    if fit.calendar is not None:
        bottom.xaxis.set_major_locator(locator := AutoDateLocator())
        bottom.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    top.legend(frameon=False, fontsize="small")
    label(top, y=y_label)
    label(bottom, x=x_label, y="residual")
    return figure
