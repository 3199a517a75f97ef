"""Sorting, selection and running sums. XLA's own would be half of a large step on a CPU."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .control import cond, scan
from .floats import divisor, in_64_bit_mode

# With fewer numbers than this, the plain way is as quick, and less to compile.
_MANY = 2000
# Two digits of so many bits hold a float32's exponent and its first five decimal places.
_DIGIT_BITS = 12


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
        return cond(jnp.all(tried[1:] >= tried[:-1]), lambda: guess, better)

    def by_leading_digits() -> Array:
        """One integer holds a number's place in the range, and in its last bits the index."""
        bits = numbers.size.bit_length()
        places = numbers - numbers.min()
        keys = (places / divisor(places.max()) * 2.0 ** (62 - bits)).astype(int) << bits
        return jax.lax.sort(keys | jnp.arange(numbers.size), is_stable=False) & (2**bits - 1)

    if numbers.size > _MANY and in_64_bit_mode():
        guess = unless_sorted(guess, by_leading_digits)
    return unless_sorted(guess, lambda: jnp.argsort(numbers).astype(int))


def _threshold_digit(digits: Array, count: Array) -> tuple[Array, Array]:
    """The greatest digit that `count` of them reach, and how many of those equal to it are needed.

    Numbers that are no digits are left out.
    """
    tally = jnp.zeros(2**_DIGIT_BITS, jnp.int32)
    tally = tally.at[digits].add(1, mode="drop", wrap_negative_indices=False)
    reaching = jnp.cumsum(tally[::-1], dtype=jnp.int32)[::-1]
    digit = jnp.sum(reaching >= count, dtype=jnp.int32) - 1
    return digit, count - (reaching - tally)[digit]


def among_largest(scores: Array, count: Array) -> Bool[Array, " n"]:
    """Which `count` scores are the largest. So many must not be negative. Ties go to the first."""
    if scores.size <= _MANY:
        least = ascending(scores)[-jnp.maximum(count, 1)]
    else:
        # The leading bits rank them well enough. The threshold is found from two histograms.
        relative = (jnp.maximum(scores, 0) / divisor(scores.max())).astype(jnp.float32)
        leading = relative.view(jnp.int32) >> (31 - 2 * _DIGIT_BITS)
        scores = jnp.where(scores < 0, -1, leading)
        high, wanted = _threshold_digit(scores >> _DIGIT_BITS, count.astype(jnp.int32))
        low, _ = _threshold_digit(scores - (high << _DIGIT_BITS), wanted)
        least = (high << _DIGIT_BITS) + low
    above = scores > least
    tied = scores == least
    spare = (count - jnp.sum(above)).astype(jnp.int32)
    return above | (tied & (running_sum(tied.astype(jnp.int32)) <= spare))


def running_sum(terms: Array) -> Array:
    """`jnp.cumsum`."""
    if terms.size <= _MANY:
        return jnp.cumsum(terms, dtype=terms.dtype)
    return scan(lambda total, term: (total + term, total + term), jnp.zeros_like(terms[0]), terms)
