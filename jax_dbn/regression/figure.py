"""The picture of a fit."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from ..results.log_ticks import plain_log_ticks
from ..results.plotting import FAINT, LINE, MARK, dense_points, label, new_figure
from ..runtime.arrays import AnyArray
from .result import Fit

# More points than this are thinned evenly: they could not be told apart.
_MOST_POINTS = 50_000


def _typical(fit: Fit) -> AnyArray | None:
    """The covariates at which the curve is drawn, and to which the data are adjusted."""
    return None if fit.data.covariates is None else fit.data.covariates.mean(axis=0)


def _draw_data(fit: Fit, top: Axes, bottom: Axes) -> None:
    shown = np.argsort(fit.data.x, kind="stable")[:: -(-fit.data.x.size // _MOST_POINTS)]
    rows = fit.data.take(shown)
    far = fit.outliers[shown]
    residuals = fit.curve.residuals(rows)
    x, y = fit.as_x(rows.x), fit.as_y(fit.curve(rows.x, _typical(fit)) + residuals)
    area = float(np.clip(2000 / x.size, 1, 14))
    dots: dict[str, Any] = {"s": area, "color": FAINT, "linewidths": 0, "rasterized": x.size > 5000}
    name = "data, adjusted to the mean covariates" if fit.model.covariates else "data"
    top.scatter(x[~far], y[~far], label=name, **dots)
    bottom.scatter(x[~far], residuals[~far], **dots)
    if far.any():
        crosses: dict[str, Any] = {"s": 20, "color": "black", "marker": "x", "linewidths": 0.8}
        top.scatter(x[far], y[far], label="outliers", **crosses)
        bottom.scatter(x[far], residuals[far], **crosses)
    bottom.axhline(0, color=LINE, linewidth=1)


def _draw_curve(fit: Fit, level: float, top: Axes) -> None:
    curve = np.union1d(dense_points(fit.network), fit.network.nodes)
    if fit.model.jumps:
        curve = np.union1d(curve, np.nextafter(fit.network.breakpoints, -np.inf))
    y = fit(curve, _typical(fit))
    band = fit.prediction_band(curve, level, covariates=_typical(fit))
    gaps = curve.searchsorted(fit.network.breakpoints) if fit.model.jumps else []
    line = fit.as_x(np.insert(curve, gaps, curve[gaps])), np.insert(y, gaps, np.nan)
    top.plot(*line, color=LINE, label="fit")
    # A band that the data barely determine must not set the scale.
    top.margins(y=0.1)
    top.set_ylim(top.get_ylim())
    name = f"{100 * level:g}% prediction band"
    top.fill_between(fit.as_x(curve), *band, color=LINE, alpha=0.12, linewidth=0, label=name)


def _draw_breakpoints(fit: Fit, level: float, top: Axes, bottom: Axes) -> None:
    nodes = fit.network.nodes
    heights = fit.as_y(fit.curve(nodes[1:-1], _typical(fit)) - fit.jumps / 2)
    intervals = fit.breakpoint_intervals(level)
    intervals = intervals if fit.calendar is None else fit.calendar.to_days(intervals)
    reach = np.where(np.isfinite(intervals), intervals.clip(nodes[0], nodes[-1]), nodes[1:-1, None])
    top.hlines(heights, *fit.as_x(reach.T), color=MARK, linewidth=2)
    name = f"breakpoints, {100 * level:g}% intervals"
    top.plot(fit.breakpoints, heights, "o", color=MARK, markersize=5, label=name)
    for place in fit.breakpoints:
        bottom.axvline(place, color=MARK, linewidth=0.8, alpha=0.5)


def fit_figure(
    fit: Fit,
    level: float = 0.95,
    x_label: str = "x",
    y_label: str = "y",
    *,
    interactive: bool = False,
) -> Figure:
    """Data, fit, prediction band and breakpoints with their intervals, above the residuals."""
    if fit.data.xp is not np:
        fit = jax.tree.map(np.asarray, fit)
    figure, (top, bottom) = new_figure([3, 1], interactive=interactive)
    if fit.model.log:
        top.set_yscale("log")
        plain_log_ticks(top.yaxis)
    _draw_data(fit, top, bottom)
    _draw_curve(fit, level, top)
    if fit.segments > 1:
        _draw_breakpoints(fit, level, top, bottom)
    if fit.calendar is not None:
        bottom.xaxis.set_major_locator(locator := AutoDateLocator())
        bottom.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    top.legend(frameon=False, fontsize="small")
    label(top, y=y_label)
    label(bottom, x=x_label, y="residual of log" if fit.model.log else "residual")
    return figure
