"""A jump that moves has a part in every derivative, which only a node on it carries.

One with no node, as where the solution itself passes a threshold, would silently be left out. So
the derivatives of such a solution are refused.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ....formulas.crossings import places_of
from ....formulas.thresholds import Levels, Threshold, stated_places, thresholds
from ....formulas.tree import parts
from ....results.queries import Queries
from ....results.text_solution import TextSolution
from ....runtime.arrays import AnyArray, Flag, numpy_rules, require, table
from ....runtime.compiling import compiled_if_traced
from ....runtime.floats import precision
from ....runtime.trees import is_traced, replaced

# Thresholds are sought at these parts of each segment.
_SAMPLES = np.array([0.01, 0.25, 0.5, 0.75, 0.99])
# The two sides of a place are so many roundings from it,
_BESIDE = 100.0
# and a slope jumps there if it differs about as much across them as across so many.
_WELL_BESIDE = 1e5


def with_derivatives_guarded(solution: TextSolution, has_free_points: bool) -> TextSolution:
    leaves = jax.tree.leaves(solution.given)
    parameters = [v for v in leaves if is_traced(v) and jnp.issubdtype(v.dtype, jnp.inexact)]
    for index, threshold in enumerate(thresholds(solution.model.slopes)):
        is_jump = threshold.is_jump or has_repeats(rows_of(threshold, solution))
        if is_jump and (has_free_points or _may_move(threshold, solution)):
            answers = {name: getattr(solution, name) for name in TextSolution._ANSWERS}
            is_sound = _has_nodes(solution, index)
            guarded = _guarded(answers, parameters, is_sound, _refusal(solution, threshold))
            solution = replaced(solution, **guarded)
    return solution


def rows_of(threshold: Threshold, solution: TextSolution) -> AnyArray:
    """The x of the table that it calls, if it calls one."""
    is_call = threshold.levels is Levels.ROWS
    given = solution.given.get(threshold.switch.value[0]) if is_call else None
    return given[0] if isinstance(given, tuple) else np.zeros(0)


def has_repeats(rows: AnyArray) -> bool:
    """Whether a table is known to have two rows at one x, which make a jump."""
    return not is_traced(rows) and bool((np.diff(rows) == 0).any())


def _may_move(threshold: Threshold, solution: TextSolution) -> bool:
    """Other than with an interface of its own, which a place that algebra gives has."""
    if threshold.follows_solution:
        return True
    leaves = parts([threshold.argument], "parameter", "call")
    names = [leaf.value[0] if leaf.kind == "call" else leaf.value for leaf in leaves]
    is_moved = is_traced([solution.given.get(name) for name in names])
    return bool(parts([threshold.argument], "constant")) or (
        is_moved and not stated_places(threshold)
    )


def _refusal(solution: TextSolution, threshold: Threshold) -> str:
    equations = solution.model.text.equations
    owners = (own for root, own in equations if parts([root], threshold.switch.kind))
    cause = (
        "the derivative cannot be found, since this jumps at a place that moves and has no node. "
        "Name the place as an unknown constant s, write the jump as (x > s), and add the condition "
        "that fixes s."
    )
    return str(next(owners, equations[0][1]).error(cause))


@compiled_if_traced
def _has_nodes(solution: TextSolution, index: int) -> Flag:
    """Whether the equations jump at that threshold only on fixed points."""
    with numpy_rules():
        threshold = thresholds(solution.model.slopes)[index]
        queries = Queries(solution, jnp)
        nodes = queries.states.nodes
        low, high = nodes[0], nodes[-1]
        samples = (nodes[:-1, None] + jnp.diff(nodes)[:, None] * table(jnp, _SAMPLES)).ravel()
        samples = jnp.minimum(samples, jnp.where(samples < high, samples, low).max())
        places, is_loose, is_complete = places_of(
            [threshold], queries.along, lambda: samples, queries.given.parameters
        )
        rounding = precision(nodes) * (jnp.abs(places) + high - low)
        is_loose = is_loose & (places > low) & (places < high)
        if not threshold.follows_solution:
            is_loose &= (
                jnp.abs(places[:, None] - solution.mesh.fixed).min(axis=1) > _BESIDE * rounding
            )

        distances = np.array([[-_BESIDE], [_BESIDE], [-_WELL_BESIDE], [_WELL_BESIDE]]) * rounding
        jumps: Flag = np.False_
        for slope in solution.model.slopes:
            left, right, far_left, far_right = queries.along(slope, places + distances)
            sizes = jnp.abs(queries.along(slope, samples))
            least = queries.tol * jnp.where(sizes < np.inf, sizes, 0).max()
            jumps |= jnp.abs(right - left) > jnp.maximum(jnp.abs(far_right - far_left) / 2, least)
        return ~(is_loose & jumps).any() & (is_complete | threshold.follows_solution)


def _guarded(
    answers: dict[str, Any], parameters: list[AnyArray], is_sound: Flag, message: str
) -> dict[str, Any]:
    """It takes the parameters too, since JAX sees no way from a threshold to the answers."""

    @jax.custom_jvp
    def same(answers: dict[str, Any], parameters: list[AnyArray], is_sound: Flag) -> dict[str, Any]:
        return answers

    @same.defjvp
    def rule(primals: tuple[Any, Any, Flag], tangents: tuple[Any, Any, Any]) -> tuple[Any, Any]:
        link = 0 * sum(change.real.sum() for change in tangents[1])
        linked = jax.tree.map(lambda change: change + jnp.asarray(link, change.dtype), tangents[0])
        return same(*primals), require(primals[2], message, linked)

    return same(answers, parameters, is_sound)
