"""The intervals and tests of one fit, on known data."""

import dataclasses
from collections.abc import Callable
from functools import cached_property

import numpy as np
from jaxtyping import ArrayLike

from ..runtime.arrays import AnyArray
from .alternatives import Alternative, alternatives
from .breakpoint_intervals import profiled
from .correlation import cost_of_searching, restricted_correlation
from .errors import Errors
from .moments import segment_of
from .outliers import cost_of_rejecting
from .profile import LARGE, Profile
from .shape import rise_limits
from .statistics import total_squares
from .student import about, student_chances, student_freedom, student_quantile

# A kink is sharp, and its linearisation holds, if its segments are so many of its errors long.
_SHARP = 16
# Errors that come from intervals, and the places that a p allows for, are those of this level.
_USUAL_LEVEL = 0.95

# Some estimates of a fit, and their variances at unit noise.
Estimator = Callable[[Alternative], tuple[AnyArray, AnyArray]]


def _slopes(fit: Alternative) -> tuple[AnyArray, AnyArray]:
    return fit.curve.spline.slopes, fit.uncertainty.of_slopes(fit.curve.spline)


def _levels(fit: Alternative) -> tuple[AnyArray, AnyArray]:
    spline = fit.curve.spline
    middles = (spline.nodes[1:] + spline.nodes[:-1]) / 2
    return fit.curve(middles), fit.uncertainty.of_curve(spline, middles)


def _jumps(fit: Alternative) -> tuple[AnyArray, AnyArray]:
    assert fit.curve.jumps is not None
    return fit.curve.jumps, fit.uncertainty.of_jumps(fit.curve.spline)


def _coefficients(fit: Alternative) -> tuple[AnyArray, AnyArray]:
    assert fit.curve.coefficients is not None
    return fit.curve.coefficients, fit.uncertainty.of_coefficients(fit.curve.coefficients.size)


