"""Whether the defects of a solution are more than an error within the tolerance could leave.

An equation is integrated over each segment, by a Gauss rule that has no point in common with the
collocation. The running sum of these defects must stay small beside the equation's own terms.

Two things excuse a defect, so each is measured on four readings of the solution:

0. As it is.
1. With the components that are mere rounding set to zero. Either of these two may pass.
2. Changed by the tolerance. In a stiff equation that alone does far more than the terms' size.
3. Changed by far more. If that does no more, as in cos(a) with a = 10^14, reading 2 is no excuse.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact

from ....results.status import Result, Status
from ....runtime.arrays import AnyArray, Flag, Scalar, certainly, table
from ....runtime.floats import precision
from ....runtime.trees import replaced
from ....splines.basis import gauss, shapes
from ....splines.network import Spline
from ...adaptive.outcome import Outcome
from ...one_mesh.batching import Batching
from ...one_mesh.linearity import patternless

# A defect may be so many times the tolerance: the check is for faults, and is no error estimate.
_SLACK = 30.0
# So many roundings add up on each segment.
_ROUNDINGS = 100.0
# A component may be zero if it is within the tolerance, and so many roundings, of its scale.
_NOISE = 1e4
# The changes of the four readings, in units of the slack.
_CHANGES = np.array([0.0, 0.0, 1.0, 1e3])
_ZEROES_NOISE = np.array([False, True, False, False])
# The last reading must do so many times what is excused. A square root nearly does.
_LEAST_GROWTH = 100.0


class CheckRule(NamedTuple):
    """Gauss's rule on (0, 1). Each matrix multiplies a row of samples from the right."""

    points: Float[np.ndarray, " point"]
    weights: Float[np.ndarray, " point"]
    from_coefficients: Float[np.ndarray, "shape point"]
    to_derivatives: Float[np.ndarray, "point point"]
    to_ends: Float[np.ndarray, "point 2"]


@cache
def _rule(degree: int) -> CheckRule:
    points, weights = gauss(degree + 1)
    values = shapes(degree, points)
    inverse = np.linalg.inv(values)
    return CheckRule(points, weights, values, inverse @ shapes(degree, points, 1), inverse[:, :2])


class CheckSamples(NamedTuple):
    """A spline at the points of the check. Those of any padding have no weight."""

    rule: CheckRule
    x: Float[AnyArray, "segment point"]
    y: Inexact[AnyArray, "component segment point"]
    weights: Float[AnyArray, "segment point"]

    @classmethod
    def of(cls, spline: Spline) -> CheckSamples:
        nodes, values, modes = spline.nodes, spline.values, spline.modes
        xp = nodes.__array_namespace__()
        rule = table(xp, _rule(len(modes) + 1))
        widths = (nodes[1:] - nodes[:-1])[:, None]
        y = xp.concatenate([values[None, :-1], values[None, 1:], modes]).T @ rule.from_coefficients
        x = nodes[:-1, None] + widths * rule.points
        return cls(rule, x, y, widths * rule.weights)

    def readings(
        self, sizes: AnyArray, is_noise: AnyArray, slack: Scalar
    ) -> Inexact[AnyArray, "component 4 ..."]:
        """The change rises along the domain, so that it reaches derivatives too."""
        ramp = 1 + (self.x - self.x[0, 0]) / (self.x[-1, -1] - self.x[0, 0])
        kept, changes = _reading_factors(sizes, is_noise, slack)
        return self.y[:, None] * kept[..., None, None] + changes[..., None, None] * ramp


def needs_no_check(status: Status, outcome: Outcome) -> bool:
    return certainly(~status.ok) or certainly(outcome.tol == np.inf)


def together_for(outcome: Outcome) -> int:
    """How many members of a batch are checked at once."""
    spline = outcome.solution.spline
    return Batching.on(spline.nodes, spline.values.shape[1], spline.degree).together


