"""The least-squares equations of every model, for given breakpoints.

The unknowns are a separate polynomial on each segment, and then the covariates' coefficients.
Continuity, pins, slopes and shapes are linear constraints on them. With known data the nodes may
be a batch, along leading axes.
"""

import dataclasses
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..runtime.arrays import AnyArray, Scalar, table
from ..runtime.floats import divisor, precision
from ..runtime.trees import record, without_derivatives
from ..splines.basis import gram
from .constraints import Constraints
from .data import Data
from .moments import block_diagonal, matrix_and_load, pieces_at, segment_of, standardised
from .shape import active_set, inequalities

_REFINEMENTS = 3


def times(matrix: AnyArray, vector: AnyArray) -> AnyArray:
    """`matrix @ vector`, for a batch too."""
    return matrix @ vector if vector.ndim == 1 else (matrix @ vector[..., None])[..., 0]


@record
class NormalEquations:
    """The normal equations on `nodes`, for y less `level` and over the total weight.

    Attributes:
        lightest: The least share of the weight that a row has.
        scales: The unknowns are the coefficients of the covariates over these, less their means.
        zeros: What a covariate of 0 becomes in that way.
        active: The active set: which inequalities are imposed as equations.
    """

    nodes: AnyArray
    matrix: AnyArray
    load: AnyArray
    level: AnyArray
    lightest: AnyArray
    constraints: Constraints
    scales: np.ndarray
    zeros: np.ndarray
    active: AnyArray | None = None

    @property
    def xp(self) -> Any:
        return self.load.__array_namespace__()

    @property
    def eps(self) -> float:
        return precision(self.load)

    @property
    def degree(self) -> int:
        return self.constraints.model.piece_degree

    @cached_property
    def widths(self) -> AnyArray:
        return self.nodes[..., 1:] - self.nodes[..., :-1]

    def _with_covariates(self, rows: AnyArray, values: Scalar = 0.0) -> AnyArray:
        if not self.zeros.size:
            return rows
        return np.concatenate(
            [rows, np.broadcast_to(values, (*rows.shape[:-1], self.zeros.size))], -1
        )

    def rows(self, segment: AnyArray, x: AnyArray, order: int = 0) -> AnyArray:
        """The linear maps from the unknowns to the given segments' values, or slopes, at x."""
        rows = pieces_at(self.nodes, self.degree, segment, x, order)
        return self._with_covariates(rows, 0.0 if order else self.zeros)

    def jumps(self, breakpoints: AnyArray, order: int = 0) -> AnyArray:
        """The maps to the jump of the value, or of the slope, at each breakpoint."""
        left = self.xp.arange(breakpoints.shape[-1])
        return self.rows(left + 1, breakpoints, order) - self.rows(left, breakpoints, order)

    @cached_property
    def joints(self) -> AnyArray:
        """The maps that vanish if the pieces meet. With jumps they all vanish anyway."""
        maps = self.jumps(self.nodes[..., 1:-1])
        return 0 * maps if self.constraints.model.jumps else maps

    @cached_property
    def inequalities(self) -> tuple[AnyArray, np.ndarray]:
        """Rows, and the floors of their products with the unknowns."""
        rows, floors = inequalities(self.constraints.model, self.constraints.ranges, self.widths)
        return self._with_covariates(rows), floors

    @cached_property
    def equality_constraints(self) -> tuple[AnyArray, AnyArray]:
        """The rows and right-hand sides of the pins, the fixed slopes and the active set."""
        xp = self.xp
        real = self.load.dtype
        slopes = self.constraints.slopes
        rows = [self.matrix[..., :0, :]]
        targets = [self.load[..., :0]]
        if len(self.constraints.pins):
            x, y = xp.asarray(self.constraints.pins, real).T
            rows.append(self.rows(segment_of(self.nodes, x, self.constraints.model.jumps), x))
            targets.append(xp.broadcast_to(y - self.level, rows[-1].shape[:-1]))
        if (fixed := np.flatnonzero(~np.isnan(slopes))).size:
            widths = self.widths[..., fixed]
            rows.append(self.rows(xp.asarray(fixed), self.nodes[..., fixed], 1) * widths[..., None])
            targets.append(xp.asarray(slopes[fixed], real) * widths)
        if self.active is not None:
            rows.append(self.inequalities[0] * self.active[..., None])
            targets.append(self.inequalities[1] * self.active)
        return xp.concatenate(rows, axis=-2), xp.concatenate(targets, axis=-1)

    @cached_property
    def invertible(self) -> AnyArray:
        """The matrix with a trace of diffusion, for segments that hold too few rows."""
        xp = self.xp
        real = self.load.dtype
        diffusion = _diffusion(self.widths.shape[-1], self.degree, self.zeros.size)
        rounding = 8 * self.eps * self.matrix * xp.eye(len(diffusion), dtype=real)
        return self.matrix + (
            self.eps**0.7 * self.lightest * xp.asarray(table(xp, diffusion), real) + rounding
        )

    def _bordered(self, rows: AnyArray, inverse_penalty: AnyArray) -> AnyArray:
        """Both regularisations make this invertible, and refinements remove their bias."""
        xp = self.xp
        give = -(inverse_penalty + 8 * self.eps)[..., None] * xp.eye(
            inverse_penalty.shape[-1], dtype=inverse_penalty.dtype
        )
        left, right = (
            xp.concatenate(v, axis=-2) for v in ([self.invertible, rows], [rows.mT, give])
        )
        return xp.concatenate([left, right], axis=-1)

    def solve(
        self, continuity: AnyArray, start: AnyArray | None = None, inverse_penalty: Scalar = 0
    ) -> AnyArray:
        """The best unknowns that meet the constraints, and that the `continuity` rows map to zero.

        What the data leave open stays near `start`. A continuity row with an `inverse_penalty`
        above 0 is only a penalty, whose weight is the reciprocal of that.
        """
        xp = self.xp
        size = self.load.shape[-1]
        rows = xp.concatenate([continuity, self.equality_constraints[0]], axis=-2)
        closed = xp.zeros_like(continuity[..., 0])
        targets = xp.concatenate([closed, self.equality_constraints[1]], axis=-1)
        compliances = xp.concatenate(
            [closed + inverse_penalty, xp.zeros_like(self.equality_constraints[1])], axis=-1
        )
        matrix = self._bordered(rows, compliances)
        unknowns = xp.zeros_like(self.load) if start is None else start
        multipliers = xp.zeros_like(targets)
        for _ in range(_REFINEMENTS):
            imbalance = self.load - times(self.matrix, unknowns) - times(rows.mT, multipliers)
            misses = targets - times(rows, unknowns) + compliances * multipliers
            # One inverse would do for all steps, but not when other constraints imply one.
            step = xp.linalg.solve(matrix, xp.concatenate([imbalance, misses], -1)[..., None])
            unknowns = unknowns + step[..., :size, 0]
            multipliers = multipliers + step[..., size:, 0]
        return unknowns

    def with_active_set(self, continuity: AnyArray) -> "NormalEquations":
        """These equations, with the inequalities that are active at the best fit imposed."""
        if not self.constraints.has_inequalities or not self.inequalities[1].size:
            return self
        limits, floors = self.inequalities
        size = self.load.shape[-1]
        rows = np.concatenate([continuity, self.equality_constraints[0]], axis=-2)
        forces = np.concatenate([limits.mT, 0 * rows @ limits.mT], axis=-2)
        responses = np.linalg.solve(self._bordered(rows, 0 * rows[..., 0]), forces)[..., :size, :]
        shortfalls = floors - times(limits, self.solve(continuity))
        return dataclasses.replace(self, active=active_set(limits @ responses, shortfalls))

    @property
    def rounding(self) -> AnyArray:
        """A `miss` that rounding explains. A pin far beyond a short segment magnifies it."""
        return self.eps**0.8 * self.xp.max(
            self.xp.abs(self.equality_constraints[0]), axis=(-2, -1), initial=1
        )

    def miss(self, unknowns: AnyArray, continuity: AnyArray) -> AnyArray:
        """The most by which the constraints or the `continuity` rows fail, for the fit's size."""
        xp = self.xp
        rows, targets = self.equality_constraints
        misses = [times(rows, unknowns) - targets, times(continuity, unknowns)]
        if self.active is not None:
            misses.append(
                np.maximum(self.inequalities[1] - times(self.inequalities[0], unknowns), 0)
            )
        size = xp.max(xp.abs(unknowns), axis=-1) + xp.abs(self.level) * self.eps**0.4
        if self.active is not None:
            # A shape may flatten the whole fit.
            size = size + np.abs(self.load).max(axis=-1)
        return xp.max(xp.abs(xp.concatenate(misses, axis=-1)), axis=-1, initial=0) / divisor(size)

    def saving(self, unknowns: AnyArray) -> AnyArray:
        """By how much their mean square lies below that of the constant `level`."""
        return self.xp.sum(unknowns * (2 * self.load - times(self.matrix, unknowns)), axis=-1)


@lru_cache(32)
def _diffusion(segments: int, degree: int, covariates: int) -> AnyArray:
    block = gram(degree, 1) + 1e-3 * np.eye(degree + 1)
    matrix = block_diagonal(np.broadcast_to(block, (segments, *block.shape)))
    return np.pad(matrix, (0, covariates)) if covariates else matrix


def normal_equations(data: Data, nodes: AnyArray, constraints: Constraints) -> NormalEquations:
    xp = data.xp
    model = constraints.model
    shares = data.weights / data.weights.sum()
    level = without_derivatives(xp.dot(shares, data.y))
    lightest = without_derivatives(xp.min(xp.where(shares > 0, shares, 1)))
    columns, scales, zeros = standardised(data)
    rows = Data(data.x, data.y - level, shares, columns, data.correlation)
    matrix, load = matrix_and_load(rows, nodes, model)
    return NormalEquations(nodes, matrix, load, level, lightest, constraints, scales, zeros)
