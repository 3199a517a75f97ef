"""Eager derivatives of integrals over an infinite domain, and of limits at its ends.

A value may have settled where its derivative has not: u = m/x² vanishes on every truncation at
m = 0, while the derivative of its integral still lacks 1/L. So the gradient in the problem's
numbers is found on each truncation, and is judged and extrapolated by itself.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..formulas.magnitudes import magnitude
from ..formulas.tree import Node
from ..runtime.arrays import AnyArray, numpy_rules
from ..runtime.compiling import at_once, back_end
from ..runtime.trees import is_traced, known, replaced, without_derivatives
from .extrapolation import limit_of
from .far_formulas import OUTER, beyond_outer_parts, length_of
from .truncations import Quantity, longer_truncations, must_stop_short, part_read

if TYPE_CHECKING:
    from .queries import Queries

_NO_DERIVATIVE = (
    "The formula has a value, but its derivative does not settle toward infinity, as far as the "
    "problem can be solved."
)


def is_differentiated_eagerly(queries: Queries) -> bool:
    solution = queries.solution
    if solution.lengthened is None or not is_traced(_numbers_of(queries)):
        return False
    return not is_traced(without_derivatives(solution)) and bool(solution.success)


def with_its_derivatives(
    queries: Queries, root: Node, quantity_on: Callable[[Queries], Quantity]
) -> AnyArray:
    """The integral or the limit of `root`, whose value is found on NumPy."""
    # This also finds the integrals and the limits within it.
    dtype = queries.along(root, queries.states.nodes[:2].mean()).dtype
    moving, fixed = eqx.partition(_numbers_of(queries), _is_moving)
    plain_solution = without_derivatives(queries.solution)
    plain_numbers = {key: known(number) for key, number in queries.numbers.items()}
    with at_once(), back_end():
        plain = type(queries)(plain_solution, np)
        plain.numbers = plain_numbers
        quantity = quantity_on(plain)
        value = quantity.vouched_for()
    value = jnp.asarray(value, dtype)
    if not np.isfinite(value):
        return value

    @jax.custom_jvp
    def found(moving: Any) -> AnyArray:
        return value

    @found.defjvp
    def found_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[AnyArray, AnyArray]:
        with numpy_rules():
            gradients = _Gradients(*primals, fixed, np.iscomplexobj(value))
            changes, _ = ravel_pytree(tangents)
            parts = (_settled(gradients, plain, quantity) @ changes).real
            tangent = parts[0] + 1j * parts[1] if gradients.is_complex else parts[0]
            return found(*primals), tangent.astype(dtype)

    return found(moving)


def _numbers_of(queries: Queries) -> tuple[Any, ...]:
    """All that a quantity depends on: the problem's numbers, and the quantities within it."""
    solution = queries.solution
    return solution.given, solution.domain, solution.interfaces, list(queries.numbers.values())


def _is_moving(leaf: Any) -> bool:
    return is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)


class _Gradients:
    """Of what is read from a truncation, in the numbers that are being differentiated."""

    def __init__(self, moving: Any, fixed: Any, is_complex: bool):
        self.moving = moving
        self.fixed = fixed
        self.is_complex = is_complex

    def of(self, read: Callable[[Queries], list[AnyArray]], plain: Queries) -> AnyArray:
        """Its axes are the readings, their real and any imaginary parts, and the numbers."""

        def readings(moving: Any) -> AnyArray:
            given, domain, interfaces, numbers = eqx.combine(moving, self.fixed)
            solution = replaced(plain.solution, given=given, domain=domain, interfaces=interfaces)
            assert solution.lengthened is not None
            again = solution.lengthened(solution, length_of(plain))
            if not again.success:
                raise ValueError(f"{_NO_DERIVATIVE} {again.message}")
            queries = type(plain)(again, jnp)
            queries.numbers = dict(zip(plain.numbers, numbers, strict=True))
            found = jnp.stack(read(queries))
            return jnp.stack([found.real, found.imag] if self.is_complex else [found.real], axis=1)

        found, pull_back = jax.vjp(readings, self.moving)
        # One at a time, so that any number of readings shares one program.
        units = jnp.eye(found.size, dtype=found.dtype).reshape(-1, *found.shape)
        rows = [ravel_pytree(pull_back(unit))[0] for unit in units]
        return jnp.stack(rows).reshape(*found.shape, -1)

    def largest_in_each_array(self, sizes: np.ndarray) -> np.ndarray:
        """For each number, the largest of these sizes in the array that it belongs to."""
        counts = np.array([np.size(leaf) for leaf in jax.tree.leaves(self.moving)])
        pieces = np.split(sizes, np.cumsum(counts)[:-1])
        return np.repeat([piece.max(initial=0) for piece in pieces], counts)


