"""The fewest straight pieces that stay within a given distance of a curve.

Least squares leaves its largest errors at the nodes, and so needs about 15% more pieces. Here each
line runs as far down the corridor as it can while still meeting the line before it, which is
optimal (Imai and Iri, 1986). The work is sequential and of no fixed size, so it runs in NumPy.
"""

import numpy as np

from .network import Spline, on_host

MAX_PIECES = 20_000
# The curve is first replaced by a polyline, which uses up this part of the distance.
_POLYLINE_SHARE = 0.01

# A line's value at the first point that it must pass, and its slope.
Line = tuple[float, float]


def _polyline(curve: Spline, distance: float) -> tuple[np.ndarray, np.ndarray]:
    """Points on the curve whose chords stay within the distance."""
    x = np.unique(
        np.interp(
            np.arange(4 * curve.degree * curve.segments + 1) / (4 * curve.degree),
            np.arange(curve.segments + 1),
            curve.nodes,
        )
    )
    while True:
        y = np.asarray(curve(x))
        inner = x[:-1] + np.diff(x) * np.array([[0.25], [0.5], [0.75]])
        sag = np.max(np.abs(curve(inner) - np.interp(inner, x, y)), axis=0)
        coarse = (sag > 0.9 * distance) & (inner[0] > x[:-1]) & (inner[2] < x[1:])
        if not coarse.any():
            return x, y
        if np.sum(np.sqrt(sag / distance * _POLYLINE_SHARE / 2)) > MAX_PIECES:
            raise ValueError(
                f"This tolerance needs more than the limit of {MAX_PIECES:,} straight pieces. "
                "Loosen it."
            )
        x = np.sort(np.concatenate([x, inner[1, coarse]]))


def _clip(lines: list[Line], offset: float, bound: float, side: int) -> list[Line]:
    """The part of a convex polygon of lines that passes above (side 1) or below (-1) a point."""
    margins = [side * (value + slope * offset - bound) for value, slope in lines]
    kept = []
    for i, (line, margin) in enumerate(zip(lines, margins, strict=True)):
        if margin * margins[i - 1] < 0:
            before, part = lines[i - 1], margin / (margin - margins[i - 1])
            kept.append(
                (line[0] + part * (before[0] - line[0]), line[1] + part * (before[1] - line[1]))
            )
        if margin >= 0:
            kept.append(line)
    return kept


def _thread(
    x: np.ndarray, floor: np.ndarray, ceiling: np.ndarray
) -> tuple[list[float], list[float]]:
    """The nodes and values of the path of fewest lines between two polylines."""
    walls = {1: floor, -1: ceiling}
    nodes, values = [x[0]], []
    # Each line must pass through a gate: at first the corridor's mouth, then a stretch of the last line.
    gate = [(x[0], floor[0], 1), (x[0], ceiling[0], -1)]
    ahead, previous = 1, None
    while True:
        # The first point ahead bounds the polygon: its corners pass through two of the four posts.
        origin = gate[-1][0]
        if x[ahead] <= origin and ahead + 1 < x.size:
            ahead += 1
        here = [
            float(np.interp(origin, x[ahead - 1 : ahead + 1], wall[ahead - 1 : ahead + 1]))
            for wall in (floor, ceiling)
        ]
        run = max(x[ahead] - origin, np.spacing(abs(origin)))
        lines = [
            (here[i], (walls[side][ahead] - here[i]) / run)
            for i, side in ((0, 1), (0, -1), (1, -1), (1, 1))
        ]
        for place, bound, side in gate[:-1]:
            lines = _clip(lines, place - origin, bound, side) or lines
        first, blocked = ahead, 0
        while not blocked and ahead + 1 < x.size:
            ahead += 1
            for side, wall in walls.items():
                if passing := _clip(lines, x[ahead] - origin, wall[ahead], side):
                    lines = passing
                else:
                    blocked = side
                    break
        if blocked:
            value, slope = max(
                lines, key=lambda line: blocked * (line[0] + line[1] * (x[ahead] - origin))
            )
        else:
            value, slope = np.mean(lines, axis=0)

        if previous is None:
            values.append(value)
        else:
            # The two lines cross in the gate.
            gap = value - gate[-1][1]
            meeting = (
                np.clip(origin - gap / (slope - previous), gate[0][0], origin)
                if slope != previous
                else origin
            )
            nodes.append(meeting)
            values.append(gate[-1][1] + previous * (meeting - origin))
        if not blocked:
            return [*nodes, x[-1]], [*values, value + slope * (x[-1] - origin)]

        # The line leaves through the wall that blocked it, having last touched the other.
        along = value + slope * (x[first - 1 : ahead + 1] - origin)
        outside = blocked * (walls[blocked][ahead - 1 : ahead + 1] - along[-2:])
        leaves = x[ahead - 1] + (x[ahead] - x[ahead - 1]) * min(
            max(outside[0] / (outside[0] - outside[1]), 0), 1
        )
        clearance = blocked * (walls[-blocked][first:ahead] - along[1:-1])
        touches = ahead - 1 - int(np.argmin(clearance[::-1]))
        gate = [(x[i], walls[-blocked][i], -blocked) for i in range(touches, ahead)]
        gate.append((leaves, value + slope * (leaves - origin), blocked))
        previous = slope


def fewest_pieces(
    curve: Spline, distance: float, left: float | None = None, right: float | None = None
) -> Spline:
    """The polyline of fewest pieces within `distance` of the curve. `left` and `right` pin its ends."""
    curve = on_host(curve)
    if distance == 0:
        nodes, values = curve.nodes[np.array([0, -1])], curve.values[np.array([0, -1])]
        return Spline(nodes, values, curve.modes[:0, :1])
    x, y = _polyline(curve, _POLYLINE_SHARE * distance)
    # In units of the distance, and with a margin for rounding.
    floor, ceiling = (y / distance + side * (1 - 1.1 * _POLYLINE_SHARE) for side in (-1, 1))
    for end, pin in ((0, left), (-1, right)):
        if pin is not None:
            floor[end], ceiling[end] = pin / distance - 1e-6, pin / distance + 1e-6
    places, heights = map(np.array, _thread(x, floor, ceiling))
    distinct = np.append(np.diff(places) > 0, True)
    places, heights = places[distinct], heights[distinct] * distance
    heights[0], heights[-1] = (
        heights[0] if left is None else left,
        heights[-1] if right is None else right,
    )
    return Spline(places, heights, np.zeros((0, places.size - 1)))
