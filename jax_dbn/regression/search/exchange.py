"""Improve breakpoints on a model's exact sum of squares, where the search knew only a stand-in.

One breakpoint, two, or all of them are taken out and tried everywhere. A trial that lies between
two x moves on to where its pieces would cross. When all are tried on every x and in every gap, that
is Hudson's enumeration, and the result is the global minimum.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ...runtime.arrays import AnyArray
from ...runtime.floats import divisor
from ..constraints import Constraints
from ..data import Data
from ..final_fit import settle
from ..normal_equations import NormalEquations, normal_equations, times

# A round may handle this many entries of design matrices, which bounds its time.
_WORK = 12e6
# A trial's solves cost as much as this many entries.
_OVERHEAD = 1500
# Trials are solved this many at once, which bounds the memory.
_BATCH = 512
# So many of the best trials take further steps, since the first step may rank them wrongly.
_FINALISTS = 6
# A trial moves to its pieces' crossings so often, since a move may carry it past some rows.
_STEPS = 3
# Each round tries other places. So many bound the time.
_ROUNDS = 8
# With fewer places than this, a move is too coarse to be worth trying.
_FEWEST_PLACES = 8
# The rounds end when one adds less than this part to the saving.
_GAIN = 1e-9


def savings(system: NormalEquations, parted: np.ndarray) -> tuple[np.ndarray, AnyArray]:
    """Each best fit's saving, or -inf, and its unknowns. Pieces need not meet where `parted`."""
    joints = system.joints * ~parted[..., None]
    system = system.with_active_set(joints)
    unknowns = system.solve(joints)
    met = system.miss(unknowns, joints) <= 1e3 * system.rounding
    return np.where(met, system.saving(unknowns), -np.inf), unknowns


def feasible(trials: np.ndarray, constraints: Constraints) -> np.ndarray:
    least = max(
        constraints.min_length * (1 - 1e-9), 1e-12 * (constraints.high[-1] - constraints.low[0])
    )
    inside = (constraints.low <= trials) & (trials <= constraints.high)
    return inside.all(axis=-1) & np.all(np.diff(trials) > least, axis=-1)


class Exchange:
    """The exact sum of squares of one model on one data set, as a function of its nodes."""

    def __init__(self, data: Data, constraints: Constraints):
        self.data = data
        self.constraints = constraints
        self.jumps = constraints.model.jumps
        limits = np.r_[constraints.pins[:, 0], constraints.low, constraints.high]
        self.kinks = np.union1d(data.x, limits.clip(data.x[0], data.x[-1]))
        middles = (self.kinks[1:] + self.kinks[:-1]) / 2
        self.places = middles if self.jumps else np.union1d(middles, self.kinks[1:-1])
        self.count = constraints.segments - 1
        columns = constraints.segments * (constraints.model.piece_degree + 1)
        columns += len(constraints.model.covariates)
        self.budget = int(_WORK / (data.x.size * columns + _OVERHEAD + 2 * columns**2))

    @property
    def is_exhaustive(self) -> bool:
        return math.comb(self.places.size, self.count) <= self.budget

    def _stepped(self, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each trial or the crossings of its pieces, whichever is better, and its saving."""
        system = normal_equations(self.data, trials, self.constraints)
        inner = trials[:, 1:-1]
        here = savings(system, np.zeros(inner.shape, bool))[0]
        if self.jumps:
            return trials, here
        free = self.kinks[self.kinks.searchsorted(inner)] != inner
        unknowns = savings(system, free)[1]
        moved = trials.copy()
        gaps, bends = (times(system.jumps(inner, order), unknowns) for order in (0, 1))
        moved[:, 1:-1] -= np.where(free & (bends != 0), gaps / divisor(bends), 0)
        moved = np.where(feasible(moved, self.constraints)[:, None], moved, trials)
        there = savings(normal_equations(self.data, moved, self.constraints), free & False)[0]
        return np.where((there > here)[:, None], moved, trials), np.maximum(here, there)

    def _best(self, trials: np.ndarray) -> tuple[np.ndarray, float]:
        for _ in range(1 if self.jumps else _STEPS):
            parts = [self._stepped(trials[i : i + _BATCH]) for i in range(0, len(trials), _BATCH)]
            trials, saved = map(np.concatenate, zip(*parts, strict=True))
            best = np.argsort(-saved, kind="stable")[:_FINALISTS]
            trials = trials[best]
            saved = saved[best]
        return trials[0], saved[0]

    def _spread(self, count: int, round_: int) -> np.ndarray:
        """About so many of the places, other ones in each round, and those by a pin."""
        if count >= self.places.size:
            return self.places
        even = (np.arange(count) + (0.5 + 0.618 * round_) % 1) * self.places.size / count
        by_pins = self.places.searchsorted(self.constraints.pins[:, 0])[:, None] + [-1, 0, 1]
        return np.unique(self.places.take(np.append(even, by_pins).astype(int), mode="clip"))

    def _moves(self, round_: int) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
        """Which nodes to take out, and the places at which to try them."""
        inner = range(1, self.count + 1)
        if self.is_exhaustive:
            yield tuple(inner), self.places
            return
        pairs = list(
            itertools.combinations(inner, 2) if self.count < 5 else itertools.pairwise(inner)
        )
        for pair in pairs:
            if (count := math.isqrt(self.budget // len(pairs))) >= _FEWEST_PLACES:
                yield pair, self._spread(count, round_)
        for node in inner:
            yield (
                (node,),
                self._spread(max(self.budget // (2 * self.count), _FEWEST_PLACES), round_),
            )

    def _trials(self, nodes: np.ndarray, moved: tuple[int, ...], places: np.ndarray) -> np.ndarray:
        if len(moved) == 1:
            rungs = 2 ** np.arange(int(np.log2(self.places.size / places.size)) + 1)
            near = self.places.searchsorted(nodes[moved[0]]) + np.r_[0, rungs, -rungs]
            places = np.union1d(places, self.places.take(near, mode="clip"))
        choices = np.array([*itertools.combinations(places, len(moved))]).reshape(-1, len(moved))
        trials = np.tile(nodes, (len(choices), 1))
        trials[:, moved] = choices
        trials.sort()
        if length := self.constraints.min_length:
            # A trial that is too close to a neighbour pushes it along.
            room = length * np.arange(nodes.size)
            pushed = np.maximum.accumulate(trials - room, axis=1) + room
            trials = np.where(
                np.isclose(pushed, trials, rtol=0, atol=1e-9 * length), trials, pushed
            )
            trials = trials.clip(self.constraints.low, self.constraints.high)
        return np.vstack([nodes, trials[feasible(trials, self.constraints)]])

    def improve(self, *starts: AnyArray) -> np.ndarray:
        nodes, saved = self._best(np.stack(starts))
        for round_ in range(1 if self.is_exhaustive else _ROUNDS):
            before = saved
            for moved, places in self._moves(round_):
                nodes, saved = self._best(self._trials(nodes, moved, places))
            if saved <= before + _GAIN * abs(saved):
                break
        both = np.stack([settle(self.data, nodes, self.constraints), nodes])
        system = normal_equations(self.data, both, self.constraints)
        settled, found = savings(system, np.zeros(self.count, bool))[0]
        return both[0] if settled >= found - 1e-13 * abs(found) else nodes
