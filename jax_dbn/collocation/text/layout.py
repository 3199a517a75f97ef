"""Where the points of a text lie: the domain, its infinite ends, and its free boundaries."""

from typing import Any, NamedTuple

import numpy as np

from ...formulas.calculus import partial
from ...formulas.given import Given, value_of
from ...formulas.model import HIGH, LOW
from ...formulas.tree import Node, X, node, parts, substituted
from ...problems.equations import Equations
from ...runtime.arrays import Vector, certainly, namespace
from ...runtime.trees import is_traced


class Layout(NamedTuple):
    """With the unknown constants at their guesses. An infinite end stands at the last finite point.

    Attributes:
        slots: The index of each point among the `places`.
        free: The points that depend on an unknown constant.
        finite: The value of each finite point.
        fixed: What else must stay in its place while a free point moves.
    """

    places: Vector
    sides: tuple[int, int]
    slots: dict[Node, int]
    free: list[Node]
    finite: dict[Node, Vector]
    fixed: list[Vector]


def point_at(point: Node, parameters: dict[str, Any], constants: dict[Any, Any]) -> Vector:
    """In NumPy, unless it is traced."""
    if point.kind == "number":
        return np.float64(point.value.real)
    names = [
        v.value[0] if v.kind == "call" else v.value
        for v in parts([point], "parameter", "call", "constant")
    ]
    xp = namespace([(constants | parameters)[name] for name in names])
    return xp.real(
        value_of(point, None, Given(parameters, xp), lambda v, _: constants[v.value], None)
    )  # type: ignore[arg-type]


def layout_of(problem: Equations, xp: Any) -> Layout:
    if parts(problem.model.points, "value", "at", "derivative"):
        raise ValueError("A point cannot depend on the solution. Name it in unknown.")
    values = {v: point_at(v, problem.parameters, problem.unknown) for v in problem.model.points}
    named = [*values.values(), *(problem.domain or ())]
    if any(certainly(value != value) for value in named):
        raise ValueError("A point of a condition, or an end of the domain, is not a number.")
    sides = tuple(side * any(certainly(v == side * np.inf) for v in named) for side in (-1, 1))
    finite = {point: v for point, v in values.items() if not certainly(abs(v) == np.inf)}
    fixed = [v for v in problem.domain or () if not certainly(abs(v) == np.inf)]
    bounds = [*finite.values(), *fixed] or [np.float64(0)] * any(sides)
    known = namespace(bounds, problem.interfaces)
    stack = known.asarray(bounds or [0.0], float)
    low, high = stack[stack.argmin()], stack[stack.argmax()]
    if not any(sides) and certainly(low == high):
        raise ValueError(
            "The conditions name fewer than two points, so they give no interval. "
            "Pass domain=(low, high)."
        )
    if problem.interfaces.size:
        low = known.minimum(low, problem.interfaces.min()) if sides[0] else low
        high = known.maximum(high, problem.interfaces.max()) if sides[1] else high
        if certainly(((problem.interfaces < low) | (problem.interfaces > high)).any()):
            raise ValueError(f"Every interface must lie inside the domain ({low}, {high}).")

    slots, inner = {LOW: 0, HIGH: -1}, []
    for point, value in values.items():
        ends = [-np.inf if sides[0] else low, np.inf if sides[1] else high]
        same = [slot for slot, place in enumerate([ends[0], *inner]) if certainly(value == place)]
        if same or certainly(value == ends[1]):
            slots[point] = same[0] if same else -1
        else:
            inner.append(value)
            slots[point] = len(inner)
    free = [point for point in finite if parts([point], "constant")]
    for point in free:
        if not is_traced(stack) and np.count_nonzero(stack == finite[point]) > 1:
            raise ValueError(
                f"The guess puts a free boundary on another point, at {finite[point]}."
            )
    places = xp.asarray([low, *inner, high], float)
    slots = {point: slot % places.size for point, slot in slots.items()}
    return Layout(places, sides, slots, free, finite, [*fixed, *problem.interfaces])  # type: ignore[arg-type]


def moving_frame(layout: Layout, xp: Any) -> tuple[Node, dict[str, Any]]:
    """x as a formula in a coordinate that holds free points still, and the tables that it calls."""
    x, tables = X, {}
    if layout.free:
        joints = xp.asarray([*layout.finite.values(), *layout.fixed], float)
        # A point alone moves the whole line with it.
        joints = xp.sort(xp.concatenate([joints, joints])) if joints.size == 1 else xp.sort(joints)
    for index, point in enumerate(layout.free):
        hat, start = f"hat {index}", f"start {index}"
        tables |= {
            hat: (joints, (joints == layout.finite[point]) * 1.0),
            start: layout.finite[point],
        }
        x += node("call", X, value=(hat, ())) * (point - node("parameter", value=start))
    return x, tables


def in_frame(slopes: list[Node], x: Node) -> list[Node]:
    return slopes if x is X else [substituted(slope, {X: x}) * partial(x, X) for slope in slopes]
