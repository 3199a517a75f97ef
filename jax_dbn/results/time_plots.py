"""Pictures of a march: profiles, a map over x and t, curves against time, and an animation."""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from PIL import Image

from ..formulas.rates import varies_in_time
from ..formulas.sides import free_parts
from ..runtime.words import counted
from ..splines.patches import PatchGrid
from .evolution import Evolution
from .plotting import LINE, MARK, MOST_MARKERS, MOST_PANELS, blank_figure, draw, label
from .status import Result
from .writing import Where, write_atomically

_PROFILES = 6
# Beyond so many profiles, a legend would hide them.
_MOST_IN_A_LEGEND = 12
# A map has so many cells along x, and along t.
_MAP_CELLS = 500, 300
# More paths than this would hide the map. Those of some steps are then left out.
_MOST_PATHS = 20_000
# A curve against time has about so many points.
_CURVE_POINTS = 240
_FRAMES = 60
_MOST_FRAMES = 1000
_FRAME_MILLISECONDS = 80
_COLOURS = 64
# Of a march that blows up, the profiles end at this part of its time, or they would all look flat.
_BEFORE_A_BLOW_UP = 0.98


class DrawnFormula(NamedTuple):
    """A formula, as a function of both x and t."""

    name: str
    at: Callable[[Any, Any], np.ndarray]
    in_space: bool
    in_time: bool

    def real(self, x: Any, t: Any) -> np.ndarray:
        """A complex one's modulus."""
        values = self.at(x, t)
        return abs(values) if np.iscomplexobj(values) else values

    def title(self, s: Evolution) -> str:
        return f"|{self.name}|" if np.iscomplexobj(self.at(s.domain[0], s.start)) else self.name


def curve_of(s: Evolution, formula: str) -> DrawnFormula:
    stated = s.model.text.language.formula(formula)
    in_space, in_time = bool(free_parts(stated)), varies_in_time(stated)
    answer = s[formula]
    if not callable(answer):
        raise ValueError(f"{formula} is one number, so there is nothing to draw.")

    def at(x: Any, t: Any) -> np.ndarray:
        values = answer(*[x] * in_space, *[t] * in_time)
        return np.broadcast_to(values, np.broadcast(x, t).shape)

    return DrawnFormula(formula, at, in_space, in_time)


def _curves(s: Evolution, formulas: Sequence[str] | None) -> list[DrawnFormula]:
    return [curve_of(s, formula) for formula in (formulas or s.model.functions)[:MOST_PANELS]]


def _times(s: Evolution, times: Any, count: int) -> np.ndarray:
    if times is None:
        part = _BEFORE_A_BLOW_UP if s.result == Result.blow_up else 1
        return np.linspace(float(s.start), float(s.end - (1 - part) * (s.end - s.start)), count)
    times = np.ravel(np.asarray(times, float))
    if not times.size:
        raise ValueError("times must hold at least one time.")
    return times


def mesh_at(s: Evolution, t: float) -> np.ndarray:
    """Its nodes, without padding."""
    grid = PatchGrid(*map(np.asarray, s.patches.grid))
    return np.unique(grid.mesh_at(np.asarray(t - float(s.start))))


