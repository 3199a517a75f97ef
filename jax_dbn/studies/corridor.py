"""The fewest straight pieces that stay within a given distance of a curve.

Least squares leaves its largest errors at the nodes, and so needs about 15% more pieces. Here each
line runs as far down the corridor as it can while still meeting the line before it, which is
optimal (Imai and Iri, 1986). The work is sequential and of no fixed size, so it runs in NumPy.

A node may be fixed. The path then reaches that place in the fewest lines, and goes on from any
height that they can have there. That too is optimal, since the one line that it saves could have
been spent on changing height. Heights are in units of the distance.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..splines.network import Spline, on_host
from .chords import Chords, TooManyChordsError, chords_within
from .fan import ABOVE, BELOW, Fan, Line, Opening

MAX_PIECES = 20_000
# The curve is first replaced by a polyline, which uses up this part of the distance.
_POLYLINE_SHARE = 0.01
# This further part is a margin for rounding.
_ROUNDING_SHARE = 0.001
# The walls close in on a pinned right end over this part of the last chord.
_FUNNEL_LENGTH = 1e-4
# They stop this far from the pin, so that rounding does not shut the corridor.
_FUNNEL_GAP = 1e-7
# A gate within this part of a chord from its end is taken to be there, or slopes would be huge.
_NEGLIGIBLE_RUN = 1e-7


class Anchors(NamedTuple):
    """What a table must keep: the values at its ends, unless they are `None`, and some nodes."""

    left: float | None = None
    right: float | None = None
    nodes: Sequence[float] = ()


class _Gate(NamedTuple):
    """What a line must pass to meet the line before it, which it does from `start` to `origin`.

    That is the `opening` at the origin, and on the given `side` the wall at the points `behind`.
    The first point after the origin is `ahead`.
    """

    start: float
    origin: float
    opening: Opening
    behind: range
    side: int
    ahead: int


class _Route(NamedTuple):
    """The fewest lines to the place `end`, and their gates. The last is still any of a `fan`."""

    gates: list[_Gate]
    lines: list[Line]
    fan: Fan
    end: float

    def exit(self) -> Opening:
        return self.fan.opening(self.end - self.gates[-1].origin)

    def corners(self, end_height: float) -> list[tuple[float, float]]:
        """The place and height at which each line starts, if the last ends at that height."""
        # A last line that turns as little as it can is the longest.
        slope = self.lines[-1].slope if self.lines else None
        last = self.fan.ending_at(self.end - self.gates[-1].origin, end_height, slope)
        legs = list(zip(self.gates, [*self.lines, last], strict=True))
        first_gate, first_line = legs[0]
        corners = [(first_gate.origin, first_line.height)]
        for (earlier_gate, earlier), (gate, line) in itertools.pairwise(legs):
            gap = line.height - earlier.at(gate.origin - earlier_gate.origin)
            turn = line.slope - earlier.slope
            crossing = gate.origin - gap / turn if turn else gate.origin
            place = min(max(crossing, gate.start), gate.origin)
            # If rounding has moved the place, the gentler line has changed less.
            if abs(line.slope) < abs(earlier.slope):
                corners.append((place, line.at(place - gate.origin)))
            else:
                corners.append((place, earlier.at(place - earlier_gate.origin)))
        return corners


class _Corridor:
    """Two polylines on the same `x`: the floor, which lines pass `ABOVE`, and the ceiling."""

    def __init__(self, x: np.ndarray, floor: np.ndarray, ceiling: np.ndarray):
        # Lists, since they are read one number at a time.
        self.x: list[float] = x.tolist()
        self.walls: dict[int, list[float]] = {ABOVE: floor.tolist(), BELOW: ceiling.tolist()}

    def opening(self, point: int) -> Opening:
        return Opening(self.walls[ABOVE][point], self.walls[BELOW][point])

    def route(self, mouth: Opening, first: int, last: int) -> _Route:
        """From an opening at one point to another point."""
        gate = _Gate(self.x[first], self.x[first], mouth, range(0), ABOVE, first + 1)
        gates = [gate]
        lines: list[Line] = []
        while True:
            fan = self._through(gate)
            obstacle = self._advance(fan, gate, last)
            if obstacle is None:
                return _Route(gates, lines, fan, self.x[last])
            point, side = obstacle
            lines.append(fan.farthest(side))
            gate = self._next_gate(lines[-1], gate, point, side, last)
            gates.append(gate)

    def _through(self, gate: _Gate) -> Fan:
        """The lines that pass the gate, and the walls at the first point after it."""
        run = max(self.x[gate.ahead] - gate.origin, math.ulp(gate.origin))
        fan = Fan(gate.opening, self.opening(gate.ahead), run)
        for point in reversed(gate.behind):
            if self.x[point] < gate.origin:
                fan.cut(self.x[point] - gate.origin, self.walls[gate.side][point], gate.side)
        return fan

    def _advance(self, fan: Fan, gate: _Gate, last: int) -> tuple[int, int] | None:
        """Narrow the fan. Returns the point that no line reaches, if any, and the wall there."""
        for point in range(gate.ahead + 1, last + 1):
            offset = self.x[point] - gate.origin
            for side, wall in self.walls.items():
                if not fan.cut(offset, wall[point], side):
                    return point, side
        return None

    def _next_gate(self, line: Line, gate: _Gate, blocked: int, side: int, last: int) -> _Gate:
        """A line's stretch from where it last touches one wall until it leaves by the other."""
        x = self.x

        def clearance(point: int, wall: int) -> float:
            return wall * (line.at(x[point] - gate.origin) - self.walls[wall][point])

        passed = range(gate.ahead, blocked)
        touches = min(reversed(passed), key=lambda point: clearance(point, -side))
        before = max(clearance(blocked - 1, side), 0)
        part = before / (before - clearance(blocked, side))
        width = x[blocked] - x[blocked - 1]
        leaves = min(x[blocked - 1] + part * width, x[blocked])
        other = self.walls[-side]
        across = other[blocked - 1] + part * (other[blocked] - other[blocked - 1])
        opening = Opening(*sorted([line.at(leaves - gate.origin), across]))
        is_at_the_point = x[blocked] - leaves <= _NEGLIGIBLE_RUN * width
        ahead = blocked + 1 if is_at_the_point and blocked < last else blocked
        return _Gate(x[touches], leaves, opening, range(touches, blocked), -side, ahead)


