"""The collocation equations on one mesh (Ascher, Mattheij and Russell, 1995, chapter 5).

On a segment from x to x + h, with collocation points c_j, the polynomial y satisfies

    y'(x + c_j h) = θ f(x + c_j h, y(x + c_j h), p),    j = 1, ..., k,

and the boundary conditions are g(y(ζ_1), ..., y(ζ_J), p) = 0. θ is a diagonal matrix, which is the
identity except during a homotopy.

On NumPy a mesh has its exact size. Under JAX it may be padded with segments of no width.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...runtime.arrays import AnyArray, Count, Flag, is_jax, positions
from ...runtime.blockwise import Block, blockwise
from ...runtime.trees import Tree
from ...splines.mesh import count_segments
from .scheme import Scheme, Tables
from .system import System
from .unknowns import Approximation, Unknowns


class Residual(NamedTuple):
    """h (θ f - y') at the collocation points, and g."""

    collocation: Float[AnyArray, "component segment point"]
    boundary: Float[AnyArray, " condition"]


class CollocationEquations(NamedTuple):
    """A system, discretised. Make one with `on`.

    Attributes:
        boundary_nodes: The index among the nodes of each of the system's boundary points.
        segments: How many are worked on. If that is traced, the rest are padding.
        homotopy: The diagonal of θ.
    """

    system: System
    scheme: Scheme
    nodes: Float[AnyArray, " node"]
    widths: Float[AnyArray, " segment"]
    boundary_nodes: Int[AnyArray, " boundary_point"]
    segments: Count
    homotopy: Float[AnyArray, " component"]

    @classmethod
    def on(
        cls,
        system: System,
        scheme: Scheme,
        nodes: Float[AnyArray, " node"],
        homotopy: Float[AnyArray, " component"],
        skips_padding: bool = True,
    ) -> CollocationEquations:
        """The nodes must include the system's boundary points.

        Under JAX, a mesh that skips no padding has loops of known length, which `vmap` batches
        well. Padding changes no y, so the last node then stands for the right end.
        """
        xp = system.xp
        widths = nodes[1:] - nodes[:-1]
        segments = count_segments(nodes) if skips_padding and xp is not np else widths.size
        boundary_nodes = segments * np.array([0, 1])
        if system.boundary_points.size > 2:
            between = xp.minimum(positions(nodes, system.boundary_points[1:-1]), segments)
            boundary_nodes = xp.concatenate([boundary_nodes[:1], between, boundary_nodes[1:]])
        return cls(system, scheme, nodes, widths, boundary_nodes, segments, homotopy)

    @property
    def tables(self) -> Tables:
        return self.scheme.tables(self.system.xp)

    def approximation(self, unknowns: Unknowns) -> Approximation:
        return unknowns.on(self.nodes, self.scheme)

    def part(self, block: Block) -> CollocationEquations:
        """Those of a block of segments. It has no boundary conditions."""
        if block.whole:
            return self
        return self._replace(nodes=block.of(self.nodes, overlap=1), widths=block.of(self.widths))

    def blockwise(self, function: Callable[[Block], Tree], cost: int = 1, axis: int = 0) -> Tree:
        """Over the segments in use. `cost` counts in multiples of a segment's coefficients."""
        if is_jax(self.widths) and not is_jax(self.segments):
            return function(Block(0, self.widths.size, whole=True))
        coefficients = self.homotopy.size * self.scheme.degree
        return blockwise(function, self.segments, self.widths.size, cost * coefficients, axis)

    def at_collocation_points(
        self, unknowns: Unknowns
    ) -> tuple[
        Float[AnyArray, "segment point"],
        Float[AnyArray, "component segment point"],
        Float[AnyArray, "component segment point"],
    ]:
        """x, y, and the stages h y'."""
        tables = self.tables
        x = self.nodes[:-1, None] + self.widths[:, None] * tables.points
        y, stages = unknowns.sampled(tables.values, tables.derivatives)
        return *off_the_padding(self.widths, x, y), stages

    def collocation_residual(
        self, unknowns: Unknowns
    ) -> Float[AnyArray, "component segment point"]:
        x, y, stages = self.at_collocation_points(unknowns)
        f = self.system.rhs_at(x, y, unknowns.constants)
        return (self.homotopy[:, None] * self.widths)[..., None] * f - stages

    def boundary_residual(self, unknowns: Unknowns) -> Float[AnyArray, " condition"]:
        return self.system.conditions.values(*self._boundary_arguments(unknowns))[:, 0]

    def residual(self, unknowns: Unknowns) -> Residual:
        return Residual(self.collocation_residual(unknowns), self.boundary_residual(unknowns))

    def boundary_residual_and_jacobian(
        self, unknowns: Unknowns, scales: Float[AnyArray, " variable"], accurate: Flag = np.False_
    ) -> tuple[Float[AnyArray, " condition"], Float[AnyArray, "boundary_point condition variable"]]:
        """g, and the matrix B_j = ∂g/∂(y(ζ_j), p) for each boundary point."""
        xp = self.system.xp
        m = unknowns.components
        points = self.boundary_nodes.size
        scales = xp.concatenate([scales[:m]] * points + [scales[m:]])
        arguments = self._boundary_arguments(unknowns)
        g, jacobian = self.system.conditions.linearised(*arguments, scales, accurate)
        blocks = jacobian[:, : points * m, 0].reshape(-1, points, m).transpose(1, 0, 2)
        if unknowns.constants.size:
            # p is the same everywhere. Counting it at an end that the condition reads anyway keeps
            # separated conditions separated.
            end = xp.where((blocks[0] != 0).any(axis=1), 0, points - 1)
            is_that_end = xp.arange(points)[:, None] == end
            in_constants = xp.where(is_that_end[..., None], jacobian[:, points * m :, 0], 0)
            blocks = xp.concatenate([blocks, in_constants], axis=2)
        return g[:, 0], blocks

    def _boundary_arguments(self, unknowns: Unknowns) -> tuple[AnyArray, AnyArray, AnyArray]:
        y = unknowns.values.T[self.boundary_nodes].reshape(-1, 1)
        return self.system.length[None], y, unknowns.constants


def off_the_padding(
    widths: Float[AnyArray, " segment"],
    x: Float[AnyArray, "segment point"],
    y: Float[AnyArray, "component segment point"],
) -> tuple[Float[AnyArray, "segment point"], Float[AnyArray, "component segment point"]]:
    """x and y, with the first segment's in place of the padding's.

    f is then never asked for its value at the right end, where it may be singular.
    """
    if not is_jax(widths):
        return x, y
    xp = widths.__array_namespace__()
    in_use = widths[:, None] > 0
    return xp.where(in_use, x, x[:1]), xp.where(in_use, y, y[:, :1])
