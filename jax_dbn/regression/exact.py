"""The exact least-squares fit near the breakpoints that the search found.

The unknowns are a separate polynomial on each segment, and continuity, pins and fixed slopes are
linear constraints on them. A breakpoint strictly between two x needs no constraint: at the optimum
it is where its two polynomials cross (Hudson, 1966). That settles it to rounding, and makes it an
explicit function of y and the weights for JAX to differentiate.
"""

from functools import cached_property
from typing import Any

import equinox as eqx
import numpy as np

from ..basis import gram, shapes
from ..floats import precision
from ..network import Spline
from ..trees import record, without_derivatives
from .constraints import SEARCH_SLACK, SLACK, Constraints
from .data import Data, Vector, sum_by

_REFINEMENTS = 3
# Each pass may hold more breakpoints at the edges of their gaps.
_SETTLING_PASSES = 3
# Two curved pieces need Newton's method to find where they cross.
_NEWTON_STEPS = 4


@record
class System:
    """The normal equations of separate polynomials on `nodes`, and the constraints on them.

    They are for y less `level`, over the total weight.

    Attributes:
        lightest: The least share of the weight that a row has.
    """

    nodes: Vector
    matrix: Vector
    load: Vector
    level: Vector
    lightest: Vector
    constraints: Constraints
    degree: int = eqx.field(static=True)

    @property
    def xp(self) -> Any:
        return self.load.__array_namespace__()

    @property
    def eps(self) -> float:
        return precision(self.load)

    @cached_property
    def widths(self) -> Vector:
        return self.nodes[1:] - self.nodes[:-1]

    def rows(self, segment: Vector, x: Vector, order: int = 0) -> Vector:
        """The linear maps from the unknowns to the given segments' values, or slopes, at x."""
        xp, widths = self.xp, self.widths[segment]
        local = shapes(self.degree, (x - self.nodes[segment]) / widths, order)
        local = (local / widths[None] ** order).T
        owns = segment[:, None, None] == xp.arange(self.widths.size)[None, :, None]
        return xp.where(owns, local[:, None, :], 0).reshape(x.size, self.load.size)

    def jumps(self, breakpoints: Vector, order: int = 0) -> Vector:
        """The maps to the jump of the value, or of the slope, at each breakpoint."""
        left = self.xp.arange(breakpoints.size)
        return self.rows(left + 1, breakpoints, order) - self.rows(left, breakpoints, order)

    @cached_property
    def joints(self) -> Vector:
        """The maps to the jump of the value at each of the system's own breakpoints."""
        return self.jumps(self.nodes[1:-1])

    @cached_property
    def demands(self) -> tuple[Vector, Vector]:
        """The rows and right-hand sides of the pins and the fixed slopes."""
        xp, real, slopes = self.xp, self.load.dtype, self.constraints.slopes
        x, y = xp.asarray(self.constraints.pins, real).T
        (held,) = np.nonzero(~np.isnan(slopes))
        if x.size + held.size == 0:
            return xp.zeros((0, self.load.size), real), y
        widths = self.widths[held]
        rises = self.rows(xp.asarray(held), self.nodes[held], 1) * widths[:, None]
        rows = xp.concatenate([self.rows(_segment_of(self.nodes, x), x), rises])
        return rows, xp.concatenate([y - self.level, xp.asarray(slopes[held], real) * widths])

    @cached_property
    def _invertible(self) -> Vector:
        """The matrix with a trace of diffusion, for segments that hold too few rows."""
        xp = self.xp
        diffusion = xp.asarray(_diffusion(self.widths.size, self.degree), self.load.dtype)
        rounding = 8 * self.eps * xp.diag(xp.diagonal(self.matrix))
        return self.matrix + (self.eps**0.7 * self.lightest * diffusion + rounding)

    def solve(self, continuity: Vector, start: Vector | None = None) -> Vector:
        """The best unknowns that meet the demands, and that the `continuity` rows map to zero.

        What the data leave open stays near `start`.
        """
        xp, size = self.xp, self.load.size
        rows = xp.concatenate([continuity, self.demands[0]])
        targets = xp.concatenate([xp.zeros_like(continuity[:, 0]), self.demands[1]])
        # Both regularisations make the matrix invertible, and the refinements remove their bias.
        give = -8 * self.eps * xp.eye(len(rows), dtype=rows.dtype)
        columns = xp.concatenate([self._invertible, rows]), xp.concatenate([rows.T, give])
        inverse = xp.linalg.inv(xp.concatenate(columns, axis=1))
        unknowns = xp.zeros_like(self.load) if start is None else start
        multipliers = xp.zeros_like(targets)
        for _ in range(_REFINEMENTS):
            imbalance = self.load - self.matrix @ unknowns - rows.T @ multipliers
            step = inverse @ xp.concatenate([imbalance, targets - rows @ unknowns])
            unknowns, multipliers = unknowns + step[:size], multipliers + step[size:]
        return unknowns


def _diffusion(segments: int, degree: int) -> np.ndarray:
    block = gram(degree, 1) + 1e-3 * np.eye(degree + 1)
    return _block_diagonal(np.broadcast_to(block, (segments, *block.shape)))


