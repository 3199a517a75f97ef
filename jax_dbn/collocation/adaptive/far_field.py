"""What a solution on a truncation says of the domain beyond it.

Two things can go wrong there, however well the solution has settled. Its tails may not solve the
equations, because a source lies far out or a mode has hardly begun to decay. And the conditions at
infinity may hold for a whole family of solutions, of which each truncation picks the same one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...runtime.arrays import AnyArray, Flag, Scalar
from ...runtime.control import each
from ...runtime.floats import divisor, precision
from ...splines.network import by_component
from ...splines.tails import extended, tails_of
from ..one_mesh.equations import CollocationEquations, Residual
from ..one_mesh.linearisation import linearise
from ..one_mesh.linearity import patternless
from ..one_mesh.scheme import Scheme
from ..one_mesh.system import System
from ..one_mesh.unknowns import Approximation, Unknowns, transferred
from .outcome import Outcome
from .truncation import GENTLE_GROWTH, Truncation

# Sources are looked for at so many points, which are a thousandth of their distance apart.
_SOURCE_POINTS = 8000
# The last is so many times as far out as the truncation.
_SOURCE_REACH = 1e4
# Slow modes are looked for once in each decade, out to the truncation times the precision to this
# power. That is 10^23 times as far, and in single precision it overflows no square.
_DRIFT_REACH = -1.5
# The tails may be off by so many times the tolerance.
_SLACK = 10.0
# f is known to so many roundings of its terms.
_ROUNDINGS = 16
# A mode decays exponentially if it falls by e to this power over the length of the truncation.
_EXPONENTIAL = 4.0


class _Tails(NamedTuple):
    """The tails at some points beyond the truncation. `sizes` are those of their components."""

    x: Float[AnyArray, " point"]
    y: Float[AnyArray, "component point"]
    sizes: Float[AnyArray, "component point"]
    f: Float[AnyArray, "component point"]
    residual: Float[AnyArray, "component point"]
    jacobian: Float[AnyArray, "component component point"]


def _tails_at(
    system: System,
    solution: Approximation,
    scales: AnyArray,
    truncation: Truncation,
    times: np.ndarray,
) -> _Tails:
    """Toward each infinite end, at these multiples of the length."""
    xp = system.xp
    spline, constants = solution
    sides = truncation.sides
    distances = truncation.length * (times - 1)
    ends = spline.nodes[0], spline.nodes[-1]
    x = xp.concatenate(
        [end + side * distances for end, side in zip(ends, sides, strict=True) if side]
    )
    tails = tails_of(spline, sides)
    y, derivative = (extended(spline, tails, sides, x, order).T for order in (0, 1))
    f, jacobian = system.rhs_and_jacobian(x, y, constants, scales)
    m = len(y)
    sizes = xp.maximum(scales[:m, None], abs(y))
    return _Tails(x, y, sizes, f, f - derivative, jacobian[:, :m])


def holds_beyond(system: System, found: Outcome, truncation: Truncation, tol: Scalar) -> Flag:
    """Whether the tails solve the equations, to within the tolerance."""
    is_driven = has_source(system, found.solution, found.scales, truncation, tol)
    return ~is_driven & ~_drifts(system, found, truncation, tol)


def has_source(
    system: System, solution: Approximation, scales: AnyArray, truncation: Truncation, tol: Scalar
) -> Flag:
    """Whether some f - y' is more than errors of the tolerance could make it."""
    times = np.geomspace(1.01, _SOURCE_REACH, _SOURCE_POINTS)
    tails = _tails_at(system, solution, scales, truncation, times)
    effect = system.xp.einsum("ijn,jn->in", abs(tails.jacobian), tails.sizes)
    return (abs(tails.residual) > _SLACK * tol * (effect + tails.sizes / truncation.length)).any()