def _settled(gradients: _Gradients, plain: Queries, quantity: Quantity) -> AnyArray:
    """That on the solution's own truncation if it will do, and otherwise the limit."""

    def first_look(queries: Queries) -> list[AnyArray]:
        return _readings(quantity, OUTER, queries) + _sizes(queries, quantity)

    first = gradients.of(first_look, plain)
    inner, middle, outer, *sizes = known(first)
    size = np.nan_to_num(np.abs([inner, *sizes]), posinf=0).max(axis=(0, 1))
    allowed = plain.tol * gradients.largest_in_each_array(size)
    doubt = beyond_outer_parts(abs(middle - inner), abs(outer - middle))
    is_final = quantity.has_settled & ((doubt <= allowed) | np.isnan(outer))
    gradient = first[OUTER.size - 1]
    if is_final.all():
        return gradient

    entries = list(zip(*np.nonzero(~is_final), strict=True))
    longer = _on_longer_truncations(gradients, plain, quantity, allowed)
    for entry, series in zip(entries, itertools.tee(longer, len(entries)), strict=True):
        values = (each[entry] for each in series)
        limit = limit_of(values, allowed[entry[1]], np.inf, plain.tol)
        if limit is None or not np.isfinite(known(limit)):
            raise ValueError(_NO_DERIVATIVE)
        gradient = gradient.at[entry].set(limit)
    return gradient


def _sizes(queries: Queries, quantity: Quantity) -> list[AnyArray]:
    """Sums of the formula and of its terms. Their derivatives measure one that cancels to zero."""
    nodes, widths = without_derivatives((queries.states.nodes, queries.states.widths))
    in_use = widths > 0
    # The weights rise along the mesh, so that no symmetry cancels the sums too.
    weights = jnp.cumsum(in_use) / in_use.sum()
    weights *= widths if quantity.is_integral else in_use / in_use.sum()
    x = jnp.where(in_use, nodes[:-1] + widths / 2, nodes[0] + widths[0] / 2)
    return [queries.along(root, x) @ weights for root in (quantity.root, magnitude(quantity.root))]


def _on_longer_truncations(
    gradients: _Gradients, plain: Queries, quantity: Quantity, allowed: AnyArray
) -> Iterator[AnyArray]:
    def read(queries: Queries, *parts: float) -> AnyArray:
        return gradients.of(partial(_readings, quantity, parts), queries)

    longer = _on_numpy(longer_truncations(plain, quantity.least_growth))
    first_two = list(itertools.islice(longer, 2))
    stops_short = not quantity.is_integral or must_stop_short(
        [abs(np.subtract(*known(read(each, *OUTER[1:])))) for each in first_two], allowed
    )
    for step, each in enumerate(itertools.chain(first_two, longer), 1):
        yield read(each, part_read(step) if stops_short else 1.0)[0]


def _on_numpy(truncations: Iterator[Queries]) -> Iterator[Queries]:
    """Each is solved outside the caller's transformation, which is back in force between them."""
    while True:
        with at_once(), back_end():
            each = next(truncations, None)
        if each is None:
            return
        yield each


def _readings(quantity: Quantity, parts: Iterable[float], queries: Queries) -> list[AnyArray]:
    return [quantity.read(queries, part) for part in parts]
