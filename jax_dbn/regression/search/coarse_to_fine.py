"""Run the search on data of any size: on coarse cells first, then on cells that close in."""

import dataclasses
import math

import numpy as np

from ...runtime.arrays import AnyArray, Count, Scalar
from ...runtime.compiling import like_its_arguments
from ...runtime.control import fori_loop, while_loop
from ...runtime.trees import is_traced, without_derivatives
from ..constraints import Constraints
from ..data import Data
from .binning import Cells, distinct_rows, frame_of, gather, landmarks, stiffness
from .global_rounds import search
from .pins import Pins
from .segment_costs import Rules

MAX_SEARCHED_SEGMENTS = 64
# The search is compiled for these capacities alone, as (segments, cells).
_CAPACITIES = ((16, 192), (MAX_SEARCHED_SEGMENTS, 640))
_ROUNDS = 12
# Each further look narrows the cells near a breakpoint by about this factor.
_NARROWING = 30
# The looks end early once so many cells on each side of every breakpoint are single rows.
_BESIDE = 3


class Placer:
    """Finds breakpoints for one data set, at any count."""

    def __init__(self, data: Data, degree: int):
        data = without_derivatives(data)
        self.xp = data.xp
        self.degree = degree
        self.x = data.x
        self.frame = frame_of(data)
        self.rows = distinct_rows(data, self.frame)
        self.marks = landmarks(self.rows, _CAPACITIES[0][1])

    def _rules(self, constraints: Constraints, capacity: int, inseparable: Scalar) -> Rules:
        xp = self.xp
        frame = self.frame
        real = self.rows.x.dtype
        spare = capacity - constraints.segments

        def padded(limits: AnyArray) -> AnyArray:
            places = frame.place(without_derivatives(limits))
            if constraints.model.jumps:
                # A row on a bound lies right of a jump there, but left of a node of the search.
                places = np.nextafter(places, 0)
            return xp.concatenate([places[:-1], xp.ones(spare + 1, real)])

        slopes = frame.slope(xp.asarray(np.append(constraints.slopes, np.zeros(spare)), real))
        return Rules(
            count=xp.asarray(constraints.segments),
            low=padded(constraints.low),
            high=padded(constraints.high),
            min_length=xp.asarray(constraints.min_length / frame.span),
            slopes=None if np.isnan(constraints.slopes).all() else slopes,
            pins=Pins(*self._pins(constraints), xp.asarray(inseparable, real)),
            stiffness=xp.asarray(stiffness(self.rows.x), real),
            jumps=constraints.model.jumps,
        )

    def _pins(self, constraints: Constraints) -> tuple[AnyArray, AnyArray]:
        """The pins in the frame. One beyond an end of fixed slope slides along it to that end.

        Out there it would be a lever, with which a short segment could break its slope's penalty.
        """
        xp = self.xp
        frame = self.frame
        real = self.rows.x.dtype
        x, y = xp.asarray(constraints.pins, real).T
        places = frame.place(x)
        heights = frame.height(places, y)
        nearest = xp.clip(places, 0, 1)
        left, right = frame.slope(xp.asarray(constraints.slopes[[0, -1]], real))
        slid = heights + xp.where(places < 0, left, right) * (nearest - places)
        free = xp.isnan(slid)
        return xp.where(free, places, nearest), xp.where(free, heights, slid)

    def _search(self, cells: Cells, rules: Rules, nodes: AnyArray, rounds: Count) -> AnyArray:
        return like_its_arguments(search, cells, rules, nodes, self.xp.asarray(rounds))

    def _stiffen(self, cells: Cells, rules: Rules, nodes: AnyArray, stages: Count) -> AnyArray:
        """Search once for each stage, with penalties that rise from 1 to their full stiffness."""
        xp = self.xp
        real = nodes.dtype

        def stage(number: Count, nodes: AnyArray) -> AnyArray:
            softness = xp.asarray((stages - 1 - number) / xp.maximum(stages - 1, 1), real)
            now = xp.asarray(rules.stiffness ** (1 - softness))
            return self._search(cells, dataclasses.replace(rules, stiffness=now), nodes, _ROUNDS)

        return fori_loop(stages, stage, nodes)

    def nodes(
        self, constraints: Constraints, stages: Count = 1, inseparable: Scalar = 0
    ) -> AnyArray:
        """Both ends and the best breakpoints found, in the data's units.

        None lies between two pins that are closer than the `inseparable` part of the range.
        """
        xp = self.xp
        rows = self.rows
        count = constraints.segments
        capacity, size = next(pair for pair in _CAPACITIES if pair[0] >= count)
        capacity = count if is_traced(rows) else capacity
        rules = self._rules(constraints, capacity, inseparable)
        # Feasible, since the bounds on both sides are.
        share = xp.minimum(xp.arange(capacity + 1, dtype=rules.low.dtype) / count, 1)
        nodes = rules.low + share * (rules.high - rules.low)
        nodes = self._stiffen(gather(rows, self.marks, size, self.degree), rules, nodes, stages)

        def look_closer(
            state: tuple[AnyArray, AnyArray, AnyArray],
        ) -> tuple[AnyArray, AnyArray, AnyArray]:
            look, nodes, _ = state
            cells = gather(rows, self.marks, size, self.degree, nodes[1:count])
            nodes = self._search(cells, rules, nodes, xp.where(look == 0, _ROUNDS, 0))
            return look + 1, nodes, _among_single_rows(cells, nodes[1:count])

        if (rows_a_cell := rows.x.size / size) > 1:
            looks = 2 + int(math.log(rows_a_cell, _NARROWING))
            start = xp.asarray(0), nodes, xp.asarray(False)
            nodes = while_loop(lambda state: (state[0] < looks) & ~state[2], look_closer, start)[1]
        low, high = without_derivatives((constraints.low, constraints.high))
        found = self.frame.origin + self.frame.span * nodes[: count + 1]
        if constraints.model.jumps:
            found[1:-1] = self._between_the_same_rows(nodes[1:count], found[1:-1])
        return xp.clip(found, low, high)

    def _between_the_same_rows(self, places: AnyArray, jumps: AnyArray) -> AnyArray:
        """These jumps, where they part the rows as their `places` did in the search's units.

        The search counts a row on a node to its left, and the fit counts it to its right.
        """
        x = self.x
        after = self.frame.place(x).searchsorted(places, side="right").clip(1, x.size - 1)
        return np.clip(jumps, np.nextafter(x[after - 1], np.inf), x[after])


def _among_single_rows(cells: Cells, breakpoints: AnyArray) -> AnyArray:
    """Whether the cells beside each breakpoint hold one x each, so that none could be finer."""
    beside = cells.centres.searchsorted(breakpoints).astype(int)[:, None]
    return ~cells.powers[2].take(beside + np.arange(-_BESIDE, _BESIDE)[None], mode="clip").any()
