"""Velocities for the nodes, so that a front stands still among them.

This is the paper's idea, carried into time. Along a path of velocity w, a function changes at the
rate u_t + w u_x. The velocities are those of least squares,

    minimise  Σ ∫ (u_t + w u_x)² dξ  +  Σ s (w_right - w_left)² / h²,

over all segments, for a w that is straight on each and zero at the fixed points. The weak springs s
decide where the solution is flat. That is one tridiagonal solve.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import lapack

from ...runtime.floats import divisor
from ...splines.patches import STAGES, gauss_points, time_levels
from .course import Course
from .equations import Instant
from .pace import MOST_GROWTH, Pace
from .record import Taken
from .scheme import step_tables
from .step import transferred
from .symbol import may_move

_SPRINGS = 1e-5
# No segment may lose more than this part of its width in a step.
_MOST_SHRINKING = 0.7
# The nodes move only if that slows the change so many times. Under the second number that proves
# little: a solution that grows beside a steady corner changes more slowly along paths into that
# corner, and yet far less smoothly. The last step must then have allowed so much longer a step.
_LEAST_GAIN = 2.0
_SURE_GAIN = 100.0
_LEAST_LENGTHENING = 1.2
# A function counts as varying by at least this part of its size.
_LEAST_RANGE = 1e-3


class Motion(NamedTuple):
    """`gain` is how many times slower the solution changes along the paths than at rest."""

    velocities: Float[np.ndarray, " node"]
    gain: float
    longest_step: float


def _slopes_of(nodes: np.ndarray, values: np.ndarray) -> Float[np.ndarray, "field segment point"]:
    return values @ step_tables().strong / np.diff(nodes)[:, None]


def _best_motion(
    nodes: Float[np.ndarray, " node"],
    is_fixed: Bool[np.ndarray, " node"],
    values: Float[np.ndarray, "field segment point"],
    rates: Float[np.ndarray, "field segment point"],
    bounds: tuple[np.ndarray, np.ndarray],
) -> Motion:
    """For functions that are scaled to vary by about 1. The velocities are held within `bounds`."""
    tables = step_tables()
    widths = np.diff(nodes)
    slopes = _slopes_of(nodes, values)
    hats = np.stack([1 - tables.points, tables.points])
    squares = (slopes**2).sum(axis=0) * tables.weights
    left, mixed, right = (hats[[0, 0, 1]] * hats[[0, 1, 1]]) @ squares.T
    pulls = hats @ ((slopes * rates).sum(axis=0) * tables.weights).T
    springs = _SPRINGS / widths**2

    def summed(at_left: np.ndarray, at_right: np.ndarray) -> np.ndarray:
        return np.append(at_left, 0) + np.append(0, at_right)

    beside = (mixed - springs) * ~(is_fixed[1:] | is_fixed[:-1])
    diagonal = summed(left + springs, right + springs)
    loads = -summed(*pulls) * ~is_fixed
    velocities = lapack.dgtsv(beside, diagonal, beside, loads)[3].clip(*bounds)

    def change(along_paths: np.ndarray) -> float:
        return float(np.sqrt((along_paths**2 @ tables.weights).sum()))

    moving = change(rates + gauss_points(velocities) * slopes)
    shrinking = (-np.diff(velocities) / widths).max()
    longest = _MOST_SHRINKING / shrinking if shrinking > 0 else np.inf
    return Motion(velocities, change(rates) / divisor(np.asarray(moving)), longest)


class Steering:
    """Decides before each step whether the nodes move, and how.

    Attributes:
        fields: The functions that have a rate.
        last: The last step, and their u_t at its end.
        is_moving: Whether the last motion that it gave was not at rest.
    """

    def __init__(self, course: Course):
        model = course.model
        self.may_move = may_move(model)
        has_rate = (model.in_time.get(str(v.name), 0) > 0 and not v.order for v in model.fields)
        self.fields = np.flatnonzero(course.system.for_each_part(has_rate))
        self.last: tuple[Taken, np.ndarray] | None = None
        self.is_moving = False

    def remember(self, step: Taken) -> None:
        if self.may_move:
            values = step.fields[self.fields]
            shifts = gauss_points(step.nodes[1] - step.nodes[0])
            changes = step_tables().rates[-1] @ values - shifts * _slopes_of(
                step.nodes[1], values[:, :, -1]
            )
            self.last = step, changes / step.length

    def forget(self) -> None:
        """The next step is taken at rest."""
        self.last = None
        self.is_moving = False

    def motion(
        self,
        nodes: Float[np.ndarray, " node"],
        is_fixed: Bool[np.ndarray, " node"],
        start: Instant,
        sizes: Float[np.ndarray, " quantity"],
        bounds: tuple[np.ndarray, np.ndarray],
        pace: Pace,
    ) -> Motion:
        """They move if that allows a longer step. The pace's length follows a change of mind.

        Where a pulse leaves through an end, the nodes pile up, and so it is better that they rest.
        """
        at_rest = Motion(np.zeros_like(nodes), 1.0, np.inf)
        if self.last is None:
            return at_rest
        values = start.fields[self.fields]
        ranges = np.maximum(np.ptp(values, axis=(1, 2)), _LEAST_RANGE * sizes[self.fields])
        weights = (1 / np.where(ranges > 0, ranges, np.inf))[:, None, None]
        step, last_rates = self.last
        rates = np.asarray(transferred(step.nodes[1], last_rates, nodes))
        best = _best_motion(nodes, is_fixed, values * weights, rates * weights, bounds)
        is_better = best.gain > _LEAST_GAIN
        if is_better and best.gain < _SURE_GAIN:
            best = best._replace(gain=self._lengthening(step, nodes, best.velocities, weights))
            is_better = best.gain > _LEAST_LENGTHENING

        was_moving = self.is_moving
        resting_length = pace.length
        if was_moving and best.gain > 0:
            resting_length = max(pace.length, pace.right_length) / max(best.gain, 1 / 2)
        if is_better and best.longest_step > resting_length:
            pace.length *= 1 if was_moving else min(best.gain, MOST_GROWTH)
            self.is_moving = True
            return best
        pace.length = min(resting_length, MOST_GROWTH * pace.length)
        self.is_moving = False
        return at_rest

    def _lengthening(
        self, step: Taken, nodes: np.ndarray, velocities: np.ndarray, weights: np.ndarray
    ) -> float:
        """How much longer that step could have been along such paths than at rest.

        It is told by the last Legendre modes in time along each, of degrees 4 and 5.
        """
        ends = gauss_points(nodes)[:, 1::3].ravel()
        back = step.length * (time_levels()[:, None] - 1)
        paths = (ends + back * gauss_points(velocities)[:, 1::3].ravel()).clip(nodes[0], nodes[-1])
        x = np.array([ends + 0 * back, paths])
        patches = step.patches()
        times = step.start + step.length + back
        values = np.array([patches.field(int(index), x, times) for index in self.fields])
        modes = abs(step_tables().modes_in_time[2:] @ values).sum(axis=2)
        at_rest, moving = (modes * weights).max(axis=(0, 2))
        return float((at_rest / divisor(np.asarray(moving))) ** (1 / (STAGES - 1 / 2)))
