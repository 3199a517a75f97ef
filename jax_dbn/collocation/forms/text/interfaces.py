"""The places at which a text jumps or has a kink, as far as they are known before it is solved.

A node on each makes the solution smooth on every segment. On a jump it also carries the derivative
in the jump's place. What moves with the solution is left to `adaptive.switches`.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ....formulas.crossings import places_of
from ....formulas.given import Given, value_of
from ....formulas.model import Model
from ....formulas.thresholds import Levels, Threshold, stated_places, thresholds
from ....formulas.tree import Node, parts
from ....problems.request import Request
from ....runtime.arrays import AnyArray, certainly, even_samples, namespace, on_host
from ....runtime.compiling import is_transformed
from ....runtime.floats import divisor
from ....runtime.trees import is_traced, without_derivatives

# Places that algebra cannot give are bracketed between these parts of the domain.
_SAMPLES = np.r_[1e-12, even_samples(4096), 1 - 1e-12]
# An eager solve takes at most so many optional places, and one under a transformation so many.
_MOST_PLACES = 20_000
_MOST_TRACED_PLACES = 1000
# Each may take so many segments in the end.
_SEGMENTS_EACH = 4
# A row matters if it is off the chord of its neighbours by this part of the tolerance.
_SHARE_OF_TOL = 0.1
# Where not all such rows fit, so many of the sharpest are taken.
_SHARPEST_ROWS = 40


class Wanted(NamedTuple):
    """Which places become interfaces.

    Attributes:
        jumps: Whether those do for which the text gives a formula. They always fit.
        room: How many others may.
        kinks: Whether kinks are among the others.
    """

    jumps: bool = True
    room: int = 0
    kinks: bool = False
    tol: float = 1e-6

    @classmethod
    def by(cls, request: Request, states: int) -> Wanted:
        room = min(_MOST_TRACED_PLACES if is_transformed() else _MOST_PLACES, 100_000 // states**2)
        for limit in filter(None, (request.segments, request.max_segments)):
            room = min(room, limit // _SEGMENTS_EACH) if isinstance(limit, int) else 0
        has_tol = request.tol is not None and certainly(request.tol < np.inf)
        return cls(True, room, True, *[float(request.tol)] if has_tol else [])


# For a mesh that finds the kinks for itself, or has them already.
ONLY_JUMPS = Wanted(room=100)
EVERY_JUMP = Wanted(room=_MOST_TRACED_PLACES)


class TextThresholds(NamedTuple):
    """Those of the equations and of the states' jumps, by what is known of their places.

    Attributes:
        stated: The places of jumps, as formulas in the parameters.
        unknown: The same, for those that hold an unknown constant.
        sought: Other jumps that depend on x alone.
        kinks: Kinks that do.
        moving: All that depend on the solution or on an unknown constant.
    """

    stated: list[Node]
    unknown: list[Node]
    sought: list[Threshold]
    kinks: list[Threshold]
    moving: list[Threshold]


@functools.lru_cache(64)
def thresholds_of(model: Model) -> TextThresholds:
    found = TextThresholds([], [], [], [], [])
    for threshold in thresholds((*model.slopes, *model.jumps.values())):
        is_moving = threshold.follows_solution or bool(parts([threshold.argument], "constant"))
        places = stated_places(threshold) if threshold.is_jump else None
        if is_moving:
            found.moving.append(threshold)
        if places is not None:
            own = found.unknown if is_moving else found.stated
            own += [place for place in places if place not in own]
        elif not is_moving:
            (found.sought if threshold.is_jump else found.kinks).append(threshold)
    return found


def optional_places(
    model: Model, parameters: Mapping[str, object], ends: tuple[AnyArray, AnyArray], wanted: Wanted
) -> tuple[Float[AnyArray, " jump"], Float[AnyArray, " kink"]]:
    """The sought jumps and the kinks that fit. Under a transformation some may be NaN."""
    own = thresholds_of(model)
    room = wanted.room
    found: list[list[AnyArray]] = [[np.zeros(0)], [np.zeros(0)]]
    for threshold in own.sought + (own.kinks if wanted.kinks else []) if room else ():
        places = _places(threshold, parameters, ends, wanted.tol, room)
        if places.size <= room:
            room -= places.size
            found[not threshold.is_jump].append(places)
    jumps, kinks = (namespace(each).concatenate(each) for each in found)
    return jumps, without_derivatives(kinks)


def _places(
    threshold: Threshold,
    parameters: Mapping[str, object],
    ends: tuple[AnyArray, AnyArray],
    tol: float,
    room: int,
) -> AnyArray:
    """In NumPy, unless something that they depend on is traced."""
    leaves = parts([threshold.argument], "parameter", "call")
    used = [parameters[v.value[0] if v.kind == "call" else v.value] for v in leaves]
    used = [value if callable(value) or is_traced(value) else None for value in used]
    may_be_traced = is_transformed() and any(value is not None for value in used)
    given = Given(parameters, jnp if may_be_traced or is_traced(ends) else np)

    if threshold.levels is Levels.ROWS and not threshold.is_jump:
        name = threshold.switch.value[0]
        if isinstance(table := parameters[name], tuple):
            parameters = {name: (sharp_rows(table[0], table[1], tol, room), None)}

    def evaluate(root: Node, x: AnyArray) -> AnyArray:
        return given.xp.asarray(value_of(root, x, given)) + 0 * x

    def samples() -> AnyArray:
        return given.xp.asarray(ends[0] + (ends[1] - ends[0]) * _SAMPLES)

    places, is_used, _ = places_of([threshold], evaluate, samples, parameters)
    if is_traced(places):
        return jnp.where(is_used, places, np.nan)
    return np.asarray(places)[np.asarray(is_used)]


def sharp_rows(xs: AnyArray, ys: AnyArray, tol: float, room: int) -> AnyArray:
    """The rows of a table at which its kink matters."""
    if is_traced((xs, ys)):
        return xs
    xs, ys = np.asarray(xs), np.asarray(ys)
    # Beyond its ends a table is level.
    gaps = np.r_[np.ptp(xs), np.diff(xs), np.ptp(xs)]
    rises = np.r_[0, np.diff(ys), 0]
    offsets = abs(rises[:-1] * gaps[1:] - rises[1:] * gaps[:-1]) / divisor(gaps[1:] + gaps[:-1])
    sharp = np.flatnonzero(offsets > _SHARE_OF_TOL * tol * abs(ys).max())
    if sharp.size > room:
        sharp = np.sort(np.argsort(-offsets)[: min(_SHARPEST_ROWS, room)])
    return xs[sharp]


def without_repeats_of(
    places: AnyArray, taken: list[AnyArray], low: AnyArray, high: AnyArray
) -> Float[AnyArray, " place"]:
    """Those inside that are not taken already. If that is not yet known, the rest become `low`."""
    if not places.size:
        return places
    xp = namespace(places, taken, low, high)
    others = xp.concatenate([xp.ravel(xp.asarray(point)) for point in (*taken, low, high)])
    is_new = (abs(places[:, None] - others) > 1e-14 * abs(others)).all(axis=1)
    is_new &= (places > low) & (places < high)
    return np.unique(places[is_new]) if on_host(is_new) else xp.where(is_new, places, low)
