"""An energy's data at the quadrature points of a mesh, whole or a block of segments at a time."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...runtime.arrays import Count
from ...runtime.control import cond, fori_loop
from ...runtime.functions import sample
from ...runtime.trees import record
from ...splines.network import Spline, polyline
from .functional import Energy
from .knots import count_knots
from .quadrature import Quadrature, quadrature, short_rule

Integrals = TypeVar("Integrals")

# The points of this many segments fit the processor's cache. Those of a million take a gigabyte.
_BLOCK = 2048
# Across this part of a cell, the data differ from a cubic by less than the cell's own tolerance.
_SMALL_PART = 1e-3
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


def _sampled(energy: Energy, rule: Quadrature, degree: int) -> Sampled:
    target = jnp.zeros((), rule.nodes.dtype) if energy.target is None else energy.target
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
        rule = quadrature(self.energy, self.nodes, self.edges, self.degree)
        return _sampled(self.energy, rule, self.degree)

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

        def on_block(start: Count) -> Integrals:
            def cut(array: Array, length: int) -> Array:
                return jax.lax.dynamic_slice_in_dim(array, start, length, axis=-1)

            nodes, values = cut(spline.nodes, size + 1), cut(spline.values, size + 1)
            return self._on_part(integrals, Spline(nodes, values, cut(spline.modes, size)))

        def fill(block: Count, whole: Integrals) -> Integrals:
            # The last block overlaps the one before it.
            start = jnp.minimum(block * size, count - size)
            write = partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=-1)
            return jax.tree.map(write, whole, compiled_block(start))

        # Jitted, so that it is traced once for both its shapes and its loop.
        compiled_block = jax.jit(on_block, inline=True)
        like = compiled_block.eval_shape(jnp.minimum(0, 0))
        blank = jax.tree.map(lambda v: jnp.zeros((*v.shape[:-1], count), v.dtype), like)
        return fori_loop(blocks, fill, blank)

    def _on_part(
        self, integrals: Callable[[Sampled, Spline], Integrals], part: Spline
    ) -> Integrals:
        """Most blocks of a fine mesh lie deep inside one cell, where a short rule is as good."""
        energy = self.energy
        edges = self.edges
        low, high = part.nodes[0], part.nodes[-1]

        def by_pieces() -> Integrals:
            inside = None if edges is None else jnp.clip(edges, low, high)
            rule = quadrature(energy, part.nodes, inside, self.degree)
            return integrals(_sampled(energy, rule, self.degree), part)

        def by_short_rule() -> Integrals:
            return integrals(
                _sampled(energy, short_rule(part.nodes, self.degree), self.degree), part
            )

        # A reaction varies with u too, of which the cells know nothing.
        if edges is None or energy.reaction is not None:
            return by_pieces()
        cell_start = jnp.max(jnp.where(edges <= low, edges, edges[0]))
        cell_end = jnp.min(jnp.where(edges > low, edges, edges[-1]))
        is_fine = jnp.max(part.widths) <= _SMALL_PART * (cell_end - cell_start)
        return cond(is_fine & (cell_start < low) & (high < cell_end), by_short_rule, by_pieces)
