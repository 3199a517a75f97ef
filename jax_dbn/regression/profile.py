"""The profile of the sum of squares: its least with one breakpoint held, while the others follow.

To first order, a kink that follows lets its two pieces part, and moves to where they then cross.
That costs one solve, and is trusted where the move is short. A neighbour that would move far is
kept joined, and takes Gauss-Newton steps. Left parted, it would act as a jump, and could stand in
for a short steep segment wherever the held breakpoint went.
"""

import dataclasses
from functools import cached_property

import numpy as np

from ..runtime.arrays import Scalar
from ..runtime.floats import divisor
from .constraints import SEARCH_SLACK, Constraints
from .data import Data
from .moments import noise_squares
from .normal_equations import NormalEquations, normal_equations, times
from .search.binning import tempered
from .search.exchange import savings

# In data of more rows each trial is costly, so there are fewer of them.
LARGE = 20_000
# Trials are solved together while a design matrix has at most so many entries, and else in turn.
_BATCHED_ENTRIES = 15_000
# A move is short if it is under this part of the segments beside it.
_SHORT_MOVE = 0.1
# Neighbours take at most so many steps.
_STEPS = 5
# A step goes at most this part of the way to the next node, so that no two can cross.
_STRIDE = 0.45
# After a step that gains nothing, the next is this part of it.
_SHRINK = 0.3


@dataclasses.dataclass
class _Trials:
    """Sets of `nodes`, with their sums of squares less a constant.

    Attributes:
        parted: The squares if all followers part.
        moves: Those of the neighbours, to where their pieces then cross.
        is_trusted: Whether those moves are short.
        joined: Where they are not, the squares if the neighbours stay joined.
    """

    nodes: np.ndarray
    parted: np.ndarray
    moves: np.ndarray
    is_trusted: np.ndarray
    joined: np.ndarray

    @property
    def squares(self) -> np.ndarray:
        return np.where(self.is_trusted, self.parted, self.joined)

    def put(self, rows: np.ndarray, others: "_Trials", chosen: np.ndarray) -> None:
        for name, values in vars(others).items():
            getattr(self, name)[rows[chosen]] = values[chosen]


