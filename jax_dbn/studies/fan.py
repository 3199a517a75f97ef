"""The straight lines that pass above some points and below others.

A line is its height v at an origin and its slope s. To pass above the point (t, b) is the
half-plane v + s t ≥ b, so the lines form a convex polygon in (s, v). It is kept as its lower and
its upper chain of corners, each from the least slope to the largest. A point that lies beyond all
the earlier ones can only cut an end off both chains, which takes constant time on average.
"""

import collections
from typing import NamedTuple

import numpy as np

# The side of a point on which a line must pass. It is also the sign of the line's clearance.
ABOVE = 1
BELOW = -1


class Line(NamedTuple):
    height: float
    slope: float

    def at(self, offset: float) -> float:
        return self.height + self.slope * offset


class Opening(NamedTuple):
    """The heights between which a line may pass at one place."""

    low: float
    high: float


def _between(first: Line, second: Line, part: float) -> Line:
    height = first.height + part * (second.height - first.height)
    slope = first.slope + part * (second.slope - first.slope)
    return Line(height, slope)


class Fan:
    """The lines through one opening at the origin and another at the offset `run`, until cut."""

    def __init__(self, near: Opening, far: Opening, run: float):
        def joining(start: float, end: float) -> Line:
            return Line(start, (end - start) / run)

        falling = joining(near.high, far.low)
        rising = joining(near.low, far.high)
        # Each chain is named for the side on which lines pass the points that make its edges.
        self._chains = {
            ABOVE: collections.deque([falling, joining(near.low, far.low), rising]),
            BELOW: collections.deque([falling, joining(near.high, far.high), rising]),
        }

    def farthest(self, side: int) -> Line:
        """The line that is highest far ahead, for `ABOVE`, or else lowest."""
        return self._chains[side][-1 if side == ABOVE else 0]

    def opening(self, offset: float) -> Opening:
        """The heights that the lines have at an offset ahead."""
        return Opening(self.farthest(BELOW).at(offset), self.farthest(ABOVE).at(offset))

    def cut(self, offset: float, bound: float, side: int) -> bool:
        """Keep the lines that pass a point on that side. If none does, keep all and say `False`."""
        own = self._chains[side]
        # The end of the chains whose lines clear the point least, and the other end.
        worst = 0 if side * offset > 0 else -1
        best = -1 - worst
        if side * (own[worst].at(offset) - bound) >= 0:
            return True
        if side * (own[best].at(offset) - bound) < 0:
            return False
        for chain in self._chains.values():
            remove = chain.popleft if worst == 0 else chain.pop
            add = chain.appendleft if worst == 0 else chain.append
            outside = remove()
            while side * (chain[worst].at(offset) - bound) < 0:
                outside = remove()
            inside = chain[worst]
            clearance = side * (inside.at(offset) - bound)
            shortfall = side * (bound - outside.at(offset))
            add(_between(inside, outside, clearance / (clearance + shortfall)))
        # The new edge belongs to this side's chain, and ends where the other chain now does.
        corner = self._chains[-side][worst]
        if worst == 0:
            own.appendleft(corner)
        else:
            own.append(corner)
        return True

    def ending_at(self, offset: float, height: float, slope: float | None) -> Line:
        """Of the lines with that height at an offset, that nearest the slope, or the middle one."""
        slopes = []
        for chain in self._chains.values():
            heights = [line.at(offset) for line in chain]
            slopes.append(float(np.interp(height, heights, [line.slope for line in chain])))
        least, largest = sorted(slopes)
        chosen = (least + largest) / 2 if slope is None else min(max(slope, least), largest)
        return Line(height - chosen * offset, chosen)
