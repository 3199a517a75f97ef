"""A fitted curve, and all that is estimated from it."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..runtime.arrays import Vector
from ..runtime.floats import divisor
from ..runtime.trees import is_traced
from ..splines.network import Spline
from .data import Data, as_numbers
from .dates import Calendar
from .statistics import Uncertainty, negligible_squares, total_squares


class Estimates(eqx.Module):
    """The numbers of a `Fit`, which describes them."""

    network: Spline
    ssr: Vector
    data: Data
    uncertainty: Uncertainty
    fixed_slopes: Vector
    candidates: Vector
    calendar: Calendar | None = eqx.field(static=True)

    def __call__(self, x: Any) -> Vector:
        """The fitted curve at x."""
        return self.network(self._numbers(x))

    def derivative(self, x: Any) -> Vector:
        """Its slope at x. At a breakpoint it is the one from the right."""
        return self.network.derivative(self._numbers(x))

    @property
    def segments(self) -> int:
        return self.network.segments

    @property
    def origin(self) -> np.datetime64 | None:
        """With dates as x, the date that counts as day 0."""
        return None if self.calendar is None else np.datetime64(self.calendar.origin)

    @property
    def breakpoints(self) -> Vector:
        """The `segments - 1` interior nodes, ascending."""
        return self.as_x(self.network.breakpoints)

    @property
    def slopes(self) -> Vector:
        """Each segment's slope. For curved pieces it is the mean slope."""
        xp = self._xp
        return xp.where(xp.isnan(self.fixed_slopes), self.network.slopes, self.fixed_slopes)

    @property
    def intercepts(self) -> Vector:
        """Where each segment's line meets x = 0."""
        return self.network.values[..., :-1] - self.slopes * self.network.nodes[..., :-1]

    @property
    def residuals(self) -> Vector:
        """y less the fit, for the rows that were used, in the order given."""
        return self._each(lambda fit: fit.data.y - fit.network(fit.data.x))

    @property
    def rows_used(self) -> Vector:
        return self._xp.sum(self.data.weights > 0, axis=-1)

    @property
    def degrees_of_freedom(self) -> Vector:
        """The rows, less the parameters. A free breakpoint counts as one parameter."""
        return self.rows_used - self.uncertainty.parameters

    @property
    def sigma(self) -> Vector:
        """The estimated standard deviation of an error at weight 1."""
        xp, freedom = self._xp, self.degrees_of_freedom.astype(self.ssr.dtype)
        return xp.sqrt(self.ssr / xp.where(freedom > 0, freedom, xp.nan))

    @property
    def r_squared(self) -> Vector:
        """The part of the variance about the mean that the fit explains."""
        xp, total = self._xp, self._each(lambda fit: total_squares(fit.data))
        # Constant data are explained in full by a fit that meets them.
        if_constant = xp.where(self.ssr > self._rounding, 0, 1)
        return xp.where(total > 0, 1 - self.ssr / divisor(total), if_constant)[()]

    @property
    def is_exact(self) -> Vector:
        """Whether the residuals are only rounding."""
        return self.ssr <= self._rounding

    @property
    def bic(self) -> Vector:
        """m log(ssr / m) + parameters · log m, for m rows. An ssr is at least its rounding."""
        xp, rows = self._xp, self.rows_used.astype(self.ssr.dtype)
        misfit = rows * xp.log(xp.maximum(self.ssr, self._rounding) / rows)
        return misfit + self.uncertainty.parameters.astype(rows.dtype) * xp.log(rows)

    @property
    def breakpoint_errors(self) -> Vector:
        """Standard errors. That of a fixed breakpoint is 0."""
        return self._each(Estimates._breakpoint_errors)

    @property
    def slope_errors(self) -> Vector:
        """Standard errors. That of a fixed slope is 0."""
        return self._each(Estimates._slope_errors)

    @property
    def p_values(self) -> np.ndarray:
        """Two-sided t-tests that each slope is zero. NaN where it is fixed or not determined."""
        from scipy.special import stdtr

        errors = np.asarray(self.slope_errors)
        tested = np.isnan(self.fixed_slopes) & np.isfinite(errors)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.abs(np.asarray(self.slopes)) / errors
        freedom = np.asarray(self.degrees_of_freedom)[..., None]
        return np.where(tested, 2 * stdtr(freedom, -ratios), np.nan)

    def breakpoint_intervals(self, level: float = 0.95) -> np.ndarray:
        """Confidence intervals, one row (low, high) a breakpoint."""
        return self.as_x(self._interval(self.network.breakpoints, self.breakpoint_errors, level))

    def slope_intervals(self, level: float = 0.95) -> np.ndarray:
        """Confidence intervals, one row (low, high) a segment."""
        return self._interval(self.slopes, self.slope_errors, level)

    def confidence_band(self, x: Any, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Low and high bounds on the true curve, at each x by itself."""
        return self._band(x, level, 0.0)

    def prediction_band(
        self, x: Any, level: float = 0.95, *, weights: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Low and high bounds on a new observation. Its weight defaults to the data's mean."""
        weights = np.mean(self.data.weights) if weights is None else weights
        return self._band(x, level, 1 / np.asarray(weights))

    def as_x(self, numbers: Vector) -> Vector:
        """The network's x as the user's: dates, if those were given."""
        return numbers if self.calendar is None else self.calendar.to_dates(numbers)

    @property
    def _xp(self) -> Any:
        return self.data.xp

    def _numbers(self, x: Any) -> Vector:
        if is_traced(x):
            return x
        return as_numbers("x", x if self.calendar is None else self.calendar.to_days(x))

    def _each(self, function: Any) -> Vector:
        """Apply a function of one fit to every member of a batch."""
        for _ in range(self.ssr.ndim):
            function = jax.vmap(function)
        return function(self)

    @property
    def _rounding(self) -> Vector:
        return self._each(lambda fit: negligible_squares(fit.data))

    def _standard_errors(self, variances: Vector) -> Vector:
        xp = self._xp
        known = xp.isfinite(variances)
        return xp.where(known, self.sigma * xp.sqrt(xp.where(known, variances, 0)), xp.inf)

    def _slope_errors(self) -> Vector:
        errors = self._standard_errors(self.uncertainty.of_slopes(self.network))
        return self._xp.where(self._xp.isnan(self.fixed_slopes), errors, 0)

    def _breakpoint_errors(self) -> Vector:
        blur = self._xp.sqrt(self._rounding / self.data.weights.sum())
        errors = self._standard_errors(self.uncertainty.of_breakpoints(self.network, blur))
        return self._xp.where(self.uncertainty.held, 0, errors)

    def _interval(self, centres: Vector, errors: Vector, level: float) -> np.ndarray:
        from scipy.special import stdtrit

        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, but it is {level}.")
        quantile = stdtrit(np.asarray(self.degrees_of_freedom), (1 + level) / 2)
        quantile = quantile[..., None] if self.ssr.ndim else quantile
        centres, reach = np.asarray(centres), np.asarray(errors) * quantile
        return np.stack([centres - reach, centres + reach], axis=-1)

    def _band(self, x: Any, level: float, noise: Vector) -> tuple[np.ndarray, np.ndarray]:
        x = self._xp.asarray(self._numbers(x))
        variances = np.asarray(self.uncertainty.of_curve(self.network, x)) + noise
        with np.errstate(invalid="ignore"):
            errors = np.asarray(self.sigma) * np.sqrt(variances)
        band = self._interval(self.network(x), np.where(np.isinf(variances), np.inf, errors), level)
        return band[..., 0], band[..., 1]
