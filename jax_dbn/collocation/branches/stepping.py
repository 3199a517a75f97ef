"""Pseudo-arclength steps (Ascher, Mattheij and Russell, 1995, chapter 8).

From a solution u with the unit tangent t, a step of length s predicts u + s t, and corrects it
under the constraint ⟨t, u_new - u⟩ = s. Each new solution is found to the tolerance, on a mesh of
its own. So the inner product reads y at a few probes, which always include the place of most
change.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq

from ...results.status import SolveError
from ...splines.mesh import Mesh
from ...splines.tails import Sides
from ..adaptive.find import find
from ..adaptive.initial_mesh import Guess
from ..adaptive.options import Options
from ..adaptive.outcome import Outcome
from ..adaptive.truncation import Truncation, truncated
from ..one_mesh.derivatives import Linearised
from ..one_mesh.equations import CollocationEquations, Residual
from ..one_mesh.linearisation import linearise
from ..one_mesh.scheme import Scheme
from ..one_mesh.unknowns import Approximation, Unknowns, transferred
from .family import Constraint, Family, measure

# Probes stand at these parts of the way through the nodes, and so crowd where the nodes do.
_PROBES = np.array([0.15, 0.4, 0.6, 0.85])
# A variable's scale is at least this part of the largest that it has been, so it can pass zero.
_MEMORY = 0.05
# It is at least so many times its own error, or the steps would follow that.
_LEAST_SCALE_OVER_TOL = 300
# At first a variable counts as changed by this part of what the whole range would bring.
_FIRST_CHANGE = 0.3
# From the zero solution, its size is taken to be this part of that.
_FIRST_SIZE = 0.1
# Brent's method needs under ten steps. More mean that the solutions' errors hide the root.
_MOST_ROOT_STEPS = 30
# A step that turns by more than this may have jumped to another branch.
SHARPEST_TURN = 0.3


class Metric(NamedTuple):
    """How lengths along the branch are measured, at one point of it.

    Attributes:
        weights: That of each squared number of `measure` in a squared length.
        scales: What each variable is measured against.
        peaks: The largest size yet of each variable.
        changes: How far each has moved along the branch.
    """

    probes: Float[np.ndarray, " probe"]
    weights: Float[np.ndarray, " measured"]
    scales: Float[np.ndarray, " variable"]
    peaks: Float[np.ndarray, " variable"]
    changes: Float[np.ndarray, " variable"]

    def measure(self, function: Approximation) -> Float[np.ndarray, " measured"]:
        return measure(self.probes, function)

    def length(self, measured: Float[np.ndarray, " measured"]) -> float:
        return float(np.sqrt(self.weights @ measured**2))


class Point(NamedTuple):
    """A solution, with the branch's unit tangent there.

    Attributes:
        constraint: That of a step of no length.
        value: λ.
        rate: dλ/ds, which is zero at a fold.
    """

    outcome: Outcome
    unknowns: Unknowns
    tangent: Unknowns
    scheme: Scheme
    metric: Metric
    constraint: Constraint
    value: float
    rate: float

    @property
    def direction(self) -> Approximation:
        """The tangent as a function."""
        return self.tangent.on(self.outcome.mesh.nodes, self.scheme)

    def predicted(self, length: float) -> Approximation:
        return self.unknowns.plus(self.tangent, length).on(self.outcome.mesh.nodes, self.scheme)


class Step(NamedTuple):
    """A length from some point, and where it leads."""

    length: float
    point: Point


@dataclasses.dataclass(frozen=True)
class Stepper:
    """`sides` tells which ends of the domain are infinite."""

    family: Family
    sides: Sides
    tol: float
    options: Options

    def correct(self, prediction: Approximation, mesh: Mesh, constraint: Constraint) -> Outcome:
        """It raises `SolveError` if there is no solution nearby."""
        system = self.family.system(constraint)
        guess = Guess.from_solution(prediction, mesh)
        if (truncation := self._truncation_of(mesh)) is not None:
            truncation = truncation.one_step_back()
            guess = guess.within(truncation.applied_to(system).ends)
        outcome = find(system, guess, truncation, self.tol, self.options)
        if not outcome.status.ok:
            raise SolveError(outcome.status.describe())
        return outcome

    def first_point(self, outcome: Outcome, direction: float) -> Point:
        """Its tangent moves λ in that direction."""
        constraint = self.family.holding(self.family.parameter(outcome))
        unknowns, tangent = self._tangent(outcome, constraint, direction)
        over_range = np.asarray(tangent.sizes) * self.family.span
        over_range /= abs(tangent.constants[self.family.index])
        peaks = (
            np.asarray(unknowns.sizes) if unknowns.coefficients.any() else _FIRST_SIZE * over_range
        )
        return self.point(outcome, unknowns, tangent, peaks, _FIRST_CHANGE * over_range)

    def step(self, last: Point, length: float) -> Point:
        constraint = last.constraint._replace(level=last.constraint.level + length)
        outcome = self.correct(last.predicted(length), last.outcome.mesh, constraint)
        unknowns, tangent = self._tangent(outcome, constraint, 1.0)
        peaks = np.maximum(last.metric.peaks, unknowns.sizes)
        changes = last.metric.changes + abs(length) * np.asarray(last.tangent.sizes)
        return self.point(outcome, unknowns, tangent, peaks, changes)

    def root(
        self, base: Point, bracket: list[Step], function: Callable[[Point], float], small: float
    ) -> Step:
        """The step from `base`, between two others, at which a function of its point is small."""
        points = dict(bracket)

        def of_length(length: float) -> float:
            if length in points:
                return function(points[length])
            points[length] = self.step(base, length)
            # Brent's method stops at an exact zero.
            found = function(points[length])
            return 0.0 if abs(found) <= small else found

        near, far = (step.length for step in bracket)
        length = brentq(of_length, near, far, xtol=1e-300, maxiter=_MOST_ROOT_STEPS, disp=False)
        return Step(length, points[length])

    def _truncation_of(self, mesh: Mesh) -> Truncation | None:
        if not any(self.sides):
            return None
        return Truncation.of_mesh(mesh.nodes, self.family.first.length, self.sides)

    def linearised(self, outcome: Outcome, constraint: Constraint) -> Linearised:
        """On the outcome's mesh, with the constraint's probes as nodes."""
        nodes = outcome.mesh.nodes
        scheme = self.options.scheme
        system = truncated(self.family.system(constraint), self._truncation_of(outcome.mesh))
        equations = CollocationEquations.on(system, scheme, nodes, np.ones(self.family.components))
        unknowns = transferred(outcome.solution, nodes, scheme)
        return Linearised(equations, unknowns, linearise(equations, unknowns, outcome.scales)[0])

    def _tangent(
        self, outcome: Outcome, constraint: Constraint, direction: float
    ) -> tuple[Unknowns, Unknowns]:
        """The unknowns, and their derivative in the constraint's level, times `direction`."""
        equations, unknowns, linearisation = self.linearised(outcome, constraint)
        system = equations.system
        boundary = np.zeros(outcome.scales.size)
        boundary[-system.scalars.parts] = -direction
        collocation = np.zeros_like(unknowns.coefficients[:, 1:])
        return unknowns, linearisation.solve(equations, Residual(collocation, boundary))

    def point(
        self,
        outcome: Outcome,
        unknowns: Unknowns,
        tangent: Unknowns,
        peaks: np.ndarray,
        changes: np.ndarray,
    ) -> Point:
        """For a tangent of any length."""
        family = self.family
        m = family.components
        scales = np.maximum(outcome.scales if unknowns.coefficients.any() else 0, _MEMORY * peaks)
        scales = np.where(scales > 0, scales, outcome.scales)
        # Beside a large offset, as in kelvin, whole folds would be too small to see.
        scales = np.fmin(scales, np.maximum(changes, _LEAST_SCALE_OVER_TOL * self.tol * scales))
        scales[m + family.index] = family.span
        probes = self._probes(outcome.mesh, abs(np.asarray(tangent.values)) / scales[:m, None])
        weights = np.append(np.tile(scales[:m] ** -2 / probes.size, probes.size), scales[m:] ** -2)
        metric = Metric(probes, weights, scales, peaks, changes)

        scheme = self.options.scheme
        along = metric.measure(tangent.on(outcome.mesh.nodes, scheme))
        length = metric.length(along)
        tangent = Unknowns(tangent.coefficients / length, tangent.constants / length)
        normal = weights * along / length
        constraint = Constraint(probes, normal, float(normal @ metric.measure(outcome.solution)))
        rate = float(tangent.constants[family.index])
        value = family.parameter(outcome)
        return Point(outcome, unknowns, tangent, scheme, metric, constraint, value, rate)

    def _probes(
        self, mesh: Mesh, motion: Float[np.ndarray, "component node"]
    ) -> Float[np.ndarray, " probe"]:
        """Nodes inside the shortest domain that the next solve will use."""
        truncation = self._truncation_of(mesh)
        low, high = truncated(self.family.first, truncation and truncation.one_step_back()).ends
        inner = np.flatnonzero((mesh.nodes > low) & (mesh.nodes < high))
        most_change = motion[:, inner].max(axis=0).argmax()
        return np.unique(mesh.nodes[inner[[most_change, *(_PROBES * inner.size).astype(int)]]])


def turning(last: Point, new: Point, length: float) -> float:
    """By about what angle the branch has turned. A jump to another branch counts as a large one."""
    metric = last.metric
    before = metric.measure(last.direction)
    after = metric.measure(new.direction)
    after /= metric.length(after)
    chord = (metric.measure(new.outcome.solution) - metric.measure(last.outcome.solution)) / length
    # On a circle, the chord turns by half the angle.
    return max(metric.length(after - before), 2 * metric.length(chord - before))
