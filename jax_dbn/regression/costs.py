"""The sum of squares of any one segment, as a quadratic in its two end values, in O(1)."""

from functools import cache
from math import comb
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..basis import lobatto, shapes
from ..control import scan
from ..floats import precision
from ..network import locate
from ..trees import record
from .cells import Cells
from .constraints import SLACK


@record
class Rules:
    """`Constraints` in the data's `Frame`, padded to a fixed number of segments, of which `count` are used."""

    count: Array
    low: Float[Array, " capacity+1"]
    high: Float[Array, " capacity+1"]
    min_length: Array
    slopes: Float[Array, " capacity"] | None
    pins: Float[Array, "pins 2"]


class Form(NamedTuple):
    """near v² + 2 cross v w + far w² - 2 near_load v - 2 far_load w + constant, for end values v and w."""

    near: Array
    cross: Array
    far: Array
    near_load: Array
    far_load: Array
    constant: Array

    def reversed(self) -> "Form":
        return Form(self.far, self.cross, self.near, self.far_load, self.near_load, self.constant)


class Outlook(NamedTuple):
    """curvature v² - 2 load v + constant: the least cost on one side of a node, given its value v."""

    curvature: Array
    load: Array
    constant: Array

    def across(self, form: Form) -> "Outlook":
        """One step of a Thomas sweep: the outlook from the segment's far end."""
        inverse, load = 1 / (self.curvature + form.near), self.load + form.near_load
        return Outlook(
            form.far - form.cross * form.cross * inverse,
            form.far_load - form.cross * load * inverse,
            self.constant + form.constant - load * load * inverse,
        )

    def joined(self, other: "Outlook") -> Array:
        """The least cost of both sides together."""
        load = self.load + other.load
        # With no data on either side yet, the curvature is rounding.
        curvature = jnp.abs(self.curvature + other.curvature) + precision(load)
        return self.constant + other.constant - load * load / curvature


def pick(values: Array, index: Array) -> Array:
    """`values[index]`, for indices known to be in range."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _shifted(moments: list[Array], by: Array) -> list[Array]:
    """Sums of (d + by)^k from sums of d^k."""
    return [
        sum((comb(k, i) * by ** (k - i) * moments[i] for i in range(k)), moments[k])
        for k in range(len(moments))
    ]


@cache
def _monomials(degree: int) -> np.ndarray:
    """The shapes, one a row, in rising powers of t."""
    t = lobatto(degree + 1)
    return np.polynomial.polynomial.polyfit(t, shapes(degree, t).T, degree).T.round(9)


def _combination(coefficients: np.ndarray, moments: list[Array]) -> Array:
    first, *rest = (
        float(c) * moment for c, moment in zip(coefficients, moments, strict=False) if c
    )
    return sum(rest, first)


def _moments_table(cells: Cells) -> Float[Array, "cells+1 moments cells"]:
    index = jnp.arange(cells.centres.size)

    def add(total: Array, cell: tuple[Array, Array, Array, Array]) -> tuple[Array, Array]:
        number, centre, powers, loads = cell
        by = centre - cells.centres
        moments = [m + 0 * by for sums in (powers, loads) for m in _shifted(list(sums), by)]
        total += jnp.where((index < number)[None], jnp.stack(moments), 0)
        return total, total

    start = jnp.zeros((len(cells.powers) + len(cells.loads), index.size), cells.centres.dtype)
    rows = (
        jnp.arange(index.size + 1),
        *(
            jnp.concatenate([row[:1], row])
            for row in (cells.centres, cells.powers.T, cells.loads.T)
        ),
    )
    return scan(add, start, rows)


@record
class Costs:
    """`table[j, :, i]` holds the moments of cells i to j - 1, about the centre of cell i.

    Differences of prefix sums would be smaller, but lose every digit in a short segment.
    """

    cells: Cells
    rules: Rules
    table: Float[Array, "cells+1 moments cells"]

    @classmethod
    def of(cls, cells: Cells, rules: Rules) -> "Costs":
        return cls(cells, rules, _moments_table(cells))

    def cells_before(self, x: Array) -> Array:
        """How many cells belong to the segments left of a node. At the left end none do."""
        edges = jnp.pad(self.cells.centres, 1)
        return jnp.where(x > 0, locate(edges, x), 0)

    def form(self, start: Array, end: Array, first: Array, stop: Array) -> Form:
        """The segment from `start` to `end`, which holds the cells from `first` up to `stop`."""
        degree, eps = len(self.cells.loads) - 1, precision(start)
        first = jnp.minimum(first, self.cells.centres.size - 1)
        # Gathers by one flat index fuse with the arithmetic below. Others are several times slower.
        _, kinds, size = self.table.shape
        entry = stop * (kinds * size) + first
        moments = [pick(self.table.ravel(), entry + k * size) for k in range(kinds)]
        by, scale = (
            pick(self.cells.centres, first) - start,
            1 / jnp.where(end > start, end - start, 1),
        )
        powers, loads = (
            [m * scale**k for k, m in enumerate(_shifted(sums, by))]
            for sums in (moments[: 2 * degree + 1], moments[2 * degree + 1 :])
        )
        constant = jnp.zeros_like(scale)
        for x, y in self.rules.pins:
            weight = jnp.where(
                ((x > start) | (start == 0)) & ((x <= end) | (end == 1)), _stiffness(eps), 0
            ).astype(x.dtype)
            t = (x - start) * scale
            powers = [m + weight * t**k for k, m in enumerate(powers)]
            loads = [m + weight * y * t**k for k, m in enumerate(loads)]
            constant += weight * y * y

        table = _monomials(degree)
        gram = [
            [_combination(np.convolve(row, column), powers) for column in table] for row in table
        ]
        load = [_combination(row, loads) for row in table]
        # A trace of diffusion carries the values across a segment with too few rows.
        trace = eps**0.85 * (powers[0] + 1e-2)
        for k in range(degree, 1, -1):
            inverse = 1 / (gram[k][k] + 1e3 * trace)
            constant -= load[k] * load[k] * inverse
            load = [load[i] - gram[i][k] * inverse * load[k] for i in range(k)]
            gram = [
                [gram[i][j] - gram[i][k] * inverse * gram[k][j] for j in range(k)] for i in range(k)
            ]
        long_enough = end - start > jnp.maximum(
            self.rules.min_length - max(SLACK, 4 * eps), 4 * eps * end
        )
        constant = jnp.where(long_enough, constant, jnp.inf)
        return Form(
            gram[0][0] + trace, gram[0][1] - trace, gram[1][1] + trace, load[0], load[1], constant
        )

    def with_slope(self, form: Form, segment: Array, width: Array) -> Form:
        """The form under the segment's fixed slope, if it has one."""
        if self.rules.slopes is None:
            return form
        slope = self.rules.slopes[segment]
        stiffness = jnp.where(jnp.isnan(slope), 0, _stiffness(precision(width))).astype(width.dtype)
        rise = jnp.nan_to_num(slope) * width
        return Form(
            form.near + stiffness,
            form.cross - stiffness,
            form.far + stiffness,
            form.near_load - stiffness * rise,
            form.far_load + stiffness * rise,
            form.constant + stiffness * rise * rise,
        )


def _stiffness(eps: float) -> float:
    """A penalty on pins and slopes that leaves the search most digits. The final fit is exact."""
    return eps**-0.35
