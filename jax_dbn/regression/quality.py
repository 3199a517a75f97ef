"""How well a curve fits its data: residuals, degrees of freedom, R² and BIC."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from types import ModuleType

import jax

from ..runtime.arrays import AnyArray, Scalar, certainly
from ..runtime.floats import divisor
from ..runtime.trees import Tree, record
from .data import Data
from .final_fit import FittedCurve
from .moments import noise_squares
from .statistics import negligible_squares, total_squares


def for_each_fit(function: Callable[[Tree], AnyArray], fits: Tree, batch_axes: int) -> AnyArray:
    """Apply a function of one fit's part to every member of a batch."""
    for _ in range(batch_axes):
        function = jax.vmap(function)
    return function(fits)


@record
class Quality:
    """The part of a `Fit` that measures its misfit. `Fit` describes the properties that it shows.

    Attributes:
        ssr: The weighted sum of squared residuals, without any outliers.
        parameters: How many numbers were fitted.
        outliers: Which rows were given no weight, if the model leaves any out.
        correlation: That of neighbouring rows' noise, if the model has one.
    """

    curve: FittedCurve
    data: Data
    ssr: AnyArray
    parameters: AnyArray
    outliers: AnyArray | None
    correlation: Scalar | None

    @property
    def xp(self) -> ModuleType:
        return self.data.xp

    @property
    def counted_data(self) -> Data:
        """The data, with no weight on the outliers."""
        return self.data if self.outliers is None else self.data.without(self.outliers)

    @property
    def counted_rows(self) -> AnyArray:
        return self.xp.sum(self.counted_data.weights > 0, axis=-1)

    @cached_property
    def sorted_data(self) -> Data:
        """The rows that count, in the order of x and with their noise. Traced rows all stay."""
        data = dataclasses.replace(self.counted_data, correlation=self.correlation)
        if certainly(~data.weights.all()):
            data = data.take(data.weights > 0)
        return data.take(data.order(shuffle_ties=self.correlation is not None))

    @property
    def residuals(self) -> AnyArray:
        return for_each_fit(lambda one: one.curve.residuals(one.data), self, self.ssr.ndim)

    @cached_property
    def rounding_squares(self) -> AnyArray:
        """The sum of squares that rounding alone may leave."""
        return for_each_fit(lambda one: negligible_squares(one.counted_data), self, self.ssr.ndim)

    @cached_property
    def noise_squares(self) -> Scalar:
        """The sum of squares of the independent errors behind the residuals."""
        if self.correlation is None:
            return self.ssr
        data = self.sorted_data
        return noise_squares(data, self.curve.residuals(data))

    @property
    def degrees_of_freedom(self) -> AnyArray:
        return self.counted_rows - self.parameters

    @cached_property
    def sigma(self) -> AnyArray:
        xp = self.xp
        freedom = self.degrees_of_freedom.astype(self.ssr.dtype)
        return xp.sqrt(self.noise_squares / xp.where(freedom > 0, freedom, xp.nan))

    @property
    def r_squared(self) -> AnyArray:
        xp = self.xp
        total = for_each_fit(lambda one: total_squares(one.counted_data), self, self.ssr.ndim)
        # Constant data are explained in full by a fit that meets them.
        if_constant = xp.where(self.ssr > self.rounding_squares, 0, 1)
        return xp.where(total > 0, 1 - self.ssr / divisor(total), if_constant)[()]

    @property
    def is_exact(self) -> AnyArray:
        return self.ssr <= self.rounding_squares

    @property
    def bic(self) -> AnyArray:
        xp = self.xp
        rows = self.counted_rows.astype(self.ssr.dtype)
        misfit = rows * xp.log(xp.maximum(self.ssr, self.rounding_squares) / rows)
        return misfit + self.parameters.astype(rows.dtype) * xp.log(rows)
