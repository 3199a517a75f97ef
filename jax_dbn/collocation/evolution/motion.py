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
from .scheme import step_tables

_SPRINGS = 1e-5
# No segment may lose more than this part of its width in a step.
_MOST_SHRINKING = 0.7


class Motion(NamedTuple):
    """`gain` is how many times slower the solution changes along the paths than at rest."""

    velocities: Float[np.ndarray, " node"]
    gain: float
    longest_step: float


def slopes_of(nodes: np.ndarray, values: np.ndarray) -> Float[np.ndarray, "field segment point"]:
    return values @ step_tables().strong / np.diff(nodes)[:, None]


def at_gauss_points(nodal: Float[np.ndarray, " node"]) -> Float[np.ndarray, "segment point"]:
    return nodal[:-1, None] + np.diff(nodal)[:, None] * step_tables().points


def best_motion(
    nodes: Float[np.ndarray, " node"],
    is_fixed: Bool[np.ndarray, " node"],
    values: Float[np.ndarray, "field segment point"],
    rates: Float[np.ndarray, "field segment point"],
    bounds: tuple[np.ndarray, np.ndarray],
) -> Motion:
    """For functions that are scaled to vary by about 1. The velocities are held within `bounds`."""
    tables = step_tables()
    widths = np.diff(nodes)
    slopes = slopes_of(nodes, values)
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

    moving = change(rates + at_gauss_points(velocities) * slopes)
    shrinking = (-np.diff(velocities) / widths).max()
    longest = _MOST_SHRINKING / shrinking if shrinking > 0 else np.inf
    return Motion(velocities, change(rates) / divisor(np.asarray(moving)), longest)
