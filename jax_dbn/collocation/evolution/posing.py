"""From `Equations` and a time to a `Course` on NumPy, with the checks that their numbers allow."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...formulas.given import Given, value_of
from ...formulas.rates import UNKNOWN_KINDS, at_time, multiplied_out
from ...formulas.time_model import TimeModel
from ...formulas.tree import Node, X, node, parts
from ...problems.equations import Equations
from ...results.schedule import Places
from ...runtime.arguments import as_numbers
from ...runtime.arrays import AnyArray, namespace
from ...splines.mesh import nearest
from ..one_mesh.system import GENERIC_POINT
from .course import Course, given_between, scalars_of
from .places import axes_of, find_places
from .system import system_for


def passed_places(problem: Equations) -> AnyArray:
    """The ends of any `domain`, and the `interfaces`."""
    xp = namespace(problem.domain, problem.interfaces)
    return xp.concatenate([xp.asarray(problem.domain or (), float), problem.interfaces])


def _number(root: Node, given: Given) -> float:
    return float(value_of(root, None, given).real)


def _ends(problem: Equations, model: TimeModel, given: Given) -> tuple[float, float]:
    named = np.array([*(_number(point, given) for point in model.points), *(problem.domain or ())])
    variable = model.names.variable
    if not np.isfinite(named).all():
        raise ValueError(
            f"evolve needs a finite domain, but it reaches {variable} = "
            f"{named[~np.isfinite(named)][0]}. Put the condition at a point that nothing reaches "
            "in that time."
        )
    if np.unique(named).size < 2:
        raise ValueError(
            "The conditions name fewer than two points, so they give no interval. "
            "Pass domain=(low, high)."
        )
    low, high = named.min(), named.max()
    if ((problem.interfaces < low) | (problem.interfaces > high)).any():
        raise ValueError(f"Every interface must lie inside the domain ({low}, {high}).")
    for root, statement in model.text.conditions:
        sides = {(v.operands[1], v.value) for v in parts([root], "at")}
        for point in (point for point, side in sides if side and (point, -side) in sides):
            if _number(point, given) in (low, high):
                raise statement.error("it names both sides of an end of the domain.")
    return low, high


def _guesses(problem: Equations, model: TimeModel, parameters: dict[str, Any]) -> dict[Any, Node]:
    """A function or a number is added to the parameters, for its formula to name."""
    found: dict[Any, Node] = {}
    for name, value in problem.guess.items():
        label = f"the guess for {name}"
        if model.in_time[name]:
            raise ValueError(f"{name} has an initial condition, so it takes no guess.")
        if isinstance(value, str):
            found[name] = at_time(
                multiplied_out(model.text.language.formula(value)), model.data.time
            )
            if parts([found[name]], *UNKNOWN_KINDS, "extreme"):
                raise ValueError(f"The guess for {name} cannot hold an unknown function.")
        elif callable(value):
            parameters[label] = value
            found[name] = node("call", X, value=(label, ()))
        else:
            parameters[label] = as_numbers(label, value).reshape(())
            found[name] = node("parameter", value=label)
    return found


def pose(
    problem: Equations, model: TimeModel, until: float, tol: float
) -> tuple[Course, tuple[Places, Places, np.ndarray]]:
    """Also the places in space, those in time, and the boundary points."""
    parameters = dict(problem.parameters)
    guesses = _guesses(problem, model, parameters)
    low, high = _ends(problem, model, Given(parameters, np))
    given = given_between(parameters, low, high, np)
    origin = _number(model.data.time, given)
    if not -np.inf < origin < until:
        raise ValueError(
            f"until must be after the initial conditions, which are at t = {origin:.10g}, but it "
            f"is {until:.10g}."
        )
    along_x, along_t = axes_of(model)
    in_space = find_places(along_x, given, np.asarray(passed_places(problem)), (low, high), tol)
    in_time = find_places(along_t, given, np.array([origin, until]), (origin, until), tol)
    named = np.array([_number(point, given) for point in model.points + model.places])
    named = in_space.values[nearest(in_space.values, named)]
    boundary_points = np.unique([low, *named, high])
    slots = tuple(np.searchsorted(boundary_points, named).tolist())
    somewhere = low + GENERIC_POINT * (high - low), origin + GENERIC_POINT * (until - origin)
    system = system_for(model, scalars_of(model, given, *somewhere))
    course = Course(system, given, low, high, origin, until - origin, slots, guesses)
    return course, (in_space, in_time, boundary_points)
