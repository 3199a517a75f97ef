"""The linear problem on a given mesh: per-segment matrices, then one Thomas sweep."""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...matrices.thomas import solve_chain
from ...problems.boundary import End
from ...runtime.floats import divisor, precision
from ...runtime.trees import record
from ...splines.basis import eigenmodes, gram
from ...splines.network import Spline
from ..energy.sampling import Sampled


@record
class Blocks:
    """Each segment's part of the linear system, in its own shapes.

    Attributes:
        row_sums: The matrix applied to the constant 1. Diffusion adds nothing to it, so it is
            integrated apart and not left to cancellation.
        spectrum: With constant a and r, the matrix is diagonal in the `eigenmodes`. This is
            that diagonal.
    """

    matrix: Float[Array, "shapes shapes n"]
    row_sums: Float[Array, "shapes n"]
    load: Float[Array, "shapes n"]
    spectrum: Float[Array, "modes n"] | None


def assemble(sampled: Sampled, r: Array, f: Array) -> Blocks:
    """Integrate the products of the shapes, with r and f given at the quadrature points."""
    rule = sampled.rule
    degree = sampled.degree
    energy = sampled.energy
    widths = rule.widths[None, None]
    lengths = jnp.diff(rule.nodes)[None]

    def is_constant(coefficient: Array) -> bool:
        return coefficient.size == 1 and energy.samples is None

    def table(order: int) -> Array:
        return jnp.asarray(gram(degree, order), widths.dtype)[:, :, None]

    def products(coefficient: Array, order: int) -> Array:
        if is_constant(coefficient):
            return table(order) * (coefficient * lengths)[None]
        shapes = rule.shapes(degree, order)
        return rule.moments(coefficient, shapes[:, None] * shapes[None])

    matrix = products(r, 0)
    spectrum = None
    row_sums = matrix[:, 0] + matrix[:, 1]
    if energy.target is None:
        matrix += products(sampled.a, 1) / widths / widths
    elif not is_constant(r):
        # A segment may hold no weight. A trace of diffusion then interpolates across it.
        eps = precision(widths)
        mass = row_sums[0] + row_sums[1]
        trace = eps**0.8 * mass + eps**3 * jnp.maximum(jnp.max(mass), eps**3)
        matrix += table(1) * trace[None, None]
    if degree > 1 and is_constant(r) and is_constant(sampled.a):
        masses = jnp.asarray(eigenmodes(degree)[0], widths.dtype)[:, None]
        spectrum = sampled.a * lengths / widths[0] / widths[0] + r * lengths * masses
    load = rule.moments(f + r * sampled.target, rule.shapes(degree))
    return Blocks(matrix, row_sums, load, spectrum)


def eliminate_modes(
    rows: Float[Array, "rows columns n"], degree: int
) -> tuple[Array, Bool[Array, " n"]]:
    """Gauss-Jordan elimination of rows 2 to `degree` in every segment, and if they are definite.

    The other rows are left with their Schur complement, and a mode's row with its solution.
    """
    if degree == 1:
        return rows, jnp.ones(rows.shape[-1], bool)
    index = jnp.arange(rows.shape[0])[:, None, None]

    def eliminate(rows: Array, k: Array) -> tuple[Array, Array]:
        take = partial(lax.dynamic_index_in_dim, index=k, allow_negative_indices=False)
        row = take(rows, axis=0)
        column = take(rows, axis=1)
        pivot = take(row, axis=1)
        # An empty segment has a zero block.
        row /= divisor(pivot)
        return jnp.where(index == k, row, rows - column * row), pivot

    rows, pivots = lax.scan(eliminate, rows, jnp.arange(2, degree + 1))
    return rows, jnp.all(pivots >= 0, axis=(0, 1, 2))


@record
class CondensedBlocks:
    """Each segment's part of the tridiagonal system that is left once its modes are eliminated.

    Attributes:
        modes: For each mode, its response to the right hat and to the constant 1, and its load.
    """

    conductances: Float[Array, " n"]
    row_sums: Float[Array, "2 n"]
    load: Float[Array, "2 n"]
    modes: Float[Array, "modes 3 n"]
    is_definite: Bool[Array, " n"]


def condense(blocks: Blocks) -> CondensedBlocks:
    degree = len(blocks.load) - 1
    matrix = blocks.matrix
    spectrum = blocks.spectrum
    columns = jnp.stack([matrix[:, 1], blocks.row_sums, blocks.load], axis=1)
    if degree == 1:
        is_definite = jnp.ones(matrix.shape[-1], bool)
        return CondensedBlocks(
            -matrix[0, 1], blocks.row_sums, blocks.load, columns[2:], is_definite
        )
    if spectrum is None:
        rows = jnp.concatenate([matrix, columns[:, 1:]], axis=1)
        rows, is_definite = eliminate_modes(rows, degree)
        hats, modes = jnp.split(jnp.concatenate([rows[:, 1:2], rows[:, -2:]], axis=1), [2])
    else:
        vectors = jnp.asarray(eigenmodes(degree)[1], matrix.dtype)
        amplitudes = jnp.tensordot(vectors.T, columns[2:], 1, precision="highest")
        amplitudes /= divisor(spectrum)[:, None]
        modes = jnp.tensordot(vectors, amplitudes, 1, precision="highest")
        # The modes of degree 4 and over are orthogonal to the hats.
        passed = sum(matrix[:2, 2 + k, None] * mode[None] for k, mode in enumerate(modes[:2]))
        hats = columns[:2] - passed
        is_definite = jnp.all(spectrum >= 0, axis=0)
    return CondensedBlocks(-hats[0, 0], hats[:, 1], hats[:, 2], modes, is_definite)


def add_at_nodes(at_left: Float[Array, " n"], at_right: Float[Array, " n"]) -> Float[Array, " n+1"]:
    """Sum at each node what its two segments contribute."""
    return jnp.pad(at_left, (0, 1)) + jnp.pad(at_right, (1, 0))


def at_ends(first: Array, last: Array, size: int) -> Array:
    """Zeros, with these added to the first and the last."""
    index = jnp.arange(size)
    return jnp.where(index == 0, first, 0) + jnp.where(index == size - 1, last, 0)


def solve_condensed(
    system: CondensedBlocks, nodes: Array, left: End, right: End
) -> tuple[Spline, Array]:
    """The spline of least quadratic energy, and whether that energy has a minimum."""
    sweep = solve_chain(
        system.conductances,
        add_at_nodes(*system.row_sums) + at_ends(left.stiffness, right.stiffness, nodes.size),
        add_at_nodes(*system.load) + at_ends(left.load, right.load, nodes.size),
        left=left.pin,
        right=right.pin,
        rigid=nodes[1:] <= nodes[:-1],
    )
    values = sweep.solution
    coupling, row_sums, load = system.modes.swapaxes(0, 1)
    modes = load - row_sums * values[None, :-1] - coupling * jnp.diff(values)[None]
    return Spline(nodes, values, modes), sweep.definite & jnp.all(system.is_definite)
