"""A fitted curve, and how well it fits."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..runtime.arrays import Vector, numpy_rules
from ..runtime.floats import divisor
from ..runtime.trees import is_traced, record
from ..splines.network import Spline
from .constraints import Constraints
from .data import Data, as_floats, covariate_columns
from .dates import Calendar
from .final_fit import Curve
from .model import Model
from .moments import noise_squares
from .statistics import Uncertainty, negligible_squares, total_squares

_DAYS_A_YEAR = 365.25


@record
class Terms:
    """What only some fits have. The first four are described by the properties of a `Fit`.

    Attributes:
        allowed_for: The correlation and the number of outliers with which the count was chosen.
        doubt: If the search through pins may have missed, the sum of squares without them.
    """

    jumps: Vector = None
    coefficients: Vector = None
    correlation: Vector = None
    outliers: Vector = None
    allowed_for: Vector = None
    doubt: Vector = None


class Fitted(eqx.Module):
    """The fields of a `Fit`, which describes them."""

    network: Spline
    ssr: Vector
    data: Data
    uncertainty: Uncertainty
    fixed_slopes: Vector
    candidates: Vector
    calendar: Calendar | None = eqx.field(static=True)
    constraints: Constraints
    terms: Terms

    def __call__(self, x: Any, covariates: Any = None) -> Vector:
        """The fitted curve at x. Covariates that are not given are held at 0."""
        return self.as_y(self.curve(self._numbers(x), self._covariates(covariates)))

    def derivative(self, x: Any, covariates: Any = None) -> Vector:
        """Its slope at x. At a breakpoint it is the one from the right."""
        slope = self.network.derivative(self._numbers(x))
        return slope * self(x, covariates) if self.model.log else slope

    @property
    def model(self) -> Model:
        return self.constraints.model

    @property
    def curve(self) -> Curve:
        """The fit as a function of numbers, and of log y under `log`."""
        return Curve(self.network, self.terms.jumps, self.terms.coefficients)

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
        lines = self.network.values[..., :-1] - self.slopes * self.network.nodes[..., :-1]
        return lines + np.cumsum([0, *self.jumps]) if self.model.jumps else lines

    @property
    def percent_change(self) -> Vector:
        """Under `log`, each segment's change of y for a unit of x, or for a year of dates."""
        if not self.model.log:
            raise AttributeError("Only a fit with log=True has a percent_change.")
        return self.as_percent(self.slopes)

    @property
    def jumps(self) -> Vector:
        """At each breakpoint, the right piece less the left one."""
        return self.terms.jumps if self.model.jumps else 0 * self.network.breakpoints

    @property
    def coefficients(self) -> np.ndarray:
        """One for each covariate."""
        return self.terms.coefficients if self.model.covariates else np.zeros(0)

    @property
    def correlation(self) -> float:
        """That of neighbouring rows' noise. It is 0 unless `noise="correlated"`."""
        return self.terms.correlation or 0.0

    @property
    def outliers(self) -> np.ndarray:
        """Which of the rows used were given no weight by `noise="outliers"`."""
        found = self.terms.outliers
        return np.zeros(self.data.y.shape, bool) if found is None else found

    @property
    def residuals(self) -> Vector:
        """y less the fit, for the rows that were used, in the order given."""
        return self._each(lambda fit: fit.curve.residuals(fit.data))

    @property
    def rows_used(self) -> Vector:
        return self._xp.sum(self.data.weights > 0, axis=-1)

    @property
    def degrees_of_freedom(self) -> Vector:
        """The rows, less outliers and parameters. A free breakpoint counts as one parameter."""
        return self._rows - self.uncertainty.parameters

    @property
    def sigma(self) -> Vector:
        """The estimated standard deviation of an error at weight 1."""
        xp, freedom = self._xp, self.degrees_of_freedom.astype(self.ssr.dtype)
        return xp.sqrt(self._noise_squares / xp.where(freedom > 0, freedom, xp.nan))

    @property
    def r_squared(self) -> Vector:
        """The part of the variance about the mean that the fit explains."""
        xp, total = self._xp, self._each(lambda fit: total_squares(fit._counted))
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
        xp, rows = self._xp, self._rows.astype(self.ssr.dtype)
        misfit = rows * xp.log(xp.maximum(self.ssr, self._rounding) / rows)
        return misfit + self.uncertainty.parameters.astype(rows.dtype) * xp.log(rows)

    def as_y(self, numbers: Vector) -> Vector:
        """The curve's values as the user's y."""
        return numbers.__array_namespace__().exp(numbers) if self.model.log else numbers

    def as_percent(self, slopes: Vector) -> Vector:
        """Slopes of log y as changes in per cent."""
        with numpy_rules():
            return 100 * self._xp.expm1(slopes * (1 if self.calendar is None else _DAYS_A_YEAR))

    def as_x(self, numbers: Vector) -> Vector:
        """The network's x as the user's: dates, if those were given."""
        return numbers if self.calendar is None else self.calendar.to_dates(numbers)

    @property
    def _xp(self) -> Any:
        return self.data.xp

    def _numbers(self, x: Any) -> Vector:
        if is_traced(x):
            return x
        return as_floats("x", x if self.calendar is None else self.calendar.to_days(x))

    def _covariates(self, covariates: Any) -> Vector:
        """Rows of covariates, by name where both they and the fit's have the same ones."""
        if covariates is None:
            return None
        names, columns = self.model.covariates, covariate_columns(covariates)
        labelled = hasattr(covariates, "keys") or hasattr(covariates, "columns")
        if len(names) > 1 and not labelled and np.shape(covariates) == (len(names),):
            return as_floats("covariates", covariates)
        by_name = bool(names) and set(names) <= set(columns)
        unnamed = not labelled or np.ndim(covariates) == 1 or names[:1] == ("covariate 1",)
        if not by_name and not (unnamed and len(columns) == len(names)):
            raise ValueError(
                f"The fit's covariates are {list(names)}, but these are {list(columns)}."
            )
        rows = [columns[name] for name in (names if by_name else columns)]
        stacked = rows[0].__array_namespace__().stack(rows, axis=-1)
        return stacked[0] if len(stacked) == 1 else stacked

    @property
    def _counted(self) -> Data:
        return self.data if self.terms.outliers is None else self.data.without(self.outliers)

    @property
    def _rows(self) -> Vector:
        return self._xp.sum(self._counted.weights > 0, axis=-1)

    @property
    def _sorted(self) -> Data:
        """The rows that count, in the order of x and with their noise."""
        data = dataclasses.replace(self._counted, correlation=self.terms.correlation)
        data = data if data.weights.all() else data.take(data.weights > 0)
        return data.take(data.order())

    @property
    def _noise_squares(self) -> Vector:
        if self.terms.correlation is None:
            return self.ssr
        return noise_squares(data := self._sorted, self.curve.residuals(data))

    def _each(self, function: Any) -> Vector:
        """Apply a function of one fit to every member of a batch."""
        for _ in range(self.ssr.ndim):
            function = jax.vmap(function)
        return function(self)

    @property
    def _rounding(self) -> Vector:
        return self._each(lambda fit: negligible_squares(fit._counted))
