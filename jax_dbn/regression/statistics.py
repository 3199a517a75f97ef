"""Standard errors, from the model linearised at the fit.

They assume that the count of segments and the model of the noise are right, with a variance
inversely proportional to the weights. To first order a free breakpoint lets its two pieces part,
so the covariance is that of separate polynomials under the remaining equations. An inequality that
binds is not among those: the truth may well lie inside it.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from ..runtime.arrays import AnyArray
from ..runtime.floats import precision
from ..runtime.trees import record, without_derivatives
from ..splines.basis import shapes
from ..splines.network import Spline, locate
from .data import Data
from .model import RegressionModel
from .normal_equations import NormalEquations
from .search.binning import frame_of, tempered


@record
class Uncertainty:
    """What the data say about each segment's coefficients: its two end values, then its modes.

    The covariates' coefficients follow those of the last segment.

    Attributes:
        covariance: Their covariance, for errors of variance 1 at weight 1.
        undetermined: Projects onto the changes of them that no row would notice.
        parameters: How many numbers the fit was free to choose.
        held: Which breakpoints the user fixed.
    """

    covariance: AnyArray
    undetermined: AnyArray
    parameters: AnyArray
    held: AnyArray

    def _variances(self, maps: AnyArray, form: Callable[[AnyArray], AnyArray]) -> AnyArray:
        """`form` applies a matrix to the maps on both sides. What is undetermined gets infinity."""
        xp = maps.__array_namespace__()
        is_open = form(self.undetermined) > precision(maps) ** 0.5 * xp.sum(maps**2, axis=-1)
        return xp.where(is_open, xp.inf, xp.maximum(form(self.covariance), 0))

    def _of_maps(self, local: AnyArray) -> AnyArray:
        """The variances of linear maps of the coefficients."""
        xp = local.__array_namespace__()
        rows = local.reshape(len(local), math.prod(local.shape[1:]))
        rows = xp.pad(rows, ((0, 0), (0, len(self.covariance) - rows.shape[1])))
        return self._variances(rows, lambda matrix: xp.sum((rows @ matrix) * rows, axis=1))

    def of_slopes(self, spline: Spline) -> AnyArray:
        """The variances of the segments' mean slopes."""
        xp = spline.nodes.__array_namespace__()
        real = spline.nodes.dtype
        rise = xp.asarray([[[-1, 1] + [0] * (spline.degree - 1)]], real)
        owners = xp.eye(spline.segments, dtype=real)[:, :, None]
        return self._of_maps(owners * rise) / spline.widths**2

    def of_jumps(self, spline: Spline) -> AnyArray:
        """The variances of the gaps between the pieces, at the breakpoints."""
        xp = spline.nodes.__array_namespace__()
        real = spline.nodes.dtype
        ends = xp.asarray([0, 1], real)
        owners = xp.eye(spline.segments, dtype=real)[:, :, None]
        starts, finishes = shapes(spline.degree, ends).T[:, None, None]
        return self._of_maps(owners[1:] * starts - owners[:-1] * finishes)

    def of_coefficients(self, count: int) -> AnyArray:
        return self._of_maps(np.eye(len(self.covariance))[len(self.covariance) - count :])

    def of_breakpoints(self, spline: Spline, blur: AnyArray) -> AnyArray:
        """Their variances. A kink that bends the whole range by under `blur` determines none."""
        xp = spline.nodes.__array_namespace__()
        ends = xp.asarray([0, 1], spline.nodes.dtype)
        coefficients = xp.concatenate([xp.diff(spline.values)[None], spline.modes])
        slopes = shapes(spline.degree, ends, 1)[1:].T @ coefficients / spline.widths[None]
        # A gap between two pieces moves their crossing by gap / kink.
        kinks = xp.abs(slopes[0, 1:] - slopes[1, :-1])
        sharp = kinks * (spline.nodes[-1] - spline.nodes[0]) > blur
        return xp.where(sharp, self.of_jumps(spline) / xp.where(sharp, kinks, 1) ** 2, xp.inf)

    def of_curve(self, spline: Spline, x: AnyArray, covariates: AnyArray | None = None) -> AnyArray:
        """The variances of the fitted curve, at O(1) a point."""
        xp = x.__array_namespace__()
        width = spline.degree + 1
        segment = locate(spline.nodes, xp.asarray(x))
        every = xp.arange(spline.segments)
        t = (x - spline.nodes[segment]) / spline.widths[segment]
        basis = xp.moveaxis(shapes(spline.degree, t), 0, -1)

        size = spline.segments * width

        def form(matrix: AnyArray) -> AnyArray:
            blocks = matrix[:size, :size].reshape(spline.segments, width, spline.segments, width)
            own = xp.einsum("...i,...ij,...j->...", basis, blocks[every, :, every][segment], basis)
            if covariates is None:
                return own
            across = matrix[:size, size:].reshape(spline.segments, width, -1)[segment]
            mixed = (
                2 * np.einsum("...i,...ij->...j", basis, across) + covariates @ matrix[size:, size:]
            )
            return own + np.sum(mixed * covariates, axis=-1)

        return self._variances(basis, form)


