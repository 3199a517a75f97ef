"""The picture of a fit."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from ..plotting import FAINT, LINE, MARK, dense_points, label, new_figure

if TYPE_CHECKING:
    from .result import Fit

# More points than this are thinned evenly: they could not be told apart.
_MOST_POINTS = 50_000


def fit_figure(
    fit: "Fit",
    level: float = 0.95,
    x_label: str = "x",
    y_label: str = "y",
    *,
    interactive: bool = False,
) -> Figure:
    """Data, fit, prediction band and breakpoints with their intervals, above the residuals."""
    fit = jax.tree.map(np.asarray, fit)
    figure, (top, bottom) = new_figure([3, 1], interactive=interactive)
    shown = slice(None, None, -(-fit.data.x.size // _MOST_POINTS))
    x, y = fit.data.x[shown], fit.data.y[shown]
    dots = {
        "s": float(np.clip(2000 / x.size, 1, 14)),
        "color": FAINT,
        "linewidths": 0,
        "rasterized": x.size > 5000,
    }
    top.scatter(fit.as_x(x), y, label="data", **dots)
    bottom.scatter(fit.as_x(x), y - fit.network(x), **dots)
    bottom.axhline(0, color=LINE, linewidth=1)

    curve, nodes = np.union1d(dense_points(fit.network), fit.network.nodes), fit.network.nodes
    top.plot(fit.as_x(curve), fit.network(curve), color=LINE, label="fit")
    # A band that the data barely determine must not set the scale.
    bottom_, top_ = top.get_ylim()
    top.set_ylim(bottom_ - 0.05 * (top_ - bottom_), top_ + 0.05 * (top_ - bottom_))
    top.fill_between(
        fit.as_x(curve),
        *fit.prediction_band(curve, level),
        color=LINE,
        alpha=0.12,
        linewidth=0,
        label=f"{100 * level:g}% prediction band",
    )
    if fit.segments > 1:
        intervals = fit.breakpoint_intervals(level)
        intervals = intervals if fit.calendar is None else fit.calendar.to_days(intervals)
        places, heights = nodes[1:-1], fit.network.values[1:-1]
        reach = np.where(
            np.isfinite(intervals), np.clip(intervals, nodes[0], nodes[-1]), places[:, None]
        )
        top.hlines(heights, *fit.as_x(reach.T), color=MARK, linewidth=2)
        top.plot(
            fit.as_x(places),
            heights,
            "o",
            color=MARK,
            markersize=5,
            label=f"breakpoints, {100 * level:g}% intervals",
        )
        for place in fit.as_x(places):
            bottom.axvline(place, color=MARK, linewidth=0.8, alpha=0.5)
    if fit.calendar is not None:
        bottom.xaxis.set_major_locator(locator := AutoDateLocator())
        bottom.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    top.legend(frameon=False, fontsize="small")
    label(top, y=y_label)
    label(bottom, x=x_label, y="residual")
    return figure