def _block_diagonal(blocks: Vector) -> Vector:
    xp, (count, width, _) = blocks.__array_namespace__(), blocks.shape
    matrix = blocks[:, :, None] * xp.eye(count, dtype=blocks.dtype)[:, None, :, None]
    return matrix.reshape(count * width, -1)


def _segment_of(nodes: Vector, x: Vector) -> Vector:
    """A row on a breakpoint counts to the segment on its left."""
    nodes, x = without_derivatives((nodes, x))
    return nodes.__array_namespace__().searchsorted(nodes[1:-1], x).astype(int)


def normal_equations(data: Data, nodes: Vector, constraints: Constraints, degree: int) -> System:
    xp, count, segment = data.xp, nodes.size - 1, _segment_of(nodes, data.x)
    basis = shapes(degree, (data.x - nodes[segment]) / xp.diff(nodes)[segment])
    shares = data.weights / data.weights.sum()
    level = without_derivatives(xp.dot(shares, data.y))
    columns, sums = [*basis, data.y - level], {}
    for i in range(degree + 1):
        weighted = shares * basis[i]
        for j in range(i, degree + 2):
            sums[i, j] = sums[j, i] = sum_by(segment, weighted * columns[j], count)
    entries = [sums[i, j] for i in range(degree + 1) for j in range(degree + 2)]
    blocks = xp.stack(entries, axis=1).reshape(count, degree + 1, degree + 2)
    matrix, load = _block_diagonal(blocks[:, :, :-1]), blocks[:, :, -1].ravel()
    lightest = without_derivatives(xp.min(xp.where(shares > 0, shares, 1)))
    return System(nodes, matrix, load, level, lightest, constraints, degree)


def _gaps(x: Vector, breakpoints: Vector, constraints: Constraints) -> tuple[Vector, Vector]:
    """How far down and up each breakpoint can go without passing an x, a pin or a bound."""
    xp, after = x.__array_namespace__(), x.searchsorted(breakpoints).clip(1, x.size - 1)
    least, most = without_derivatives((constraints.low[1:-1], constraints.high[1:-1]))
    low, high = xp.maximum(x[after - 1], least), xp.minimum(x[after], most)
    for pin in constraints.pins[:, 0].tolist():
        low = xp.where((low < pin) & (pin <= breakpoints), pin, low)
        high = xp.where((breakpoints < pin) & (pin < high), pin, high)
    return low, high


def _crossings(system: System, first: Vector, free: Vector, low: Vector, high: Vector) -> Vector:
    """Where the pieces cross once the `free` breakpoints let them part from the `first` fit."""
    xp, breakpoints, span = system.xp, system.nodes[1:-1], system.nodes[-1] - system.nodes[0]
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
        if xp is np and np.all((inside & sharp) | ~free):
            break
        free = free & inside & sharp
    return breakpoints


def settle(data: Data, nodes: Vector, constraints: Constraints, degree: int) -> Vector:
    """Move each breakpoint to the exact optimum within its gap between two x."""
    xp, eps, x, found = data.xp, precision(nodes), without_derivatives(data.x), nodes[1:-1]

    def with_ends(breakpoints: Vector) -> Vector:
        return xp.concatenate([x[:1], breakpoints, x[-1:]])

    low, high = _gaps(x, found, constraints)
    # The search's units have blurred the last bits of a breakpoint that sits on an x or a bound.
    blur = 4 * eps * (xp.abs(found) + xp.abs(nodes[0]))
    start = xp.where(found <= low + blur, low, xp.where(found >= high - blur, high, found))
    start = xp.where(xp.all(xp.diff(with_ends(start)) > 0), start, found)
    system = normal_equations(data, with_ends(start), constraints, degree)
    roomy = system.widths > constraints.min_length * (1 + SEARCH_SLACK)
    free = (low < start) & (start < high) & roomy[1:] & roomy[:-1]
    first = without_derivatives(system.solve(system.joints))
    settled = _crossings(system, first, free, low, high)

    widths = xp.diff(with_ends(settled))
    feasible = xp.all((widths > 0) & (widths >= constraints.min_length - SLACK * (x[-1] - x[0])))
    change = system.solve(system.jumps(xp.where(feasible, settled, start))) - first
    rise = change @ (system.matrix @ (change + 2 * first) - 2 * system.load)
    no_worse = rise <= 16 * eps * xp.max(xp.abs(first)) ** 2
    return with_ends(xp.where(feasible & no_worse, settled, start))


def best_spline(system: System) -> tuple[Spline, Vector]:
    """The fit on the system's nodes, and whether it meets the pins and slopes."""
    xp, nodes, slopes = system.xp, system.nodes, system.constraints.slopes
    unknowns, (rows, targets) = system.solve(system.joints), system.demands
    misses = xp.concatenate([rows @ unknowns - targets, system.joints @ unknowns])
    size = xp.max(xp.abs(unknowns)) + xp.abs(system.level) * system.eps**0.4
    met = xp.all(xp.abs(misses) <= system.eps**0.5 * size)
    pieces = unknowns.reshape(nodes.size - 1, -1)
    values = [*(system.level + pieces[:, 0]), system.level + pieces[-1, 1]]
    for index in np.flatnonzero(~np.isnan(slopes)):
        values[index + 1] = values[index] + float(slopes[index]) * system.widths[index]
    return Spline(nodes, xp.stack(values), pieces[:, 2:].T), met
