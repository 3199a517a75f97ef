"""The vector that Newton's method solves for, and its passage from and to a `Spline`.

`Unknowns` are numbers alone, and mean something only with a mesh and a scheme. What outlives a mesh
is an `Approximation`, which is a function.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...matrices.blocks import product
from ...runtime.arrays import AnyArray, Scalar, largest_in_each, namespace
from ...runtime.blockwise import Block, blockwise
from ...runtime.trees import assembled
from ...splines.mesh import count_segments
from ...splines.network import Spline, by_component
from .scheme import Scheme


class Approximation(NamedTuple):
    """A guess at y and p, or a solution."""

    spline: Spline
    constants: Float[AnyArray, " constant"]


class Unknowns(NamedTuple):
    """y and p on one mesh, or a change in them.

    Attributes:
        coefficients: Each node has y there, and then the α of the modes of the segment on its
            right. So y is continuous by construction. The last node's modes are zero.
    """

    coefficients: Float[AnyArray, "component node degree"]
    constants: Float[AnyArray, " constant"]

    @property
    def xp(self) -> ModuleType:
        return namespace(self.coefficients)

    @property
    def components(self) -> int:
        return len(self.coefficients)

    @property
    def values(self) -> Float[AnyArray, "component node"]:
        return self.coefficients[..., 0]

    @property
    def sizes(self) -> Float[AnyArray, " variable"]:
        """About the largest magnitude of each variable."""
        sizes = largest_in_each(self.coefficients)
        return self.xp.concatenate([sizes, abs(self.constants)]) if self.constants.size else sizes

    def norm(self, scales: Float[AnyArray, " variable"]) -> Scalar:
        """The scaled maximum norm, in which every step and every error is measured."""
        return (self.sizes / scales).max()

    def plus(self, change: Unknowns, factor: Scalar = 1.0) -> Unknowns:
        return Unknowns(
            self.coefficients + factor * change.coefficients,
            self.constants + factor * change.constants,
        )

    def part(self, block: Block) -> Unknowns:
        """Those of a block of segments."""
        if block.whole:
            return self
        return Unknowns(block.of(self.coefficients, axis=1, overlap=1), self.constants)

    def combined(
        self, *shapes: Float[AnyArray, "degree t"]
    ) -> list[Float[AnyArray, "component segment t"]]:
        """Σ α_l shapes[l] on each segment, for each table of the φ or their derivatives."""
        rises = self.coefficients[:, 1:, :1] - self.coefficients[:, :-1, :1]
        alphas = self.xp.concatenate([rises, self.coefficients[:, :-1, 1:]], axis=-1)
        return [product(alphas, table) for table in shapes]

    def sampled(
        self, values: Float[AnyArray, "degree t"], derivatives: Float[AnyArray, "degree t"]
    ) -> tuple[Float[AnyArray, "component segment t"], Float[AnyArray, "component segment t"]]:
        """y and h y' on each segment, at the t where the φ have these values and derivatives."""
        increments, stages = self.combined(values, derivatives)
        return self.coefficients[:, :-1, :1] + increments, stages

    def on(self, nodes: Float[AnyArray, " node"], scheme: Scheme) -> Approximation:
        """The function that they stand for on that mesh."""
        modes = self.coefficients[:, :-1, 1:] / scheme.tables(self.xp).heights[1:]
        spline = assembled(
            Spline, nodes=nodes, values=self.values.T, modes=modes.transpose(2, 1, 0)
        )
        return Approximation(spline, self.constants)


def weights_on(weights: Approximation, scheme: Scheme) -> Unknowns:
    """The transpose of `Unknowns.on`: from a gradient in a function's arrays to that in these."""
    spline, constants = weights
    xp = namespace(weights)
    modes = spline.modes.transpose(2, 1, 0) / scheme.tables(xp).heights[1:]
    modes = xp.pad(modes, ((0, 0), (0, 1), (0, 0)))
    return Unknowns(xp.concatenate([spline.values.T[..., None], modes], axis=2), constants)


