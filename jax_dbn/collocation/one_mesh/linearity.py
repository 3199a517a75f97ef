"""Whether a system is linear. Only then does a singular Jacobian say anything of its solutions."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from ...runtime.arrays import AnyArray, Flag, table
from ...splines.network import by_component
from .system import System
from .unknowns import Approximation

# Points with nothing special about them, as parts of the domain.
GENERIC_POINTS = np.array([0.1372, 0.3819, 0.5711, 0.8437])
# Two Jacobians are the same if they agree so well, which one by differences allows.
AGREEMENT = 1e-4


def patternless(count: int, points: int = 1) -> Float[np.ndarray, "count point"]:
    """Numbers from 0.2 to 0.7 with no pattern, to move a guess off any special value."""
    multiples = np.arange(1, count * points + 1).reshape(count, points)
    return 0.2 + 0.5 * (0.6180339887 * multiples % 1)


def is_linear(system: System, near: Approximation, scales: Float[AnyArray, " variable"]) -> Flag:
    """Whether the Jacobians of f and g are the same on two sides of an approximation."""
    xp = system.xp
    x = system.along(table(xp, GENERIC_POINTS))
    y = by_component(near.spline, x)
    m = len(y)
    count = system.boundary_points.size
    at_points = xp.concatenate([scales[:m]] * count + [scales[m:]])

    def jacobians(factor: float) -> list[AnyArray]:
        shifts = factor * scales[:, None] * patternless(scales.size, x.size)
        moved, constants = y + shifts[:m], near.constants + shifts[m:, 0]
        _, of_rhs = system.rhs_and_jacobian(x, moved, constants, scales)
        values = moved[:, np.arange(count) % x.size].T.reshape(-1, 1)
        _, of_conditions = system.conditions.linearised(
            system.length[None], values, constants, at_points
        )
        return [of_rhs * scales[:, None], of_conditions * at_points[:, None]]

    agree = [
        (xp.abs(a - b) <= AGREEMENT * xp.abs(a).max(axis=1, keepdims=True)).all()
        for a, b in zip(jacobians(1.0), jacobians(-7.0), strict=True)
    ]
    return agree[0] & agree[1]
