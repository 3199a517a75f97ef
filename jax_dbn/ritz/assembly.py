"""The linear problem on a given mesh: per-segment matrices, then one Thomas sweep."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..basis import gram
from ..floats import precision
from ..network import Spline
from ..problems.boundary import End
from ..thomas import solve_chain
from ..trees import record
from .sampling import Sampled


@record
class Blocks:
    """Each segment's part of the linear system, in its own shapes.

    Attributes:
        row_sums: The matrix applied to the constant 1. Diffusion adds nothing to it, so it is
            integrated apart and not left to cancellation.
    """

    matrix: Float[Array, "shapes shapes n"]
    row_sums: Float[Array, "shapes n"]
    load: Float[Array, "shapes n"]


def assemble(sampled: Sampled, r: Array, f: Array) -> Blocks:
    """Integrate the products of the shapes, with r and f given at the quadrature points."""
    rule, degree, energy = sampled.rule, sampled.degree, sampled.energy
    widths = rule.widths[None, None]

    def products(coefficient: Array, order: int) -> Array:
        if coefficient.size == 1 and energy.samples is None:
            table = jnp.asarray(gram(degree, order), widths.dtype)[:, :, None]
            return table * (coefficient[None] * jnp.diff(rule.nodes)[None, None])
        shapes = rule.shapes(degree, order)
        return rule.moments(coefficient, shapes[:, None] * shapes[None])

    matrix = products(r, 0)
    row_sums = matrix[:, 0] + matrix[:, 1]
    if energy.target is None:
        matrix += products(sampled.a, 1) / widths / widths
    elif energy.samples is not None or callable(energy.r):
        # A segment may hold no weight. A trace of diffusion then interpolates across it.
        eps, mass = precision(widths), row_sums[0] + row_sums[1]
        trace = eps**0.8 * mass + eps**3 * jnp.maximum(jnp.max(mass), eps**3)
        matrix += jnp.asarray(gram(degree, 1), widths.dtype)[:, :, None] * trace[None, None]
    return Blocks(matrix, row_sums, rule.moments(f + r * sampled.target, rule.shapes(degree)))


def eliminate_modes(
    rows: Float[Array, "rows columns n"], degree: int
) -> tuple[Array, Bool[Array, " n"]]:
    """Gauss-Jordan elimination of rows 2 to `degree` in every segment, and whether they are definite.

    The other rows are left with their Schur complement, and a mode's row with its solution.
    """
    if degree == 1:
        return rows, jnp.ones(rows.shape[-1], bool)
    index = jnp.arange(rows.shape[0])[:, None, None]

    def eliminate(rows: Array, k: Array) -> tuple[Array, Array]:
        row = lax.dynamic_index_in_dim(rows, k, 0)
        pivot = lax.dynamic_index_in_dim(row, k, 1)
        # An empty segment has a zero block.
        row /= jnp.where(pivot == 0, 1, pivot)
        return jnp.where(index == k, row, rows - lax.dynamic_index_in_dim(rows, k, 1) * row), pivot[
            0, 0
        ]

    rows, pivots = lax.scan(eliminate, rows, jnp.arange(2, degree + 1))
    return rows, jnp.all(pivots >= 0, axis=0)


def add_at_nodes(at_left: Float[Array, " n"], at_right: Float[Array, " n"]) -> Float[Array, " n+1"]:
    """Sum at each node what its two segments contribute."""
    return jnp.pad(at_left, (0, 1)) + jnp.pad(at_right, (1, 0))


def solve_blocks(blocks: Blocks, nodes: Array, left: End, right: End) -> tuple[Spline, Array]:
    """The spline of least quadratic energy, and whether that energy has a minimum."""
    degree = blocks.load.shape[0] - 1
    rows = jnp.concatenate([blocks.matrix, blocks.row_sums[:, None], blocks.load[:, None]], axis=1)
    rows, modes_definite = eliminate_modes(rows, degree)
    index = jnp.arange(nodes.size)

    def nodal(column: int, first: Array, last: Array) -> Array:
        ends = jnp.where(index == 0, first, jnp.where(index == nodes.size - 1, last, 0))
        return add_at_nodes(rows[0, column], rows[1, column]) + ends

    sweep = solve_chain(
        -rows[0, 1],
        nodal(-2, left.stiffness, right.stiffness),
        nodal(-1, left.load, right.load),
        left=left.pin,
        right=right.pin,
        rigid=nodes[1:] <= nodes[:-1],
    )
    values = sweep.solution
    modes = rows[2:, -1] - rows[2:, -2] * values[None, :-1] - rows[2:, 1] * jnp.diff(values)[None]
    return Spline(nodes, values, modes), sweep.definite & jnp.all(modes_definite)
