"""What `fit` returns. A `Fit` shows its three parts: the curve, its quality, and the inference."""

import dataclasses
import weakref
from os import PathLike
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from ..results import archive
from ..runtime.arrays import AnyArray, Scalar, numpy_rules
from ..runtime.trees import is_traced, record
from ..splines.network import Spline
from .constraints import Constraints
from .covariates import covariate_rows
from .data import Data, as_floats
from .dates import Calendar
from .errors import Errors
from .final_fit import FittedCurve
from .inference import Inference
from .model import RegressionModel
from .quality import Quality
from .statistics import Uncertainty
from .summary import summarise

_DAYS_A_YEAR = 365.25
# What each living `Fit` has inferred so far, by its id. A module has no place of its own for that.
_INFERENCES: dict[int, Inference] = {}


@record
class Terms:
    """What only some fits have. The first four are described by the properties of a `Fit`.

    Attributes:
        allowed_for: The correlation and the number of outliers with which the count was chosen.
        doubt: If the search through pins may have missed, the sum of squares without them.
    """

    jumps: AnyArray | None = None
    coefficients: AnyArray | None = None
    correlation: Scalar | None = None
    outliers: AnyArray | None = None
    allowed_for: AnyArray | None = None
    doubt: AnyArray | None = None


class Fit(eqx.Module):
    """A piecewise regression. Call it on any array: the end pieces extend.

    Standard errors come from the model linearised at the fit. They assume that the count of
    segments and `noise` are right, with variance proportional to 1 / weight within each segment.
    Intervals, bands and p also allow for the other places where the breakpoints may be. What the
    data do not determine has an infinite standard error. Under `log`, all but the curve and its
    bands is in log y.

    With dates as x, breakpoints are dates. Lengths are then in days and slopes per day, and
    `network` and `intercepts` count days from `origin`.

    Attributes:
        network: A `ShallowReLU` at degree 1, and otherwise a `Spline`. It is the continuous
            part, without any jumps or covariates.
        ssr: The weighted sum of squared residuals, without any outliers.
        data: The rows that were used, in the order given.
        fixed_slopes: Each segment's slope if the user fixed it, and otherwise NaN.
        candidates: If the count was chosen, one row (segments, BIC) for each count tried.
    """

    network: Spline
    ssr: AnyArray
    data: Data
    uncertainty: Uncertainty
    fixed_slopes: AnyArray
    candidates: AnyArray
    calendar: Calendar | None = eqx.field(static=True)
    constraints: Constraints
    terms: Terms

    # The parts.

    @property
    def curve(self) -> FittedCurve:
        """The fit as a function of numbers, and of log y under `log`."""
        return FittedCurve(self.network, self.terms.jumps, self.terms.coefficients)

    @property
    def _quality(self) -> Quality:
        return Quality(
            curve=self.curve,
            data=self.data,
            ssr=self.ssr,
            parameters=self.uncertainty.parameters,
            outliers=self.terms.outliers,
            correlation=self.terms.correlation,
        )

    @property
    def _inference(self) -> Inference:
        if (known := _INFERENCES.get(id(self))) is not None:
            return known
        errors = Errors(self._quality, self.uncertainty, self.constraints, self.fixed_slopes)
        inference = Inference(errors)
        # What JAX holds may be asked about inside a trace, whose values must not be kept.
        if self.data.xp is np:
            _INFERENCES[id(self)] = inference
            weakref.finalize(self, _INFERENCES.pop, id(self), None)
        return inference

    # The curve.

    def __call__(self, x: Any, covariates: Any = None) -> AnyArray:
        """The fitted curve at x. Covariates that are not given are held at 0."""
        rows = covariate_rows(covariates, self.model)
        return self.as_y(self.curve(self._as_numbers(x), rows))

    def derivative(self, x: Any, covariates: Any = None) -> AnyArray:
        """Its slope at x. At a breakpoint it is the one from the right."""
        slope = self.network.derivative(self._as_numbers(x))
        return slope * self(x, covariates) if self.model.log else slope

    @property
    def segments(self) -> int:
        return self.network.segments

    @property
    def origin(self) -> np.datetime64 | None:
        """With dates as x, the date that counts as day 0."""
        return None if self.calendar is None else np.datetime64(self.calendar.origin)

    @property
    def breakpoints(self) -> AnyArray:
        """The `segments - 1` interior nodes, ascending."""
        return self.as_x(self.network.breakpoints)

    @property
    def slopes(self) -> AnyArray:
        """Each segment's slope. For curved pieces it is the mean slope."""
        xp = self.data.xp
        return xp.where(xp.isnan(self.fixed_slopes), self.network.slopes, self.fixed_slopes)

    @property
    def intercepts(self) -> AnyArray:
        """Where each segment's line meets x = 0."""
        lines = self.network.values[..., :-1] - self.slopes * self.network.nodes[..., :-1]
        return lines + np.cumsum([0, *self.jumps]) if self.model.jumps else lines

    # Its model.

    @property
    def model(self) -> RegressionModel:
        return self.constraints.model

    @property
    def percent_change(self) -> AnyArray:
        """Under `log`, each segment's change of y for a unit of x, or for a year of dates."""
        if not self.model.log:
            raise AttributeError("Only a fit with log=True has a percent_change.")
        return self.as_percent(self.slopes)

    @property
    def jumps(self) -> AnyArray:
        """At each breakpoint, the right piece less the left one."""
        return 0 * self.network.breakpoints if self.terms.jumps is None else self.terms.jumps

    @property
    def coefficients(self) -> AnyArray:
        """One for each covariate."""
        return np.zeros(0) if self.terms.coefficients is None else self.terms.coefficients

    @property
    def correlation(self) -> Scalar:
        """That of neighbouring rows' noise. It is 0 unless `noise="correlated"`."""
        return self.terms.correlation or 0.0

    @property
    def outliers(self) -> AnyArray:
        """Which of the rows used were given no weight by `noise="outliers"`."""
        found = self.terms.outliers
        return np.zeros(self.data.y.shape, bool) if found is None else found

    # Its quality.

    @property
    def residuals(self) -> AnyArray:
        """y less the fit, for the rows that were used, in the order given."""
        return self._quality.residuals

    @property
    def rows_used(self) -> AnyArray:
        return self.data.xp.sum(self.data.weights > 0, axis=-1)

    @property
    def degrees_of_freedom(self) -> AnyArray:
        """The rows, less outliers and parameters. A free breakpoint counts as one parameter."""
        return self._quality.degrees_of_freedom

    @property
    def sigma(self) -> AnyArray:
        """The estimated standard deviation of an error at weight 1."""
        return self._quality.sigma

    @property
    def r_squared(self) -> AnyArray:
        """The part of the variance about the mean that the fit explains."""
        return self._quality.r_squared

    @property
    def is_exact(self) -> AnyArray:
        """Whether the residuals are only rounding."""
        return self._quality.is_exact

    @property
    def bic(self) -> AnyArray:
        """m log(ssr / m) + parameters · log m, for m rows. An ssr is at least its rounding."""
        return self._quality.bic

    # Its uncertainty.

    @property
    def breakpoint_errors(self) -> AnyArray:
        """Standard errors. That of a fixed breakpoint is 0."""
        return self._inference.breakpoint_errors()

    @property
    def slope_errors(self) -> AnyArray:
        """Standard errors. That of a fixed slope is 0."""
        return self._inference.slope_errors()

    @property
    def jump_errors(self) -> AnyArray:
        """Standard errors, which allow for the search for each jump's place."""
        return self._inference.jump_errors() if self.model.jumps else self.jumps

    @property
    def coefficient_errors(self) -> AnyArray:
        if not self.model.covariates:
            return self.coefficients
        return self._inference.errors.of_coefficients()

    @property
    def break_p_value(self) -> np.ndarray:
        """The test of a single piece against at least one breakpoint, whatever this fit's count."""
        return self._inference.break_p_value

    @property
    def p_values(self) -> np.ndarray:
        """Two-sided t-tests that each slope is zero. NaN where it is fixed or not determined."""
        return self._inference.slope_p_values()

    def breakpoint_intervals(self, level: float = 0.95) -> AnyArray:
        """Confidence intervals, one row (low, high) a breakpoint."""
        return self.as_x(self._inference.breakpoint_intervals(level))

    def slope_intervals(self, level: float = 0.95) -> np.ndarray:
        """Confidence intervals, one row (low, high) a segment."""
        return self._inference.slope_intervals(level)

    def jump_intervals(self, level: float = 0.95) -> np.ndarray:
        """Confidence intervals, one row (low, high) a jump."""
        if not self.model.jumps:
            raise ValueError("Only a fit with jumps=True has jump_intervals.")
        return self._inference.jump_intervals(level)

    def confidence_band(
        self, x: Any, level: float = 0.95, *, covariates: Any = None
    ) -> tuple[AnyArray, AnyArray]:
        """Low and high bounds on the true curve, at each x by itself."""
        return self._band(x, level, 0.0, covariates)

    def prediction_band(
        self, x: Any, level: float = 0.95, *, weights: Any = None, covariates: Any = None
    ) -> tuple[AnyArray, AnyArray]:
        """Low and high bounds on a new observation. Its weight defaults to the data's mean."""
        weights = np.mean(self.data.weights) if weights is None else weights
        return self._band(x, level, 1 / np.asarray(weights), covariates)

    def intervals_about(self, centres: ArrayLike, errors: ArrayLike, level: float) -> np.ndarray:
        """Student's intervals for any estimates with these standard errors."""
        return self._inference.intervals_about(centres, errors, level)

    def chances(self, ratios: AnyArray) -> np.ndarray:
        """Two-sided p for any estimates that are so many standard errors from zero."""
        return self._inference.chances(ratios)

    def _band(
        self, x: Any, level: float, noise: ArrayLike, covariates: Any
    ) -> tuple[AnyArray, AnyArray]:
        x = np.asarray(self._as_numbers(x))
        rows = covariate_rows(covariates, self.model)
        with numpy_rules():
            band = self.as_y(self._inference.band(x, rows, level, noise))
        return band[..., 0], band[..., 1]

    # Between the user's x and y and the network's.

    def as_y(self, numbers: AnyArray) -> AnyArray:
        """The curve's values as the user's y."""
        return numbers.__array_namespace__().exp(numbers) if self.model.log else numbers

    def as_percent(self, slopes: AnyArray) -> AnyArray:
        """Slopes of log y as changes in per cent."""
        with numpy_rules():
            return 100 * self.data.xp.expm1(slopes * (1 if self.calendar is None else _DAYS_A_YEAR))

    def as_x(self, numbers: AnyArray) -> AnyArray:
        """The network's x as the user's: dates, if those were given."""
        return numbers if self.calendar is None else self.calendar.to_dates(numbers)

    def _as_numbers(self, x: Any) -> AnyArray:
        if is_traced(x):
            return x
        return as_floats("x", x if self.calendar is None else self.calendar.to_days(x))

    # Output.

    def summary(self, level: float = 0.95) -> str:
        """A regression table, with notes on what the data do not determine."""
        return summarise(self, level)

    def plot(self, level: float = 0.95) -> Any:
        """Draw data, fit, breakpoints and residuals, and return the Matplotlib figure."""
        from .figure import fit_figure

        return fit_figure(self, level, interactive=True)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit and its data to a file that `jax_dbn.load` reads back exactly."""
        archive.save(to_bytes(self), path)


def to_bytes(fit: Fit) -> bytes:
    """The contents of the saved file."""
    arrays = archive.entries(fit.network, archive.NETWORK) | archive.entries(fit, archive.FIT)
    arrays |= archive.entries(fit.data, archive.DATA)
    arrays |= archive.entries(fit.uncertainty, archive.UNCERTAINTY)
    arrays |= archive.entries(fit.constraints, archive.CONSTRAINTS)
    optional = vars(fit.terms) | {"covariates": fit.data.covariates}
    optional = {name: array for name, array in optional.items() if array is not None}
    header: dict[str, Any] = {"kind": "fit", "origin": fit.calendar and fit.calendar.origin}
    header |= {"model": dataclasses.asdict(fit.model), "extras": list(optional)}
    return archive.to_bytes(header, arrays | optional)
