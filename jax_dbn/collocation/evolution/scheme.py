"""The tables of a step: Gauss points in space, and Radau IIA points in time.

A state is a polynomial ỹ on each segment, held at the Gauss points, and has a value z at each node.
The two may differ, by the jumps j₀ = ỹ(0) - z_left and j₁ = ỹ(1) - z_right. Its slope is the weak
derivative: the polynomial with

    h ∫ y' φ dξ = ∫ ỹ_ξ φ dξ + j₀ φ(0) - j₁ φ(1)    for every polynomial φ.

With j₀ = j₁ that is the Gauss collocation of a steady solve. With j₁ = 0 it is the upwind
discontinuous Galerkin method. With no jump in a value, and any in its flux, it is Galerkin's method
(Karniadakis and Sherwin, Spectral/hp Element Methods, 2005, chapters 2 and 7). `Role` says which
each state takes. In a short step, plain collocation would spread a mismatch at one point over the
whole mesh, and the other two do not.

In time, see Hairer and Wanner, Solving Ordinary Differential Equations II, 1996, section IV.5.
"""

from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from ...runtime.arrays import table
from ...splines.basis import gauss
from ...splines.patches import POINTS, lagrange, time_levels


class StepTables(NamedTuple):
    """Each matrix in space multiplies a row of values from the right.

    Attributes:
        at_ends: To ỹ(0) and ỹ(1).
        strong: To ỹ_ξ.
        weak: To h y', if z is zero at both nodes.
        lifts: What z_left and z_right add to that.
        rates: From the values at the levels, on its right, to the derivative in τ at the stages.
        to_start: From the stages to τ = 0.
        modes_in_space: To the Legendre coefficients.
        modes_in_time: From the levels, on its right, to the last four of those.
        modes_of_stages: The same, for the polynomial through the stages alone.
    """

    points: Float[np.ndarray, " point"]
    weights: Float[np.ndarray, " point"]
    at_ends: Float[np.ndarray, "point 2"]
    strong: Float[np.ndarray, "point point"]
    weak: Float[np.ndarray, "point point"]
    lifts: Float[np.ndarray, "2 point"]
    stages: Float[np.ndarray, " stage"]
    rates: Float[np.ndarray, "stage level"]
    to_start: Float[np.ndarray, " stage"]
    modes_in_space: Float[np.ndarray, "point point"]
    modes_in_time: Float[np.ndarray, "4 level"]
    modes_of_stages: Float[np.ndarray, "4 level"]


def _to_modes(points: np.ndarray) -> np.ndarray:
    return np.linalg.inv(legendre.legvander(2 * points - 1, points.size - 1)).T


@cache
def _tables() -> StepTables:
    points, weights = gauss(POINTS)
    at_ends = lagrange(points, np.array([0.0, 1.0])).T
    strong = lagrange(points, points, 1).T
    lifts = at_ends.T / weights * np.array([[-1], [1]])
    return StepTables(
        points=points,
        weights=weights,
        at_ends=at_ends,
        strong=strong,
        weak=strong - at_ends @ lifts,
        lifts=lifts,
        stages=time_levels()[1:],
        rates=np.asarray(lagrange(time_levels(), time_levels()[1:], 1)),
        to_start=np.asarray(lagrange(time_levels()[1:], np.zeros(()))),
        modes_in_space=_to_modes(points),
        modes_in_time=_to_modes(time_levels()).T[-4:],
        modes_of_stages=np.pad(_to_modes(time_levels()[1:]).T[-4:], ((0, 0), (1, 0))),
    )


def step_tables(xp: ModuleType = np) -> StepTables:
    return table(xp, _tables())
