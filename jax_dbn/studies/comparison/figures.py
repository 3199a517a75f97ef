"""A comparison as a figure for a paper: its lines differ in dashes and marks, as well as colour."""

import itertools
import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import pyplot, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...results.plotting import FAINT, MOST_MARKERS, label, plain_legend
from .reference import Curve
from .runs import Run, quantile

# In inches: the text of a page, and the heights of a row of curves and of a row of networks.
_WIDTH = 7.0
_CURVES_HEIGHT = 2.2
_NETWORKS_HEIGHT = 1.7
_MOST_COLUMNS = 4
# Okabe and Ito's colours, which the colour-blind can tell apart. The three lists have lengths with
# no common factor, so that no two lines look alike.
_COLOURS = "#0072b2", "#d55e00", "#009e73", "#000000", "#cc79a7", "#e69f00", "#56b4e9"
_DASHES = "-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (8, 2))
_MARKERS = "os^DvPX*<"
# Along each line.
_MARKS = 5
# Nearly even on a logarithmic axis.
_CLOSE_TICKS = 1, 1.5, 2, 3, 5, 7
# An axis spans at least this factor, so that it holds two of those ticks.
_LEAST_RANGE = 2.5
_SOLUTION: Any = {"color": FAINT, "linewidth": 4, "alpha": 0.3}
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def comparison_figure(
    runs: Mapping[str, Run], least_energy: float | None, curve: Curve | None, part: str
) -> Figure:
    quantities = {} if part == "networks" else _quantities(runs, least_energy, curve)
    network_rows = 0 if part == "convergence" else math.ceil(len(runs) / _MOST_COLUMNS)
    names = ["solution", *(_title(name, run) for name, run in runs.items() if quantities)]
    legend_rows = math.ceil(len(names) / _legend_columns(names))
    heights = [_CURVES_HEIGHT] * len(quantities) + [_NETWORKS_HEIGHT] * network_rows
    looks = zip(*map(itertools.cycle, (_COLOURS, _DASHES, _MARKERS)), strict=False)
    styles = [
        {"color": colour, "linestyle": dashes, "marker": marker}
        for colour, dashes, marker in itertools.islice(looks, len(runs))
    ]
    with pyplot.rc_context(_STYLE):
        size = _WIDTH, sum(heights) + 0.25 + 0.2 * legend_rows
        figure = pyplot.figure(figsize=size, layout="constrained")
        if not (quantities and network_rows):
            upper = lower = figure
        else:
            split = [sum(heights[: len(quantities)]), sum(heights[len(quantities) :])]
            upper, lower = figure.subfigures(2, height_ratios=split, squeeze=False).flat
        if quantities:
            _draw_convergence(upper, runs, styles, quantities)
        if network_rows:
            _draw_networks(lower, runs, styles, curve, network_rows)
        has_solution = bool(network_rows) and curve is not None
        _add_legend(figure, runs if quantities else {}, styles, has_solution)
    return figure


def _quantities(
    runs: Mapping[str, Run], least_energy: float | None, curve: Curve | None
) -> dict[str, tuple[str, float]]:
    """For each row's label, the array of a run that it shows, and what is taken off."""
    if least_energy is None:
        finals = [repeat.energies[-1] for run in runs.values() for repeat in run.repeats]
        quantities = {"$J$ $-$ least $J$ found": ("energies", np.fmin.reduce(finals))}
    else:
        quantities = {"$J - J^*$": ("energies", least_energy)}
    if curve is not None:
        norm = "$L^2$ error" if curve.in_l2 else "$H^1$-seminorm error"
        quantities[f"relative {norm}"] = "errors", 0.0
    return quantities


def _title(name: str, run: Run) -> str:
    return str(name) if run.success else f"{name} ({run.result.name.replace('_', ' ')})"