def _drifts(system: System, found: Outcome, truncation: Truncation, tol: Scalar) -> Flag:
    """Whether, far out, no one small change δ of y makes all the equations hold together.

    In a' = -a, b' = a - b / 10^7, an error in a could explain either row alone, but not both. With
    r = f - y' and J = ∂f/∂y, the least (δ, ε) with J δ + D ε = -r is found by QR. The diagonal D
    holds what each row may miss by in any case: a drift too slow to matter over the distance, what
    is not linear in δ, and rounding.
    """
    xp = system.xp
    unit_roundoff = precision(found.scales)
    times = 10.0 ** np.arange(1, int(_DRIFT_REACH * np.log10(unit_roundoff)))
    tails = _tails_at(system, found.solution, found.scales, truncation, times)
    m = len(tails.y)
    allowed = _SLACK * tol * tails.sizes
    effect = xp.einsum("ijn,jn->in", abs(tails.jacobian), tails.sizes)

    change = allowed * (1 + patternless(m))
    changed = system.rhs_at(tails.x, tails.y + change, found.solution.constants)
    curvature = abs(changed - tails.f - xp.einsum("ijn,jn->in", tails.jacobian, change))
    curvature = xp.where(xp.isfinite(curvature), curvature, _SLACK * tol * effect)
    distances = truncation.length * np.resize(times, tails.x.size)
    terms = xp.einsum("ijn,jn->in", abs(tails.jacobian), xp.abs(tails.y) + allowed)
    diagonal = allowed / distances + curvature + _ROUNDINGS * unit_roundoff * terms

    rows = xp.concatenate(
        [tails.jacobian * allowed, diagonal[:, None] * np.eye(m)[..., None]], axis=1
    )
    row_sizes = divisor(abs(rows).max(axis=1))
    # Where the equations overflow they tell nothing.
    is_known = (xp.isfinite(rows).all(axis=1) & xp.isfinite(tails.residual)).all(axis=0)
    is_known &= (diagonal > 0).all(axis=0)
    rows = xp.where(is_known, rows / row_sizes[:, None], np.eye(m, 2 * m)[..., None])
    residual = xp.where(is_known, tails.residual / row_sizes, 0)
    triangle = xp.linalg.qr(rows.T, mode="r")
    least = xp.linalg.solve(triangle.mT, residual.T[..., None])
    return ((least**2).sum(axis=(1, 2)) > m).any()


def freedom(
    system: System, found: Outcome, truncation: Truncation, scheme: Scheme
) -> Float[AnyArray, " 2"]:
    """The greatest p such that some change of the solution upsets the conditions only as L^-p.

    If p stays positive as L grows, that change meets the conditions at infinity, and the solution
    is not unique. The columns of Z solve the linearised equations, with B Z = I for the Jacobian B
    of the conditions. On a truncation shorter by a factor c, B Z has the spectral radius c^p.
    It gives p over the last step of shortening, and over the one before.
    """
    xp = system.xp
    spline, constants = found.solution
    m = spline.values.shape[1]
    equations = CollocationEquations.on(
        truncation.applied_to(system), scheme, spline.nodes, xp.ones(m)
    )
    unknowns = transferred(found.solution, spline.nodes, scheme)
    linearisation, _ = linearise(equations, unknowns, found.scales)

    scaling = linearisation.boundary_scaling
    no_residual = xp.zeros((m, spline.segments, scheme.degree))
    once = truncation.one_step_back()
    shorter = [own.applied_to(system) for own in (once, once.one_step_back())]

    def jacobian_of_conditions(finite: System) -> AnyArray:
        nodes = xp.sort(finite.boundary_points)
        at_nodes = Unknowns(by_component(spline, nodes)[..., None], constants)
        on_ends = CollocationEquations.on(finite, scheme, nodes, xp.ones(m))
        return on_ends.boundary_residual_and_jacobian(at_nodes, found.scales)[1]

    blocks = xp.stack([*map(jacobian_of_conditions, shorter)])
    points = xp.stack([finite.boundary_points for finite in shorter])

    def upset(unit: AnyArray) -> AnyArray:
        column = linearisation.solve(equations, Residual(no_residual, -unit / scaling))
        z = by_component(column.on(spline.nodes, scheme).spline, points)
        of_constants = blocks[..., m:].sum(axis=1) @ column.constants
        return scaling * (xp.einsum("skij,jsk->si", blocks[..., :m], z) + of_constants)

    matrices = each(upset, xp.eye(scaling.size)).swapaxes(0, 1)
    radii = abs(xp.linalg.eigvals(xp.where(xp.isfinite(matrices), matrices, 0))).max(axis=1)
    one, both = xp.log(xp.maximum(radii, 1)) / np.log(GENTLE_GROWTH)
    return xp.stack([one, both - one])


def has_exponential_decay(system: System, found: Outcome, truncation: Truncation) -> Flag:
    """Whether the linearised equations have such a mode toward an infinite end."""
    xp = system.xp
    jacobians = _tails_at(
        system, found.solution, found.scales, truncation, np.ones(1)
    ).jacobian.transpose(2, 0, 1)
    rates = xp.linalg.eigvals(xp.where(xp.isfinite(jacobians), jacobians, 0)).real
    outward = np.array([side for side in truncation.sides if side])[:, None]
    return (rates * outward * truncation.length < -_EXPONENTIAL).any()
