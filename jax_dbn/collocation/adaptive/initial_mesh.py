"""The first mesh, with the guess on it.

Its nodes are the fixed points, a few even ones, those that the guess suggests, and those that
`features` finds.
"""

from __future__ import annotations

import dataclasses
from functools import cache
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ...runtime.arrays import AnyArray, Scalar, compressed, table
from ...runtime.control import cond
from ...runtime.pointwise import ignores_x
from ...runtime.trees import record, replaced
from ...splines.mesh import Mesh, carried
from ...splines.network import Spline, by_component
from ..one_mesh.equations import CollocationEquations
from ..one_mesh.linearity import patternless
from ..one_mesh.local_error import truncation_errors
from ..one_mesh.scaling import first_scales
from ..one_mesh.scheme import Scheme, gauss_scheme
from ..one_mesh.system import System
from ..one_mesh.unknowns import Approximation, Unknowns, interpolated, transferred
from .features import CELL_EDGES, CELLS, end_layers, rough_cells
from .mesh_selection import merged, union
from .options import Options

# So many even segments solve an easy problem at once.
_EVEN_SEGMENTS = 8
# Under this capacity there are fewer, and no hints, which leaves room to refine and to halve.
_AMPLE_CAPACITY = 32
# Where the scales are first looked for, as parts of the domain with nothing special about them.
PROBES = np.array([0.0371, 0.2843, 0.4729, 0.6917, 0.9533])


@record
class Guess:
    """Where to start. It may lie on another interval than the problem, and hold NaN.

    Attributes:
        hints: Nodes for the first mesh.
        is_solution: Whether it solves a problem nearby. Its hints are then a whole mesh, and those
            that it does not need are dropped, lest they pile up from solve to solve.
    """

    spline: Spline
    constants: Float[AnyArray, " constant"]
    hints: Float[AnyArray, " hint"]
    is_solution: bool = eqx.field(static=True, default=False)

    @classmethod
    def from_solution(cls, solution: Approximation, mesh: Mesh) -> Guess:
        return cls(solution.spline, solution.constants, mesh.coarse_breakpoints, is_solution=True)

    @property
    def variables(self) -> int:
        return self.spline.values.shape[1] + self.constants.size

    def at(self, x: AnyArray) -> Float[AnyArray, "component ..."]:
        return _finite(by_component(self.spline, x))

    def on(self, nodes: Float[AnyArray, " node"], scheme: Scheme) -> Unknowns:
        """On a mesh of its own interval."""
        unknowns = transferred(Approximation(self.spline, self.constants), nodes, scheme)
        return Unknowns(_finite(unknowns.coefficients), self.constants)

    def stretched(self, ends: Float[AnyArray, " 2"]) -> Guess:
        """To another interval."""
        own = self.spline.nodes[:: self.spline.nodes.size - 1]
        spline = replaced(self.spline, nodes=carried(self.spline.nodes, own, ends))
        return Guess(spline, self.constants, carried(self.hints, own, ends), self.is_solution)

    def within(self, ends: Float[AnyArray, " 2"]) -> Guess:
        """The part of an earlier solution between two points of its interval."""
        xp = self.hints.__array_namespace__()
        low, high = ends
        own = self.spline.nodes
        points = xp.concatenate(
            [low[None], xp.sort(xp.where((own > low) & (own < high), own, high))]
        )
        nodes = compressed(points, points < high, xp.broadcast_to(high, own.shape))
        scheme = gauss_scheme(self.spline.degree)
        coefficients = interpolated(
            lambda starts, offsets: self.at(starts + offsets), nodes, scheme, self.at(high)
        )
        spline = Unknowns(coefficients, self.constants).on(nodes, scheme).spline
        return Guess(spline, self.constants, xp.clip(self.hints, low, high), self.is_solution)


def _finite(array: AnyArray) -> AnyArray:
    """An earlier solve that failed has left NaN, which must not spread to this one."""
    xp = array.__array_namespace__()
    return xp.where(xp.isfinite(array), array, 0)


class FirstApproximation(NamedTuple):
    """The guess on the first mesh. `features` is as for `Goal`."""

    approximation: Approximation
    mesh: Mesh
    scales: Float[AnyArray, " variable"]
    features: Float[AnyArray, " feature"]


def bare_mesh(system: System, capacity: int = 1) -> Mesh:
    """A mesh with no segments yet, for `union` to fill."""
    right_end = system.xp.broadcast_to(system.boundary_points[-1], capacity + 1)
    return Mesh(right_end, 0, system.fixed_points, right_end)


@cache
def _is_even_node(capacity: int) -> np.ndarray:
    """For each of the `CELL_EDGES`."""
    segments = min(_EVEN_SEGMENTS, 1 << max(capacity.bit_length() - 3, 0))
    return np.arange(CELLS) % (CELLS // segments) == 0


def hinted_mesh(system: System, guess: Guess, options: Options) -> Mesh:
    """Even segments and the hints of a guess that has been stretched."""
    even = system.along(table(system.xp, CELL_EDGES)[_is_even_node(options.capacity)])
    return union(bare_mesh(system, options.capacity), even, guess.hints)


def first_approximation(
    system: System, guess: Guess, tol: Scalar, options: Options
) -> FirstApproximation:
    xp = system.xp
    scheme = options.scheme
    guess = guess.stretched(system.ends)
    is_even_node = _is_even_node(options.capacity)
    is_crowded = guess.hints.size + system.fixed_points.size > options.capacity // 2 + 1
    if (is_crowded or options.capacity < _AMPLE_CAPACITY) and not guess.is_solution:
        guess = dataclasses.replace(guess, hints=guess.hints[:0])
    mesh = hinted_mesh(system, guess, options)
    unknowns = guess.on(mesh.nodes, scheme)
    m = unknowns.components
    x = system.along(table(xp, PROBES))
    y = guess.at(x)
    equations = CollocationEquations.on(system, scheme, mesh.nodes, xp.ones(m))
    scales = first_scales(equations, unknowns, x, y)

    def as_it_is() -> FirstApproximation:
        return FirstApproximation(equations.approximation(unknowns), mesh, scales, mesh.nodes)

    if ignores_x(system.rhs) and not guess.is_solution:
        return as_it_is()
    # Off any special value, such as a zero that would hide a coefficient.
    held = y[:, PROBES.size // 2] + scales[:m] * patternless(m)[:, 0]
    is_rough = rough_cells(system, held, guess.constants, tol) & ~is_even_node
    layers = end_layers(system, held, guess.constants, tol)

    def with_features() -> FirstApproximation:
        edges = system.along(table(xp, CELL_EDGES))
        edges = compressed(edges, is_rough | is_even_node, mesh.nodes)
        if guess.is_solution:
            features = union(mesh, edges, layers).nodes
            errors = truncation_errors(unknowns, scales)
            finer = union(mesh, features, merged(mesh, errors, tol, scheme.degree, features).nodes)
        else:
            finer = union(mesh, edges, layers, guess.hints)
            features = finer.nodes
        approximation = guess.on(finer.nodes, scheme).on(finer.nodes, scheme)
        return FirstApproximation(approximation, finer, scales, features)

    if guess.is_solution:
        return with_features()
    has_layer = ((layers > system.boundary_points[0]) & (layers < system.boundary_points[-1])).any()
    return cond(is_rough.any() | has_layer, with_features, as_it_is)
