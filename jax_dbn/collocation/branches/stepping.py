"""Pseudo-arclength steps. Each point is solved to the tolerance, on a mesh of its own.

Lengths are measured at a few probes, which always include the place of most change.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...results.status import SolveError
from ..curve import Curve
from ..infinite import Reach, cut_off
from ..plan import Plan
from ..run import find
from ..search import Found
from ..start import Guess
from ..step import Residual, factor
from .family import Family, Plane

_PROBES = np.array([0.15, 0.4, 0.6, 0.85])
# A component is measured against this part of the largest that it has been, or more.
_MEMORY = 0.05
# It is never measured against less than so many times its own error.
_FINEST = 300
_MOST_ITERATIONS = 30


class Point(NamedTuple):
    """A solution, with the branch's unit tangent there.

    Attributes:
        plane: Its weights give a change's part along the tangent.
        metric: The weight of each squared number of the plane's in a squared length.
        scales: What each component and constant is measured against.
        peaks: The largest size yet of each component and constant.
        travel: How far each has moved along the branch, or was at first about to.
    """

    found: Found
    tangent: Curve
    plane: Plane
    metric: np.ndarray
    scales: np.ndarray
    peaks: np.ndarray
    travel: np.ndarray
    value: float
    rate: float


@dataclasses.dataclass(frozen=True)
class Stepper:
    family: Family
    sides: tuple[int, int] | None
    tol: float
    plan: Plan

    def holding(self, value: float) -> Plane:
        """The plane on which the parameter has that value."""
        return Plane(np.zeros(0), np.eye(self.family.own.size)[self.family.index], value)

    def _reach(self, curve: Curve, shrunk: float = 1.0) -> Reach | None:
        if self.sides is None:
            return None
        return Reach(
            Reach(np.zeros(()), self.sides).reached(self.family.first, curve).length / shrunk,
            self.sides,
        )

    def _system(self, plane: Plane, reach: Reach | None) -> Any:
        system = self.family.system(plane)
        return system if reach is None else cut_off(system, reach)

    def solve(self, start: Curve, plane: Plane) -> Found:
        """It raises `SolveError` if there is no solution nearby."""
        guess = Guess(start.spline(), start.constants, start.nodes[2:-1:2], spare=True)
        # One lengthening will confirm the cut-off.
        if (reach := self._reach(start, 1.5)) is not None:
            guess = guess.within(*self._system(plane, reach).places[[0, -1]])
        found = find(self.family.system(plane), guess, reach, self.tol, self.plan)
        if found.status.code:
            raise SolveError(found.status.describe())
        return found

    def point(
        self, found: Found, plane: Plane, last: Point | None = None, direction: float = 1.0
    ) -> Point:
        """The one after `last`, with the tangent that crosses the plane in that direction."""
        curve, index, m = found.curve, self.family.index, self.family.m
        factors, _ = factor(
            self._system(plane, self._reach(curve)), curve, np.ones(m), found.scales
        )
        misses = np.zeros_like(found.scales)
        misses[-1 - self.family.first.paired] = -direction
        tangent = factors.step(curve, Residual(np.zeros_like(curve.numbers[:, 1:]), misses))
        if last is None:
            travel = tangent.sizes * abs(self.family.span / tangent.constants[index])
            # From the zero solution, the sizes are those that the first steps will reach.
            peaks = curve.sizes if curve.numbers.any() else 0.1 * travel
            travel = 0.3 * travel
        else:
            travel = last.travel + abs(plane.level - last.plane.level) * last.tangent.sizes
            peaks = np.maximum(last.peaks, curve.sizes)
        scales = np.maximum(found.scales if curve.numbers.any() else 0, _MEMORY * peaks)
        scales = np.where(scales > 0, scales, found.scales)
        # Beside a large offset, as in kelvin, whole folds would be too small to see.
        scales = np.fmin(scales, np.maximum(travel, _FINEST * self.tol * scales))
        scales[m + index] = self.family.span
        low, high = self._system(plane, self._reach(curve, 1.5)).places[[0, -1]]
        inner = np.flatnonzero((curve.nodes > low) & (curve.nodes < high))
        most = (abs(tangent.values[:, inner]) / scales[:m, None]).max(axis=0).argmax()
        probes = np.unique(curve.nodes[inner[[most, *(_PROBES * inner.size).astype(int)]]])
        metric = np.concatenate(
            [np.tile(scales[:m] ** -2 / probes.size, probes.size), scales[m:] ** -2]
        )
        along = Plane(probes, metric, 0).measure(tangent)
        length = np.sqrt(metric @ along**2)
        tangent = Curve(curve.nodes, tangent.numbers / length, tangent.constants / length)
        plane = Plane(probes, metric * along / length, 0)
        plane = plane._replace(level=plane.weights @ plane.measure(curve))
        return Point(
            found,
            tangent,
            plane,
            metric,
            scales,
            peaks,
            travel,
            float(curve.constants[index]),
            float(tangent.constants[index]),
        )

    def step(self, last: Point, length: float) -> Point:
        plane = last.plane._replace(level=last.plane.level + length)
        return self.point(
            self.solve(last.found.curve.plus(last.tangent, length), plane), plane, last
        )

    def where(
        self,
        base: Point,
        ends: list[tuple[float, Point]],
        miss: Callable[[Point], float],
        small: float,
    ) -> tuple[float, Point]:
        """The step from `base`, between two others, at which `miss` is small (Illinois's rule)."""
        (a, near), (b, far) = ends
        at_a, at_b = miss(near), miss(far)
        for _ in range(_MOST_ITERATIONS):
            length = (a * at_b - b * at_a) / (at_b - at_a)
            point = self.step(base, length)
            if abs(found := miss(point)) <= small:
                break
            a, at_a = (b, at_b) if found * at_b < 0 else (a, at_a / 2)
            b, at_b = length, found
        return length, point


def turning(last: Point, new: Point, length: float) -> float:
    """By about what angle the branch has turned. A jump to another branch counts as a large one."""
    plane, metric = last.plane, last.metric
    before, after = plane.measure(last.tangent), plane.measure(new.tangent)
    after /= np.sqrt(metric @ after**2)
    chord = (plane.measure(new.found.curve) - plane.measure(last.found.curve)) / length
    return float(np.sqrt(max(metric @ (after - before) ** 2, 4 * metric @ (chord - before) ** 2)))


def hides_folds(last: Point, new: Point, length: float) -> bool:
    """Whether the cubic through both ends and their rates turns twice between them."""
    if last.rate * new.rate <= 0:
        return False
    t, mean = np.linspace(0, 1, 21), (new.value - last.value) / length
    ending = new.rate / (last.plane.weights @ last.plane.measure(new.tangent))
    rates = last.rate * (1 - t) * (1 - 3 * t) + ending * t * (3 * t - 2) + 6 * mean * t * (1 - t)
    return bool(np.min(rates / last.rate) < 0)
