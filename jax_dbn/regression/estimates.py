"""How sure a fit is: its errors, intervals, bands and tests."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..runtime.arrays import Vector, numpy_rules
from .break_test import break_p_value
from .fitted import Fitted
from .profile import Profile
from .statistics import total_squares


class Estimates(Fitted):
    """A `Fit` without its summary, its plot and its file."""

    @property
    def breakpoint_errors(self) -> Vector:
        """Standard errors. That of a fixed breakpoint is 0."""
        return self._each(Estimates._breakpoint_errors)

    @property
    def slope_errors(self) -> Vector:
        """Standard errors. That of a fixed slope is 0."""
        return self._each(Estimates._slope_errors)

    @property
    def jump_errors(self) -> Vector:
        """Standard errors, for breakpoints where they were found."""
        if not self.model.jumps:
            return self.jumps
        return self._standard_errors(self.uncertainty.of_jumps(self.network))

    @property
    def coefficient_errors(self) -> np.ndarray:
        if not self.model.covariates:
            return self.coefficients
        return self._standard_errors(self.uncertainty.of_coefficients(self.coefficients.size))

    @property
    def break_p_value(self) -> Vector:
        """The test of a single piece against at least one breakpoint, whatever this fit's count."""

        def test(fit: Estimates) -> float:
            return break_p_value(fit._sorted, fit.model, fit._rounding)

        return self._on_host(test, ())

    @property
    def p_values(self) -> np.ndarray:
        """Two-sided t-tests that each slope is zero. NaN where it is fixed or not determined."""
        errors = np.asarray(self.slope_errors)
        tested = np.isnan(self.fixed_slopes) & np.isfinite(errors)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.abs(np.asarray(self.slopes)) / errors
        return np.where(tested, self.chances(ratios), np.nan)

    def breakpoint_intervals(self, level: float = 0.95) -> np.ndarray:
        """Confidence intervals, one row (low, high) a breakpoint."""
        _check_level(level)
        return self.as_x(self._on_host(lambda fit: fit._profiled(level), (self.segments - 1, 2)))

    def slope_intervals(self, level: float = 0.95) -> np.ndarray:
        """Confidence intervals, one row (low, high) a segment."""
        return self.intervals_about(self.slopes, self.slope_errors, level)

    def confidence_band(
        self, x: Any, level: float = 0.95, *, covariates: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Low and high bounds on the true curve, at each x by itself."""
        return self._band(x, level, 0.0, covariates)

    def prediction_band(
        self, x: Any, level: float = 0.95, *, weights: Any = None, covariates: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Low and high bounds on a new observation. Its weight defaults to the data's mean."""
        weights = np.mean(self.data.weights) if weights is None else weights
        return self._band(x, level, 1 / np.asarray(weights), covariates)

    def intervals_about(self, centres: Vector, errors: Vector, level: float) -> np.ndarray:
        """Student's intervals for any estimates with these standard errors."""
        from scipy.special import stdtrit

        _check_level(level)
        quantile = stdtrit(self._student, (1 + level) / 2)
        quantile = quantile[..., None] if self.ssr.ndim else quantile
        centres, reach = np.asarray(centres), np.asarray(errors) * quantile
        return np.stack([centres - reach, centres + reach], axis=-1)

    def chances(self, ratios: np.ndarray) -> np.ndarray:
        """Two-sided p for any estimates that are so many standard errors from zero."""
        from scipy.special import stdtr

        return 2 * stdtr(self._student[..., None], -np.abs(ratios))

    @property
    def _student(self) -> np.ndarray:
        """The degrees of freedom of t. An estimated correlation leaves fewer (Satterthwaite)."""
        loss = 1 if self.terms.correlation is None else 1 + 2 / (1 - self.correlation**2)
        freedom = np.asarray(self.degrees_of_freedom)
        return np.asarray(np.maximum(freedom / loss, np.minimum(freedom, 2)))

    def _on_host(self, function: Callable[["Estimates"], Any], shape: tuple[int, ...]) -> Vector:
        """Apply a function in NumPy to every member of a batch. A failed member gives NaN."""

        def widened(leaf: Vector) -> np.ndarray:
            return np.asarray(leaf, float if np.result_type(leaf).kind == "f" else None)

        whole, results = jax.tree.map(widened, self), np.full((*self.ssr.shape, *shape), np.nan)
        for index in np.ndindex(self.ssr.shape):
            if np.isfinite(whole.ssr[index]):
                with numpy_rules():
                    results[index] = function(jax.tree.map(lambda v, at=index: v[at], whole))
        return results[()]

    def _profiled(self, level: float) -> np.ndarray:
        nodes, jumps = self.network.nodes, self.model.jumps
        errors = np.where(self.uncertainty.held, 0, np.inf) if jumps else self._breakpoint_errors()
        linearised = self.intervals_about(nodes[1:-1], errors, level)
        if (
            self.uncertainty.held.all()
            or self.degrees_of_freedom <= 0
            or (self.is_exact and not jumps)
        ):
            return linearised
        profile = Profile(self._sorted, nodes, self.constraints)
        if not (jumps or profile.reproduces(self._noise_squares)):
            return linearised
        from scipy.special import fdtri, ndtri

        # A kink whose place is vague beside its segments gains by chance as up to two numbers do.
        widths = self.network.widths
        numbers = 1 + np.minimum(2 * errors / np.minimum(widths[1:], widths[:-1]), 1 - jumps)
        rises = self.sigma**2 * numbers * fdtri(numbers, self._student, level)
        if jumps:
            # The likelihood ratio at a jump has a limit of its own (Siegmund, 1988).
            rises *= -2 * np.log(1 - np.sqrt(level)) / ndtri((1 + level) / 2) ** 2
        return profile.intervals(rises + 1e-12 * total_squares(self._counted), linearised)

    def _standard_errors(self, variances: Vector) -> Vector:
        xp = self._xp
        known = xp.isfinite(variances)
        return xp.where(known, self.sigma * xp.sqrt(xp.where(known, variances, 0)), xp.inf)

    def _slope_errors(self) -> Vector:
        errors = self._standard_errors(self.uncertainty.of_slopes(self.network))
        return self._xp.where(self._xp.isnan(self.fixed_slopes), errors, 0)

    def _breakpoint_errors(self) -> Vector:
        if self.model.jumps:
            # No derivative knows where a jump is, so this is the error that its interval implies.
            widths = np.ptp(
                self._on_host(lambda fit: fit._profiled(0.95), (self.segments - 1, 2)), 1
            )
            return widths / np.ptp(self.intervals_about(0.0, 1.0, 0.95))
        blur = self._xp.sqrt(self._rounding / self.data.weights.sum())
        errors = self._standard_errors(self.uncertainty.of_breakpoints(self.network, blur))
        return self._xp.where(self.uncertainty.held, 0, errors)

    def _band(
        self, x: Any, level: float, noise: Vector, covariates: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        x, covariates = self._xp.asarray(self._numbers(x)), self._covariates(covariates)
        variances = np.asarray(self.uncertainty.of_curve(self.network, x, covariates)) + noise
        with numpy_rules():
            errors = np.where(
                np.isinf(variances), np.inf, np.asarray(self.sigma) * np.sqrt(variances)
            )
            band = self.as_y(self.intervals_about(self.curve(x, covariates), errors, level))
        return band[..., 0], band[..., 1]


def _check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but it is {level}.")
