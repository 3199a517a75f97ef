"""The result's `x`: the caller's own, with points added where those do not tell the solution.

SciPy's solution is the cubic Hermite interpolant of `y` and `yp`. It leaves `x` alone if that meets
`tol`, and scripts rely on it when they plot their own x against the result's y. So an interval is
cut where that cubic would miss the solution by more than tol · max |y|. Once x must change, it is
also cut where a straight line would not draw the curve.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact
from scipy.interpolate import PPoly

from .piecewise import even_parts, hermite
from .residuals import LOBATTO_POINTS, LOBATTO_WEIGHTS

# Straight lines draw a curve if they miss it by at most this part of its largest value.
_DRAWN = 0.009
# Fewer points than this state a domain and a guess, and are not meant for drawing.
_FEWEST_TO_KEEP = 5
# The cubic's error is measured at a few points, so it is held to this part of the tolerance.
_SHARE_OF_TOL = 0.95
# Under this, the cubic's error cannot be told from rounding.
_LEAST_MISS = 1e-13
# Each of the solver's segments and each interval of x is sampled in so many parts.
_SAMPLES = 4
# An interval is cut into at most so many parts at once, since a layer may lie in one of them alone.
_MOST_PARTS = 4
# So many rounds of that reach the spacing of floating-point numbers.
_MOST_ROUNDS = 60
# No more are added to so many points, whatever the solution of a failure looks like.
_MOST_POINTS = 10**6


class ResultPoints(NamedTuple):
    """The result's `x`, `y` and `yp`."""

    x: Float[np.ndarray, " point"]
    y: Inexact[np.ndarray, "component point"]
    yp: Inexact[np.ndarray, "component point"]

    @classmethod
    def on(cls, sol: PPoly, x: Float[np.ndarray, " point"]) -> ResultPoints:
        return cls(x, sol(x), sol(x, 1))

    def cubics(self) -> Inexact[np.ndarray, "4 component interval"]:
        x, y, yp = self
        widths = x[1:] - x[:-1]
        return hermite(y[:, :-1], y[:, 1:], widths * yp[:, :-1], widths * yp[:, 1:])


def result_points(
    sol: PPoly,
    own: Float[np.ndarray, " point"],
    nodes: Float[np.ndarray, " node"],
    sizes: Float[np.ndarray, " component"],
    tol: float,
) -> ResultPoints:
    """For the caller's `own` x, and a solution on these nodes whose components have these sizes."""
    features = even_parts(nodes, _SAMPLES)
    allowed = _SHARE_OF_TOL * max(tol, _LEAST_MISS)
    x = own.copy()
    for _ in range(_MOST_ROUNDS):
        points = ResultPoints.on(sol, x)
        of_cubic, of_line = _misses(sol, points, features, sizes)
        parts = np.fmax((of_cubic / allowed) ** (1 / 4), (of_line / _DRAWN) ** (1 / 2))
        if not (parts > 1).any() or x.size > _MOST_POINTS:
            break
        may_stay = x.size == own.size >= _FEWEST_TO_KEEP and of_cubic.max() <= allowed
        if may_stay and _cubic_residual(sol, points) < tol:
            break
        x = _cut(x, np.ceil(np.fmin(np.fmax(parts, 1), _MOST_PARTS)))
        if x.size == points.x.size:
            break
    return points


def _misses(
    sol: PPoly, points: ResultPoints, features: np.ndarray, sizes: np.ndarray
) -> tuple[Float[np.ndarray, " interval"], Float[np.ndarray, " interval"]]:
    """How far the cubic and the straight line miss on each interval, over max |y|."""
    x = points.x
    samples = np.sort(np.concatenate([even_parts(x, _SAMPLES)[:-1], features[1:-1]]))
    interval = x[1:-1].searchsorted(samples, "right")
    t = (samples - x.take(interval)) / (x[1:] - x[:-1]).take(interval)

    start, first, second, third = points.cubics().take(interval, axis=-1)
    rates = np.array([first + t * (second + t * third), first + second + third])
    start -= np.ascontiguousarray(sol(samples))
    misses = (abs(start + t * rates) / sizes[:, None]).max(axis=1)
    of_cubic, of_line = np.maximum.reduceat(misses, samples.searchsorted(x[:-1]), axis=1)
    return of_cubic, of_line


def _cubic_residual(sol: PPoly, points: ResultPoints) -> float:
    """The largest of SciPy's `rms_residuals` for the cubics, with y' in place of f."""
    x = points.x
    widths = (x[1:] - x[:-1])[:, None]
    t = LOBATTO_POINTS
    _, first, second, third = points.cubics()[..., None]
    slopes = (first + t * (2 * second + 3 * t * third)) / widths
    f = sol(x[:-1, None] + widths * t, 1)
    squares = ((abs(slopes - f) / (1 + abs(f))) ** 2).sum(axis=0)
    return float((squares @ LOBATTO_WEIGHTS).max() ** 0.5)


def _cut(x: Float[np.ndarray, " point"], parts: Float[np.ndarray, " point-1"]) -> np.ndarray:
    ranks = np.arange(1, _MOST_PARTS)
    cuts = x[:-1, None] + (x[1:] - x[:-1])[:, None] * (ranks / parts[:, None])
    return np.union1d(x, cuts[ranks < parts[:, None]])