class Profile:
    """That of one fit. Nodes are numbered from the left end, so the first breakpoint is node 1."""

    def __init__(self, data: Data, nodes: np.ndarray, constraints: Constraints):
        self.data = tempered(data)
        self.nodes = nodes
        self.constraints = constraints
        self.free = np.asarray(constraints.low < constraints.high)[1:-1]
        self.large = data.x.size > LARGE
        self.room = max(float(constraints.min_length), 1e-9 * np.diff(nodes).min())
        self._weight = float(self.data.weights.sum())
        self._least: dict[int, float] = {}

    @cached_property
    def distinct_x(self) -> np.ndarray:
        x = np.asarray(self.data.x)
        return x[np.r_[True, x[1:] > x[:-1]]]

    @cached_property
    def limits(self) -> np.ndarray:
        """One row (low, high) a breakpoint: how far it can go before it meets a neighbour."""
        nodes = self.nodes
        rules = self.constraints
        lows = np.minimum(np.maximum(rules.low[1:-1], nodes[:-2] + self.room), nodes[1:-1])
        highs = np.maximum(np.minimum(rules.high[1:-1], nodes[2:] - self.room), nodes[1:-1])
        return np.stack([lows, highs], axis=1)

    def reproduces(self, squares: Scalar) -> bool:
        """Whether the constraints give the fit's sum of squares. Format 1 saved no pins."""
        level = np.average(self.data.y, weights=self.data.weights)
        total = noise_squares(self.data, self.data.y - level)
        saved = savings(self._system(self.nodes[None]), np.zeros_like(self.free))[0][0]
        return bool(abs(total - self._weight * saved - squares) <= 1e-6 * squares + 1e-10 * total)

    def _system(self, nodes: np.ndarray) -> NormalEquations:
        """The equations of a batch of nodes."""
        if self.data.x.size * 2 * self.nodes.size <= _BATCHED_ENTRIES:
            return normal_equations(self.data, nodes, self.constraints)
        systems = [normal_equations(self.data, one, self.constraints) for one in nodes]
        matrix = np.stack([system.matrix for system in systems])
        load = np.stack([system.load for system in systems])
        return dataclasses.replace(systems[0], nodes=nodes, matrix=matrix, load=load)

    def _tried(self, nodes: np.ndarray, node: int) -> _Trials:
        # A jump does not follow a small change: it stays between the same rows.
        apart = np.abs(np.arange(1, self.nodes.size - 1) - node)
        followers = self.free & (apart > 0) & (not self.constraints.model.jumps)
        neighbours = followers & (apart == 1)
        system = self._system(nodes)
        saved, unknowns = savings(system, followers)
        gaps, bends = (times(system.jumps(nodes[:, 1:-1], order), unknowns) for order in (0, 1))
        moves = np.where(neighbours, -gaps / divisor(bends), 0)
        widths = np.minimum(system.widths[:, 1:], system.widths[:, :-1])
        is_short = (np.abs(moves) <= _SHORT_MOVE * widths) & ((bends != 0) | ~neighbours)
        is_trusted = is_short.all(axis=1)
        joined = saved if is_trusted.all() else savings(system, followers & ~neighbours)[0]
        return _Trials(nodes, -self._weight * saved, moves, is_trusted, -self._weight * joined)

    def _stepped(self, nodes: np.ndarray, moves: np.ndarray, shares: np.ndarray) -> np.ndarray:
        rules = self.constraints
        room = _STRIDE * np.maximum(np.diff(nodes) - rules.min_length, 0)
        steps = shares[:, None] * np.clip(moves, -room[:, :-1], room[:, 1:])
        return np.clip(nodes + np.pad(steps, ((0, 0), (1, 1))), rules.low, rules.high)

    def _pushed(self, start: np.ndarray, node: int, place: float) -> np.ndarray:
        """The nodes with this one at the place. Those in its way go ahead of it."""
        rules = self.constraints
        nodes = start.copy()
        nodes[node] = place
        way = 1 if place > start[node] else -1
        ahead = node + way
        while 0 < ahead < nodes.size - 1:
            behind = nodes[ahead - way]
            if way * (nodes[ahead] - behind) >= self.room * (1 - SEARCH_SLACK):
                break
            bound = rules.high[ahead] if way > 0 else rules.low[ahead]
            gap = min(abs(start[ahead] - start[ahead - way]), abs(bound - behind)) / 2
            nodes[ahead] = behind + way * max(gap, float(rules.min_length))
            ahead += way
        return nodes

    def _descend(self, trials: _Trials, node: int, bar: float, outward: bool) -> None:
        """Step the neighbours of the trials that may yet pass under the bar."""
        shares = np.ones(len(trials.nodes))
        for _ in range(_STEPS):
            is_open = ~trials.is_trusted & (trials.parted <= bar) & (trials.joined > bar)
            if outward:
                is_open[: np.flatnonzero(trials.squares <= bar).max(initial=0)] = False
            if not (rows := np.flatnonzero(is_open)).size:
                return
            moved = self._stepped(trials.nodes[rows], trials.moves[rows], shares[rows])
            others = self._tried(moved, node)
            better = others.squares < trials.squares[rows]
            trials.put(rows, others, better)
            shares[rows] = np.where(better, 1, _SHRINK * shares[rows])

    def at(
        self, node: int, places: np.ndarray, rise: float, start: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Nodes with this one at each place, and by how much their squares rise.

        The others move only until it is plain whether that is more than `rise`. Given the nodes to
        `start` from, the places lead away from those, and only the last that is under it matters.
        """
        if node not in self._least:
            self._least[node] = self._tried(self.nodes[None], node).squares[0]
        least = self._least[node]
        first = self.nodes if start is None else start
        trials = self._tried(np.stack([self._pushed(first, node, place) for place in places]), node)
        self._descend(trials, node, least + rise, outward=start is not None)
        nodes = self._stepped(trials.nodes, trials.moves, trials.is_trusted.astype(float))
        return nodes, trials.squares - least
