"""A place that moves has a part in every derivative, and needs a node that moves as it does.

A node has one motion. So two places that lie on each other and move apart cannot both be followed,
nor can a jump in a table, whose rows stay where they are. Those derivatives are refused.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ....formulas.given import Given, value_of
from ....formulas.model import HIGH, LOW
from ....formulas.thresholds import Threshold, slope_of_line, thresholds
from ....formulas.tree import ZERO, Node, X, parts, substituted
from ....results.text_solution import TextSolution
from ....runtime.arrays import AnyArray, Flag, numpy_rules, require
from ....runtime.floats import precision
from ....runtime.trees import is_traced, replaced, without_derivatives
from ...one_mesh.linearity import patternless
from .interfaces import thresholds_of
from .moving_jumps import has_repeats, rows_of

_REFUSAL = (
    "The derivative cannot be found here. Either a jump, a load or the point of a condition moves "
    "off another that it now lies on: start them a little apart. Or a jump in a table moves: give "
    "its place in interfaces too."
)
# Places that are so many roundings apart lie on each other.
_ROUNDINGS = 200.0
# Two motions are the same if they differ by less than this part.
_SAME_MOTION = 1e-4


def with_places_guarded(solution: TextSolution) -> TextSolution:
    places = _stated(solution)
    tables = _tables(solution)
    leaves = parts([*places, *(table.argument for table in tables)], "parameter")
    names = {leaf.value for leaf in leaves} | {table.switch.value[0] for table in tables}
    numbers = {name: solution.given[name] for name in names if is_traced(solution.given[name])}
    if not numbers or (len(places) + solution.interfaces.size < 2 and not tables):
        return solution

    @jax.custom_jvp
    def same(
        answers: Any, numbers: dict[str, Any], interfaces: AnyArray, plain: TextSolution
    ) -> Any:
        return answers

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        # Of a table, only the x say where anything is.
        first = {name: jax.tree.leaves(change)[0] for name, change in tangents[1].items()}
        moving = {name: v for name, v in first.items() if not isinstance(v, SymbolicZero)}
        if not moving:
            return same(*primals), tangents[0]
        with numpy_rules():
            has_moving_interfaces = not isinstance(tangents[2], SymbolicZero)
            is_sound = _are_followed(primals[3], places, tables, [*moving], has_moving_interfaces)
            # JAX may see no way from a threshold to the answers.
            link = 0 * sum(change.real.sum() for change in moving.values())

            def linked(change: Any) -> AnyArray:
                zeros = jnp.zeros(change.shape, change.dtype)
                return (zeros if isinstance(change, SymbolicZero) else change) + link

            return same(*primals), require(is_sound, _REFUSAL, jax.tree.map(linked, tangents[0]))

    same.defjvp(rule, symbolic_zeros=True)
    answers = {
        name: getattr(solution, name) for name in ("network", "states", "unknown", "constants")
    }
    return replaced(
        solution, **same(answers, numbers, solution.interfaces, without_derivatives(solution))
    )


def _stated(solution: TextSolution) -> list[Node]:
    """The places that are formulas in the parameters, unless they can only be the two ends."""
    model = solution.model
    inner = [*model.places, *thresholds_of(model).stated]
    points = [point for point in model.points if point not in (LOW, HIGH)]
    if not inner and len(points) <= 2 and not solution.domain.size:
        return []
    return [place for place in dict.fromkeys(points + inner) if not parts([place], "constant")]


def _tables(solution: TextSolution) -> list[Threshold]:
    """Those of a straight line in x that may have two rows at one place."""
    found = []
    for threshold in thresholds(solution.model.slopes):
        rows = rows_of(threshold, solution)
        may_repeat = is_traced(rows) or has_repeats(rows)
        if may_repeat and slope_of_line(threshold.argument) is not None:
            found.append(threshold)
    return found


def _are_followed(
    solution: TextSolution,
    places: list[Node],
    tables: list[Threshold],
    moving: list[str],
    has_moving_interfaces: bool,
) -> Flag:
    """For one change of the parameters that has no pattern. Interfaces that move are trusted."""
    parameters = solution.parameters

    def positions(steps: AnyArray) -> tuple[AnyArray, AnyArray]:
        changed = {
            name: _shifted(parameters[name], step) for name, step in zip(moving, steps, strict=True)
        }
        given = Given(parameters | changed, jnp)

        def at(root: Node) -> AnyArray:
            return jnp.real(value_of(root, None, given)) * jnp.ones(1)

        jumps = []
        for table in tables:
            xs, ys = given.parameters[table.switch.value[0]]
            slope = slope_of_line(table.argument) or ZERO
            rows = (xs[1:] - at(substituted(table.argument, {X: ZERO}))) / at(slope)
            jumps.append(jnp.where((xs[1:] == xs[:-1]) & (ys[1:] != ys[:-1]), rows, np.inf))
        fixed = solution.interfaces[: 0 if has_moving_interfaces else None]
        return jnp.concatenate([fixed, *map(at, places)]), jnp.concatenate([jnp.zeros(0), *jumps])

    direction = jnp.asarray(patternless(len(moving))[:, 0])
    (points, jumps), (motions, of_jumps) = jax.jvp(positions, (0 * direction,), (direction,))
    low, high = solution.states.nodes[0], solution.states.nodes[-1]
    rounding = _ROUNDINGS * precision(points) * (abs(low) + abs(high))

    def is_inside(x: AnyArray) -> AnyArray:
        return (x > low + rounding) & (x < high - rounding)

    meet = (abs(points[:, None] - points) <= rounding) & is_inside(points)
    part = abs(motions[:, None] - motions) > _SAME_MOTION * (abs(motions[:, None]) + abs(motions))
    is_given = (abs(jumps[:, None] - solution.interfaces) <= rounding).any(axis=1)
    is_lost = is_inside(jumps) & (of_jumps != 0) & ~(is_given & has_moving_interfaces)
    return ~(meet & part).any() & ~is_lost.any()


def _shifted(parameter: Any, step: AnyArray) -> Any:
    """By that part of itself. A table moves as a whole."""
    if isinstance(parameter, tuple):
        return parameter[0] + step * jnp.ptp(parameter[0]), parameter[1]
    return parameter + step * jnp.where(parameter == 0, 1, parameter)
