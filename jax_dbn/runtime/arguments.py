"""Checks that turn the user's numbers into arrays, so that new ones do not recompile."""

import operator
from typing import Any

import jax
import numpy as np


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
