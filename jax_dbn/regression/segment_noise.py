"""Noise that differs between segments, and what it does to the errors of a fit.

The segments' variances count as equal unless Bartlett's test rejects that. If it does, the fit
stays that of least squares, and its covariance C becomes the sandwich C (Xᵀ W V X) C, where V holds
the variance of each row's segment. Degrees of freedom are then each segment's own (Welch, 1947).
"""

import dataclasses

import numpy as np

from ..runtime.arrays import AnyArray, Flag, certainly, sum_by
from ..runtime.floats import divisor, precision
from ..runtime.trees import record, without_derivatives
from .data import Data
from .final_fit import FittedCurve
from .model import RegressionModel
from .moments import matrix_and_load, segment_of, standardised, whitened
from .statistics import Uncertainty, in_users_units

# The normal quantile of the test's level, which is 0.2%: equal noise keeps its usual errors.
_QUANTILE = 2.88
# With fewer degrees of freedom a segment may look quiet by chance, so it can only count as loud.
_FEW = 5


@record
class SegmentNoise:
    """Each segment's variance, over that of all rows together, and its degrees of freedom."""

    variances: AnyArray
    freedom: AnyArray
    differs: Flag

    @property
    def freedom_between(self) -> AnyArray:
        """That of a difference across each breakpoint (Satterthwaite)."""
        xp = self.variances.__array_namespace__()
        parts = self.variances / self.freedom
        spreads = parts**2 / self.freedom
        combined = (parts[1:] + parts[:-1]) ** 2 / divisor(spreads[1:] + spreads[:-1])
        return xp.where(self.differs, combined, self.freedom[1:])


def _critical_value(freedom: int) -> float:
    """The quantile of χ², by Wilson and Hilferty's formula."""
    spread = 2 / (9 * freedom)
    return freedom * (1 - spread + _QUANTILE * spread**0.5) ** 3


def segment_noise(
    data: Data, curve: FittedCurve, model: RegressionModel, freedom: AnyArray
) -> SegmentNoise:
    """For sorted rows, and a fit that leaves them so many degrees of `freedom`."""
    data, curve = without_derivatives((data, curve))
    xp = data.xp
    real = data.y.dtype
    count = curve.spline.segments
    segment = segment_of(curve.spline.nodes, data.x, model.jumps)
    scaled = xp.sqrt(data.weights) * curve.residuals(data)
    squares = sum_by(segment, whitened(scaled[:, None], data.correlation)[:, 0] ** 2, count)
    rows = sum_by(segment, (data.weights > 0).astype(real), count)
    own_freedom = xp.maximum(rows - (model.degree + 1), 0)
    everywhere = xp.maximum(xp.asarray(freedom, real), 1)

    ratios = squares / xp.maximum(own_freedom, 1) / divisor(squares.sum() / everywhere)
    pooled = (own_freedom == 0) | ((own_freedom < _FEW) & (ratios < 1))
    ratios = xp.where(pooled, 1, xp.maximum(ratios, precision(ratios)))
    deviance = xp.sum(own_freedom * (ratios - 1 - xp.log(ratios)))
    differs = (deviance > _critical_value(max(count - 1, 1))) & (squares.sum() > 0) & (count > 1)
    return SegmentNoise(
        variances=xp.where(differs, ratios, 1),
        freedom=xp.where(differs & ~pooled, own_freedom, everywhere),
        differs=differs,
    )


def sandwiched(
    uncertainty: Uncertainty,
    noise: SegmentNoise,
    data: Data,
    nodes: AnyArray,
    model: RegressionModel,
) -> Uncertainty:
    """The uncertainty of a fit on these nodes under that noise, from the one under equal noise."""
    if certainly(~noise.differs):
        return uncertainty
    data, nodes = without_derivatives((data, nodes))
    columns, scales, zeros = standardised(data)
    weights = data.weights * noise.variances[segment_of(nodes, data.x, model.jumps)]
    rows = Data(data.x, data.y, weights, columns, data.correlation)
    filling = matrix_and_load(rows, nodes, model)[0]
    side = uncertainty.covariance
    if scales.size:
        side = np.linalg.solve(in_users_units(nodes, model, scales, zeros), side).T
    covariance = data.xp.where(noise.differs, side @ filling @ side.T, uncertainty.covariance)
    return dataclasses.replace(uncertainty, covariance=covariance)