def slack_for(outcome: Outcome) -> Scalar:
    """The part of a size that a defect may reach."""
    xp = outcome.scales.__array_namespace__()
    rounding = _ROUNDINGS * precision(outcome.scales) * outcome.mesh.segments
    return _SLACK * xp.maximum(outcome.tol, outcome.error) + rounding


def is_noise(sizes: AnyArray, scales: AnyArray, slack: Scalar) -> Bool[AnyArray, " variable"]:
    """If the solver's scales are wrong, this only makes reading 1 fail."""
    return sizes <= (_NOISE * precision(scales) + slack / _SLACK) * scales


@cache
def _pattern(count: int) -> Float[np.ndarray, "count 4"]:
    return patternless(count) * _CHANGES


def _reading_factors(sizes: AnyArray, noise: AnyArray, slack: Scalar) -> tuple[AnyArray, AnyArray]:
    xp = sizes.__array_namespace__()
    kept = ~(noise[:, None] & table(xp, _ZEROES_NOISE))
    return kept, (slack * sizes)[:, None] * table(xp, _pattern(sizes.size))


def readings(
    values: Inexact[AnyArray, " number"], sizes: AnyArray, noise: AnyArray, slack: Scalar
) -> Inexact[AnyArray, "number 4"]:
    """Of numbers that are known to within the tolerance of those sizes."""
    kept, changes = _reading_factors(sizes, noise, slack)
    return values[:, None] * kept + changes


class Verdict(NamedTuple):
    """For each equation or condition: whether it fails, and its worst segment."""

    fails: Bool[AnyArray, " row"]
    defects: Inexact[AnyArray, "row segment"]


def _known(defects: AnyArray) -> AnyArray:
    """Where a defect is not finite, as for the root of -1e-20, it tells nothing."""
    xp = defects.__array_namespace__()
    return xp.where(xp.isfinite(defects), defects, 0)


def needs_no_excuse(defects: Inexact[AnyArray, "row 1 segment"], allowed: AnyArray) -> Flag:
    """Whether the first reading passes, as it mostly does. The others are then spared."""
    xp = defects.__array_namespace__()
    return (xp.abs(_known(defects)).sum(axis=(1, 2)) <= allowed).all()


def verdict(
    defects: Inexact[AnyArray, "row 4 segment"], allowed: Float[AnyArray, " row"]
) -> Verdict:
    xp = defects.__array_namespace__()
    known = _known(defects[:, :2])
    missed = xp.abs(known.cumsum(axis=2)).max(axis=2).min(axis=1)
    if certainly((missed <= allowed).all()):
        return Verdict(missed > allowed, known[:, 0])
    responses = xp.abs(defects[:, 2:] - known[:, :1])
    near = xp.where(responses[:, 0] < np.inf, responses[:, 0], 0).sum(axis=1)
    far = xp.where(responses[:, 1] < np.inf, responses[:, 1], _LEAST_GROWTH * near[:, None])
    excused = xp.minimum(near, far.sum(axis=1) / _LEAST_GROWTH)
    return Verdict(missed > allowed + excused, known[:, 0])


def failed_if(
    status: Status, condition: Flag, result: Result, x: Scalar, value: Scalar = 0.0
) -> Status:
    """An earlier failure stands."""
    if certainly(~condition):
        return status
    xp = status.code.__array_namespace__()
    fails = condition & (status.code == Result.successful.value)
    return replaced(
        status,
        code=xp.where(fails, result.value, status.code).astype(np.int32),
        x=xp.where(fails, x, status.x),
        value=xp.where(fails, value, status.value),
    )


def with_verdict(
    status: Status, found: Verdict, result: Result, numbers: list[int], x: AnyArray
) -> Status:
    """It quotes the number of the first row that fails, and the x of its worst segment."""
    if certainly(~found.fails.any()):
        return status
    xp = x.__array_namespace__()
    row = found.fails.argmax()
    place = x[abs(found.defects[row]).argmax()]
    return failed_if(status, found.fails.any(), result, place, xp.asarray(numbers, float)[row])
