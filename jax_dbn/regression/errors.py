"""The standard errors of one fit, from the model linearised at it. The data may be traced."""

from functools import cached_property

from ..runtime.arrays import AnyArray
from ..runtime.trees import record
from .constraints import Constraints
from .quality import Quality
from .segment_noise import SegmentNoise, sandwiched, segment_noise
from .statistics import Uncertainty


@record
class Errors:
    """The parts of a `Fit` from which all that it infers is found, in the network's own x and y."""

    quality: Quality
    under_equal_noise: Uncertainty
    constraints: Constraints
    fixed_slopes: AnyArray

    @cached_property
    def noise(self) -> SegmentNoise:
        quality = self.quality
        model = self.constraints.model
        return segment_noise(quality.sorted_data, quality.curve, model, quality.degrees_of_freedom)

    def under_its_noise(self, uncertainty: Uncertainty, nodes: AnyArray) -> Uncertainty:
        model = self.constraints.model
        return sandwiched(uncertainty, self.noise, self.quality.sorted_data, nodes, model)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return self.under_its_noise(self.under_equal_noise, self.quality.curve.spline.nodes)

    def from_variances(self, variances: AnyArray) -> AnyArray:
        """From variances at unit noise. What is not determined has an infinite error."""
        xp = self.quality.xp
        known = xp.isfinite(variances)
        return xp.where(known, self.quality.sigma * xp.sqrt(xp.where(known, variances, 0)), xp.inf)

    def of_slopes(self) -> AnyArray:
        xp = self.quality.xp
        errors = self.from_variances(self.uncertainty.of_slopes(self.quality.curve.spline))
        return xp.where(xp.isnan(self.fixed_slopes), errors, 0)

    def of_kinks(self) -> AnyArray:
        """Those of a continuous fit's breakpoints."""
        quality = self.quality
        blur = quality.xp.sqrt(quality.rounding_squares / quality.data.weights.sum())
        errors = self.from_variances(self.uncertainty.of_breakpoints(quality.curve.spline, blur))
        return quality.xp.where(self.uncertainty.held, 0, errors)

    def of_coefficients(self) -> AnyArray:
        count = len(self.constraints.model.covariates)
        return self.from_variances(self.uncertainty.of_coefficients(count))

    def of_curve(self, x: AnyArray) -> AnyArray:
        return self.from_variances(self.uncertainty.of_curve(self.quality.curve.spline, x))
