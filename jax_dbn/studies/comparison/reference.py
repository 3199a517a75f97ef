"""What the runs are measured against: the least energy J*, and the solution itself."""

import contextlib
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...problems.variational import LeastSquares, Problem
from ...results.solution import Solution
from ...ritz.one_mesh.loss import Loss
from ...runtime.floats import in_64_bit_mode
from ...runtime.functions import Function, sample, trace_scalar
from ...solve import solve
from ...splines.mesh import float_spacing
from ...splines.network import Spline, padded
from .. import norms

# The accurate solve takes the first of these tolerances that it can meet.
_TOLERANCES = 1e-10, 1e-7, 1e-4
_TOLERANCES_IN_FLOAT32 = 2e-5, 1e-4, 1e-3
# Enough for a smooth line across a page.
_CURVE_POINTS = 1000


class Curve(NamedTuple):
    """The solution as it is drawn, and the norm in which errors against it were taken."""

    x: np.ndarray
    u: np.ndarray
    in_l2: bool


@dataclasses.dataclass(frozen=True)
class Reference:
    """Either is `None` if the accurate solve failed, and nothing else gives it.

    Attributes:
        in_l2: Whether errors are in L², as for least squares, and not in the H¹ seminorm.
    """

    least_energy: float | None
    exact: Function | None
    in_l2: bool

    def squared_norms(self, spline: Spline) -> tuple[float, float]:
        """Those of a network's error, and of the solution."""
        assert self.exact is not None
        squares = norms.l2_squares if self.in_l2 else norms.seminorm_squares
        return squares(spline, self.exact)

    def curve(self, networks: list[Spline]) -> Curve | None:
        """The solution at even points, and at more where any of those networks has many nodes."""
        if self.exact is None:
            return None
        nodes = np.sort(np.concatenate([network.nodes for network in networks]))
        following = np.quantile(nodes, np.linspace(0, 1, _CURVE_POINTS))
        x = np.union1d(following, np.linspace(nodes[0], nodes[-1], _CURVE_POINTS))
        return Curve(x, norms.evaluate(self.exact, x.astype(nodes.dtype)), self.in_l2)


def known_solution(problem: Problem, exact: norms.Function | None) -> Function | None:
    """What the user gave, or else the target of least squares."""
    if exact is None and isinstance(problem, LeastSquares):
        target = problem.target
        exact = target if callable(target) else lambda x: target + 0 * x
    if not (exact is None or callable(exact)):
        raise TypeError(f"exact must be a function of x, but it is {exact!r}.")
    return trace_scalar("the exact solution", exact)


def reference_of(problem: Problem, exact: Function | None) -> Reference:
    if isinstance(problem, LeastSquares):
        # Continuous functions come as near to a target as one likes.
        return Reference(0.0, exact, in_l2=True)
    accurate = _accurate_solve(problem)
    if accurate is None or accurate.energy is None:
        return Reference(None, exact, in_l2=False)
    if exact is None:
        exact = known_solution(problem, padded(accurate.network))
    return Reference(float(accurate.energy), exact, in_l2=False)


def _accurate_solve(problem: Problem) -> Solution | None:
    for tol in _TOLERANCES if in_64_bit_mode() else _TOLERANCES_IN_FLOAT32:
        # Both a failed solve and a tolerance that rounding rules out are a ValueError.
        with contextlib.suppress(ValueError):
            return solve(problem, tol=tol)
    return None


def squared_error_but_a_constant(loss: Loss, exact: Function, spline: Spline, in_l2: bool) -> Array:
    """The squared error of a polyline, less a constant. It is quick enough for every step."""
    slopes = spline.slopes
    if in_l2:
        free = jax.tree.map(jnp.zeros_like, loss.energy.left)
        weight = jnp.ones((), slopes.dtype)
        changes = {"r": weight, "target": exact, "samples": None, "left": free, "right": free}
        distance = dataclasses.replace(loss, energy=dataclasses.replace(loss.energy, **changes))
        return 2 * distance.of_pieces(spline, slopes)
    # ∫ (v' - u')² - ∫ u'² is a sum over the segments that needs u at the nodes alone.
    domain = loss.energy.domain
    low, high = domain + jnp.array([1.0, -1.0]) * float_spacing(domain, loss.energy.length)
    rises = jnp.diff(sample(exact, jnp.clip(spline.nodes, low, high)))
    return jnp.sum(slopes * (jnp.diff(spline.values) - 2 * rises))
