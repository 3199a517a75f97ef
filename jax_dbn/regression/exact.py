"""The exact least-squares fit near the breakpoints that the search found.

The unknowns are a separate polynomial on each segment, and continuity, pins and fixed slopes are
linear constraints on them. A breakpoint strictly between two x needs no constraint: at the optimum
it is where its two polynomials cross (Hudson, 1966). That settles it to rounding, and makes it an
explicit function of y and the weights for JAX to differentiate.
"""

from typing import Any

import equinox as eqx
import numpy as np

from ..basis import gram, shapes
from ..network import Spline
from ..trees import record, without_derivatives
from .constraints import SLACK, Constraints
from .data import Data, Vector, sum_by

_REFINEMENTS = 3
_SETTLING_PASSES = 3


@record
class System:
    """The normal equations of separate polynomials on `nodes`, for y less `level`, over the total weight."""

    nodes: Vector
    matrix: Vector
    load: Vector
    level: Vector
    lightest: Vector
    degree: int = eqx.field(static=True)

    @property
    def xp(self) -> Any:
        return self.load.__array_namespace__()

    @property
    def eps(self) -> float:
        return float(np.finfo(self.load.dtype).eps)

    def rows(self, segment: Vector, x: Vector, order: int = 0) -> Vector:
        """The linear maps from the unknowns to the given segments' values, or slopes, at x."""
        xp, widths = self.xp, self.xp.diff(self.nodes)
        local = (
            shapes(self.degree, (x - self.nodes[segment]) / widths[segment], order).T
            / widths[segment, None] ** order
        )
        owns = segment[:, None, None] == xp.arange(widths.size)[None, :, None]
        return xp.where(owns, local[:, None, :], 0).reshape(x.size, self.load.size)

    def jumps(self, breakpoints: Vector, order: int = 0) -> Vector:
        """The maps to the jump of the value, or of the slope, at each breakpoint."""
        left = self.xp.arange(breakpoints.size)
        return self.rows(left + 1, breakpoints, order) - self.rows(left, breakpoints, order)

    def demands(self, constraints: Constraints) -> tuple[Vector, Vector]:
        """The rows and right-hand sides of the pins and the fixed slopes."""
        xp, real = self.xp, self.load.dtype
        x, y = xp.asarray(constraints.pins, real).T
        (held,) = np.nonzero(~np.isnan(constraints.slopes))
        widths = xp.diff(self.nodes)[held]
        rises = self.rows(xp.asarray(held), self.nodes[held], 1) * widths[:, None]
        pinned = self.rows(xp.searchsorted(without_derivatives(self.nodes)[1:-1], x).astype(int), x)
        return xp.concatenate([pinned, rises]), xp.concatenate(
            [y - self.level, xp.asarray(constraints.slopes[held], real) * widths]
        )

    def solve(self, rows: Vector, targets: Vector, start: Vector) -> Vector:
        """Least squares with rows @ unknowns = targets. What the data leave open stays near `start`."""
        xp, size, real = self.xp, self.load.size, self.load.dtype
        smooth = np.kron(
            np.eye(self.nodes.size - 1), gram(self.degree, 1) + 1e-3 * np.eye(self.degree + 1)
        )
        # Both regularisations make the matrix invertible, and the refinements remove their bias.
        ridge = xp.asarray(smooth, real) * (self.eps**0.7 * self.lightest) + xp.diag(
            xp.diagonal(self.matrix)
        ) * (8 * self.eps)
        give = -xp.eye(len(rows), dtype=real) * (8 * self.eps)
        inverse = xp.linalg.inv(xp.block([[self.matrix + ridge, rows.T], [rows, give]]))
        unknowns, multipliers = start, xp.zeros_like(targets)
        for _ in range(_REFINEMENTS):
            step = inverse @ xp.concatenate(
                [
                    self.load - self.matrix @ unknowns - rows.T @ multipliers,
                    targets - rows @ unknowns,
                ]
            )
            unknowns, multipliers = unknowns + step[:size], multipliers + step[size:]
        return unknowns

    def constrained(
        self, constraints: Constraints, breakpoints: Vector, joined: Vector, start: Vector
    ) -> Vector:
        """The best unknowns that are continuous at the `joined` breakpoints."""
        xp = self.xp
        rows, targets = self.demands(constraints)
        continuity = xp.where(joined[:, None], self.jumps(breakpoints), 0)
        return self.solve(
            xp.concatenate([continuity, rows]),
            xp.concatenate([xp.zeros_like(breakpoints), targets]),
            start,
        )

    def continuous(self, constraints: Constraints, breakpoints: Vector) -> Vector:
        return self.constrained(
            constraints,
            breakpoints,
            self.xp.ones(breakpoints.size, bool),
            self.xp.zeros_like(self.load),
        )


