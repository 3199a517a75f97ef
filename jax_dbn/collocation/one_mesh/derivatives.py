"""Derivatives of a solution by implicit differentiation, and not through the solver's steps.

The unknowns u solve F(u, s) = 0, where s is whatever the system depends on. So their tangent, and
the gradient of w · u, are

    u̇ = -F'⁻¹ (∂F/∂s) ṡ,    -(∂F/∂s)ᵀ F'⁻ᵀ w,

at the cost of one factorisation. The rule calls itself, so it holds to every order.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from ...runtime.arrays import AnyArray, Flag, nan_unless, numpy_rules
from ...runtime.control import per_device
from ...runtime.linear_maps import Shortcuts, linear_map
from ...runtime.sharding import locally
from ...runtime.trees import without_derivatives
from .batching import Batching
from .equations import CollocationEquations, Residual
from .linearisation import Linearisation, linearise
from .scheme import Scheme
from .sensitivity import Moves, Numbers, Sensitivity, numbers_of
from .system import System
from .unknowns import Approximation, Unknowns, transferred, weights_on


class Linearised(NamedTuple):
    """The equations at their solution, with no derivatives."""

    equations: CollocationEquations
    unknowns: Unknowns
    linearisation: Linearisation


class Solved(NamedTuple):
    """A system with its solution. `notes` are any arrays that the rule for tangents needs."""

    system: System
    solution: Approximation
    scales: Float[AnyArray, " variable"]
    notes: Any = None

    def discretised(
        self, scheme: Scheme, skips_padding: bool = True
    ) -> tuple[CollocationEquations, Unknowns]:
        nodes = self.solution.spline.nodes
        unknowns = transferred(self.solution, nodes, scheme)
        homotopy = self.system.xp.ones(unknowns.components)
        return CollocationEquations.on(
            self.system, scheme, nodes, homotopy, skips_padding
        ), unknowns


# The tangent of a solution, for a change in the numbers that move.
TangentRule: TypeAlias = Callable[[Solved, Moves, Numbers], Approximation]
# Whether tangents can be trusted. It is given the `notes`.
Vouch: TypeAlias = Callable[[Linearised, Moves, Any], Flag]


def with_implicit_derivatives(solved: Solved, rule: TangentRule) -> Approximation:
    """The solution, as a function of the system."""

    @jax.custom_jvp
    def solution_of(solved: Solved) -> Approximation:
        return solved.solution

    def with_tangent(primals: tuple[Solved], tangents: tuple[Solved]) -> tuple[Approximation, Any]:
        solved = primals[0]._replace(solution=solution_of(*primals))
        changes = jax.tree.leaves(tangents[0].system)
        moves = tuple(not isinstance(change, SymbolicZero) for change in changes)
        with numpy_rules():
            return solved.solution, rule(solved, moves, numbers_of(tangents[0].system, moves))

    solution_of.defjvp(with_tangent, symbolic_zeros=True)
    return solution_of(per_device(solved))


@dataclasses.dataclass(frozen=True)
class Tangents:
    """The map from a change in the numbers that move to the tangent, in JAX.

    It is NaN where it is not vouched for.
    """

    moves: Moves
    scheme: Scheme
    batching: Batching = Batching()
    vouch: Vouch | None = None

    def __call__(self, solved: Solved, change: Numbers) -> Approximation:
        """As one step, with a transpose of its own."""
        shortcuts = Shortcuts(self.tangent, self.gradient)
        together = self.batching.together
        return linear_map(self.tangent, solved, change, solved.solution, together, shortcuts)

    def tangent(self, solved: Solved, change: Numbers) -> Approximation:
        """It has derivatives itself."""
        plain = without_derivatives(solved)
        linearisation, is_vouched = locally(self._factored, plain, together=self.batching.together)
        equations, _ = plain.discretised(self.scheme, self.batching.skips_padding)
        # Reverse mode cannot pass a loop that skips the padding.
        sensitivity = Sensitivity(*solved.discretised(self.scheme, False), self.moves)

        load = sensitivity.load(change)

        def residual(vector: jax.Array) -> jax.Array:
            return _flat(
                *sensitivity.equations.residual(_as_unknowns(vector, sensitivity.unknowns))
            )

        # Jitted to keep their tables inside: `shard_map` cannot pass them to a linear solve.
        @partial(jax.jit, static_argnums=0)
        def solve(_: object, vector: jax.Array) -> jax.Array:
            collocation, boundary = jnp.split(vector, [load.collocation.size])
            own = Residual(collocation.reshape(load.collocation.shape), boundary)
            with numpy_rules():
                return _as_vector(linearisation.solve(equations, own))

        @partial(jax.jit, static_argnums=0)
        def solve_transposed(_: object, vector: jax.Array) -> jax.Array:
            weights = _as_unknowns(vector, sensitivity.unknowns)
            with numpy_rules():
                return _flat(*linearisation.solve_transposed(equations, weights))

        # The factors have no derivatives. Those of higher order come from this product.
        _, jacobian_times = jax.linearize(residual, _as_vector(sensitivity.unknowns))
        vector = jax.lax.custom_linear_solve(
            lambda vector: -jacobian_times(vector), _flat(*load), solve, solve_transposed
        )
        tangent = _as_unknowns(vector, sensitivity.unknowns)
        return nan_unless(is_vouched, tangent.on(sensitivity.motion(change), self.scheme))

    def gradient(self, solved: Solved, weights: Approximation) -> Numbers:
        linearisation, is_vouched = self._factored(solved)
        equations, unknowns = solved.discretised(self.scheme, self.batching.skips_padding)
        adjoint = linearisation.solve_transposed(equations, weights_on(weights, self.scheme))
        sensitivity = Sensitivity(equations, unknowns, self.moves)
        return nan_unless(is_vouched, sensitivity.gradient(adjoint, weights.spline.nodes))

    def _factored(self, solved: Solved) -> tuple[Linearisation, Flag]:
        with numpy_rules():
            at = solved.discretised(self.scheme, self.batching.skips_padding)
            linearisation, _ = linearise(*at, solved.scales)
            if self.vouch is None:
                return linearisation, np.True_
            return linearisation, self.vouch(
                Linearised(*at, linearisation), self.moves, solved.notes
            )


def _flat(*arrays: AnyArray) -> jax.Array:
    return jnp.concatenate([array.ravel() for array in arrays])


def _as_vector(unknowns: Unknowns) -> jax.Array:
    """As many numbers as there are equations: the last node has no modes."""
    return _flat(unknowns.coefficients[:, :-1], unknowns.values[:, -1], unknowns.constants)


def _as_unknowns(vector: jax.Array, like: Unknowns) -> Unknowns:
    m, nodes, degree = like.coefficients.shape
    size = m * (nodes - 1) * degree
    segments, last_values, constants = jnp.split(vector, [size, size + m])
    last_node = jnp.pad(last_values[:, None, None], ((0, 0), (0, 0), (0, degree - 1)))
    return Unknowns(jnp.concatenate([segments.reshape(m, -1, degree), last_node], 1), constants)
