"""The integral of a formula over the mesh of a solution, with its thresholds and its deltas."""

from __future__ import annotations

import functools
from types import ModuleType
from typing import Protocol

import numpy as np

from ..formulas.calculus import is_linear
from ..formulas.crossings import Crossings, places_of
from ..formulas.given import Given
from ..formulas.jumps import point_loads
from ..formulas.magnitudes import magnitude
from ..formulas.primes import without_deltas
from ..formulas.sides import is_free
from ..formulas.thresholds import Threshold, thresholds
from ..formulas.tree import Node, walk
from ..runtime.arrays import AnyArray, Count, require, table
from ..splines.integrals import first_cells, integral
from ..splines.tails import Sides

# Thresholds are sought at these parts of each cell of the quadrature.
_SAMPLES = np.array([0.001, 0.2, 0.4, 0.6, 0.8, 0.999])
# What a delta multiplies jumps if its two sides differ by this part of its size.
_JUMP = 1e-5


class OnAMesh(Protocol):
    """Evaluates formulas along a domain: on a steady solution, or at one time of a march.

    Attributes:
        nodes: The solution is smooth between them.
        span: The distance between the outermost finite points.
    """

    xp: ModuleType
    nodes: AnyArray
    span: AnyArray
    sides: Sides
    tol: AnyArray
    given: Given

    def value(self, root: Node, x: AnyArray, side: Count = 0) -> AnyArray:
        """At x, or in the limit from one side of it."""

    def along(self, root: Node, x: AnyArray) -> AnyArray:
        """With the shape of x, even for a constant."""

    def in_states(self, root: Node) -> Node:
        """With every step and every delta of it written out."""


@functools.lru_cache(256)
def _thresholds_and_loads(formula: Node) -> tuple[list[Threshold], dict[Node, Node]]:
    deltas = [part for part in walk([formula], is_free) if part.kind == "delta"]
    if not is_linear(formula, deltas):
        raise ValueError(
            "The integrand holds a delta in a power or a function, so it has no value."
        )
    loads = point_loads(formula) if deltas else {}
    return thresholds((without_deltas(formula),)), loads


def corners_of(queries: OnAMesh, root: Node, nodes: AnyArray) -> Crossings:
    """The jumps and the kinks of a formula, between the first and the last of these nodes."""
    xp = queries.xp
    switches, _ = _thresholds_and_loads(queries.in_states(root))

    def samples() -> AnyArray:
        edges = first_cells(nodes)
        return (edges[:-1, None] + xp.diff(edges)[:, None] * table(xp, _SAMPLES)).ravel()

    return places_of(switches, queries.along, samples, queries.given.parameters)


def integral_of(
    queries: OnAMesh, integrand: Node, between: tuple[AnyArray, AnyArray] | None = None
) -> AnyArray:
    """It raises where it cannot vouch for the tolerance, or under `jit` gives NaN."""
    xp = queries.xp
    nodes = queries.nodes if between is None else xp.clip(queries.nodes, *between)
    _, loads = _thresholds_and_loads(queries.in_states(integrand))
    corners = corners_of(queries, integrand, nodes)
    total = integral(
        functools.partial(queries.along, integrand),
        nodes,
        queries.tol,
        corners.places,
        functools.partial(queries.along, magnitude(integrand)),
    )
    total = require(corners.is_complete, "The integrand has too many jumps and kinks.", total)
    return total + sum(_point_load(queries, load, place) for place, load in loads.items())


def _point_load(queries: OnAMesh, load: Node, place: Node) -> AnyArray:
    xp = queries.xp
    nodes = queries.nodes
    x = xp.real(xp.asarray(queries.value(place, nodes[0])))
    left, right = (queries.value(load, x, side) for side in (-1, 1))
    is_inside = (x >= nodes[0]) | bool(queries.sides[0])
    is_inside &= (x <= nodes[-1]) | bool(queries.sides[1])
    along = xp.abs(queries.along(load, nodes))
    size = xp.abs(left) + xp.where(along < np.inf, along, 0).max()
    return require(
        ~is_inside | (xp.abs(right - left) <= _JUMP * size),
        "In the integral, a delta multiplies a function that jumps at the same place.",
        xp.where(is_inside, (left + right) / 2, 0),
    )
