"""The precision in which JAX is running, and tools for floating-point arrays."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .control import switch

# With fewer numbers than this, sorting is not worth a second program.
_MANY = 500
TURN_ON_64_BITS = 'turn on 64-bit mode with jax.config.update("jax_enable_x64", True)'


def in_64_bit_mode() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def precision(array: Any) -> float:
    """The spacing of floating-point numbers near 1, in a JAX or a NumPy array."""
    return float(np.finfo(array.dtype).eps)


def ascending(numbers: Array) -> Array:
    """`jnp.sort`, without derivatives. XLA sorts the numbers' bits five times as fast."""
    whole = jnp.iinfo(f"int{8 * numbers.dtype.itemsize}")

    def flipped(bits: Array) -> Array:
        """The bits of negative numbers count down. Flipping twice restores them."""
        return jnp.where(bits < 0, bits ^ whole.max, bits)

    bits = jnp.where(jnp.isnan(numbers), whole.max, numbers.view(whole.dtype))
    return flipped(jax.lax.sort(flipped(bits), is_stable=False)).view(numbers.dtype)


def ascending_order(numbers: Array) -> Array:
    """`jnp.argsort`, which is slow, only where quicker guesses at the order fail."""
    guess = jnp.arange(numbers.size)

    def unless_sorted(guess: Array, better: Callable[[], Array]) -> Array:
        tried = numbers[guess]
        return switch(jnp.all(tried[1:] >= tried[:-1]), better, lambda: guess)

    def by_leading_digits() -> Array:
        """One integer holds a number's place in the range, and in its last bits the index."""
        bits, places = numbers.size.bit_length(), numbers - numbers.min()
        keys = (places / divisor(places.max()) * 2.0 ** (62 - bits)).astype(int) << bits
        return jax.lax.sort(keys | jnp.arange(numbers.size), is_stable=False) & (2**bits - 1)

    if numbers.size > _MANY and in_64_bit_mode():
        guess = unless_sorted(guess, by_leading_digits)
    return unless_sorted(guess, lambda: jnp.argsort(numbers).astype(int))


def divisor(array: Any) -> Any:
    """The array with 1 for each 0, such as an empty segment's width, to divide by."""
    return array.__array_namespace__().where(array == 0, 1, array)