def in_users_units(
    nodes: AnyArray, model: RegressionModel, scales: np.ndarray, zeros: np.ndarray
) -> np.ndarray:
    """The map from the unknowns to the pieces at covariates of 0, and to their coefficients."""
    count = zeros.size
    is_value = np.tile(np.arange(model.piece_degree + 1) < 2, nodes.size - 1)
    change = np.diag(np.r_[np.ones(is_value.size), 1 / scales])
    change[:-count, -count:] = np.outer(is_value, zeros)
    return change


def _free_directions(system: NormalEquations, held: AnyArray) -> tuple[AnyArray, AnyArray]:
    """A basis of the changes that the equations allow, padded with zeros, and its size."""
    xp = system.xp
    joints = xp.where(held[:, None], system.joints, 0)
    rows = without_derivatives(xp.concatenate([joints, system.equality_constraints[0]]))
    strengths, directions = xp.linalg.eigh(rows.T @ rows)
    allowed = strengths <= system.eps**0.7 * strengths[-1]
    return xp.where(allowed[None], directions, 0), xp.sum(allowed)


def uncertainty(system: NormalEquations, total_weight: AnyArray) -> Uncertainty:
    xp = system.xp
    eps = system.eps
    model = system.constraints.model
    held = (system.constraints.low == system.constraints.high)[1:-1]
    basis, freedom = _free_directions(system, held)
    if system.active is not None:
        basis = _free_directions(dataclasses.replace(system, active=None), held)[0]
    matrix, total_weight = without_derivatives((system.matrix, total_weight))
    strengths, directions = xp.linalg.eigh(basis.T @ matrix @ basis)
    directions = basis @ directions
    seen = strengths > 16 * eps * strengths[-1]
    variances = xp.where(seen, 1 / xp.where(seen, strengths, 1), 0) / total_weight
    if system.zeros.size:
        directions = in_users_units(system.nodes, model, system.scales, system.zeros) @ directions
    return Uncertainty(
        covariance=(directions * variances[None]) @ directions.T,
        undetermined=xp.where(seen[None], 0, directions) @ directions.T,
        parameters=freedom + xp.sum(~held & model.jumps),
        held=held,
    )


def total_squares(data: Data) -> AnyArray:
    """The weighted sum of squares about the mean. It is exactly zero for constant data."""
    shifted = data.y - data.y[0]
    mean = data.xp.dot(data.weights, shifted) / data.weights.sum()
    return data.squares(shifted - mean)


def negligible_squares(data: Data) -> AnyArray:
    """A sum of squares that the search, or the rounding of y, cannot tell from zero."""
    info = np.finfo(data.y.dtype)
    data = tempered(data)
    frame = frame_of(data)
    eps = float(info.eps)
    searched = data.xp.minimum(frame.spread**2 * frame.weight, total_squares(data))
    stored = data.squares(16 * eps * data.y)
    return 64 * eps * searched + stored + float(info.tiny) ** 0.9
