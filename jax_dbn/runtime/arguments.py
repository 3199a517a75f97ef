"""Checks that turn the user's numbers into arrays, so that new ones do not recompile."""

import operator
from typing import Any

import jax
import numpy as np

from .arrays import inexact
from .trees import is_traced


def as_number(name: str, value: Any, expected: str = "a number", advice: str = "") -> Any:
    """One real number, as a JAX array if it is one, and otherwise as a NumPy array."""
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be {expected}, but it is {value!r}.")
    if array.shape != ():
        raise TypeError(
            f"{name} must be {expected}, but it is an array of shape {array.shape}. "
            f"{advice}To solve a batch of problems, use jax.vmap."
        )
    return array if isinstance(value, jax.Array) else array.astype(float)


def as_count(name: str, value: Any, least: int, most: int | None = None) -> int:
    """A whole number between `least` and `most`."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} must be a Python int, not a traced value. Mark it as static.")
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, but it is {value!r}.")
    count = operator.index(value)
    if count < least:
        raise ValueError(f"{name} must be at least {least}, but it is {count}.")
    if most is not None and count > most:
        raise ValueError(f"{name} is {count:,}, which is past the limit of {most:,}.")
    return count


def as_positive(name: str, value: Any) -> Any:
    """A number that must be positive and finite, if its value is known yet."""
    number = as_number(name, value)
    if not isinstance(number, jax.core.Tracer) and not 0 < number < np.inf:
        raise ValueError(f"{name} must be positive and finite, but it is {value}.")
    return number


def as_numbers(name: str, values: Any, must_be_finite: bool = True) -> Any:
    """Real or complex numbers of any shape: finite and in NumPy, unless they are traced."""
    if is_traced(values):
        return inexact(values)
    try:
        array = np.array(values)
    except ValueError:
        raise ValueError(f"{name} must be an array, but its rows differ in length.") from None
    if array.dtype.kind not in "fiuc":
        raise TypeError(f"{name} must hold numbers, but it is {values!r}.")
    if must_be_finite and not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but it holds {array[~np.isfinite(array)][0]}.")
    return array.astype(complex if array.dtype.kind == "c" else float)
