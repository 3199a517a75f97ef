"""Whether a singular linear problem has no solution, or many: the Fredholm alternative.

The conditions are changed by ε, in a way that has no pattern, so that the problem is regular. As ε
falls, its solution grows as 1/ε if the singular problem has none, and stays bounded if it has many.
One mesh cannot tell these apart, since its own error may leave the equations unsolvable.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from ....results.status import Result
from ....runtime.arrays import AnyArray, Flag
from ....runtime.pointwise import Pointwise
from ...adaptive.initial_mesh import Guess, first_approximation
from ...adaptive.loop import adapt
from ...adaptive.options import Effort, Options
from ...adaptive.outcome import Outcome, status_of
from ...one_mesh.system import System

# The two values of ε. With a smaller one, the problem would still be singular to within rounding.
_CHANGES = 1e-6, 1e-10
# Only the sizes of the solutions matter.
_TOL = 1e-2
# A solution that grows by more than this factor between the two is not bounded.
_GROWTH = 10.0


class _Changed(NamedTuple):
    """g, plus a matrix times the values at the boundary points and the constants."""

    conditions: Pointwise
    matrix: np.ndarray

    def _change(self, y: AnyArray, constants: AnyArray) -> AnyArray:
        return self.matrix[:, : len(y)] @ y + (self.matrix[:, len(y) :] @ constants)[:, None]

    def values(self, x: AnyArray, y: AnyArray, constants: AnyArray) -> AnyArray:
        return self.conditions.values(x, y, constants) + self._change(y, constants)

    def linearised(
        self,
        x: AnyArray,
        y: AnyArray,
        constants: AnyArray,
        scales: AnyArray,
        accurate: Flag = np.False_,
    ) -> tuple[AnyArray, AnyArray]:
        g, jacobian = self.conditions.linearised(x, y, constants, scales, np.True_)
        return g + self._change(y, constants), jacobian + self.matrix[..., None]


def with_alternative(system: System, guess: Guess, options: Options, failure: Outcome) -> Outcome:
    """The failure of a linear problem on a finite domain, under the name that fits it."""
    is_singular = int(failure.status.code) in (Result.no_solution, Result.not_unique)
    if not is_singular or (result := _alternative(system, guess, options)) is None:
        return failure
    nodes = failure.mesh.nodes
    return failure._replace(status=status_of(result.value, failure.status.x, np.inf, nodes))


def _alternative(system: System, guess: Guess, options: Options) -> Result | None:
    """`no_solution` or `not_unique`, on NumPy. `None` if the changed problems are singular too."""
    first = first_approximation(system, guess, _TOL, options)
    constants = first.approximation.constants
    m = first.scales.size - constants.size
    at_points = np.tile(first.scales[:m], system.boundary_points.size)
    scales = np.concatenate([at_points, first.scales[m:]])
    _, jacobian = system.conditions.linearised(
        system.length[None], at_points[:, None], constants, scales
    )
    row_sizes = (abs(jacobian[..., 0]) * scales).max(axis=1, keepdims=True)
    pattern = np.random.default_rng(0).uniform(-1, 1, jacobian.shape[:2]) * row_sizes / scales

    sizes = []
    for change in _CHANGES:
        conditions = _Changed(system.conditions, change * pattern)
        regular = dataclasses.replace(system, conditions=conditions)
        found = adapt(regular, guess, _TOL, options.with_effort(Effort.BRIEF))
        if not found.status.ok:
            return None
        sizes.append((found.scales / first.scales).max())
    return Result.no_solution if sizes[1] > _GROWTH * sizes[0] else Result.not_unique
