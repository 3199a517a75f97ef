"""The places at which a function passes given levels, with their derivatives.

They are bracketed between samples, and found by bisection. A place s with g(s, p) = level then
moves as ds/dp = -(∂g/∂p) / (∂g/∂x).
"""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..runtime.arrays import AnyArray, Flag, capacity_for, is_jax, namespace, on_host
from ..runtime.control import fori_loop
from ..runtime.floats import divisor
from ..runtime.trees import without_derivatives
from .thresholds import Levels, Threshold, slope_of_line, stated_places
from .tree import ZERO, Node, X, substituted

# One for each bit of a double.
_BISECTIONS = 53
# Bisection leaves far less than this part of the change in a continuous function.
_LEFT_OF_A_JUMP = 0.5
# One threshold may be passed so often, or under a transformation so often.
MAX_CROSSINGS = 100_000
MAX_TRACED_CROSSINGS = 32


class Crossings(NamedTuple):
    """Under a transformation there are as many places as there could be, and some are not used.

    Attributes:
        places: In the order of their cells. One that is not used stands on the first sample.
        is_complete: Whether there was room for all.
    """

    places: Float[AnyArray, " crossing"]
    is_used: Bool[AnyArray, " crossing"]
    is_complete: Flag


def levels_of(threshold: Threshold, parameters: Mapping[str, Any]) -> AnyArray | None:
    """Ascending. `None` stands for the whole numbers."""
    if threshold.levels is Levels.ROWS:
        table = parameters.get(threshold.switch.value[0])
        return table[0] if isinstance(table, tuple) else np.zeros(0)
    return np.zeros(1) if threshold.levels is Levels.ZERO else None


def places_of(
    switches: Iterable[Threshold],
    evaluate: Callable[[Node, AnyArray], AnyArray],
    samples: Callable[[], AnyArray],
    parameters: Mapping[str, Any],
) -> Crossings:
    """Those of some thresholds: by algebra where that will do, and otherwise between the samples.

    `evaluate` gives a formula at each of some x. Places by algebra may lie outside the samples.
    """
    samples = functools.cache(samples)
    found = [Crossings(np.zeros(0), np.zeros(0, bool), np.True_)]
    for threshold in {(v.argument, v.levels, v.switch.value): v for v in switches}.values():
        levels = levels_of(threshold, parameters)
        if levels is not None and not levels.size:
            continue
        if (places := _by_algebra(threshold, levels, evaluate)) is not None:
            is_finite = namespace(places).isfinite(places)
            found.append(
                Crossings(namespace(places).where(is_finite, places, 0), is_finite, np.True_)
            )
            continue

        def argument(x: AnyArray, threshold: Threshold = threshold) -> AnyArray:
            return evaluate(threshold.argument, x).real

        is_known = on_host(samples(), argument(samples()[:1]))
        most = MAX_CROSSINGS if is_known else MAX_TRACED_CROSSINGS
        found.append(crossings(argument, samples(), levels, most))
    xp = namespace(found)
    every, is_used, is_complete = zip(*found, strict=True)
    return Crossings(xp.concatenate(every), xp.concatenate(is_used), xp.asarray(is_complete).all())


def _by_algebra(
    threshold: Threshold, levels: AnyArray | None, evaluate: Callable[[Node, AnyArray], AnyArray]
) -> AnyArray | None:
    anywhere = np.zeros(1)
    if (places := stated_places(threshold)) is not None:
        values = [evaluate(place, anywhere).real for place in places]
        return namespace(values).concatenate(values)
    if levels is None or (slope := slope_of_line(threshold.argument)) is None:
        return None
    at_zero = evaluate(substituted(threshold.argument, {X: ZERO}), anywhere).real
    return (levels - at_zero) / evaluate(slope, anywhere).real


def crossings(
    function: Callable[[AnyArray], AnyArray],
    samples: Float[AnyArray, " sample"],
    levels: Float[AnyArray, " level"] | None,
    most: int,
) -> Crossings:
    """Where a real function of an array passes a level between two of the ascending samples.

    A level that it passes in a jump of its own is left out: that jump is another threshold.
    """
    samples = without_derivatives(samples)
    values = without_derivatives(function(samples))
    xp = namespace(samples, values, levels)
    samples = xp.asarray(samples)
    values = xp.asarray(values)
    if levels is None:
        passed = xp.floor(values)
    else:
        passed = xp.searchsorted(xp.asarray(levels), values, side="right")
    is_finite = xp.isfinite(values[1:] - values[:-1])
    in_cell = xp.minimum(xp.where(is_finite, abs(xp.diff(passed)), 0), most + 1).astype(int)
    up_to_cell = xp.cumsum(in_cell)
    total = up_to_cell[-1]

    index = xp.arange(capacity_for(xp.minimum(total, most), most))
    cell = xp.minimum(xp.searchsorted(up_to_cell, index, side="right"), in_cell.size - 1)
    lowest = xp.minimum(passed[cell], passed[cell + 1])
    number = lowest + index - (up_to_cell - in_cell)[cell]
    level = number + 1 if levels is None else xp.take(xp.asarray(levels), number, mode="clip")

    def excess(x: AnyArray) -> AnyArray:
        return function(x) - level

    rises = values[cell + 1] > values[cell]
    left, right = _bisected(excess, samples[cell], samples[cell + 1], rises)
    remaining = without_derivatives(abs(excess(right) - excess(left)))
    is_used = (index < total) & (remaining < _LEFT_OF_A_JUMP * abs(xp.diff(values))[cell])
    places = xp.where(rises, right, left)
    if is_jax(places):
        places = _with_motion(excess, places, is_used)
    return Crossings(xp.where(is_used, places, samples[0]), is_used, total <= most)


def root_between(
    excess: Callable[[AnyArray], AnyArray], left: AnyArray, right: AnyArray, rises: AnyArray
) -> AnyArray:
    """Where a function reaches zero in each of some brackets, with the derivatives of that."""
    _, places = _bisected(excess, left, right, rises)
    return _with_motion(excess, places, places == places) if is_jax(places) else places


def _bisected(
    excess: Callable[[AnyArray], AnyArray], left: AnyArray, right: AnyArray, rises: AnyArray
) -> tuple[AnyArray, AnyArray]:
    xp = namespace(left)

    def halve(_: Any, ends: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        middle = (ends[0] + ends[1]) / 2
        is_past = (without_derivatives(excess(middle)) >= 0) == rises
        return xp.where(is_past, ends[0], middle), xp.where(is_past, middle, ends[1])

    return fori_loop(_BISECTIONS * (left.size > 0), halve, (left, right))


def _with_motion(
    excess: Callable[[AnyArray], AnyArray], places: AnyArray, is_used: AnyArray
) -> AnyArray:
    """The same roots, with derivatives of every order in all that the function holds."""
    xp = namespace(places)

    def divide(times_slope: Callable[[AnyArray], AnyArray], change: AnyArray) -> AnyArray:
        return change / divisor(times_slope(xp.ones_like(change)))

    return jax.lax.custom_root(
        lambda x: xp.where(is_used, excess(x), x - places), places, lambda _, x: x, divide
    )