def _extremes(chords: Chords) -> tuple[np.ndarray, np.ndarray]:
    """The curve's least and largest value at each point. At a jump, both sides count."""
    lowest = chords.y.copy()
    highest = chords.y.copy()
    starts = chords.unresolved
    for here, there in (starts, starts + 1), (starts + 1, starts):
        lowest[here] = np.minimum(lowest[here], chords.y[there])
        highest[here] = np.maximum(highest[here], chords.y[there])
    return lowest, highest


def unavoidable_errors(chords: Chords, anchors: Anchors) -> np.ndarray:
    """At each point. No table misses by less than half a jump, or than a pinned end does."""
    lowest, highest = _extremes(chords)
    errors = (highest - lowest) / 2
    for end, pin in (0, anchors.left), (-1, anchors.right):
        if pin is not None:
            errors[end] = max(highest[end] - pin, pin - lowest[end])
    return errors


def _corridor_round(chords: Chords, distance: float, right: float | None) -> _Corridor:
    lowest, highest = _extremes(chords)
    floor = highest / distance - 1
    ceiling = lowest / distance + 1
    if right is None:
        return _Corridor(chords.x, floor, ceiling)
    funnel_start = chords.x[-1] - _FUNNEL_LENGTH * (chords.x[-1] - chords.x[-2])
    x = np.union1d(chords.x, [funnel_start])
    floor = np.interp(x, chords.x, floor)
    ceiling = np.interp(x, chords.x, ceiling)
    floor[-1] = right / distance - _FUNNEL_GAP
    ceiling[-1] = right / distance + _FUNNEL_GAP
    return _Corridor(x, floor, ceiling)


def thread(chords: Chords, distance: float, anchors: Anchors) -> Spline:
    """The fewest pieces within `distance` of the chords. Any fixed node must be among their x."""
    corridor = _corridor_round(chords, distance, anchors.right)
    opening = corridor.opening(0)
    if anchors.left is not None:
        opening = Opening(anchors.left / distance, anchors.left / distance)
    stops = np.searchsorted(corridor.x, sorted(anchors.nodes)).tolist()
    routes = []
    for first, last in itertools.pairwise([0, *stops, len(corridor.x) - 1]):
        routes.append(corridor.route(opening, first, last))
        opening = routes[-1].exit()

    # From the right, each route ends at the height at which the next one starts.
    backward = [(corridor.x[-1], (opening.low + opening.high) / 2)]
    for route in reversed(routes):
        _, height = backward[-1]
        backward += reversed(route.corners(height))
    places, heights = np.array(backward[::-1]).T
    is_distinct = np.append(np.diff(places) > 0, True)
    nodes = places[is_distinct]
    values = heights[is_distinct] * distance
    for end, pin in (0, anchors.left), (-1, anchors.right):
        if pin is not None:
            values[end] = pin
    return straight_pieces(nodes, values)


def straight_pieces(nodes: np.ndarray, values: np.ndarray) -> Spline:
    return Spline(nodes, values, np.zeros((0, nodes.size - 1)))


def fewest_pieces(curve: Spline, distance: float, anchors: Anchors) -> Spline:
    """The polyline of fewest pieces within `distance` of the curve."""
    curve = on_host(curve)
    if distance == 0:
        nodes = np.union1d(curve.nodes[[0, -1]], anchors.nodes)
        return straight_pieces(nodes, np.asarray(curve(nodes)))
    ranks = np.arange(4 * curve.degree * curve.segments + 1) / (4 * curve.degree)
    x = np.union1d(np.interp(ranks, np.arange(curve.segments + 1), curve.nodes), anchors.nodes)
    # A piece may sag by twice the distance, from one wall to the other.
    chords_a_piece = math.sqrt(2 / _POLYLINE_SHARE)
    try:
        chords = chords_within(curve, x, _POLYLINE_SHARE * distance, MAX_PIECES * chords_a_piece)
    except TooManyChordsError:
        raise ValueError(
            f"This tolerance needs more than the limit of {MAX_PIECES:,} straight pieces. "
            "Loosen it."
        ) from None
    # The curve is continuous, so a cell that cannot be divided holds no jump.
    chords = chords._replace(unresolved=np.zeros(0, int))
    return thread(chords, (1 - _POLYLINE_SHARE - _ROUNDING_SHARE) * distance, anchors)
