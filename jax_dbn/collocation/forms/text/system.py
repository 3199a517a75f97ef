"""The formulas of `Equations` as the two functions of a `System`."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Inexact

from ....formulas.given import Given
from ....formulas.model import HIGH, LOW, Model
from ....formulas.on_arrays import Formulas
from ....formulas.sides import LOW_END, SPAN
from ....formulas.thresholds import Levels
from ....formulas.tree import ZERO, Node, X, combined, node, number, parts, substituted
from ....problems.equations import Equations
from ....runtime.arrays import AnyArray
from ....runtime.scalars import Scalars
from ....splines.mesh import just_inside
from ....splines.tails import Sides
from ...one_mesh.system import GENERIC_POINT, System
from .free_boundaries import in_frame, moving_frame
from .interfaces import thresholds_of
from .layout import Layout


def _inside(sides: Sides) -> Node:
    """x, kept off each finite end, where the equations may be singular."""
    x = X
    if not sides[0]:
        x = combined("maximum", x, node("parameter", value="the least x"))
    if not sides[1]:
        x = combined("minimum", x, node("parameter", value="the greatest x"))
    return x


@functools.lru_cache(64)
def _trees(
    model: Model, x: Node, sides: Sides, indices: tuple[tuple[Node, int], ...], last: int
) -> tuple[tuple[Node, ...], tuple[Node, ...], list[Node]]:
    """The right-hand sides, the conditions, and the states at points that those read."""
    values = parts(model.conditions, "value")
    # The x that the conditions get is the length of the truncated domain.
    truncation = (X - SPAN) / number(max(sides[1] - sides[0], 1))
    coordinates = {}
    for value in (value for value in values if value.value is X):
        point = value.operands[0]
        index = dict(indices)[point]
        for end, side, name in (0, sides[0], "first"), (last, sides[1], "last"):
            if index == end and (side or point in (LOW, HIGH)):
                point = node("parameter", value=f"the {name} point") + number(side) * truncation
        coordinates[value] = point
    low_end = {LOW_END: LOW_END if sides[0] else substituted(x, {X: LOW_END})}
    conditions = tuple(substituted(root, coordinates | low_end) for root in model.conditions)
    slopes = tuple(
        substituted(substituted(root, low_end), {X: _inside(sides)})
        for root in in_frame(model.slopes, x)
    )
    return slopes, conditions, [v for v in values if v.value is not X]


def formulas_of(problem: Equations, layout: Layout, scalars: Scalars) -> tuple[Formulas, Formulas]:
    """f and g."""
    model = problem.model
    points = layout.known_points
    x, tables = moving_frame(layout)
    ends = {"the first point": points[0], "the last point": points[-1]} | layout.domain_numbers
    ends["the least x"], ends["the greatest x"] = just_inside(points[0], points[-1])
    given = Given(problem.parameters | tables | ends, layout.xp)
    indices = tuple(layout.indices.items())
    rhs, conditions, values = _trees(model, x, layout.sides, indices, points.size - 1)
    m = len(model.states)
    k = len(model.constants)
    each_part = range(scalars.parts)

    def columns(leaves: dict[Node, tuple[int, Node]], count: int) -> dict[Node, tuple[int, ...]]:
        """Each leaf is a state at one of `count` points. The constants follow them all."""
        found = {}
        for leaf, (point, state) in leaves.items():
            first = point * scalars.parts * m + model.states.index(state)
            found[leaf] = tuple(first + part * m for part in each_part)
        for index, constant in enumerate(model.constants):
            first = count * scalars.parts * m + index
            found[constant] = tuple(first + part * k for part in each_part)
        return found

    of_rhs = columns({state: (0, state) for state in model.states}, 1)
    at_points = {value: (layout.indices[value.operands[0]], value.value) for value in values}
    of_conditions = columns(at_points, points.size)
    return Formulas(rhs, of_rhs, given, scalars), Formulas(
        conditions, of_conditions, given, scalars
    )


def _label_of_piece(problem: Equations, layout: Layout) -> Node | None:
    """A formula that changes its value at each threshold which moves with the solution."""
    label = ZERO
    for index, threshold in enumerate(thresholds_of(problem.model).moving):
        argument = node("real", threshold.argument)
        if threshold.levels is not Levels.ROWS:
            piece = node("sign" if threshold.levels is Levels.ZERO else "floor", argument)
        elif isinstance(problem.parameters[name := threshold.switch.value[0]], tuple):
            # The slope of a table tells its rows apart wherever it has a kink.
            piece = node("real", node("call", argument, value=(name, (0,))))
        else:
            continue
        label += number(math.sqrt(2 + index)) * piece
    return None if label is ZERO else substituted(label, {X: moving_frame(layout)[0]})


def system_of(
    problem: Equations,
    layout: Layout,
    y: Inexact[AnyArray, " state"],
    constants: Inexact[AnyArray, " constant"],
    scalars: Scalars | None = None,
) -> System:
    """Unless that is given, it is complex if this y, or what the equations make of it, is."""
    xp = layout.xp
    points = layout.known_points
    x = points[0] + GENERIC_POINT * (points[-1] - points[0])
    rhs, conditions = formulas_of(problem, layout, Scalars.REAL)
    if scalars is None:
        f = rhs.at_point(x, y, constants)
        g = conditions.at_point(x, xp.tile(y, points.size), constants)
        scalars = Scalars.of(y, constants, *f, *g)
    if scalars is Scalars.COMPLEX:
        rhs, conditions = formulas_of(problem, layout, scalars)
    y = scalars.split(y)
    constants = scalars.split(constants)
    label = _label_of_piece(problem, layout)
    pieces = None
    if label is not None:
        pieces = dataclasses.replace(rhs, roots=(label,)).like("a switch", x, y, constants)
    return System(
        rhs.like("the equations", x, y, constants),
        conditions.like("the conditions", x, np.empty(y.size * points.size), constants),
        layout.points,
        xp.asarray(layout.interfaces, float),
        scalars,
        pieces,
    )
