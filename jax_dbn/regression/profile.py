"""Intervals of breakpoints, from the F test on the profile of the sum of squares.

The profile is the least sum of squares with one breakpoint held at a place, while the other free
ones follow it. An interval spans all the places that the test does not reject. Unlike an estimate
± its standard error, that holds for a weak kink, for few rows, and for a jump.
"""

import dataclasses
from functools import cached_property

import numpy as np

from ..runtime.arrays import Scalar
from ..runtime.floats import divisor
from .constraints import Constraints
from .data import Data
from .moments import noise_squares
from .normal_equations import normal_equations, times
from .search.binning import tempered
from .search.exchange import savings

# Each look at a side tries so many places.
_PLACES = 24
# In large data it tries only so many, since each costs a pass over the rows.
_FEW_PLACES = 6
# Data of more rows are large: their trials are solved in turn, to bound the memory.
LARGE = 20_000
# Each look narrows the bracket of an interval's end, or opens it again. There are at most so many.
_LOOKS = 8
# Interpolation is enough once the squares change by this part of the allowed rise across it.
_NARROW = 0.1
# In large data, a linearised interval this short beside its segments is as good as the profile's.
_SHORT = 0.05
# The other breakpoints follow in at most so many Gauss-Newton steps.
_STEPS = 6
# A step goes at most this part of the way to a neighbour, so that no two can cross.
_STRIDE = 0.45
# After a step that gains nothing, the next is this part of it.
_SHRINK = 0.3
# The steps end once they promise less than this part of the rise that the test allows.
_SETTLED = 0.01


@dataclasses.dataclass
class Trials:
    """Sets of `nodes`, and their sums of `squares` less a constant.

    Attributes:
        promised: What the squares would be if the followers moved, to first order.
        shifts: Those moves.
    """

    nodes: np.ndarray
    squares: np.ndarray
    promised: np.ndarray
    shifts: np.ndarray

    def put(self, rows: np.ndarray, others: "Trials", chosen: np.ndarray) -> None:
        for name, values in vars(others).items():
            getattr(self, name)[rows[chosen]] = values[chosen]


