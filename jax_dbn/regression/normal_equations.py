"""The least-squares equations for given breakpoints.

The unknowns are a separate polynomial on each segment. Continuity, pins and fixed slopes are linear
constraints on them.
"""

from functools import cached_property
from typing import Any

import equinox as eqx
import numpy as np

from ..runtime.arrays import Vector, sum_by
from ..runtime.floats import divisor, precision
from ..runtime.trees import record, without_derivatives
from ..splines.basis import gram, shapes
from .constraints import Constraints
from .data import Data

_REFINEMENTS = 3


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

    def solve(self, continuity: Vector, start: Vector | None = None, play: Vector = 0) -> Vector:
        """The best unknowns that meet the demands, and that the `continuity` rows map to zero.

        What the data leave open stays near `start`. A continuity row with `play` is only a penalty,
        of weight 1 / play.
        """
        xp, size = self.xp, self.load.size
        rows = xp.concatenate([continuity, self.demands[0]])
        closed = xp.zeros_like(continuity[:, 0])
        targets = xp.concatenate([closed, self.demands[1]])
        play = xp.concatenate([closed + play, xp.zeros_like(self.demands[1])])
        # Both regularisations make the matrix invertible, and the refinements remove their bias.
        give = -xp.diag(play + 8 * self.eps)
        columns = xp.concatenate([self._invertible, rows]), xp.concatenate([rows.T, give])
        matrix = xp.concatenate(columns, axis=1)
        unknowns = xp.zeros_like(self.load) if start is None else start
        multipliers = xp.zeros_like(targets)
        for _ in range(_REFINEMENTS):
            imbalance = self.load - self.matrix @ unknowns - rows.T @ multipliers
            misses = targets - rows @ unknowns + play * multipliers
            # One inverse would do for all steps, but not when a demand repeats what others imply.
            step = xp.linalg.solve(matrix, xp.concatenate([imbalance, misses]))
            unknowns, multipliers = unknowns + step[:size], multipliers + step[size:]
        return unknowns

    @property
    def rounding(self) -> Vector:
        """A `miss` that rounding explains. A pin far beyond a short segment magnifies it."""
        return self.eps**0.8 * self.xp.max(self.xp.abs(self.demands[0]), initial=1)

    def miss(self, unknowns: Vector, continuity: Vector) -> Vector:
        """The most by which the demands or the `continuity` rows fail, for the fit's size."""
        xp, (rows, targets) = self.xp, self.demands
        misses = xp.concatenate([rows @ unknowns - targets, continuity @ unknowns])
        size = xp.max(xp.abs(unknowns)) + xp.abs(self.level) * self.eps**0.4
        return xp.max(xp.abs(misses), initial=0) / divisor(size)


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
