"""What a fit infers, for one fit or for a batch of them."""

from collections.abc import Callable
from functools import cached_property

import jax
import numpy as np
from jaxtyping import ArrayLike

from ..runtime.arrays import AnyArray, numpy_rules
from .break_test import break_p_value
from .errors import Errors
from .intervals import Intervals
from .quality import for_each_fit
from .student import about, student_chances, student_freedom, student_quantile


class Inference:
    """`Fit` describes the members that it shows."""

    def __init__(self, errors: Errors):
        self.errors = errors
        self.model = errors.constraints.model
        self.batch = errors.quality.ssr.shape
        self.segments = errors.quality.curve.spline.segments

    @cached_property
    def _members(self) -> dict[tuple[int, ...], Intervals]:
        """The fits of a batch that did not fail, in NumPy, by their index."""
        ssr = self.errors.quality.ssr
        if isinstance(ssr, np.float64) and np.isfinite(ssr):
            # It is in NumPy already, and so shares what its errors have found.
            return {(): Intervals(self.errors)}

        def widened(leaf: AnyArray) -> np.ndarray:
            return np.asarray(leaf, float if np.result_type(leaf).kind == "f" else None)

        batch = jax.tree.map(widened, self.errors)
        return {
            index: Intervals(jax.tree.map(lambda leaf, at=index: leaf[at], batch))
            for index in np.ndindex(self.batch)
            if np.isfinite(batch.quality.ssr[index])
        }

    def each(self, function: Callable[[Intervals], ArrayLike], *shape: int) -> np.ndarray:
        """A result of this shape for every member. A failed member gives NaN."""
        results = np.full((*self.batch, *shape), np.nan)
        with numpy_rules():
            for index, member in self._members.items():
                results[index] = function(member)
        return results[()]

    def _linearised(self, function: Callable[[Errors], AnyArray]) -> AnyArray:
        return for_each_fit(function, self.errors, len(self.batch))

    def breakpoint_errors(self) -> AnyArray:
        if self.model.jumps:
            return self.each(Intervals.errors_of_places, self.segments - 1)
        return self._linearised(Errors.of_kinks)

    def slope_errors(self) -> AnyArray:
        return self._linearised(Errors.of_slopes)

    def jump_errors(self) -> np.ndarray:
        return self.each(Intervals.errors_of_jumps, self.segments - 1)

    def breakpoint_intervals(self, level: float) -> np.ndarray:
        return self.each(lambda one: one.of_breakpoints(level), self.segments - 1, 2)

    def slope_intervals(self, level: float) -> np.ndarray:
        return self.each(lambda one: one.of_slopes(level), self.segments, 2)

    def level_intervals(self, level: float) -> np.ndarray:
        return self.each(lambda one: one.of_levels(level), self.segments, 2)

    def jump_intervals(self, level: float) -> np.ndarray:
        return self.each(lambda one: one.of_jumps(level), self.segments - 1, 2)

    def coefficient_intervals(self, level: float) -> np.ndarray:
        return self.each(lambda one: one.of_coefficients(level), len(self.model.covariates), 2)

    def slope_p_values(self) -> np.ndarray:
        return self.each(Intervals.slope_p_values, self.segments)

    def coefficient_p_values(self) -> np.ndarray:
        return self.each(Intervals.coefficient_p_values, len(self.model.covariates))

    def band(
        self, x: np.ndarray, covariates: AnyArray | None, level: float, noise: ArrayLike
    ) -> np.ndarray:
        rows = () if covariates is None else covariates.shape[:-1]
        shape = np.broadcast_shapes(x.shape, np.shape(noise), rows)
        return self.each(lambda one: one.band(x, covariates, level, noise), *shape, 2)

    @cached_property
    def break_p_value(self) -> np.ndarray:
        return self.each(lambda one: break_p_value(one.quality.data, self.model))

    @property
    def _freedom(self) -> np.ndarray:
        quality = self.errors.quality
        freedom = student_freedom(quality.degrees_of_freedom, quality.correlation)
        return freedom[..., None] if self.batch else freedom

    def intervals_about(self, centres: ArrayLike, errors: ArrayLike, level: float) -> np.ndarray:
        return about(centres, np.asarray(errors) * student_quantile(self._freedom, level))

    def chances(self, ratios: AnyArray) -> np.ndarray:
        return student_chances(self._freedom, ratios)
