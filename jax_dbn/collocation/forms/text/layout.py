"""Where the points of a text lie: the domain, its infinite ends, and its interfaces."""

from __future__ import annotations

from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ....formulas.given import Given, value_of
from ....formulas.model import HIGH, LOW
from ....formulas.sides import domain_numbers
from ....formulas.tree import Node, parts
from ....problems.equations import Equations
from ....runtime.arrays import AnyArray, certainly, namespace
from ....runtime.trees import is_traced
from ....splines.tails import Sides
from .interfaces import Wanted, optional_places, thresholds_of, without_repeats_of


class Layout(NamedTuple):
    """With the unknown constants at their guesses. An infinite end stands at the last finite point.

    Attributes:
        points: The system's boundary points.
        indices: The index among them of each point that the text names.
        free: The named points that depend on an unknown constant.
        finite: The value of each named point that is finite.
        held: What else must stay in its place while a free point moves.
        interfaces: Those given, and those that the text and its tables show.
    """

    points: Float[AnyArray, " boundary_point"]
    sides: Sides
    indices: dict[Node, int]
    free: list[Node]
    finite: dict[Node, AnyArray]
    held: list[AnyArray]
    interfaces: Float[AnyArray, " interface"]

    @property
    def xp(self) -> ModuleType:
        return self.points.__array_namespace__()

    @property
    def known_points(self) -> Float[AnyArray, " boundary_point"]:
        """In NumPy, unless they are traced."""
        return self.points if is_traced(self.points) else np.asarray(self.points)

    @property
    def domain_numbers(self) -> dict[str, AnyArray]:
        points = self.known_points
        return _domain_numbers(points[0], points[-1], self.sides)


def layout_of(problem: Equations, xp: ModuleType, wanted: Wanted) -> Layout:
    """Whatever is known stays in NumPy for as long as it can, so that it can be checked."""
    model = problem.model
    if parts(model.points + model.places, "value", "at", "derivative"):
        raise ValueError("A point cannot depend on the solution. Name it in unknown.")
    values = {v: _value_of_point(v, problem.parameters, problem.unknown) for v in model.points}
    named = [*values.values(), *(problem.domain or ())]
    if any(certainly(value != value) for value in named):
        raise ValueError("A point of a condition, or an end of the domain, is not a number.")
    left, right = (side * any(certainly(v == side * np.inf) for v in named) for side in (-1, 1))
    sides = left, right
    finite = {point: v for point, v in values.items() if not certainly(abs(v) == np.inf)}
    stated_ends = [v for v in problem.domain or () if not certainly(abs(v) == np.inf)]
    bounds = [*finite.values(), *stated_ends]

    places = thresholds_of(model).stated if wanted.jumps else []
    shown = [_value_of_point(place, problem.parameters, {}) for place in places]
    shown = [point for point in shown if not certainly(~namespace(point).isfinite(point))]
    low, high = _ends(problem, bounds, shown, sides)
    _check_freed(problem, values, -np.inf if left else low, np.inf if right else high)
    for place in model.places:
        value = _value_of_point(place, problem.parameters, problem.unknown)
        values[place] = finite[place] = namespace(value, low, high).clip(value, low, high)
    between, indices = _boundary_points(values, -np.inf if left else low, np.inf if right else high)
    free = [point for point in finite if parts([point], "constant")]
    for point in free:
        if not is_traced(bounds) and [*finite.values(), *stated_ends].count(finite[point]) > 1:
            raise ValueError(
                f"The guess puts a free boundary on another point, at {finite[point]}."
            )

    shown = [namespace(point, low, high).clip(point, low, high) for point in shown]
    finite_ends = [end for end, side in zip((low, high), sides, strict=True) if not side]
    interfaces = _with_shown(problem.interfaces, shown, [*finite_ends, *between])
    # Where the domain ends at a free boundary, a jump that was clipped to it moves with it.
    held = [*stated_ends, *interfaces]
    if wanted.jumps and (moving := _unknown_places(problem, [*between, *interfaces], low, high)):
        free += moving
        finite |= moving
        interfaces = _joined(interfaces, *(value[None] for value in moving.values()))
    parameters = problem.parameters | _domain_numbers(low, high, sides)
    for more in optional_places(model, parameters, (low, high), wanted):
        if (more := without_repeats_of(more, [*between, interfaces], low, high)).size:
            held += [*more] if free else []
            interfaces = _joined(interfaces, more)
    every = [low, *between, high]
    points = xp.asarray(namespace(every).asarray(every, float), float)
    return Layout(points, sides, indices, free, finite, held, interfaces)


