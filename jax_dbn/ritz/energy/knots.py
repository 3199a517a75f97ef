"""The knots of gridded data: the rows of a table, and the grid that a function looks x up in.

Each is a kink or a jump. Found by sampling, a few hundred would use up the background's cells.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...runtime.control import fori_loop
from ...runtime.functions import Function
from ...runtime.sorting import ascending
from ...splines.mesh import nearest
from ...splines.tables import Tabulated
from .functional import Energy

# A function with a finer grid than this is taken as smooth, and left to sampling.
_MOST_GRID_POINTS = 4096
# One for each bit of a double, and some for a knot near 0.
_BISECTIONS = 64
# Knots that are so few floating-point numbers apart count as one.
_APART = 64


def count_rows(fields: Iterable[Any]) -> int:
    return sum(field.xs.size for field in fields if isinstance(field, Tabulated))


def count_knots(fields: Iterable[Any]) -> int:
    """Those of tables and of functions."""
    grids = [n for v in fields if isinstance(v, Function) for n in v.program.searched()]
    return count_rows(fields) + sum(n for n in grids if n <= _MOST_GRID_POINTS)


def rows_of(energy: Energy) -> Float[Array, " row"]:
    tables = [field for field in energy.fields if isinstance(field, Tabulated)]
    return jnp.concatenate([energy.domain[:0], *(jnp.asarray(v.xs, float) for v in tables)])


def grid_points_of(energy: Energy) -> Float[Array, " point"]:
    """A look-up of anything but a monotone function of x gives other points, which do no harm."""
    functions = [field for field in energy.fields if isinstance(field, Function)]
    found = [
        _passed(function, index, energy.domain)
        for function in functions
        for index, length in enumerate(function.program.searched())
        if length <= _MOST_GRID_POINTS
    ]
    return jnp.concatenate([energy.domain[:0], *found])


def _passed(function: Function, index: int, domain: Float[Array, "2"]) -> Float[Array, " point"]:
    """The x at which the search of that number passes each entry of its array."""

    def search(x: Array) -> list[Array]:
        searches: list[Any] = []
        function.program.run(function.numbers, [x], searches)
        return [jnp.asarray(operand, float) for operand in searches[index]]

    sought = jax.vmap(lambda x: search(x)[1])
    levels = search(domain[0])[0]
    first, last = sought(domain)

    def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_past = (sought(middle) >= levels) == (last > first)
        return jnp.where(is_past, ends[0], middle), jnp.where(is_past, middle, ends[1])

    whole = jnp.full_like(levels, domain[0]), jnp.full_like(levels, domain[1])
    return jnp.where(sought(levels) == levels, levels, fori_loop(_BISECTIONS, bisect, whole)[1])


def with_knots(energy: Energy, edges: Array, knots: Array) -> Array:
    """Padded edges, with those of the knots that lie inside and leave no sliver."""
    if not knots.size:
        return edges
    low, high = energy.domain
    knots = ascending(jnp.where((knots > low) & (knots < high), knots, high))
    gaps = jnp.minimum(jnp.diff(knots, prepend=low), jnp.abs(knots - edges[nearest(edges, knots)]))
    knots = jnp.where(gaps > _APART * energy.spacing(knots), knots, high)
    return ascending(jnp.concatenate([edges, knots]))
