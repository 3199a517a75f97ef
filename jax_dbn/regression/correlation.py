"""The correlation of AR(1) noise, in the order of x, as the residuals show it."""

import dataclasses
from itertools import pairwise

import numpy as np

from ..runtime.arrays import AnyArray, Scalar
from .constraints import Constraints
from .data import Data
from .final_fit import best_curve
from .moments import noise_squares
from .noise_levels import NoiseLevels

_MOST_CORRELATION = 0.999


def likeliest_correlation(scaled: np.ndarray, levels: NoiseLevels | None) -> tuple[float, float]:
    """The AR(1) correlation of these residuals, if positive, and -2 log of their likelihood.

    The innovations of each stretch of the `levels` have a variance of their own, down to the floor.
    """
    trials = _MOST_CORRELATION * np.sin(np.linspace(0, np.pi / 2, 200))
    starts = [] if levels is None else (np.flatnonzero(np.diff(levels.stretch)) + 1).tolist()
    least = 0.0 if levels is None else levels.floor**2
    misfits = -np.log(1 - trials**2)
    for start, stop in pairwise([0, *starts, scaled.size]):
        own = scaled[start:stop]
        before = scaled[max(start - 1, 0) : stop - 1]
        across = own[own.size - before.size :] @ before
        # The very first row has the variance of the noise, and not of an innovation.
        earlier = before @ before - (scaled[0] ** 2 if start == 0 else 0)
        squares = own @ own - 2 * trials * across + trials**2 * earlier
        variances = np.maximum(squares / own.size, least)
        misfits = misfits + own.size * np.log(variances) + squares / variances
    return float(trials[np.argmin(misfits)]), float(misfits.min())


def _slow_power(correlation: Scalar, rows: int, segments: int) -> Scalar:
    """The variance of AR(1) noise in a smooth column, over that of its innovations.

    The column has one half wave more than there are segments.
    """
    cosine = np.cos(np.pi * min((segments + 1) / rows, 0.5))
    return 1 / (1 - 2 * correlation * cosine + correlation**2)


def restricted_correlation(
    data: Data, nodes: AnyArray, constraints: Constraints, after_search: bool = False
) -> float:
    """The correlation of greatest restricted likelihood, which allows for what the fit absorbs.

    The search for a breakpoint absorbs slow noise too, about as a further smooth column would.
    `after_search` allows for that as well.
    """
    from scipy.optimize import minimize_scalar

    size = data.x.size
    searched = np.count_nonzero(constraints.low < constraints.high) if after_search else 0

    def misfit(correlation: float) -> float:
        trial = dataclasses.replace(data, correlation=correlation)
        curve, system, _ = best_curve(trial, nodes, constraints)
        squares = max(noise_squares(trial, curve.residuals(data)), np.finfo(float).tiny)
        volume = (size - 1) * np.log(1 - correlation**2)
        power = (1 - correlation**2) * _slow_power(correlation, size, constraints.segments)
        absorbed = np.linalg.slogdet(system.invertible)[1] - searched * np.log(power)
        return max(size - system.load.size - searched, 1) * np.log(squares) + volume + absorbed

    bounds = -_MOST_CORRELATION, _MOST_CORRELATION
    return minimize_scalar(misfit, bounds=bounds, method="bounded", options={"xatol": 1e-4}).x


def cost_of_searching(data: Data, likelier: float, segments: int) -> float:
    """The factor by which errors grow if the rows' correlation is that `likelier` one."""
    assert data.correlation is not None
    powers = [_slow_power(rho, data.x.size, segments) for rho in (likelier, data.correlation)]
    return max(float(np.sqrt(powers[0] / powers[1])), 1.0)