def _legend_columns(names: list[str]) -> int:
    """As few rows as the longest name allows, evenly filled."""
    most = max(100 // (max(map(len, names)) + 9), 1)
    rows = math.ceil(len(names) / most)
    return math.ceil(len(names) / rows)


def _draw_convergence(
    figure: Any,
    runs: Mapping[str, Run],
    styles: list[dict[str, Any]],
    quantities: dict[str, tuple[str, float]],
) -> None:
    axes = figure.subplots(len(quantities), 2, sharex="col", sharey="row", squeeze=False)
    for (by_steps, by_time), (title, (name, floor)) in zip(axes, quantities.items(), strict=True):
        by_steps.set_xscale("symlog", linthresh=1, linscale=0.35)
        by_time.set_xscale("log")
        by_steps.set_ylabel(title)
        for number, (run, style) in enumerate(zip(runs.values(), styles, strict=True)):
            levels = [quantile(run.repeats, name, level) - floor for level in (0.25, 0.5, 0.75)]
            # A logarithmic axis cannot show what has reached the floor.
            levels = [np.where(level > 0, level, np.nan) for level in levels]
            for ax, x in (by_steps, run.steps), (by_time, 1e3 * run.seconds):
                _draw_run(ax, x, levels, style, (number + 0.5) / len(runs), len(run.repeats) > 1)
        if any(np.isfinite(line.get_ydata()).any() for line in by_steps.lines):
            by_steps.set_yscale("log")
            low, high = by_steps.get_ylim()
            widening = math.sqrt(max(_LEAST_RANGE * low / high, 1))
            by_steps.set_ylim(low / widening, high * widening)
            _label_ticks(by_steps.yaxis, by_steps.get_ylim())
    for ax in axes.flat:
        ax.grid(alpha=0.25, linewidth=0.5)
    by_steps, by_time = axes[-1]
    by_steps.set(xlabel="steps", xlim=(0, 1.25 * max(1, *(run.steps[-1] for run in runs.values()))))
    by_steps.xaxis.set_major_formatter("{x:,.0f}")
    by_time.set_xlabel("time (ms)")
    _label_ticks(by_time.xaxis, by_time.get_xlim())


def _add_legend(
    figure: Figure, runs: Mapping[str, Run], styles: list[dict[str, Any]], has_solution: bool
) -> None:
    names = [_title(name, run) for name, run in runs.items()]
    handles = [Line2D([], [], linewidth=1.3, markersize=4, **s) for s in styles[: len(runs)]]
    if has_solution:
        names.append("solution")
        handles.append(Line2D([], [], **_SOLUTION))
    seeds = max((len(run.repeats) for run in runs.values()), default=1)
    title = f"Medians of {seeds} seeds, with bands between the quartiles" if seeds > 1 else None
    if names:
        options = {"ncols": _legend_columns(names), "handlelength": 3.5, "title": title}
        plain_legend(figure, handles, names, loc="outside upper center", **options)


def _draw_run(
    ax: Axes,
    x: np.ndarray,
    levels: list[np.ndarray],
    style: dict[str, Any],
    phase: float,
    has_band: bool,
) -> None:
    """`phase`, from 0 to 1, shifts the marks, so that those of two lines do not hide each other."""
    lower, median, upper = levels
    along = ax.xaxis.get_transform().transform(np.asarray(x, float))
    places = along[0] + (along[-1] - along[0]) * (np.arange(_MARKS) + phase) / _MARKS
    marks = np.unique([*np.searchsorted(along, places).clip(max=x.size - 1), x.size - 1])
    # Between two times at which it was recorded, a run is known to be no better than at the first.
    step: Any = "post" if ax.get_xscale() == "log" else None
    (line,) = ax.plot(x, median, linewidth=1.3, markersize=4, markevery=marks.tolist(), **style)
    line.set(drawstyle="steps-post" if step else "default", clip_on=False, in_layout=False)
    if has_band:
        ax.fill_between(x, lower, upper, step=step, color=style["color"], alpha=0.18, linewidth=0)


def _label_ticks(axis: Any, limits: tuple[float, float]) -> None:
    """A logarithmic axis of few decades gets numbers between its powers of ten."""
    low, high = limits
    decades = np.log10(high / low)
    axis.set_minor_formatter(ticker.NullFormatter())
    if decades < 2:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades > 1 else _CLOSE_TICKS))
        axis.set_major_formatter("{x:g}")
    elif low > 1e-3 and high < 1e5:
        axis.set_major_formatter("{x:,g}")


def _draw_networks(
    figure: Any,
    runs: Mapping[str, Run],
    styles: list[dict[str, Any]],
    curve: Curve | None,
    rows: int,
) -> None:
    columns = math.ceil(len(runs) / rows)
    axes = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    for spare in axes.flat[len(runs) :]:
        spare.remove()
    for number, (ax, (name, run)) in enumerate(zip(axes.flat, runs.items(), strict=False)):
        network = run.solution.network
        nodes, values = np.asarray(network.nodes), np.asarray(network.values)
        colour = styles[number]["color"]
        if curve is not None:
            ax.plot(curve.x, curve.u, **_SOLUTION)
        ax.plot(nodes, values, color=colour, linewidth=1)
        if network.segments <= MOST_MARKERS:
            ax.plot(nodes[1:-1], values[1:-1], "o", color=colour, markersize=2)
            # Again along the axis, where a crowd of them shows.
            foot = np.full(nodes.size - 2, 0.025)
            ax.plot(
                nodes[1:-1],
                foot,
                "|",
                color="black",
                markersize=5,
                markeredgewidth=0.5,
                transform=ax.get_xaxis_transform(),
            )
        ax.margins(y=0.12)
        ax.locator_params(nbins=4)
        error = "" if run.errors is None else f", error {run.errors[-1]:.3g}"
        label(
            ax,
            title=textwrap.fill(_title(name, run), 96 // columns)
            + f"\nn = {network.segments}{error}",
        )
        if number + columns >= len(runs):
            ax.set_xlabel("$x$")
            ax.tick_params(labelbottom=True)
    for ax in axes[:, 0]:
        ax.set_ylabel("$u$")
