"""Step-length control along a branch, with its folds, its branch points and its end.

A step's length is chosen so that the tangent turns by a given small angle. A fold lies where dλ/ds
changes its sign, and is found as the root of that.
"""

from __future__ import annotations

import dataclasses
import enum
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...results.status import SolveError
from ..adaptive.outcome import Outcome
from .branch_points import bearing, located
from .stepping import SHARPEST_TURN, Point, Step, Stepper, turning

# A branch that is not done after so many solutions has most likely no end.
MAX_POINTS = 2000
# Lengths are relative to the solution's size and the parameter's range. The first step is cautious.
_FIRST_STEP = 0.05
# No step is longer than this, so that a drawn branch is smooth.
_LONGEST_STEP = 0.2
# A step shorter than this is lost in the solutions' errors.
_SHORTEST_STEP = 1e-7
# Steps are chosen to turn by this angle.
_TURN = 0.12
# One that adds more than this to the phase may pass two branch points, whose signs would cancel.
_MOST_PHASE = 1.5
# No step is made shorter than this for that, so that the branch stays within its limit.
_SHORTEST_FOR_PHASE = 2e-3
# A branch that has grown by this factor, and is still growing when it stops, runs to infinity.
_LARGE = 100.0
# So does one that has grown by its square, once dλ/ds is under this part of the range.
_STATIONARY = 1e-7


class Ending(enum.Enum):
    """Why a branch ended. The names are what `Branch.reason` gives."""

    left_range = "The parameter left its range at {value:.8g}."
    closed = "The branch closes on itself at {value:.8g}."
    infinite = "The branch runs to infinity: the solution grows without bound near {value:.8g}."
    too_long = f"The branch stopped at {{value:.8g}}, at the limit of {MAX_POINTS:,} points."
    stuck = "The branch stopped at {value:.8g}, since no step from there could be solved. {cause}"


class Stretch(NamedTuple):
    """A part of the branch without a fold: that between two steps from one point."""

    base: Point
    ends: list[Step]

    def at(self, stepper: Stepper, value: float) -> Outcome:
        """The solution on it at which the parameter has that value."""
        for _, point in self.ends:
            if point.value == value:
                return point.outcome
        nearest = min(abs(point.value - value) for _, point in self.ends)
        small = 1e-3 * (nearest + stepper.tol * abs(value))
        _, near = stepper.root(self.base, self.ends, lambda point: point.value - value, small)
        prediction = near.predicted((value - near.value) / near.rate)
        try:
            outcome = stepper.correct(prediction, near.outcome.mesh, stepper.family.holding(value))
        except SolveError:
            # So near a fold, the parameter no longer determines the solution.
            if abs(near.value - value) > stepper.tol * abs(value):
                raise
            return near.outcome
        return stepper.family.with_parameter(outcome, value)


@dataclasses.dataclass
class Walk:
    """The branch so far. There is a stretch between each two outcomes.

    Attributes:
        within: The parameter's range.
        cause: Why the last step that was taken again had to be.
    """

    stepper: Stepper
    start: float
    stop: float
    within: tuple[float, float]
    first: Point
    outcomes: list[Outcome]
    stretches: list[Stretch] = dataclasses.field(default_factory=list)
    folds: list[float] = dataclasses.field(default_factory=list)
    branch_points: list[float] = dataclasses.field(default_factory=list)
    cause: str = ""

    def run(self, show: Callable[[float, str], None]) -> Ending:
        last = self.first
        before = bearing(self.stepper, last)
        length = _FIRST_STEP
        growths = [1.0]
        while len(self.outcomes) < MAX_POINTS and length > _SHORTEST_STEP:
            try:
                new = self.stepper.step(last, length)
                turn = turning(last, new, length)
                if not turn <= SHARPEST_TURN:
                    length /= 2
                    self.cause = "It turns sharply there, or meets another branch."
                    continue
                after = bearing(self.stepper, new)
                if abs(after.phase - before.phase) > _MOST_PHASE and length > _SHORTEST_FOR_PHASE:
                    length /= 2
                    continue
                if ending := self._extend(last, Step(length, new), before.sign * after.sign < 0):
                    return ending
            except SolveError as error:
                length /= 4
                self.cause = str(error)
                continue
            last, before = new, after
            length = min(length * min(_TURN / max(turn, 1e-9), 2), _LONGEST_STEP)
            growths.append(self._growth(new))
            # Only a parameter that has all but stopped shows that the growth will not end in range.
            if growths[-1] > _LARGE**2 and abs(new.rate) < _STATIONARY * self.stepper.family.span:
                return Ending.infinite
            part = (new.value - self.start) / (self.stop - self.start)
            show(part, f"{len(self.outcomes)} points, {len(self.folds)} folds")
        if growths[-1] > _LARGE and np.all(np.diff(growths[-10:]) > 0):
            return Ending.infinite
        return Ending.stuck if length <= _SHORTEST_STEP else Ending.too_long

    def _extend(self, last: Point, step: Step, crosses_a_branch: bool) -> Ending | None:
        """Take in a step, with any fold or branch point on it, up to where the branch ends."""
        steps = [Step(0.0, last), step]
        events = self.folds
        if crosses_a_branch and (crossing := located(self.stepper, last, step)):
            steps.insert(1, crossing)
            events = self.branch_points
        elif last.rate * step.point.rate < 0:
            steps.insert(1, self._fold(last, step))

        low, high = self.within
        for ends in itertools.pairwise(steps):
            stretch = Stretch(last, [*ends])
            before, point = ends[0].point, ends[1].point
            is_inside = low < point.value < high
            edge = min(max(point.value, low), high)
            is_back = np.sign(before.value - self.start) != np.sign(point.value - self.start)
            if is_back and before.value != self.start:
                again = stretch.at(self.stepper, self.start)
                if self._is_the_first(last, again):
                    self.outcomes.append(again)
                    self.stretches.append(stretch)
                    return Ending.closed
            self.outcomes.append(point.outcome if is_inside else stretch.at(self.stepper, edge))
            self.stretches.append(stretch)
            if not is_inside:
                return Ending.left_range
            if point is not step.point:
                events.append(point.value)
        return None

    def _fold(self, last: Point, step: Step) -> Step:
        # The parameter's error at a fold goes as the square of its rate.
        curvature = abs(step.point.rate - last.rate) / step.length
        error = 0.01 * self.stepper.tol * max(abs(last.value), abs(step.point.value))
        small = np.sqrt(error * curvature)
        return self.stepper.root(last, [Step(0.0, last), step], lambda point: point.rate, small)

    def _growth(self, point: Point) -> float:
        """The factor by which the solution has grown since the start."""
        at_first = np.maximum(self.first.metric.scales, self.first.metric.peaks)
        return float(np.max((point.unknowns.sizes / at_first)[: self.stepper.family.components]))

    def _is_the_first(self, last: Point, outcome: Outcome) -> bool:
        metric = last.metric
        gap = metric.measure(outcome.solution) - metric.measure(self.outcomes[0].solution)
        return metric.length(gap) ** 2 < 100 * self.stepper.tol
