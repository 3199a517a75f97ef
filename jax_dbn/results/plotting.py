"""Pictures of solutions. Matplotlib loads only when one is asked for."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from ..runtime.words import CONTROLS
from ..splines.network import Spline, in_words, on_host, outline, trimmed
from .fonts import families_for
from .log_ticks import plain_log_ticks

LINE = "#1f5fa8"
MARK = "#d1495b"
FAINT = "#8a8f98"
# Beyond this many, markers would hide the curve.
MOST_MARKERS = 300
# More panels or curves than this cannot be read.
MOST_PANELS = 12
# Values that span more than this factor get a logarithmic axis.
_WIDE_RANGE = 50


def blank_figure(size: tuple[float, float], interactive: bool) -> Figure:
    if not interactive:
        return Figure(figsize=size, layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def new_figure(rows: list[float], *, interactive: bool = False) -> tuple[Figure, list[Axes]]:
    """Panels of the given relative heights, sharing x. pyplot knows only an interactive one."""
    figure = blank_figure((7.5, 2.8 + 1.3 * len(rows)), interactive)
    axes = figure.subplots(len(rows), sharex=True, height_ratios=rows, squeeze=False)[:, 0]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.25)
    return figure, list(axes)


def _set_plain(text: Text, words: str) -> None:
    """A dollar sign in a user's words starts no formula, and any script finds its font."""
    words = CONTROLS.sub(" ", words)
    families = families_for(words, text.get_fontproperties())
    text.set(text=words, fontfamily=families, parse_math=False, usetex=False)


def entitle(figure: Figure, title: str) -> None:
    """A title of plain text, above all the panels."""
    _set_plain(figure.suptitle(""), title)


def label(
    ax: Axes, *, x: str | None = None, y: str | None = None, title: str | None = None
) -> None:
    """Labels as plain text."""
    for setter, text in ((ax.set_xlabel, x), (ax.set_ylabel, y), (ax.set_title, title)):
        if text is not None:
            _set_plain(setter(""), text)


def plain_legend(figure: Figure, handles: list[Any], names: list[str], **options: Any) -> None:
    """A legend of plain text. Matplotlib would leave out a name that starts with an underscore."""
    legend = figure.legend(handles, ["name"] * len(names), frameon=False, **options)
    for text, name in zip(legend.get_texts(), names, strict=True):
        _set_plain(text, name)


def dense_points(spline: Spline, per_segment: int = 24) -> np.ndarray:
    """Points that follow the mesh, for a curve that the spline approximates."""
    nodes = np.asarray(spline.nodes)
    count = max(per_segment, 2000 // spline.segments) * min(spline.segments, 2000)
    return np.interp(np.linspace(0, spline.segments, count + 1), np.arange(nodes.size), nodes)


def plot_spline(
    spline: Spline, ax: Axes | None = None, *, exact: Callable[[Any], Any] | None = None
) -> Axes:
    """Draw a spline with its breakpoints."""
    if ax is None:
        ax = new_figure([1], interactive=True)[1][0]
        label(ax, x="x", y="u")
    elif not isinstance(ax, Axes):
        raise TypeError(
            f"ax must be Matplotlib axes, but it is {ax!r}. For a file, use "
            "plot().figure.savefig(path)."
        )
    spline = on_host(spline)
    if exact is not None:
        x = dense_points(spline)
        ax.plot(x, np.asarray(exact(x)), color=FAINT, linewidth=4, alpha=0.45, label="exact")
    x = outline(spline, 24)
    ax.plot(x, spline(x), color=LINE, label=in_words(spline))
    if 1 < spline.segments <= MOST_MARKERS:
        corners = spline.breakpoints, spline.values[1:-1]
        ax.plot(*corners, "o", color=MARK, markersize=3.5, label="breakpoints")
    ax.legend(frameon=False)
    return ax


def plot_curves(
    curves: Callable[[np.ndarray], Any],
    x: np.ndarray,
    breakpoints: np.ndarray,
    variable: str,
    names: Sequence[str],
    spline: Spline,
    given: Any = None,
    exact: Callable[[Any], Any] | None = None,
) -> Any:
    """Draw a system, one of its named components on each of the `given` axes or of new ones."""
    axes = panels(len(names)) if given is None else np.ravel(np.array(given, object))
    if axes.size > len(names) or not all(isinstance(ax, Axes) for ax in axes):
        raise TypeError(f"ax must be Matplotlib axes, at most one for each of {len(names)} curves.")
    if exact is not None:
        known = np.array([exact(point) for point in x]).reshape(x.size, -1).real
        for ax, curve in zip(axes, known.T, strict=False):
            ax.plot(x, curve, color=FAINT, linewidth=4, alpha=0.45, label="exact")
    lines, marks = (np.reshape(curves(v), (v.size, len(names))).T for v in (x, breakpoints))
    for ax, name, line, mark in zip(axes, names, lines, marks, strict=False):
        draw(ax, x, line)
        if 0 < breakpoints.size <= MOST_MARKERS:
            ax.plot(breakpoints, mark.real, "o", color=MARK, markersize=2.5, label="breakpoints")
        if not ax.get_ylabel():
            label(ax, y=name)
    if axes[0].get_legend_handles_labels()[0]:
        axes[0].legend(frameon=False)
    if given is None:
        part = f": the first {axes.size} of {len(names)} components" * (axes.size < len(names))
        label(axes[0], title=in_words(trimmed(spline)) + part)
    if not axes[-1].get_xlabel():
        label(axes[-1], x=variable)
    return axes


def panels(count: int, interactive: bool = True) -> Any:
    return np.array(new_figure([1] * min(count, MOST_PANELS), interactive=interactive)[1])


def draw(ax: Axes, x: np.ndarray, curve: np.ndarray) -> None:
    """A complex curve is drawn as its two parts."""
    ax.plot(x, curve.real, color=LINE, label="real" if np.iscomplexobj(curve) else None)
    if np.iscomplexobj(curve):
        ax.plot(x, curve.imag, color=LINE, linestyle="--", label="imaginary")


def modes_figure(
    x: np.ndarray, modes: list[Any], values: np.ndarray, names: Sequence[str], interactive: bool
) -> Figure:
    """The first modes one above the other, each labelled with its value, beside all the values."""
    variable, formula, eigenvalue = names
    figure = blank_figure((9, 4.8), interactive)
    left, right = figure.subplots(1, 2, width_ratios=[3, 1.3])
    shown = modes[:MOST_PANELS]
    for level, mode in enumerate(shown):
        curve = np.asarray(mode(x))
        left.axhline(level, color=FAINT, linewidth=0.5)
        draw(
            left,
            x,
            0.45 * curve / (np.abs(curve).max() or 1)
            + level * (1 + 1j if np.iscomplexobj(curve) else 1),
        )
    left.set_yticks(range(len(shown)), [f"{value:.6g}" for value in values[: len(shown)]])
    if np.iscomplexobj(values):
        right.plot(values.real, values.imag, "o", color=MARK, markersize=4)
        label(right, x=f"real part of {eigenvalue}", y="imaginary part")
    else:
        right.plot(np.arange(1, values.size + 1), values, "o", color=MARK, markersize=4)
        right.xaxis.get_major_locator().set_params(integer=True)
        label(right, x="number", y=eigenvalue)
    if handles := left.get_legend_handles_labels()[0]:
        left.legend(
            handles=handles[:2], frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1)
        )
    part = f": the first {len(shown)} of {len(modes)}" * (len(shown) < len(modes))
    label(left, x=variable, y=eigenvalue, title=f"Modes of {formula}{part}")
    for ax in left, right:
        ax.spines[["top", "right"]].set_visible(False)
    right.grid(alpha=0.25)
    return figure


