"""The exact least-squares fit near the breakpoints that the search found.

A breakpoint strictly between two x needs no continuity imposed: at the optimum it is where its two
polynomials cross (Hudson, 1966). That settles it to rounding, and makes it an explicit function of
y and the weights for JAX to differentiate.
"""

import numpy as np

from ..runtime.arrays import AnyArray, certainly
from ..runtime.floats import precision
from ..runtime.trees import record, without_derivatives
from ..splines.network import Spline
from .constraints import SEARCH_SLACK, SLACK, Constraints
from .data import Data
from .moments import segment_of
from .normal_equations import NormalEquations, normal_equations

# Each pass may hold more breakpoints at the edges of their gaps.
_SETTLING_PASSES = 3
# Two curved pieces need Newton's method to find where they cross.
_NEWTON_STEPS = 4


def _gaps(
    x: AnyArray, breakpoints: AnyArray, constraints: Constraints
) -> tuple[AnyArray, AnyArray]:
    """How far down and up each breakpoint can go without passing an x, a pin or a bound."""
    xp = x.__array_namespace__()
    after = x.searchsorted(breakpoints).clip(1, x.size - 1)
    least, most = without_derivatives((constraints.low[1:-1], constraints.high[1:-1]))
    low, high = xp.maximum(x[after - 1], least), xp.minimum(x[after], most)
    for pin in constraints.pins[:, 0].tolist():
        low = xp.where((low < pin) & (pin <= breakpoints), pin, low)
        high = xp.where((breakpoints < pin) & (pin < high), pin, high)
    return low, high


def _crossings(
    system: NormalEquations, first: AnyArray, free: AnyArray, low: AnyArray, high: AnyArray
) -> AnyArray:
    """Where the pieces cross once the `free` breakpoints let them part from the `first` fit."""
    xp = system.xp
    breakpoints = system.nodes[1:-1]
    span = system.nodes[-1] - system.nodes[0]
    least_bend = system.eps**0.6 * xp.max(xp.abs(first))
    for _ in range(_SETTLING_PASSES):
        unknowns = system.solve(xp.where(free[:, None], 0, system.jumps(breakpoints)), first)
        crossing = without_derivatives(breakpoints)
        for _ in range(1 if system.degree == 1 else _NEWTON_STEPS):
            kink = system.jumps(crossing, 1) @ unknowns
            sharp = xp.abs(kink) * span > least_bend
            shift = -(system.jumps(crossing) @ unknowns) / xp.where(sharp, kink, 1)
            crossing = crossing + xp.where(free & sharp, shift, 0)
        inside = (low < crossing) & (crossing < high)
        # One that would leave its gap stops at the edge, and is held there from now on.
        held = without_derivatives(xp.where(free, xp.clip(crossing, low, high), breakpoints))
        breakpoints = xp.where(free & inside, crossing, held)
        if certainly(xp.all((inside & sharp) | ~free)):
            break
        free = free & inside & sharp
    return breakpoints


def _midway(x: AnyArray, nodes: AnyArray, constraints: Constraints) -> AnyArray:
    """A jump fits as well anywhere in its gap, so it goes to the middle if it may."""
    found = nodes[1:-1]
    low, high = _gaps(x, found, constraints)
    for inner in ((low + high) / 2, found):
        moved = np.r_[nodes[0], inner, nodes[-1]]
        if np.all(np.diff(moved) > constraints.min_length * (1 - 1e-9)):
            return moved
    return nodes


