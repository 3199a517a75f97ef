"""Observations, checked and sorted.

Known data are held in NumPy, which is 64-bit whatever JAX's mode and compiles nothing for a new
length. Traced data are held in JAX. All later steps are written once, for either.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..runtime.arrays import AnyArray, Scalar, certainly, namespace
from ..runtime.trees import is_traced, record, without_derivatives
from .dates import Calendar, as_dates, is_gap

_NOT_REAL = {"c": "complex numbers", "m": "durations: divide them by a unit", "M": "dates"}


@record
class Data:
    """Rows. The search and the final fit need them in ascending order of x.

    Attributes:
        covariates: Further linear terms, one a column.
        correlation: That of the noise in neighbouring rows, if the fit allows for one.
    """

    x: AnyArray
    y: AnyArray
    weights: AnyArray
    covariates: AnyArray | None = None
    correlation: Scalar | None = None

    @property
    def xp(self) -> Any:
        """The array library that holds the data."""
        return self.x.__array_namespace__()

    def squares(self, residuals: AnyArray) -> AnyArray:
        """The weighted sum of squares."""
        return self.xp.dot(self.weights, residuals**2)

    def take(self, rows: AnyArray | slice) -> "Data":
        covariates = None if self.covariates is None else self.covariates[rows]
        return Data(self.x[rows], self.y[rows], self.weights[rows], covariates, self.correlation)

    def without(self, rows: AnyArray) -> "Data":
        """The same rows, with no weight on those of the mask."""
        return dataclasses.replace(self, weights=self.xp.where(rows, 0, self.weights))

    def order(self, shuffle_ties: bool = False) -> AnyArray | slice:
        """An index that sorts the rows.

        Rows of equal x have no order of their own. What compares neighbours must `shuffle_ties`:
        they then stand in an order that depends neither on the one given nor on the size of y.
        """
        x = without_derivatives(self.x)
        order = slice(None) if certainly((x[1:] >= x[:-1]).all()) else x.argsort()
        if not shuffle_ties or np.diff(x[order]).all():
            return order
        covariates = () if self.covariates is None else self.covariates.T
        by_value = np.lexsort((*covariates, self.weights, self.y))
        shuffled = np.random.default_rng(0).permutation(by_value)
        return shuffled[x[shuffled].argsort(stable=True)]


def as_floats(name: str, values: Any) -> AnyArray:
    """Floats from a list, an array or a column. Missing entries become NaN."""
    if is_traced(values):
        return jnp.asarray(values, float)
    try:
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
        if array.dtype.kind == "O":
            entries = [None if is_gap(entry) else entry for entry in array.flat]
            array = np.array(entries, object).reshape(array.shape)
        numbers = None if array.dtype.kind in "cmMUS" else array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers: {error}") from None
    if numbers is None:
        kind = _NOT_REAL.get(array.dtype.kind, "text")
        raise TypeError(f"{name} must hold real numbers, but it holds {kind}.")
    # Whole numbers past 2⁵³, such as times in nanoseconds, are rounded on the way.
    if array.dtype.kind in "iu" and array.size > 1 and array.min() < array.max():
        largest = np.abs(numbers).max()
        if largest > 2**53 and np.spacing(largest) > 1e-7 * np.ptp(numbers):
            raise ValueError(
                f"{name} holds integers too large for their spread. "
                "Subtract the least of them first."
            )
    return numbers


def as_column(name: str, values: Any) -> AnyArray:
    column = as_floats(name, values)
    if column.ndim == 2 and column.shape[1] == 1:
        return column[:, 0]
    if column.ndim != 1:
        raise ValueError(
            f"{name} must be one column, but its shape is {column.shape}. For many series, "
            "use jax.vmap."
        )
    return column


def as_data(
    x: Any, y: Any, weights: Any, covariates: dict[str, AnyArray], log: bool, drop_missing: bool
) -> tuple[Data, Calendar | None]:
    """The checked rows, in the order given. Known rows of no weight are left out."""
    dates = None if is_traced(x) else as_dates(x)
    calendar = None if dates is None else Calendar.starting(dates)
    columns = {
        "x": as_column("x", x if calendar is None else calendar.to_days(dates)),
        "y": as_column("y", y),
    }
    if weights is not None:
        columns["weights"] = as_column("weights", weights)
    columns |= {f"covariates['{name}']": column for name, column in covariates.items()}
    if len({column.size for column in columns.values()}) > 1:
        lengths = ", ".join(f"{name} has {column.size}" for name, column in columns.items())
        raise ValueError(f"The columns must have equal lengths, but {lengths}.")
    if columns["x"].size == 0:
        raise ValueError("There are no rows to fit.")

    used = np.ones(columns["x"].size, bool)
    for name, column in columns.items():
        if is_traced(column):
            continue
        used &= (finite := np.isfinite(column))
        if not drop_missing and not finite.all():
            index = int(np.argmin(finite))
            raise ValueError(
                f"{name}[{index}] is {column[index]}. Remove such rows, or pass drop_missing=True."
            )
        if name == "weights":
            if np.any(negative := column < 0):
                raise ValueError(
                    f"weights must not be negative, but weights[{np.argmax(negative)}] is "
                    f"{column[np.argmax(negative)]}."
                )
            used &= column > 0
    if not used.any():
        raise ValueError("There are no rows to fit: every row is missing a value or has no weight.")
    if log and not is_traced(columns["y"]) and np.any(barred := used & (columns["y"] <= 0)):
        index = int(np.argmax(barred))
        raise ValueError(f"log needs y above 0, but y[{index}] is {columns['y'][index]:g}.")
    if not used.all():
        columns = {name: column[used] for name, column in columns.items()}
    return _own_copy(columns, log, drop_missing), calendar


def _own_copy(columns: dict[str, AnyArray], log: bool, drop_missing: bool) -> Data:
    """The fit must not change when the caller's arrays do."""
    xp = namespace(columns)
    columns = {name: xp.array(column, float) for name, column in columns.items()}
    x, y = columns.pop("x"), columns.pop("y")
    weights = columns.pop("weights") if "weights" in columns else xp.ones_like(y)
    if log:
        # An infinite logarithm would pass for a missing value.
        y = xp.where(y <= 0, xp.finfo(y.dtype).max, xp.log(y))
    if drop_missing and is_traced((x, y, weights)):
        known = jnp.isfinite(x) & jnp.isfinite(y) & jnp.isfinite(weights)
        y = jnp.where(known, y, 0)
        weights = jnp.where(known, weights, 0)
        # Sorting puts an x that is not finite at one end or the other.
        low, high = jnp.min(jnp.where(known, x, jnp.inf)), jnp.max(jnp.where(known, x, -jnp.inf))
        x = jnp.where(x < low, low, jnp.where(x <= high, x, high))
    return Data(x, y, weights, xp.stack([*columns.values()], axis=1) if columns else None)