def _along(nodes: np.ndarray, points: int) -> np.ndarray:
    """About so many, with as many between each pair of nodes."""
    each = -(-points // max(nodes.size - 1, 1))
    count = min(each * (nodes.size - 1), 4 * points) + 1
    return np.interp(np.linspace(0, nodes.size - 1, count), np.arange(nodes.size), nodes)


def _draw_profiles(ax: Axes, s: Evolution, curve: DrawnFormula, times: np.ndarray) -> None:
    colours = colormaps["viridis"](np.linspace(0, 0.85, times.size))
    for t, colour in zip(times, colours, strict=True):
        x = _along(mesh_at(s, t), 600)
        ax.plot(x, curve.real(x, t), color=colour, label=f"t = {t:.4g}")
    label(ax, x=s.model.names.variable, y=curve.title(s))


def _draw_map(ax: Axes, s: Evolution, curve: DrawnFormula) -> None:
    """With the path of each breakpoint through each step."""
    start, end = float(s.start), float(s.end)
    x = np.linspace(s.domain[0], s.domain[1], _MAP_CELLS[0] + 1)
    t = np.linspace(start, end, _MAP_CELLS[1] + 1)
    values = curve.real((x[1:] + x[:-1]) / 2, (t[1:, None] + t[:-1, None]) / 2)
    image = ax.pcolormesh(x, t, values, cmap="YlGnBu", rasterized=True)
    label(ax.figure.colorbar(image, ax=ax, pad=0.02).ax, y=curve.title(s))

    starts, lengths, nodes = map(np.asarray, s.patches.grid)
    steps = np.flatnonzero(start + starts < end)
    steps = steps[:: -(-steps.size * nodes.shape[2] // _MOST_PATHS) or 1]
    times = start + starts[steps, None] + lengths[steps, None] * np.array([0, 1])
    paths = np.stack(np.broadcast_arrays(nodes[steps].swapaxes(1, 2), times[:, None]), axis=-1)
    is_breakpoint = (paths[..., 0, 0] > x[0]) & (paths[..., 0, 0] < x[-1])
    ax.add_collection(LineCollection(paths[is_breakpoint], colors=MARK, linewidths=0.5, alpha=0.7))
    ax.set(xlim=x[[0, -1]], ylim=(start, end if end > start else None))
    label(ax, x=s.model.names.variable, y="t")


def _draw_curve(ax: Axes, s: Evolution, curve: DrawnFormula) -> None:
    """That of one variable."""
    if curve.in_time:
        along = _along(np.asarray(s.times), _CURVE_POINTS)
        values = curve.at(s.domain[0], along)
    else:
        along = np.union1d(np.linspace(s.domain[0], s.domain[1], 1000), s.patches.grid.nodes[:, 0])
        values = curve.at(along, s.start)
    draw(ax, along, values)
    if np.iscomplexobj(values):
        ax.legend(frameon=False)
    label(ax, x="t" if curve.in_time else s.model.names.variable, y=curve.name)


def plot_evolution(
    s: Evolution, formulas: Sequence[str] | None, times: Any, given: Any, interactive: bool = True
) -> Any:
    """A row for each formula. Returns the axes, row by row."""
    curves = _curves(s, formulas)
    times = _times(s, times, _PROFILES)
    if given is None:
        has_map = any(curve.in_space and curve.in_time for curve in curves)
        figure = blank_figure((10.5 if has_map else 7.5, 1.2 + 2.7 * len(curves)), interactive)
        grid = figure.add_gridspec(len(curves), 2)
        rows = [
            [figure.add_subplot(cell) for cell in (grid[row, 0], grid[row, 1])]
            if curve.in_space and curve.in_time
            else [figure.add_subplot(grid[row, :])]
            for row, curve in enumerate(curves)
        ]
    else:
        rows = [[ax] for ax in np.ravel(np.array(given, object))]
        if len(rows) > len(curves) or not all(isinstance(ax, Axes) for (ax,) in rows):
            raise TypeError(
                f"ax must be Matplotlib axes, at most one for each of {len(curves)} curves."
            )

    has_legend = times.size > _MOST_IN_A_LEGEND
    for (ax, *beside), curve in zip(rows, curves, strict=False):
        if given is None:
            ax.spines[["top", "right"]].set_visible(False)
            ax.grid(alpha=0.25)
        if not (curve.in_space and curve.in_time):
            _draw_curve(ax, s, curve)
            continue
        _draw_profiles(ax, s, curve, times)
        for other in beside:
            _draw_map(other, s, curve)
        if not has_legend:
            has_legend = True
            # Profiles tend to fill their axes, so where the figure is ours it stands beside them.
            beside_them: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
            outside = beside_them if given is None else {}
            ax.legend(frameon=False, fontsize="small", handlelength=1, **outside)
            for other in beside:
                label(other, title=f"Breakpoints in {counted(int(s.stats['num_steps']), 'step')}")
    return np.array([ax for row in rows for ax in row])


def animation(s: Evolution, formulas: Sequence[str] | None, times: Any, title: str = "") -> bytes:
    """A GIF with a panel for each formula. One of t alone is drawn whole, with a moving dot."""
    curves = _curves(s, formulas)
    times = _times(s, times, _FRAMES)
    if times.size > _MOST_FRAMES:
        raise ValueError(f"An animation has at most {_MOST_FRAMES:,} frames, not {times.size:,}.")
    figure = blank_figure((7, 1.6 + 2.1 * len(curves)), interactive=False)
    canvas = FigureCanvasAgg(figure)
    axes = figure.subplots(len(curves), squeeze=False)[:, 0]
    movers = [_mover(ax, s, curve, times) for ax, curve in zip(axes, curves, strict=True)]

    # All that stays is drawn once.
    label(axes[0], title=title or " ")
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    clock = axes[0].text(1, 1.02, "", transform=axes[0].transAxes, ha="right", va="bottom")
    frames = []
    for index, t in enumerate(times):
        canvas.restore_region(background)
        clock.set_text(f"t = {t:.4g}")
        for artist in [clock, *(artist for move in movers for artist in move(index))]:
            figure.draw_artist(artist)
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        frames.append(image.quantize(_COLOURS, Image.Quantize.FASTOCTREE))
    buffer = io.BytesIO()
    frames[0].save(
        buffer, "GIF", save_all=True, append_images=frames[1:], duration=_FRAME_MILLISECONDS, loop=0
    )
    return buffer.getvalue()


def _mover(
    ax: Axes, s: Evolution, curve: DrawnFormula, times: np.ndarray
) -> Callable[[int], list[Artist]]:
    """Draws what stays on a panel. Returns the function that gives what moves in a frame."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    (dots,) = ax.plot([], [], "o", color=MARK, markersize=3 if curve.in_space else 6, zorder=3)
    if not curve.in_space:
        _draw_curve(ax, s, curve)
        heights = np.real(curve.at(s.domain[0], times))

        def move_dot(index: int) -> list[Artist]:
            dots.set_data(times[index : index + 1], heights[index : index + 1])
            return [dots]

        return move_dot

    meshes = [mesh_at(s, t) for t in times]
    places = [_along(nodes, 600) for nodes in meshes]
    profiles = [curve.real(x, t) for x, t in zip(places, times, strict=True)]
    (line,) = ax.plot([], [], color=LINE)
    every = np.concatenate(profiles)
    every = every[np.isfinite(every)]
    ax.update_datalim(
        [(x, y) for x in s.domain for y in (every.min(), every.max())] if every.size else []
    )
    ax.autoscale_view()
    label(ax, x=s.model.names.variable, y=curve.title(s))

    def move(index: int) -> list[Artist]:
        line.set_data(places[index], profiles[index])
        breakpoints = meshes[index][1:-1][:MOST_MARKERS]
        dots.set_data(breakpoints, curve.real(breakpoints, times[index]))
        return [line, dots]

    return move


def write_animation(s: Evolution, path: Where, formulas: Sequence[str] | None, times: Any) -> None:
    if not os.fspath(path).lower().endswith(".gif"):
        raise ValueError(f"animate writes a GIF, so end {path} in .gif.")
    write_atomically({path: animation(s, formulas, times)})
