"""Ever longer truncations of an infinite domain, and a quantity that is read from them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..formulas.tree import Node
from ..runtime.arrays import AnyArray, Flag, Scalar
from ..runtime.trees import known
from .extrapolation import FALLING
from .far_formulas import length_of

if TYPE_CHECKING:
    from .queries import Queries

# Each further truncation is so many times as long.
_GROWTH = 4.0
# A limit is read ever further out, and yet ever further from the end, whose condition spoils it.
_GROWTH_OF_READING = 2.0
# So many further truncations are measured at most.
_MOST_STEPS = 14


class Quantity(NamedTuple):
    """An integral or a limit, and what the solution's own truncation shows of it.

    Attributes:
        root: The integrand, or the formula whose limit it is.
        read: Gives it as far as a part of a truncation's length.
        has_settled: Whether that truncation is long enough for its value.
        least_growth: The multiple of that length beyond which the formula has no features.
        vouched_for: Gives its value, from longer truncations if need be.
    """

    root: Node
    is_integral: bool
    read: Callable[[Queries, float], AnyArray]
    has_settled: Flag
    least_growth: Scalar
    vouched_for: Callable[[], AnyArray]


def part_read(step: int) -> float:
    """The part of a truncation's length at which it is read, after so many lengthenings."""
    return (_GROWTH_OF_READING / _GROWTH) ** step


def must_stop_short(near_the_ends: Sequence[Scalar], allowed: Scalar) -> bool:
    """Whether an integral must, given its part near the ends of two truncations in a row.

    The condition at the end spoils u = 1/x by a part of itself that no length lessens. That adds a
    constant to the integral of u - 1/(1 + x). So if what lies near the end does not fall, each
    integral stops ever further short of it.
    """
    if len(near_the_ends) < 2:
        return False
    shorter, longer = near_the_ends
    return bool(np.any(longer > np.maximum(FALLING * shorter, allowed)))


def longer_truncations(queries: Queries, least_growth: Scalar) -> Iterator[Queries]:
    """From beyond that multiple of the present length."""
    times = 1.0
    measured = 0
    while measured < _MOST_STEPS:
        if times > least_growth:
            measured += 1
            yield queries
        if (lengthened := queries.solution.lengthened) is None:
            return
        length = _GROWTH * length_of(queries)
        longer = lengthened(queries.solution, length)
        if not longer.success:
            raise ValueError(
                "The formula does not settle toward infinity, as far as the problem can be solved. "
                f"The solve failed on a truncation of length {known(length):.3g}: {longer.message}"
            )
        queries = queries.on(longer)
        times *= _GROWTH