class Profile:
    """The sum of squares as one breakpoint moves. Nodes are numbered from the left end."""

    def __init__(self, data: Data, nodes: np.ndarray, constraints: Constraints):
        self.data = tempered(data)
        self.nodes = nodes
        self.constraints = constraints
        self.free = np.asarray(constraints.low < constraints.high)[1:-1]
        self.large = data.x.size > LARGE
        self.least = self._tried(nodes[None], np.zeros_like(self.free)).squares[0]

    @cached_property
    def distinct_x(self) -> np.ndarray:
        x = np.asarray(self.data.x)
        return x[np.r_[True, x[1:] > x[:-1]]]

    def _tried(self, nodes: np.ndarray, followers: np.ndarray) -> Trials:
        parts = []
        for some in nodes if self.large else [nodes]:
            system = normal_equations(self.data, some, self.constraints)
            saved = promised = savings(system, np.zeros_like(followers))[0]
            shifts = np.zeros_like(some[..., 1:-1])
            if followers.any():
                # A gap between two pieces is, to first order, a move to where they cross.
                promised, unknowns = savings(system, followers)
                gaps, bends = (times(system.jumps(some[..., 1:-1], k), unknowns) for k in (0, 1))
                shifts = np.where(followers, -gaps / divisor(bends), 0)
            parts.append((saved, promised, shifts))
        saved, promised, shifts = zip(*parts, strict=True)
        weight = float(self.data.weights.sum())
        squares = -weight * np.hstack(saved)
        return Trials(nodes, squares, -weight * np.hstack(promised), np.vstack(shifts))

    def _stepped(self, nodes: np.ndarray, shifts: np.ndarray, share: np.ndarray) -> np.ndarray:
        rules = self.constraints
        room = _STRIDE * np.maximum(np.diff(nodes) - rules.min_length, 0)
        moves = share[:, None] * np.clip(shifts, -room[:, :-1], room[:, 1:])
        return np.clip(nodes + np.pad(moves, ((0, 0), (1, 1))), rules.low, rules.high)

    def _pushed(self, start: np.ndarray, node: int, place: float) -> np.ndarray:
        """The nodes with this one at the place. Those in its way go ahead of it."""
        rules = self.constraints
        nodes = start.copy()
        nodes[node] = place
        way = 1 if place > start[node] else -1
        ahead = node + way
        while 0 < ahead < nodes.size - 1:
            behind = nodes[ahead - way]
            if way * (nodes[ahead] - behind) >= self._room / 2 + rules.min_length / 2:
                break
            bound = rules.high[ahead] if way > 0 else rules.low[ahead]
            gap = min(abs(start[ahead] - start[ahead - way]), abs(bound - behind)) / 2
            nodes[ahead] = behind + way * max(gap, float(rules.min_length))
            ahead += way
        return nodes

    def at(
        self, node: int, places: np.ndarray, rise: float, start: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best nodes with this one at each place, and by how much their squares rise.

        The others set out from `start`, or else from the fit's own nodes. Where even the promise
        rises by more than `rise`, the promise is given.
        """
        start = self.nodes if start is None else start
        nodes = np.stack([self._pushed(start, node, place) for place in places])
        # A jump does not follow a small change: it stays between the same rows.
        followers = self.free & (not self.constraints.model.jumps)
        followers[node - 1] = False
        trials = self._tried(nodes, followers)
        shares = np.ones(places.size)
        for _ in range(_STEPS):
            hopeful = trials.promised <= self.least + rise
            rows = np.flatnonzero(hopeful & (trials.squares > trials.promised + _SETTLED * rise))
            if not rows.size:
                break
            moved = self._stepped(trials.nodes[rows], trials.shifts[rows], shares[rows])
            others = self._tried(moved, followers)
            better = others.squares < trials.squares[rows]
            trials.put(rows, others, better)
            shares[rows] = np.where(better, 1, _SHRINK * shares[rows])
        hopeless = trials.promised > self.least + rise
        return trials.nodes, np.where(hopeless, trials.promised, trials.squares) - self.least

    def reproduces(self, squares: Scalar) -> bool:
        """Whether the constraints give the fit's sum of squares. Format 1 saved no pins."""
        level = np.average(self.data.y, weights=self.data.weights)
        total = noise_squares(self.data, self.data.y - level)
        return bool(abs(total + self.least - squares) <= 1e-6 * squares + 1e-10 * total)

    def _end(self, node: int, limit: float, rise: float, reach: float) -> float:
        """The farthest place toward `limit` at which the squares have risen by at most `rise`."""
        inside = self.nodes[node]
        count = _FEW_PLACES if self.large else _PLACES
        nearest = np.clip(reach / 2 / max(abs(limit - inside), 1e-300), 1e-7, 1 / count)
        widely = np.union1d(np.geomspace(nearest, 1, count), np.linspace(0, 1, count))
        shares = widely
        outside = limit
        start = self.nodes
        for _ in range(_LOOKS):
            places = inside + shares * (outside - inside)
            nodes, risen = self.at(node, places, rise, start)
            last = np.flatnonzero(risen <= rise).max(initial=0)
            start = nodes[last]
            if last == places.size - 1:
                if outside == limit:
                    return limit
                # From a nearer start, the followers have done better than they did before.
                inside, outside, shares = outside, limit, widely
                continue
            inside, outside = places[last : last + 2]
            shares = np.linspace(0, 1, count // 2 + 1)
            below, above = risen[last : last + 2]
            if self.constraints.model.jumps:
                if np.ptp(self.distinct_x.searchsorted([inside, outside])) <= 1:
                    break
            elif above - below < _NARROW * rise:
                share = np.nan_to_num((rise - below) / (above - below)).clip(0, 1)
                return inside + share * (outside - inside)
        if self.constraints.model.jumps:
            # The sum changes only at an x, and the last one passed is no rejected place itself.
            x = self.distinct_x
            return float(x[x.searchsorted(inside) - (limit < inside)])
        return inside

    @property
    def _room(self) -> float:
        return max(float(self.constraints.min_length), 1e-9 * np.diff(self.nodes).min())

    @property
    def limits(self) -> np.ndarray:
        """One row (low, high) a breakpoint: how far it can go before it meets a neighbour."""
        nodes = self.nodes
        rules = self.constraints
        lows = np.minimum(np.maximum(rules.low[1:-1], nodes[:-2] + self._room), nodes[1:-1])
        highs = np.maximum(np.minimum(rules.high[1:-1], nodes[2:] - self._room), nodes[1:-1])
        return np.stack([lows, highs], axis=1)

    def intervals(self, rises: np.ndarray, linearised: np.ndarray) -> np.ndarray:
        """One row (low, high) a breakpoint, where the sum of squares has risen by its `rises`."""
        nodes = self.nodes
        rules = self.constraints
        room = self._room
        ends = linearised.copy()
        for i in np.flatnonzero(self.free).tolist():
            width = np.ptp(linearised[i])
            if self.large and width < _SHORT * np.diff(nodes)[i : i + 2].min():
                continue
            reach = width / 2 if np.isfinite(width) else np.ptp(nodes) / self.data.x.size
            ends[i] = [self._end(i + 1, limit, rises[i], reach) for limit in self.limits[i]]
        # A breakpoint that can reach its neighbour may push it, at most as far as that one can go.
        for i in range(1, len(ends)):
            if ends[i, 0] <= nodes[i] + room:
                limit = max(ends[i - 1, 0] + room, float(rules.low[i + 1]))
                ends[i, 0] = self._beyond(i + 1, ends[i, 0], limit, rises[i])
            j = len(ends) - 1 - i
            if ends[j, 1] >= nodes[j + 2] - room:
                limit = min(ends[j + 1, 1] - room, float(rules.high[j + 1]))
                ends[j, 1] = self._beyond(j + 1, ends[j, 1], limit, rises[j])
        return ends

    def _beyond(self, node: int, reached: float, limit: float, rise: float) -> float:
        """The end of an interval that has `reached` a neighbour. A jump goes all the way."""
        own = self.nodes[node]
        if self.constraints.model.jumps or not abs(reached - own) < abs(limit - own) < np.inf:
            return limit
        found = self._end(node, limit, rise, abs(reached - own))
        return max(found, reached, key=lambda end: abs(end - own))