def _domain_numbers(low: AnyArray, high: AnyArray, sides: Sides) -> dict[str, AnyArray]:
    return domain_numbers(low - np.inf if sides[0] else low, high - low)


def _joined(*arrays: AnyArray) -> AnyArray:
    return namespace(arrays).concatenate(arrays)


def _value_of_point(
    point: Node, parameters: Mapping[str, object], constants: Mapping[str, object]
) -> AnyArray:
    """In NumPy, unless it is traced."""
    if point.kind == "number":
        return np.asarray(point.value.real, float)[()]
    leaves = parts([point], "parameter", "call", "constant")
    names = [leaf.value[0] if leaf.kind == "call" else leaf.value for leaf in leaves]
    xp = namespace([{**constants, **parameters}[name] for name in names])
    return xp.real(value_of(point, None, Given(parameters, xp), lambda v, *_: constants[v.value]))


def _ends(
    problem: Equations, bounds: list[AnyArray], shown: list[AnyArray], sides: Sides
) -> tuple[AnyArray, AnyArray]:
    """The outermost finite points. Toward infinity, interfaces count among them."""
    xp = namespace(bounds, problem.interfaces)
    stack = xp.asarray(bounds, float) if bounds else xp.zeros(1)
    low = stack[stack.argmin()]
    high = stack[stack.argmax()]
    if not any(sides) and certainly(low == high):
        raise ValueError(
            "The conditions name fewer than two points, so they give no interval. "
            "Pass domain=(low, high)."
        )
    if problem.interfaces.size:
        low = xp.minimum(low, problem.interfaces.min()) if sides[0] else low
        high = xp.maximum(high, problem.interfaces.max()) if sides[1] else high
        if certainly(((problem.interfaces < low) | (problem.interfaces > high)).any()):
            raise ValueError(f"Every interface must lie inside the domain ({low}, {high}).")
    for point in shown:
        xp = namespace(low, high, point)
        low = xp.minimum(low, point) if sides[0] else low
        high = xp.maximum(high, point) if sides[1] else high
    return low, high


def _check_freed(
    problem: Equations, values: dict[Node, AnyArray], low: AnyArray | float, high: AnyArray | float
) -> None:
    for root, statement in problem.model.text.conditions if problem.model.freed else ():
        for point in (v.operands[1] for v in parts([root], "at") if v.value):
            is_at_an_end = (values[point] <= low) | (values[point] >= high)
            if point in problem.model.freed and certainly(is_at_an_end):
                raise statement.error(
                    f"it names both sides of {values[point]:.8g}, which is an end of the domain."
                )


def _boundary_points(
    values: dict[Node, AnyArray], low: AnyArray | float, high: AnyArray | float
) -> tuple[list[AnyArray], dict[Node, int]]:
    """The points that are not known to be an end or to repeat another, and every point's index."""
    between: list[AnyArray] = []
    indices = {LOW: 0, HIGH: -1}
    for point, value in values.items():
        same = [index for index, other in enumerate([low, *between]) if certainly(value == other)]
        if same or certainly(value == high):
            indices[point] = same[0] if same else -1
        else:
            between.append(value)
            indices[point] = len(between)
    return between, {point: index % (len(between) + 2) for point, index in indices.items()}


def _unknown_places(
    problem: Equations, taken: list[AnyArray], low: AnyArray, high: AnyArray
) -> dict[Node, AnyArray]:
    """The jumps at an unknown constant whose guess is known to lie clear of all else."""
    found: dict[Node, AnyArray] = {}
    for place in thresholds_of(problem.model).unknown:
        value = _value_of_point(place, problem.parameters, problem.unknown)
        is_taken = any(_is_known_to_be(value, other) for other in (*taken, *found.values()))
        is_stated = place in problem.model.points + problem.model.places
        if not is_stated and not is_taken and not certainly((value <= low) | (value >= high)):
            found[place] = namespace(value, low, high).clip(value, low, high)
    return found


def _with_shown(given: AnyArray, shown: list[AnyArray], points: list[AnyArray]) -> AnyArray:
    """The interfaces. Those shown that are known to add nothing are left out."""
    xp = namespace(given, shown, points)
    interfaces = [*given]
    for point in shown:
        if not any(_is_known_to_be(point, other) for other in (*points, *interfaces)):
            interfaces.append(point)
    return xp.asarray(interfaces, float)


def _is_known_to_be(point: AnyArray, other: AnyArray) -> bool:
    """To within the rounding of a formula."""
    xp = namespace(point, other)
    return certainly(xp.abs(point - other) <= 1e-14 * xp.abs(other))