class Intervals:
    """Each interval is a row (low, high). What several of them need is found once."""

    def __init__(self, errors: Errors):
        self.errors = errors
        self.quality = errors.quality
        self.constraints = errors.constraints
        self.model = errors.constraints.model
        self.nodes = np.asarray(errors.quality.curve.spline.nodes)
        self._breakpoints: dict[float, np.ndarray] = {}
        self._fits: dict[tuple[int, float], list[Alternative]] = {}

    # The noise.

    @cached_property
    def _correlation(self) -> float | None:
        """That of the noise. The fit's own is too low by what the search has absorbed."""
        quality = self.quality
        if quality.correlation is None:
            return None
        if self._profile is None:
            return float(quality.correlation)
        data = quality.sorted_data
        return restricted_correlation(data, self.nodes, self.constraints, after_search=True)

    @cached_property
    def _widening(self) -> float:
        """The factor by which the estimate of the noise's kind adds to every error."""
        quality = self.quality
        if quality.outliers is not None:
            return cost_of_rejecting(quality.data, quality.residuals, quality.outliers)
        if self._correlation is not None:
            return cost_of_searching(quality.sorted_data, self._correlation, self.nodes.size - 1)
        return 1.0

    def _freedom(self, freedom: AnyArray) -> np.ndarray:
        """Those of t, from those of a part of the noise. With no rows to spare there are none."""
        freedom = np.minimum(freedom, self.quality.degrees_of_freedom)
        return student_freedom(freedom, self._correlation)

    @cached_property
    def _freedom_of_segments(self) -> np.ndarray:
        return self._freedom(self.errors.noise.freedom)

    @cached_property
    def _freedom_of_breakpoints(self) -> np.ndarray:
        return self._freedom(self.errors.noise.freedom_between)

    @cached_property
    def _freedom_of_coefficients(self) -> np.ndarray:
        noise = self.errors.noise
        return self._freedom(noise.freedom[np.argmax(noise.variances * noise.freedom)])

    # The breakpoints.

    @cached_property
    def _linearised_errors(self) -> np.ndarray:
        if self.model.jumps:
            return np.where(self.errors.uncertainty.held, 0, np.inf)
        return np.asarray(self.errors.of_kinks())

    @cached_property
    def _profile(self) -> Profile | None:
        """The profile, unless there is nothing for it to tell."""
        quality = self.quality
        jumps = self.model.jumps
        if self.errors.uncertainty.held.all() or quality.degrees_of_freedom <= 0:
            return None
        if not jumps and quality.is_exact:
            return None
        profile = Profile(quality.sorted_data, self.nodes, self.constraints)
        return profile if jumps or profile.reproduces(quality.noise_squares) else None

    @cached_property
    def _vagueness(self) -> np.ndarray:
        """Each breakpoint's linearised error, over the shorter of its segments."""
        widths = np.diff(self.nodes)
        return self._linearised_errors / np.minimum(widths[1:], widths[:-1])

    def _variances_at_breakpoints(self) -> np.ndarray:
        """The variance of the noise that decides each place, over that of all rows."""
        errors = self.errors
        if self.model.jumps or not errors.noise.differs:
            return np.maximum(errors.noise.variances[1:], errors.noise.variances[:-1])
        spline = self.quality.curve.spline
        ratios = errors.uncertainty.of_jumps(spline) / errors.under_equal_noise.of_jumps(spline)
        return np.where(np.isfinite(ratios), ratios, errors.noise.variances.max())

    @cached_property
    def _least_rise(self) -> AnyArray:
        """What rounding alone may add to the squares."""
        return 1e-12 * total_squares(self.quality.counted_data)

    def _rises(self, level: float) -> np.ndarray:
        """By how much the sum of squares may rise at a place that the test does not reject."""
        from scipy.special import fdtri, ndtri

        if self.model.jumps:
            # The likelihood ratio at a jump has a limit of its own (Siegmund, 1988).
            limit = -2 * np.log(1 - np.sqrt(level)) / ndtri((1 + level) / 2) ** 2
            ratios = limit * fdtri(1, self._freedom_of_breakpoints, level)
        else:
            # A kink that is vague beside its segments gains by chance as up to two numbers do.
            numbers = 1 + np.minimum(2 * self._vagueness, 1)
            ratios = numbers * fdtri(numbers, self._freedom_of_breakpoints, level)
        variances = (self._widening * self.quality.sigma) ** 2 * self._variances_at_breakpoints()
        return ratios * variances + self._least_rise

    def of_breakpoints(self, level: float) -> np.ndarray:
        if level not in self._breakpoints:
            quantiles = student_quantile(self._freedom_of_breakpoints, level)
            ends = about(self.nodes[1:-1], self._widening * quantiles * self._linearised_errors)
            if self._profile is not None:
                ends = profiled(self._profile, self._rises(level), ends)
            self._breakpoints[level] = ends
        return self._breakpoints[level]

    # What depends on them.

    def _alternatives(self, breakpoint: int, level: float) -> list[Alternative]:
        if self._profile is None or self.errors.uncertainty.held[breakpoint]:
            return []
        if (breakpoint, level) not in self._fits:
            interval = self.of_breakpoints(level)[breakpoint]
            rise = self._rises(level)[breakpoint]
            self._fits[breakpoint, level] = [
                dataclasses.replace(
                    fit,
                    uncertainty=self.errors.under_its_noise(
                        fit.uncertainty, fit.curve.spline.nodes
                    ),
                )
                for fit in alternatives(self._profile, breakpoint + 1, interval, rise)
            ]
        return self._fits[breakpoint, level]

    @cached_property
    def _is_vague(self) -> np.ndarray:
        """Under correlation every kink is: whitening makes its linearisation look too sharp."""
        distrusted = self.quality.correlation is not None and self.quality.data.x.size <= LARGE
        return (self._vagueness > 1 / _SHARP) | distrusted

    def _plausible_fits(self, level: float, moved: ArrayLike) -> list[Alternative]:
        """The fit itself, and then those with one of the `moved` breakpoints at another place."""
        fits = [Alternative(self.quality.curve, self.errors.uncertainty, 0.0)]
        for breakpoint in np.flatnonzero(moved).tolist():
            fits += self._alternatives(breakpoint, level)
        return fits

    def _estimates(self, estimator: Estimator, fit: Alternative) -> tuple[AnyArray, AnyArray]:
        centres, variances = estimator(fit)
        return centres, self._widening * self.errors.from_variances(np.asarray(variances))

    def _intervals(
        self,
        estimator: Estimator,
        freedom: np.ndarray,
        level: float,
        moved: ArrayLike | None = None,
    ) -> np.ndarray:
        """They allow for other places of the `moved` breakpoints: by default, the vague ones."""
        quantiles = student_quantile(freedom, level)
        own, *others = self._plausible_fits(level, self._is_vague if moved is None else moved)
        centres, errors = self._estimates(estimator, own)
        ends = about(centres, quantiles * errors)
        for fit in others:
            centres, errors = self._estimates(estimator, fit)
            half_widths = quantiles * errors * np.sqrt(1 - fit.spent)
            ends[..., 0] = np.fmin(ends[..., 0], centres - half_widths)
            ends[..., 1] = np.fmax(ends[..., 1], centres + half_widths)
        return ends

    def _chances_of_zero(self, estimator: Estimator, freedom: np.ndarray) -> np.ndarray:
        """Two-sided p, which is under 0.05 where the 95% interval leaves out zero."""
        allowed = student_quantile(freedom, _USUAL_LEVEL) ** 2
        squares = []
        for fit in self._plausible_fits(_USUAL_LEVEL, self._is_vague):
            centres, errors = self._estimates(estimator, fit)
            squares.append((centres / errors) ** 2 + fit.spent * allowed)
        return student_chances(freedom, np.sqrt(np.fmin.reduce(squares)))

    def of_slopes(self, level: float) -> np.ndarray:
        ends = self._intervals(_slopes, self._freedom_of_segments, level)
        limits = self.constraints.ranges.clip(*rise_limits(self.model))
        fixed = self.errors.fixed_slopes[:, None]
        return np.where(np.isnan(fixed), ends.clip(limits[:, :1], limits[:, 1:]), fixed)

    def slope_p_values(self) -> np.ndarray:
        tested = np.isnan(self.errors.fixed_slopes) & np.isfinite(self.errors.of_slopes())
        return np.where(tested, self._chances_of_zero(_slopes, self._freedom_of_segments), np.nan)

    def of_levels(self, level: float) -> np.ndarray:
        return self._intervals(_levels, self._freedom_of_segments, level)

    def of_jumps(self, level: float) -> np.ndarray:
        ends = self._intervals(_jumps, self._freedom_of_breakpoints, level)
        return ends.clip(*rise_limits(self.model))

    def of_coefficients(self, level: float) -> np.ndarray:
        return self._intervals(_coefficients, self._freedom_of_coefficients, level)

    def coefficient_p_values(self) -> np.ndarray:
        return self._chances_of_zero(_coefficients, self._freedom_of_coefficients)

    def band(
        self, x: np.ndarray, covariates: AnyArray | None, level: float, noise: ArrayLike
    ) -> np.ndarray:
        """For the curve at x plus an error, whose variance is `noise` times its segment's."""

        def curve(fit: Alternative) -> tuple[AnyArray, AnyArray]:
            spline = fit.curve.spline
            variances = self.errors.noise.variances[segment_of(spline.nodes, x, self.model.jumps)]
            own = fit.uncertainty.of_curve(spline, x, covariates)
            return fit.curve(x, covariates), own + noise * variances

        # Beside a new row's own error, it matters little where a kink is.
        moved = self._is_vague & (self.model.jumps or not np.all(noise))
        if not self.errors.noise.differs:
            return self._intervals(curve, self._freedom_of_segments[0], level, moved)
        freedom = self._freedom_of_segments[segment_of(self.nodes, x, self.model.jumps)]
        ends = self._intervals(curve, freedom, level, moved)
        if self.quality.data.x.size > LARGE:
            return ends
        # But however sharp it is, an x within its interval may have the other segment's noise.
        low, high = self.of_breakpoints(level).T
        within = (low < x[..., None]) & (x[..., None] < high)
        moved = moved | within.reshape(-1, low.size).any(axis=0)
        wider = self._intervals(curve, freedom, level, moved)
        return np.where(within.any(axis=-1)[..., None], wider, ends)

    # No derivative knows where a jump is, so its errors are those that its intervals imply.

    def errors_of_places(self) -> np.ndarray:
        """Those that would make Student's intervals as wide as the breakpoints' are."""
        half_widths = np.ptp(self.of_breakpoints(_USUAL_LEVEL), axis=-1) / 2
        return half_widths / student_quantile(self._freedom_of_breakpoints, _USUAL_LEVEL)

    def errors_of_jumps(self) -> np.ndarray:
        """Those with which Student's intervals reach as far as the jumps' do."""
        ends = self._intervals(_jumps, self._freedom_of_breakpoints, _USUAL_LEVEL)
        reach = np.abs(ends - np.asarray(self.quality.curve.jumps)[:, None]).max(axis=-1)
        return reach / student_quantile(self._freedom_of_breakpoints, _USUAL_LEVEL)