def settle(data: Data, nodes: AnyArray, constraints: Constraints) -> AnyArray:
    """Move each breakpoint to the exact optimum within its gap between two x."""
    if constraints.model.jumps:
        return _midway(data.x, nodes, constraints)
    xp = data.xp
    eps = precision(nodes)
    x = without_derivatives(data.x)
    found = nodes[1:-1]

    def with_ends(breakpoints: AnyArray) -> AnyArray:
        return xp.concatenate([x[:1], breakpoints, x[-1:]])

    low, high = _gaps(x, found, constraints)
    # The search's units have blurred the last bits of a breakpoint that sits on an x or a bound.
    blur = 4 * eps * (xp.abs(found) + xp.abs(nodes[0]))
    start = xp.where(found <= low + blur, low, xp.where(found >= high - blur, high, found))
    start = xp.where(xp.all(xp.diff(with_ends(start)) > 0), start, found)
    system = normal_equations(data, with_ends(start), constraints)
    system = system.with_active_set(system.joints)
    roomy = system.widths > constraints.min_length * (1 + SEARCH_SLACK)
    free = (low < start) & (start < high) & roomy[1:] & roomy[:-1]
    first = without_derivatives(system.solve(system.joints))
    settled = _crossings(system, first, free, low, high)

    widths = xp.diff(with_ends(settled))
    feasible = xp.all((widths > 0) & (widths >= constraints.min_length - SLACK * (x[-1] - x[0])))
    joints = system.jumps(xp.where(feasible, settled, start))
    second = system.solve(joints)
    rise = (second - first) @ (system.matrix @ (second + first) - 2 * system.load)
    no_worse = rise <= 16 * eps * xp.max(xp.abs(first)) ** 2
    # A fit that breaks the constraints may cost less for it, so meeting them counts first.
    before, after = system.miss(first, system.joints), system.miss(second, joints)
    better = xp.where(xp.maximum(before, after) <= system.rounding, no_worse, after < before)
    return with_ends(xp.where(feasible & better, settled, start))


@record
class FittedCurve:
    """A solved model: a continuous spline, its jumps, and the covariates' coefficients."""

    spline: Spline
    jumps: AnyArray | None = None
    coefficients: AnyArray | None = None

    def __call__(self, x: AnyArray, covariates: AnyArray | None = None) -> AnyArray:
        y = self.spline(x)
        if self.jumps is not None:
            xp = y.__array_namespace__()
            climbed = xp.cumsum(xp.pad(xp.asarray(self.jumps), (1, 0)))
            y = y + climbed[segment_of(xp.asarray(self.spline.nodes), x, True)]
        return y if covariates is None else y + self.effect_of(covariates)

    def effect_of(self, covariates: AnyArray) -> AnyArray:
        """What these rows of covariates add to the curve."""
        if self.coefficients is None:
            raise ValueError("The fit has no covariates.")
        return covariates @ self.coefficients

    def residuals(self, data: Data) -> AnyArray:
        return data.y - self(data.x, data.covariates)


def best_curve(
    data: Data, nodes: AnyArray, constraints: Constraints
) -> tuple[FittedCurve, NormalEquations, AnyArray]:
    """The fit on these nodes, its equations, and whether it meets the constraints."""
    system = normal_equations(data, nodes, constraints)
    system = system.with_active_set(system.joints)
    xp = system.xp
    slopes = constraints.slopes
    level = system.level
    unknowns = system.solve(system.joints)
    met = system.miss(unknowns, system.joints) <= system.eps**0.5
    coefficients = jumps = None
    if count := system.zeros.size:
        level = level + system.zeros @ unknowns[-count:]
        coefficients = unknowns[-count:] / system.scales
        unknowns = unknowns[:-count]
    pieces = unknowns.reshape(nodes.size - 1, -1)
    values = [*(level + pieces[:, 0]), level + pieces[-1, 1]]
    if constraints.model.jumps:
        jumps = pieces[1:, 0] - pieces[:-1, 1]
        values[1:] = values[0] + np.cumsum(pieces[:, 1] - pieces[:, 0])
    for index in np.flatnonzero(~np.isnan(slopes)):
        values[index + 1] = values[index] + float(slopes[index]) * system.widths[index]
    return (
        FittedCurve(Spline(nodes, xp.stack(values), pieces[:, 2:].T), jumps, coefficients),
        system,
        met,
    )