def normal_equations(data: Data, nodes: Vector, degree: int) -> System:
    xp, count = data.xp, nodes.size - 1
    # A row on a breakpoint counts to the segment on its left.
    segment = xp.searchsorted(without_derivatives(nodes)[1:-1], without_derivatives(data.x)).astype(
        int
    )
    basis = shapes(degree, (data.x - nodes[segment]) / xp.diff(nodes)[segment])
    shares = data.weights / data.weights.sum()
    level = without_derivatives(xp.dot(shares, data.y))
    columns, sums = [*basis, data.y - level], {}
    for i in range(degree + 1):
        weighted = shares * basis[i]
        for j in range(i, degree + 2):
            sums[i, j] = sums[j, i] = sum_by(segment, weighted * columns[j], count)
    blocks = xp.stack(
        [xp.stack([sums[i, j] for j in range(degree + 2)], axis=1) for i in range(degree + 1)],
        axis=1,
    )
    matrix = blocks[:, :, None, :-1] * xp.eye(count, dtype=nodes.dtype)[:, None, :, None]
    lightest = without_derivatives(xp.min(xp.where(shares > 0, shares, 1)))
    return System(
        nodes,
        matrix.reshape(count * (degree + 1), -1),
        blocks[:, :, -1].ravel(),
        level,
        lightest,
        degree,
    )


def settle(data: Data, nodes: Vector, constraints: Constraints, degree: int) -> Vector:
    """Move each breakpoint to the exact optimum within its gap between two x."""
    xp, eps, x = data.xp, float(np.finfo(nodes.dtype).eps), without_derivatives(data.x)
    least, most = (
        without_derivatives(constraints.low)[1:-1],
        without_derivatives(constraints.high)[1:-1],
    )
    after = xp.clip(xp.searchsorted(x, nodes[1:-1]), 1, x.size - 1)
    low, high = xp.maximum(x[after - 1], least), xp.minimum(x[after], most)
    for pin in constraints.pins[:, 0].tolist():
        low = xp.where((low < pin) & (pin <= nodes[1:-1]), pin, low)
        high = xp.where((nodes[1:-1] < pin) & (pin < high), pin, high)
    # The search's units have blurred the last bits of a breakpoint that sits on an x or a bound.
    blur = 4 * eps * (xp.abs(nodes[1:-1]) + xp.abs(nodes[0]))
    start = xp.where(
        nodes[1:-1] <= low + blur, low, xp.where(nodes[1:-1] >= high - blur, high, nodes[1:-1])
    )

    def with_ends(breakpoints: Vector) -> Vector:
        return xp.concatenate([x[:1], breakpoints, x[-1:]])

    start = xp.where(xp.all(xp.diff(with_ends(start)) > 0), start, nodes[1:-1])
    system = normal_equations(data, with_ends(start), degree)
    roomy = xp.diff(system.nodes) > constraints.min_length * (1 + 1e-4)
    free = (low < start) & (start < high) & roomy[1:] & roomy[:-1]
    first = without_derivatives(system.continuous(constraints, start))
    breakpoints, size = start, xp.max(xp.abs(first))
    for _ in range(_SETTLING_PASSES):
        unknowns = system.constrained(constraints, breakpoints, ~free, first)
        crossing = without_derivatives(breakpoints)
        for _ in range(1 if degree == 1 else 4):
            kink = system.jumps(crossing, 1) @ unknowns
            sharp = xp.abs(kink) * (x[-1] - x[0]) > eps**0.6 * size
            shift = -(system.jumps(crossing) @ unknowns) / xp.where(sharp, kink, 1)
            crossing = crossing + xp.where(free & sharp, shift, 0)
        inside = (low < crossing) & (crossing < high)
        # One that would leave its gap stops at the edge, and is held there from now on.
        breakpoints = xp.where(
            free & inside,
            crossing,
            without_derivatives(xp.where(free, xp.clip(crossing, low, high), breakpoints)),
        )
        free &= inside & sharp

    widths = xp.diff(with_ends(breakpoints))
    feasible = xp.all((widths > 0) & (widths >= constraints.min_length - SLACK * (x[-1] - x[0])))
    change = system.continuous(constraints, xp.where(feasible, breakpoints, start)) - first
    rise = change @ (system.matrix @ (change + 2 * first) - 2 * system.load)
    return with_ends(xp.where(feasible & (rise <= 16 * eps * size * size), breakpoints, start))


def best_spline(system: System, constraints: Constraints) -> tuple[Spline, Vector]:
    """The fit on the system's nodes, and whether it meets the pins and slopes."""
    xp, nodes = system.xp, system.nodes
    unknowns = system.continuous(constraints, nodes[1:-1])
    rows, targets = system.demands(constraints)
    misses = xp.concatenate([rows @ unknowns - targets, system.jumps(nodes[1:-1]) @ unknowns])
    met = xp.all(
        xp.abs(misses)
        <= system.eps**0.5 * (xp.max(xp.abs(unknowns)) + xp.abs(system.level) * system.eps**0.4)
    )
    pieces = unknowns.reshape(nodes.size - 1, -1)
    values = [*(system.level + pieces[:, 0]), system.level + pieces[-1, 1]]
    for index in np.flatnonzero(~np.isnan(constraints.slopes)):
        values[index + 1] = values[index] + float(constraints.slopes[index]) * (
            nodes[index + 1] - nodes[index]
        )
    return Spline(nodes, xp.stack(values), pieces[:, 2:].T), met
