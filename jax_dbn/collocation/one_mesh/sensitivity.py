"""∂F/∂s: how the residual of the collocation equations changes with a system's numbers s.

The mesh counts among what changes: its nodes move with the fixed points, and otherwise stay.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from ...runtime.arrays import AnyArray
from ...runtime.blockwise import Block, sum_of_blocks
from ...splines.mesh import interpolate
from .equations import CollocationEquations, Residual
from .system import System
from .unknowns import Unknowns

# For each leaf of a system, whether it is being differentiated.
Moves: TypeAlias = tuple[bool, ...]
# Those leaves, or a change in them, or a gradient in them.
Numbers: TypeAlias = list[AnyArray]


def numbers_of(system: System, moves: Moves) -> Numbers:
    return [leaf for leaf, moving in zip(jax.tree.leaves(system), moves, strict=True) if moving]


def with_numbers(system: System, moves: Moves, numbers: Numbers) -> System:
    leaves, structure = jax.tree.flatten(system)
    given = iter(numbers)
    pairs = zip(leaves, moves, strict=True)
    return jax.tree.unflatten(
        structure, [next(given) if moving else leaf for leaf, moving in pairs]
    )


class Sensitivity(NamedTuple):
    """The residual at some unknowns, as a JAX function of the numbers that move."""

    equations: CollocationEquations
    unknowns: Unknowns
    moves: Moves

    @property
    def numbers(self) -> Numbers:
        return numbers_of(self.equations.system, self.moves)

    def motion(self, change: Numbers) -> Float[AnyArray, " node"]:
        """That of the nodes."""
        return jax.jvp(self._nodes, (self.numbers,), (change,))[1]

    def load(self, change: Numbers) -> Residual:
        """(∂F/∂s) change."""

        def of_block(block: Block) -> AnyArray:
            return jax.jvp(partial(self._collocation, block), (self.numbers,), (change,))[1]

        boundary = jax.jvp(self._boundary, (self.numbers,), (change,))[1]
        return Residual(self.equations.blockwise(of_block, axis=1), boundary)

    def gradient(self, weights: Residual, of_nodes: Float[AnyArray, " node"]) -> Numbers:
        """(∂F/∂s)ᵀ weights, plus the transpose of `motion`."""

        def of_block(block: Block, counts: Bool[AnyArray, " segment"]) -> Numbers:
            own = jnp.where(counts[:, None], block.of(weights.collocation, axis=1), 0)
            return jax.vjp(partial(self._collocation, block), self.numbers)[1](own)[0]

        inside = sum_of_blocks(of_block, self.equations.segments, self.equations.widths.size)
        _, pull_back = jax.vjp(lambda v: (self._boundary(v), self._nodes(v)), self.numbers)
        return jax.tree.map(jnp.add, inside, *pull_back((weights.boundary, jnp.asarray(of_nodes))))

    def _nodes(self, numbers: Numbers) -> Float[AnyArray, " node"]:
        system = self.equations.system
        nodes = self.equations.nodes
        moving = jax.tree.unflatten(jax.tree.structure(system), self.moves)
        if not (moving.boundary_points or moving.interfaces):
            return nodes
        shifts = with_numbers(system, self.moves, numbers).fixed_points - system.fixed_points
        return nodes + interpolate(nodes, system.fixed_points, shifts)

    def _equations(self, numbers: Numbers) -> CollocationEquations:
        system = with_numbers(self.equations.system, self.moves, numbers)
        nodes = self._nodes(numbers)
        return self.equations._replace(system=system, nodes=nodes, widths=nodes[1:] - nodes[:-1])

    def _collocation(
        self, block: Block, numbers: Numbers
    ) -> Float[AnyArray, "component segment point"]:
        part = self._replace(equations=self.equations.part(block))
        return part._equations(numbers).collocation_residual(self.unknowns.part(block))

    def _boundary(self, numbers: Numbers) -> Float[AnyArray, " condition"]:
        return self._equations(numbers).boundary_residual(self.unknowns)
