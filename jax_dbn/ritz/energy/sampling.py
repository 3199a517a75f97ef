"""An energy's data at the quadrature points of a mesh, whole or a block of segments at a time."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...runtime.functions import sample
from ...runtime.trees import record
from ...splines.network import Spline, polyline
from .functional import Energy
from .knots import count_knots
from .quadrature import Quadrature, quadrature

Integrals = TypeVar("Integrals")

# The points of this many segments fit the processor's cache. Those of a million take a gigabyte.
_BLOCK = 2048
# The members of a batch that run at once have so many values of shapes in all.
_VALUES_TOGETHER = 2**20


def members_together(energy: Energy, segments: int, degree: int) -> int:
    """How many members of a batch run at once, which bounds its memory."""
    pieces = segments + (energy.resolution + count_knots(energy.fields) if energy.varies else 0)
    return max(_VALUES_TOGETHER // (energy.samples or pieces * (degree + 7)) // (degree + 3), 1)


@record
class Sampled:
    """The data at the points of a rule. A constant stays a 1×1 array."""

    energy: Energy
    rule: Quadrature
    a: Array
    r: Array
    f: Array
    target: Array
    degree: int = eqx.field(static=True)


def _sampled(energy: Energy, nodes: Array, edges: Array | None, degree: int) -> Sampled:
    rule = quadrature(energy, nodes, edges, degree)
    target = jnp.zeros((), nodes.dtype) if energy.target is None else energy.target
    a, r, f, target = (sample(v, rule.points) for v in (energy.a, energy.r, energy.f, target))
    return Sampled(energy, rule, a, r, f, target, degree)


class Discretisation:
    """Pieces of one degree on given nodes. `edges` are the background's, as for `quadrature`."""

    def __init__(self, energy: Energy, nodes: Array, edges: Array | None, degree: int):
        self.energy = energy
        self.nodes = nodes
        self.edges = edges
        self.degree = degree

    @cached_property
    def whole(self) -> Sampled:
        return _sampled(self.energy, self.nodes, self.edges, self.degree)

    def per_segment(
        self, integrals: Callable[[Sampled, Spline], Integrals], spline: Spline | None = None
    ) -> Integrals:
        """Apply a function that returns arrays with one entry a segment along their last axis.

        `runtime.blockwise` cannot serve here. Its compiled loop runs to a traced count, which
        reverse mode cannot pass, and these integrals are differentiated. Given a known count it
        loops in Python and fills NumPy arrays, which cannot hold traced values. Its blocks are
        also a few rows, to skip padding, where these are thousands, to fill the cache.
        """
        spline = polyline(self.nodes, self.nodes, self.degree) if spline is None else spline
        count = spline.segments
        if count <= _BLOCK or self.energy.samples is not None:
            return integrals(self.whole, spline)
        blocks = -(-count // _BLOCK)
        size = -(-count // blocks)
        padding = 0, blocks * size - count
        nodes, values = (jnp.pad(v, padding, mode="edge") for v in (spline.nodes, spline.values))
        modes = jnp.pad(spline.modes, ((0, 0), padding))

        def block(start: Array) -> Any:
            def cut(array: Array, length: int) -> Array:
                return jax.lax.dynamic_slice_in_dim(array, start, length, axis=-1)

            part = Spline(cut(nodes, size + 1), cut(values, size + 1), cut(modes, size))
            low, high = part.nodes[0], part.nodes[-1]
            edges = None if self.edges is None else jnp.clip(self.edges, low, high)
            return integrals(_sampled(self.energy, part.nodes, edges, self.degree), part)

        def joined(stacked: Array) -> Array:
            return jnp.moveaxis(stacked, 0, -2).reshape(*stacked.shape[1:-1], -1)[..., :count]

        return jax.tree.map(joined, jax.lax.map(block, size * jnp.arange(blocks)))