def draw_branch(
    ax: Axes, parameters: np.ndarray, heights: np.ndarray, folds: list[int], crossings: list[int]
) -> None:
    """`folds` and `crossings` are indices."""
    ax.plot(parameters, heights, ".-", color=LINE, markersize=4)
    for indices, marker, name in (folds, "o", "folds"), (crossings, "s", "branch points"):
        if indices:
            ax.plot(parameters[indices], heights[indices], marker, color=MARK, label=name)
            ax.legend(frameon=False)
    for index in crossings:
        place = (parameters[index], heights[index])
        ax.annotate(f"{place[0]:.6g}", place, (6, 8), textcoords="offset points", color=MARK)
    for index in folds:
        inward = -1 if parameters[index] > parameters[index - 1] else 1
        place = (parameters[index], heights[index])
        side = "right" if inward < 0 else "left"
        ax.annotate(
            f"{parameters[index]:.6g}",
            place,
            (10 * inward, 0),
            textcoords="offset points",
            ha=side,
            va="center",
            color=MARK,
        )


def sweep_figure(
    name: str, values: np.ndarray, reports: dict[str, np.ndarray], title: str | None
) -> Figure:
    """A panel for each report, against the parameter."""
    axes = panels(len(reports), interactive=False)
    order = values.argsort()
    for ax, (key, heights) in zip(axes, reports.items(), strict=False):
        draw(ax, values[order], heights[order])
        for line in ax.lines:
            line.set_marker("o")
        label(ax, y=key)
    if values.min() > 0 and values.max() > _WIDE_RANGE * values.min():
        axes[-1].set_xscale("log")
        plain_log_ticks(axes[-1].xaxis)
    label(axes[0], title=title)
    label(axes[-1], x=name)
    return axes[0].figure


def solution_figure(
    spline: Spline, title: str | None = None, x_label: str = "x", u_label: str = "u"
) -> Figure:
    """The solution, above its segments' widths: in a thin layer only those show the mesh."""
    figure, (top, bottom) = new_figure([3, 1])
    plot_spline(spline, top)
    nodes = np.asarray(spline.nodes)
    widths = np.diff(nodes)
    bottom.stairs(widths, nodes, baseline=None, color=MARK, linewidth=1.3)
    bottom.set(yscale="log", ylim=(widths.min() / 4, widths.max() * 4))
    plain_log_ticks(bottom.yaxis)
    label(top, y=u_label, title=title)
    label(bottom, x=x_label, y="segment width")
    return figure


def approximation_figure(spline: Spline, target: Callable[[Any], Any], title: str) -> Figure:
    """The approximation, above its error."""
    figure, (top, bottom) = new_figure([2, 1])
    plot_spline(spline, top, exact=target)
    x = dense_points(spline)
    bottom.plot(x, on_host(spline)(x) - np.asarray(target(x)), color=MARK, linewidth=1)
    label(top, y="value", title=title)
    label(bottom, x="x", y="error")
    return figure


def render(figure: Figure, path: str | Path) -> bytes:
    """The picture, in the format that the file's name asks for."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=Path(path).suffix[1:].lower(), dpi=140)
    return buffer.getvalue()
