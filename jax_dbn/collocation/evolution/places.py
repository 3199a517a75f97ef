"""The places in x and in t at which a text's data jump or have a kink, and its own points.

Every mesh has a node on those in x, and a step ends on those in t. Each place remembers what put it
there, so that a replay can move it with the parameters. That gives its derivative too.
"""

from __future__ import annotations

import enum
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from ...formulas.calculus import partial
from ...formulas.crossings import levels_of, places_of
from ...formulas.given import Given, value_of
from ...formulas.rates import TIME
from ...formulas.thresholds import Levels, Threshold, stated_places, thresholds
from ...formulas.time_model import VELOCITY, TimeModel
from ...formulas.tree import Node, X, derivative, parts, substituted, walk
from ...results.schedule import Places
from ...runtime.arrays import AnyArray, even_samples
from ...runtime.floats import divisor, precision
from ..adaptive.features import corners_between
from ..forms.text.interfaces import sharp_rows

# Places that algebra cannot give are bracketed between these parts of the range.
_SAMPLES = np.r_[0, even_samples(8192), 1]
# Places that are so many roundings apart are one.
_ROUNDINGS = 64.0
# So many steps of Newton's method follow a place that is the root of a formula.
_TRACKING_STEPS = 4
# The owner of a place that was found by looking at a given function. It does not move.
_NO_OWNER = -1


class Corner(enum.IntEnum):
    """What happens at a place. The numbers are stored in saved files."""

    KINK = 0
    JUMP = 1
    # Only the initial data have it, so only the first mesh needs a node there.
    INITIAL = 2


class Axis(NamedTuple):
    """What can put a place on x or on t. In all of these the variable is X.

    Attributes:
        stated: Formulas for places. The numbers that the user passes follow them among the owners.
        sought: Thresholds that have no such formula. They follow those.
        opaque: Calls of given functions, which show their corners only to a search.
    """

    stated: dict[Node, Corner]
    sought: dict[Threshold, Corner]
    opaque: dict[Node, Corner]


def _is_known(root: Node) -> bool:
    leaves = parts([root], "derivative", "constant", "value")
    return not leaves and not {TIME, VELOCITY} & set(walk([root]))


def _axis(points: list[Node], lasting: list[Node], initial: list[Node]) -> Axis:
    axis = Axis(dict.fromkeys(points, Corner.JUMP), {}, {})
    for roots in lasting, initial:
        for threshold in thresholds(tuple(roots)):
            corner = Corner(threshold.is_jump) if roots is lasting else Corner.INITIAL
            if not _is_known(threshold.argument):
                continue
            if (places := stated_places(threshold)) is None:
                axis.sought.setdefault(threshold, corner)
            for place in places or ():
                if place not in axis.stated or corner is Corner.JUMP:
                    axis.stated[place] = corner
        for call in parts(roots, "call"):
            if _is_known(call) and X in walk([call]):
                axis.opaque.setdefault(call, Corner.JUMP if roots is lasting else Corner.INITIAL)
    for delta in parts(initial, "delta"):
        axis.stated.setdefault(delta.operands[1], Corner.INITIAL)
    return axis


def trees_of(model: TimeModel) -> list[Node]:
    """All that a step evaluates."""
    return [*model.equations, *(state.tree for state in model.states), *model.conditions]


@functools.lru_cache(64)
def axes_of(model: TimeModel) -> tuple[Axis, Axis]:
    """That of x, and that of t."""
    initial = [field.initial for field in model.fields if field.initial and not field.order]
    in_time = {X: derivative("the place", 0), TIME: X}
    swapped = [substituted(root, in_time) for root in trees_of(model)]
    return _axis(model.points + model.places, trees_of(model), initial), _axis([], swapped, [])


def stated_values(axis: Axis, given: Given, passed: AnyArray) -> Float[AnyArray, " owner"]:
    """Those of the axis's formulas, and then the numbers that the user `passed`."""
    xp = given.xp
    values = [xp.asarray(xp.real(value_of(place, None, given)), float) for place in axis.stated]
    if xp is not np and values:
        values = _parted_if_one_moves(values)
    return xp.concatenate([xp.asarray(values, float), xp.asarray(passed, float)])


@jax.custom_jvp
def _parted_if_one_moves(places: list[AnyArray]) -> list[AnyArray]:
    """One node cannot follow two places that part. So their derivative is NaN, and not wrong."""
    return places


@functools.partial(_parted_if_one_moves.defjvp, symbolic_zeros=True)
def _parted_rule(primals: tuple[list[Any]], changes: tuple[list[Any]]) -> tuple[Any, Any]:
    (places,), (moves,) = primals, changes
    xp = jax.numpy
    is_still = [isinstance(move, SymbolicZero) for move in moves]
    still = xp.asarray([place for place, own in zip(places, is_still, strict=True) if own], float)

    def guarded(place: AnyArray, move: Any) -> Any:
        if isinstance(move, SymbolicZero):
            return move
        meets = (xp.abs(still - place) <= _ROUNDINGS * precision(place) * xp.abs(place)).any()
        return move * xp.where(meets, np.nan, 1.0)

    return _parted_if_one_moves(places), [*map(guarded, places, moves)]


def _evaluator(given: Given) -> Any:
    return lambda root, x: given.xp.real(given.xp.asarray(value_of(root, x, given))) + 0 * x


