"""Integrals of any function of a solution, which may be far rougher than the solution is."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from ..runtime.arrays import AnyArray, Scalar, even_samples, on_host, require, table
from ..runtime.floats import precision
from ..runtime.trees import without_derivatives
from .basis import gauss, lobatto

# A function of an array of x, which is the first axis of its result.
Integrand: TypeAlias = Callable[[AnyArray], AnyArray]

# Gauss points on each half of a cell: exact for the square of a piece of any degree that is used.
_POINTS = 12
# A cell is split until its error is this part of the integral, which is under any solution's own.
_TOL = 1e-12
# So many halvings close in on an integrable singularity at zero.
_ROUNDS = 150
# An integrand that needs more cells at once oscillates without end.
_MOST_CELLS = 200_000
# The first cells: even ones, off any round number, and a graded mesh toward each end.
_FIRST = np.r_[even_samples(128), (_depths := 8.0 ** -np.arange(3, 14)), 1 - _depths]
# So many roundings of the integrand's terms are no error of the quadrature.
_ROUNDINGS = 100.0
# Once so many cells are to be split, rounding is suspected.
_MANY_CELLS = 1000
# Under JAX, Gauss's rule with so many points is the check. It is exact for a square of degree 8.
_CHECK_POINTS = 9
# Rounding near a singular point may leave this part undecided.
_ACCEPTED = 1e-6


def _rules() -> tuple[np.ndarray, np.ndarray]:
    """Points on (0, 1), and the weights of Gauss's rule on both halves and of Lobatto's."""
    t, weights = gauss(_POINTS)
    ends = lobatto(_POINTS)
    legendre = np.polynomial.legendre.legvander(2 * ends - 1, _POINTS - 1)
    check = np.linalg.solve(legendre.T, np.eye(_POINTS)[0])
    both = np.r_[weights, weights] / 2
    points = np.r_[t / 2, (1 + t) / 2, ends.clip(1e-13, 1 - 1e-13)]
    return points, np.stack([np.r_[both, 0 * check], np.r_[0 * both, check]])


def first_cells(nodes: AnyArray) -> AnyArray:
    """Their edges, ascending. Some may repeat."""
    xp = nodes.__array_namespace__()
    parts = table(xp, _FIRST[np.minimum(_FIRST, 1 - _FIRST) > 4 * precision(nodes)])
    more = xp.clip(nodes[0] + (nodes[-1] - nodes[0]) * parts, nodes[0], nodes[-1])
    return xp.sort(xp.concatenate([nodes, more]))


def integral(
    function: Integrand, nodes: AnyArray, tol: Scalar, corners: AnyArray, terms: Integrand
) -> AnyArray:
    """From the first node to the last. Short of the tolerance it raises, or under `jit` is NaN.

    Args:
        corners: Where the function is known to jump or to have a kink.
        terms: What the function's rounding errors are relative to.
    """
    edges = with_corners(first_cells(nodes), corners)
    if on_host(nodes):
        return _adaptive(function, np.asarray(edges), terms)
    return _on_fixed_cells(function, edges, tol, terms)


def with_corners(edges: AnyArray, corners: AnyArray) -> AnyArray:
    """A corner takes the place of an edge that it meets, since it is the corner that may move."""
    if on_host(edges):
        return np.union1d(edges, corners.clip(edges[0], edges[-1]))
    if not corners.size:
        return edges
    low, high = edges[0], edges[-1]
    corners = jnp.where(corners > low, jnp.where(corners < high, corners, high), low)
    gaps = jnp.abs(edges[:, None] - corners).min(axis=1)
    is_met = (gaps <= _ROUNDINGS * precision(edges) * jnp.abs(edges)) & (edges > low)
    return jnp.sort(jnp.concatenate([jnp.where(is_met, high, edges), corners]))


def _on_fixed_cells(
    function: Integrand, edges: AnyArray, tol: Scalar, terms: Integrand
) -> AnyArray:
    widths = jnp.diff(edges)

    def by_cell(integrand: Integrand, points: int) -> AnyArray:
        t, weights = table(jnp, gauss(points))
        x = edges[:-1, None] + widths[:, None] * t
        # An empty cell samples the widest, and not an end, which may be singular.
        values = integrand(jnp.where(widths[:, None] > 0, x, x[widths.argmax()]).ravel())
        values = values.reshape(*x.shape, *values.shape[1:])
        return jnp.einsum("c,p,cp...->c...", widths, weights, values, precision="highest")

    parts = by_cell(function, _POINTS)
    fine, check, sizes = without_derivatives(
        (parts, by_cell(function, _CHECK_POINTS), by_cell(terms, 1))
    )
    rounding = _ROUNDINGS * precision(edges) * jnp.where(jnp.abs(sizes) < np.inf, jnp.abs(sizes), 0)
    is_met = ~(jnp.abs(fine - check).sum(axis=0) > (tol * jnp.abs(fine) + rounding).sum(axis=0))
    message = (
        "Under a transformation the integral cannot be found to the tolerance: its integrand is "
        "too rough, or it diverges. Give the places of any jumps as interfaces."
    )
    return require(is_met, message, parts.sum(axis=0))


def _adaptive(function: Integrand, edges: np.ndarray, terms: Integrand) -> np.ndarray:
    t, weights = _rules()
    starts = edges[:-1]
    widths = np.diff(edges)
    total = size = doubt = np.zeros(())
    for _ in range(_ROUNDS):
        x = starts + widths * t[:, None]
        x = x.clip(np.nextafter(starts, np.inf), np.nextafter(starts + widths, -np.inf))
        values = np.asarray(function(x.ravel()))
        means = (weights @ values.reshape(t.size, -1)).reshape(2, widths.size, -1)
        fine, check = means * widths[:, None]
        size = np.maximum(size, abs(fine).sum(axis=0))
        errors = abs(fine - check)
        if (errors > _TOL * size).sum() > _MANY_CELLS:
            sizes = np.abs(terms(starts + widths / 2)).reshape(widths.size, -1) * widths[:, None]
            is_rounding = (errors <= _ROUNDINGS * precision(sizes) * sizes) & (sizes < np.inf)
            errors = np.where(is_rounding, 0, errors)
        split = (errors > _TOL * size).any(axis=1) & (widths > 64 * np.spacing(abs(starts)))
        total = total + fine[~split].sum(axis=0)
        doubt = doubt + errors[~split].sum(axis=0)
        worst = starts[errors.max(axis=1).argmax()]
        if not 0 < split.sum() < _MOST_CELLS:
            break
        halves = widths[split] / 2
        starts = np.r_[starts[split], starts[split] + halves]
        widths = np.r_[halves, halves]
    if split.any() or np.any(doubt > _ACCEPTED * size):
        raise ValueError(f"The integral does not converge near x = {worst:.8g}.")
    return total.reshape(values.shape[1:])[()]
