"""The checks on a table (xs, ys) that a problem is given."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..runtime.arguments import as_numbers
from ..runtime.concrete import NotKnown, values_of
from ..runtime.trees import is_traced
from ..splines.tables import Tabulated


def is_table(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def _known(column: Any) -> np.ndarray:
    """Its values, or none under `jit` and `vmap`."""
    try:
        return np.asarray(values_of(column))
    except NotKnown:
        return np.zeros(0)


def _columns(name: str, table: Any) -> tuple[Any, Any]:
    xs, ys = (as_numbers(f"The table {name}", column, must_be_finite=False) for column in table)
    if xs.ndim != 1 or xs.shape != ys.shape or xs.size < 2:
        raise ValueError(
            f"The table {name} needs two columns of one length, at least 2, but their shapes "
            f"are {xs.shape} and {ys.shape}."
        )
    for label, column in ("x", _known(xs)), ("y", _known(ys)):
        for row in np.flatnonzero(~np.isfinite(column)):
            raise ValueError(
                f"The table {name} must be finite, but its {label} is {column[row]} in row {row}, "
                "counted from 0."
            )
    return xs, ys


def in_any_order(name: str, table: Any) -> tuple[Any, Any]:
    """For `Equations`, which sort the rows."""
    xs, ys = _columns(name, table)
    xp = jnp if is_traced(xs) else np
    order = xp.argsort(xs, stable=True)
    return xs[order], (ys if xp is np else jnp.asarray(ys))[order]


def as_table(name: str, table: Any) -> Tabulated:
    """For an energy. What is traced is checked by the solve."""
    xs, ys = _columns(name, table)
    if np.iscomplexobj(xs) or np.iscomplexobj(ys):
        raise TypeError(
            f"The table {name} must hold real numbers. For complex ones, use Equations."
        )
    known = _known(xs)
    for row in 1 + np.flatnonzero(np.diff(known) < 0):
        raise ValueError(
            f"The table {name} must be sorted by x, but row {row}, counted from 0, has "
            f"x = {known[row]:.8g} after {known[row - 1]:.8g}."
        )
    return Tabulated(xs, ys)
