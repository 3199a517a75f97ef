"""The derivatives of a step, by the implicit function theorem: F' dy = -∂F.

F' is factored again wherever it is needed, so reverse mode stores only each step's solution.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ...runtime.arrays import numpy_rules
from ...runtime.trees import without_derivatives
from .course import Course
from .equations import Instant, StepFrame, StepResidual, StepUnknowns
from .linearisation import Scales, linearise_step
from .step import equations_on

_OnVectors = Callable[[jax.Array], jax.Array]


def with_derivatives(
    course: Course, frame: StepFrame, start: Instant, solution: StepUnknowns, scales: Scales
) -> StepUnknowns:
    """The same solution, with its derivatives of every order in the first three arguments."""
    found, as_unknowns = ravel_pytree(solution)
    count = len(solution.states)

    def residual(vector: jax.Array) -> jax.Array:
        """Laid out as the unknowns are."""
        own = equations_on(course, frame, start).residual(as_unknowns(vector))
        states = jnp.concatenate([own.ties, own.conditions[:count, None]], axis=1)
        return ravel_pytree(StepUnknowns(own.equations, states, own.conditions[count:]))[0]

    def inverse() -> _OnVectors:
        equations = equations_on(course.as_constant(), *without_derivatives((frame, start)))
        factors, _ = linearise_step(equations, solution, scales)

        def solve(vector: jax.Array) -> jax.Array:
            loads = as_unknowns(-vector)
            conditions = jnp.concatenate([loads.states[:, -1], loads.constants])
            own = StepResidual(loads.functions, loads.states[:, :-1], conditions)
            return ravel_pytree(factors.solve(equations, own))[0]

        return solve

    def tangent(jacobian: _OnVectors, loads: jax.Array) -> jax.Array:
        with numpy_rules():
            return jax.lax.custom_linear_solve(
                jacobian,
                loads,
                solve=lambda _, vector: inverse()(vector),
                transpose_solve=lambda _, vector: jax.vjp(inverse(), found)[1](vector)[0],
            )

    return as_unknowns(jax.lax.custom_root(residual, found, lambda _, same: same, tangent))
