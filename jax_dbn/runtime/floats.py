"""The precision in which JAX is running, and tools for floating-point arrays."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

TURN_ON_64_BITS = 'turn on 64-bit mode with jax.config.update("jax_enable_x64", True)'


def in_64_bit_mode() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def precision(array: Any) -> float:
    """The spacing of floating-point numbers near 1, in a JAX or a NumPy array."""
    return _epsilon(array.dtype)


@functools.cache
def _epsilon(dtype: Any) -> float:
    return float(np.finfo(dtype).eps)


def spacing(x: Any, least: Any) -> Any:
    """About the gap between floating-point numbers at x, as if x were never under `least`."""
    return precision(x) * (abs(x) + least)


def round_unit(size: Any) -> Any:
    """The power of 1024 nearest to a size. A problem in sensible units is left exactly as it is."""
    return jnp.where(size > 0, 1024 ** jnp.round(jnp.log2(size) / 10), 1)


def divisor(array: Any) -> Any:
    """The array with 1 for each 0, such as an empty segment's width, to divide by."""
    is_zero = array == 0
    return array + (is_zero if isinstance(array, np.ndarray) else is_zero.astype(array.dtype))