@cache
def is_nodal_value(degree: int) -> Bool[np.ndarray, " degree"]:
    """Which of a node's coefficients is y there."""
    return np.arange(degree) == 0


def sample_points(
    nodes: Float[AnyArray, " node"], scheme: Scheme
) -> tuple[Float[AnyArray, "node 1"], Float[AnyArray, "node degree+1"]]:
    """The points at which `through` needs its samples, as each node and offsets from it."""
    xp = nodes.__array_namespace__()
    widths = xp.concatenate([nodes[1:], nodes[-1:]]) - nodes
    return nodes[:, None], widths[:, None] * scheme.tables(xp).sample_points


def through(
    samples: Float[AnyArray, "component node degree+1"], scheme: Scheme
) -> Float[AnyArray, "component node degree"]:
    """The coefficients of the polynomials that take these values at the `sample_points`."""
    xp = samples.__array_namespace__()
    values = samples[..., :1]
    modes = product(samples[..., 1:] - values, scheme.tables(xp).from_samples)
    return xp.concatenate([values, modes], axis=-1)


def interpolated(
    function: Callable[[AnyArray, AnyArray], AnyArray],
    nodes: Float[AnyArray, " node"],
    scheme: Scheme,
    at_right_end: Float[AnyArray, " component"],
) -> Float[AnyArray, "component node degree"]:
    """The coefficients that interpolate a function of nodes and offsets. It has no derivatives."""
    xp = nodes.__array_namespace__()
    starts, offsets = (points[:-1] for points in sample_points(nodes, scheme))

    def of_block(block: Block) -> AnyArray:
        return through(function(block.of(starts), block.of(offsets)), scheme)

    last_node = xp.where(is_nodal_value(scheme.degree), at_right_end[:, None, None], 0)
    cost = 4 * scheme.degree**2
    return blockwise(of_block, count_segments(nodes), len(starts), cost, 1, last_node)


@cache
def _onto_two_parts(scheme: Scheme, cut: float) -> Float[AnyArray, "degree 2*degree"]:
    """From a segment's α to the coefficients of its two parts, less y at its left node."""
    t = scheme.tables(np).sample_points
    samples = scheme.shapes(np.concatenate([cut * t, cut + (1 - cut) * t]))
    return through(samples.reshape(scheme.degree, 2, -1), scheme).reshape(scheme.degree, -1)


def subdivided(unknowns: Unknowns, scheme: Scheme, cut: float) -> Unknowns:
    """The same function, with every segment cut at that part of its width."""
    coefficients = unknowns.coefficients
    (parts,) = unknowns.combined(_onto_two_parts(scheme, cut))
    parts = parts + coefficients[:, :-1, :1] * (np.arange(2 * scheme.degree) % scheme.degree == 0)
    parts = parts.reshape(unknowns.components, -1, scheme.degree)
    return Unknowns(np.concatenate([parts, coefficients[:, -1:]], axis=1), unknowns.constants)


def transferred(
    approximation: Approximation, nodes: Float[AnyArray, " node"], scheme: Scheme
) -> Unknowns:
    """The interpolant on a mesh of the same interval. On a finer one it is the same function."""
    spline, constants = approximation
    xp = nodes.__array_namespace__()
    if nodes is spline.nodes and spline.degree == scheme.degree:
        modes = spline.modes.transpose(2, 1, 0) * scheme.tables(xp).heights[1:]
        modes = xp.concatenate([modes, xp.zeros_like(modes[:, :1])], axis=1)
        return Unknowns(xp.concatenate([spline.values.T[..., None], modes], axis=2), constants)
    if spline.modes.shape[:2] == (0, 1):
        # One straight line, as most guesses are, has no modes on any mesh.
        (low, high), (start, end) = spline.nodes, spline.values[..., None]
        values = start + (end - start) * ((nodes - low) / (high - low))
        return Unknowns(xp.where(is_nodal_value(scheme.degree), values[..., None], 0), constants)

    def function(starts: AnyArray, offsets: AnyArray) -> AnyArray:
        return by_component(spline, starts, 0, offsets)

    return Unknowns(interpolated(function, nodes, scheme, spline.values[-1]), constants)