def _sought(
    threshold: Threshold, corner: Corner, given: Given, samples: np.ndarray, tol: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its places, the rank of the level that each is at, and what happens there."""
    evaluate = _evaluator(given)
    parameters: Mapping[str, Any] = given.parameters
    name = threshold.switch.value[0] if threshold.levels is Levels.ROWS else ""
    if isinstance(rows := parameters.get(name), tuple) and not threshold.is_jump:
        parameters = {name: (sharp_rows(rows[0], rows[1], tol, rows[0].size), None)}
    found, is_used, _ = places_of([threshold], evaluate, lambda: samples, parameters)
    places = np.unique(np.asarray(found)[np.asarray(is_used)])
    passed = evaluate(threshold.argument, places)
    corners = np.full(places.size, corner)
    if (levels := levels_of(threshold, given.parameters)) is None or not places.size:
        return places, np.round(passed), corners
    ranks = np.searchsorted((levels[1:] + levels[:-1]) / 2, passed)
    # Two rows of a table with one x make a jump.
    repeats = np.searchsorted(levels, levels[ranks], "right") - np.searchsorted(
        levels, levels[ranks]
    )
    return places, ranks, np.where((repeats > 1) & (corners == Corner.KINK), Corner.JUMP, corners)


def find_places(
    axis: Axis, given: Given, passed: np.ndarray, ends: tuple[float, float], tol: float
) -> Places:
    """On NumPy. Each end is one of the stated values."""
    low, high = ends
    stated = np.asarray(stated_values(axis, given, passed))
    corners = np.r_[[*axis.stated.values()], np.full(passed.size, Corner.JUMP)]
    columns: list[tuple[np.ndarray, ...]]
    columns = [(stated, np.arange(stated.size), np.zeros(stated.size), corners)]
    for owner, (threshold, corner) in enumerate(axis.sought.items(), stated.size):
        values, ranks, corners = _sought(
            threshold, corner, given, low + (high - low) * _SAMPLES, tol
        )
        columns.append((values, np.full(values.size, owner), ranks, corners))
    for call, corner in axis.opaque.items():
        if callable(given.parameters[call.value[0]]):
            row = functools.partial(_evaluator(given), call)
            values = corners_between(lambda x, row=row: row(x)[None], low, high - low)  # type: ignore[misc]
            columns.append((values, *np.full((3, values.size), [[_NO_OWNER], [0], [corner]])))
    values, owners, ranks, corners = map(np.concatenate, zip(*columns, strict=True))

    # Of those that meet, the first in that list stands for all, and an end for any that meet it.
    rounding = _ROUNDINGS * precision(values) * max(abs(low), abs(high))
    order = np.argsort(values, kind="stable")
    order = order[(values[order] >= low - rounding) & (values[order] <= high + rounding)]
    groups = np.split(order, 1 + np.flatnonzero(np.diff(values[order]) > rounding))
    kept = np.array([group.min() for group in groups])
    for end, own in (0, low), (-1, high):
        is_end = (values[groups[end]] == own) & (groups[end] < stated.size)
        kept[end] = groups[end][is_end].max()
    strongest = [
        next(v for v in (Corner.JUMP, Corner.KINK, Corner.INITIAL) if v in corners[group])
        for group in groups
    ]
    return Places(
        values[kept], owners[kept].astype(int), ranks[kept].astype(int), np.array(strongest)
    )


def moved_places(places: Places, axis: Axis, given: Given, passed: AnyArray) -> AnyArray:
    """Where they are with these parameters."""
    xp = given.xp
    evaluate = _evaluator(given)
    stated = stated_values(axis, given, passed)
    owners = xp.asarray(places.owners)
    is_stated = (owners >= 0) & (owners < stated.size)
    old = xp.asarray(places.values, float)
    values = xp.where(is_stated, stated[xp.clip(owners, 0, stated.size - 1)], old)
    for owner, threshold in enumerate(axis.sought, stated.size):
        levels = levels_of(threshold, given.parameters)
        if levels is not None and not levels.size:
            continue
        level = (
            places.ranks
            if levels is None
            else xp.take(xp.asarray(levels), places.ranks, mode="clip")
        )
        is_own = owners == owner
        # The others are evaluated at one of its own, where it is known to be defined.
        x = xp.where(is_own, old, old[is_own.argmax()])
        slope = partial(threshold.argument, X)
        for _ in range(_TRACKING_STEPS):
            step = (evaluate(threshold.argument, x) - level) / divisor(evaluate(slope, x))
            x = x - xp.where(is_own, step, 0)
        values = xp.where(is_own, x, values)
    return values


@functools.lru_cache(64)
def has_moving_jump(model: TimeModel) -> bool:
    """Whether some jump follows the solution, or depends on both x and t, and so has no node."""
    swapped = [substituted(root, {TIME: derivative("the time", 0)}) for root in trees_of(model)]
    unknown = {v: derivative("unknown", 0) for v in parts(swapped, "constant", "value")}
    for threshold in thresholds(tuple(substituted(root, unknown) for root in swapped)):
        leaves = set(parts([threshold.argument], "derivative", "variable"))
        if threshold.is_jump and not (leaves <= {X} or leaves <= {derivative("the time", 0)}):
            return True
    return False
