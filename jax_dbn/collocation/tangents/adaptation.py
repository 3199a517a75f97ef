"""Fit the mesh and the truncation to the probe tangent too, by solving for it on NumPy."""

from __future__ import annotations

import dataclasses

import jax
import numpy as np

from ...runtime.arrays import AnyArray, numpy_rules
from ...runtime.compiling import at_once, back_end, compiled
from ...runtime.trees import known, replaced
from ...splines.network import trimmed
from ..adaptive.find import find
from ..adaptive.initial_mesh import Guess
from ..adaptive.options import Effort, Options
from ..adaptive.outcome import Outcome
from ..adaptive.truncation import Truncation, truncated
from ..one_mesh.system import System, on_numpy
from ..one_mesh.unknowns import Approximation
from .probe import Functions, Ties, direction_of, parted, variational, with_tangent

# The tangent may take so many times the solution's segments, or so many. More mean it is rounding.
_MORE_SEGMENTS = 16
_LEAST_CAPACITY = 2048


@compiled
def _direction(system: System, ties: Ties, constants: AnyArray, scales: AnyArray) -> Functions:
    with numpy_rules():
        return direction_of(system, ties, constants, scales)


def adapted(
    system: System, ties: Ties, truncation: Truncation | None, outcome: Outcome, options: Options
) -> Outcome | None:
    """The same solution on a mesh that resolves the tangent, or `None` if there is none.

    Every argument must be free of derivatives, and have its value.
    """
    with at_once(), numpy_rules():
        finite = truncated(system, truncation)
        direction = _direction(finite, ties, outcome.solution.constants, outcome.scales)
        both = variational(system, direction, outcome.solution)
        precision = system.interfaces.dtype
        with back_end():
            return _found(on_numpy(both), truncation, known(outcome), options, precision)


def _doubled(array: AnyArray) -> np.ndarray:
    return np.asarray(array, float)


def _found(
    both: System,
    truncation: Truncation | None,
    outcome: Outcome,
    options: Options,
    precision: np.dtype,
) -> Outcome | None:
    scalars = both.scalars
    own = jax.tree.map(_doubled, outcome.solution._replace(spline=trimmed(outcome.solution.spline)))
    zero = jax.tree.map(np.zeros_like, own)
    spline, constants = with_tangent(own, zero, scalars)
    # As no solution, it keeps every node that it has.
    guess = Guess(spline, constants, _doubled(outcome.mesh.coarse_breakpoints))
    if truncation is not None:
        truncation = Truncation(_doubled(truncation.length), truncation.sides).one_step_back()
        guess = guess.within(truncation.applied_to(both).ends)
    capacity = max(_MORE_SEGMENTS * spline.segments, _LEAST_CAPACITY)
    options = dataclasses.replace(options, capacity=capacity, most_work=16 * capacity)
    found = find(
        both, guess, truncation, float(outcome.tol), options.with_effort(Effort.WITHOUT_HOMOTOPY)
    )
    spline, constants = found.solution
    nodes = spline.nodes.astype(precision)
    if not found.status.ok or not np.all(np.diff(nodes) > 0):
        return None
    values, modes, constants = (
        parted(v, scalars)[0] for v in (spline.values, spline.modes, constants)
    )
    solution = Approximation(replaced(spline, values=values, modes=modes), constants)
    stats = outcome.stats | {"num_segments": np.asarray(spline.segments)}
    return outcome._replace(solution=solution, mesh=found.mesh, stats=stats)
