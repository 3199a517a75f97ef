"""Derivatives of a solution by implicit differentiation, and not through the solver's steps.

The unknowns u solve F(u, s) = 0, where s is whatever the system depends on. So their tangent is

    u̇ = -F'(u)⁻¹ (∂F/∂s) ṡ,

at the cost of one factorisation. The rule calls itself, so it holds to every order. The mesh counts
among the s: its nodes move with the fixed points, and otherwise stay.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from ...runtime.arrays import AnyArray, Flag, guarded, nan_unless, numpy_rules
from ...runtime.control import per_device
from ...runtime.sharding import locally
from ...runtime.trees import without_derivatives
from ...splines.mesh import interpolate
from .equations import CollocationEquations, Residual
from .linearisation import Linearisation, linearise
from .scheme import Scheme
from .system import System
from .unknowns import Approximation, Unknowns, transferred

# Nodes, and the unknowns on them.
_Solved: TypeAlias = tuple[AnyArray, Unknowns]


class Linearised(NamedTuple):
    """The equations at their solution, with no derivatives."""

    equations: CollocationEquations
    unknowns: Unknowns
    linearisation: Linearisation


# Whether tangents can be trusted. It is told which leaves of f and g move, and its own arrays.
Vouch: TypeAlias = Callable[[Linearised, list[bool], Any], Flag]


def _is_zero(tangent: object) -> bool:
    return isinstance(tangent, SymbolicZero)


def _as_array(tangent: Any) -> AnyArray:
    if not _is_zero(tangent):
        return tangent
    return (np if tangent.dtype == jax.dtypes.float0 else jnp).zeros(tangent.shape, tangent.dtype)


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


def _equations(system: System, scheme: Scheme, nodes: AnyArray, m: int) -> CollocationEquations:
    return CollocationEquations.on(system, scheme, nodes, jnp.ones(m))


def _tangent(
    system: System,
    change: System,
    scheme: Scheme,
    nodes: AnyArray,
    unknowns: Unknowns,
    linearisation: Linearisation,
    refinements: int,
) -> tuple[AnyArray, Unknowns]:
    """The tangents of the nodes and of the unknowns, for that tangent of the system."""
    m, node_count, degree = unknowns.coefficients.shape
    fixed_points, their_motion = jax.jvp(lambda system: system.fixed_points, (system,), (change,))
    motion = interpolate(nodes, fixed_points, their_motion)

    def residual(system: System, nodes: AnyArray, unknowns: Unknowns) -> jax.Array:
        return _flat(*_equations(system, scheme, nodes, m).residual(unknowns))

    def of_vector(vector: jax.Array) -> jax.Array:
        return residual(system, nodes, _as_unknowns(vector, unknowns))

    # Jitted to keep its tables inside: `shard_map` cannot pass them to a linear solve.
    @jax.jit
    def solve(load: jax.Array) -> jax.Array:
        collocation, boundary = jnp.split(load, [load.size - linearisation.scales.size])
        collocation = collocation.reshape(m, node_count - 1, degree)
        with numpy_rules():
            return _as_vector(linearisation.solve(Residual(collocation, boundary)))

    def solve_transposed(_: Callable[[jax.Array], jax.Array], load: jax.Array) -> jax.Array:
        return jax.vjp(solve, jnp.zeros_like(load))[1](load)[0]

    _, load = jax.jvp(partial(residual, unknowns=unknowns), (system, nodes), (change, motion))
    # The factors have no derivatives of their own. Those of higher order come from this product.
    _, jacobian_times = jax.linearize(of_vector, _as_vector(unknowns))

    def response(load: jax.Array) -> jax.Array:
        return jax.lax.custom_linear_solve(
            lambda v: -jacobian_times(v), load, lambda _, load: solve(load), solve_transposed
        )

    vector = response(load)
    for _ in range(refinements):
        vector += response(load + jacobian_times(vector))
    return motion, _as_unknowns(vector, unknowns)


def with_implicit_derivatives(
    system: System,
    scheme: Scheme,
    solution: Approximation,
    scales: Float[AnyArray, " variable"],
    is_sound: Flag,
    nan_on_failure: bool,
    vouch: Vouch,
    for_vouching: Any,
    refinements: int,
) -> Approximation:
    """The solution of the collocation equations, with its derivatives in the system.

    Those of one that is not sound are zero, or with `nan_on_failure` NaN. Those that are not
    vouched for are NaN. With steps of iterative refinement, a tangent keeps its relative accuracy
    where it is far smaller than elsewhere.
    """

    @jax.custom_jvp
    def solved(system: System, known: _Solved, scales: AnyArray, is_sound: Flag, _: Any) -> _Solved:
        return known

    def rule(
        primals: tuple[System, _Solved, AnyArray, Flag, Any], tangents: tuple[System, ...]
    ) -> tuple[_Solved, _Solved]:
        system, _, scales, is_sound, own = primals
        known = solved(*primals)
        functions = jax.tree.leaves((tangents[0].rhs, tangents[0].conditions), is_leaf=_is_zero)
        moves = [not _is_zero(leaf) for leaf in functions]

        def examined(
            system: System, nodes: AnyArray, unknowns: Unknowns, scales: AnyArray, own: Any
        ) -> tuple[Linearisation, Flag]:
            with numpy_rules():
                equations = _equations(system, scheme, nodes, unknowns.components)
                linearisation, _ = linearise(equations, unknowns, scales)
                at = Linearised(equations, unknowns, linearisation)
                return linearisation, jnp.asarray(vouch(at, moves, own))

        with numpy_rules():
            plain = without_derivatives((system, *known, scales, own))
            linearisation, is_vouched = locally(examined, *plain, in_turn=True)
            # Guarded on both sides, for reverse mode runs through this backwards.
            change = jax.tree.map(_as_array, tangents[0], is_leaf=_is_zero)
            change = guarded(is_sound, nan_on_failure, change)
            tangent = _tangent(system, change, scheme, *known, linearisation, refinements)
            tangent = nan_unless(is_vouched | ~is_sound, tangent)
            return known, guarded(is_sound, nan_on_failure, tangent)

    solved.defjvp(rule, symbolic_zeros=True)
    nodes = solution.spline.nodes
    with numpy_rules():
        known = nodes, transferred(solution, nodes, scheme)
        nodes, unknowns = solved(per_device(system), known, scales, is_sound, for_vouching)
        return unknowns.on(nodes, scheme)
