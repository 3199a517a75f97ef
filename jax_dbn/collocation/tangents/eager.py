"""Tangents of a solution whose values are known, with no compiled solver.

NumPy factors F' once. Only ∂F/∂s is compiled, since only JAX can differentiate the user's
functions. It is compiled for a padded mesh, so that a new mesh compiles nothing.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...runtime.arrays import AnyArray, numpy_rules
from ...runtime.compiling import at_once, compiled
from ...runtime.linear_maps import Shortcuts, linear_map
from ...runtime.trees import replaced
from ...splines.network import Spline, padded
from ..one_mesh.derivatives import Solved, Tangents
from ..one_mesh.equations import Residual
from ..one_mesh.linearisation import linearise
from ..one_mesh.local_error import truncation_errors
from ..one_mesh.scaling import scales_for
from ..one_mesh.scheme import Scheme
from ..one_mesh.sensitivity import Moves, Numbers, Sensitivity
from ..one_mesh.system import on_numpy
from ..one_mesh.unknowns import Approximation, Unknowns, weights_on
from .probe import Ties, direction_of, probe_load, shows_its_features

# The least size that ∂F/∂s is compiled for. Larger ones are powers of two.
_LEAST_CAPACITY = 256


def capacity_of(segments: int) -> int:
    return max(1 << (segments - 1).bit_length(), _LEAST_CAPACITY)


class EagerTangents:
    """Of a system that was posed in JAX, and its solution on NumPy. Neither holds a tracer."""

    def __init__(self, solved: Solved, scheme: Scheme):
        self.scheme = scheme
        self.segments = solved.solution.spline.segments
        on_host = solved._replace(system=on_numpy(solved.system))
        self.equations, unknowns = on_host.discretised(scheme)
        self.linearisation, _ = linearise(self.equations, unknowns, solved.scales)
        self.precision = solved.system.interfaces.dtype
        self.capacity = capacity_of(self.segments)
        spline = padded(solved.solution.spline, self.capacity)
        self.padded = solved._replace(solution=solved.solution._replace(spline=spline))

    def probe_errors(self, ties: Ties) -> Float[np.ndarray, " segment"]:
        """The local errors of the probe tangent. They are infinite if its source is not seen."""
        load, is_seen = self._run(_probe, ties)
        tangent = self._solved(load)
        linearisation = self.linearisation
        sizes = scales_for(
            self.equations.system, tangent.sizes, linearisation.coupling, linearisation.scales
        )
        return np.where(is_seen, truncation_errors(tangent, sizes), np.inf)

    def rule(self, solved: Solved, moves: Moves, change: Numbers) -> Approximation:
        """A `TangentRule`. The solution that it is given may be padded."""

        def forward(solved: Solved, change: Numbers) -> Approximation:
            load, motion = self._run(_load, moves, change)
            tangent = self._solved(load).on(motion[: self.segments + 1], self.scheme)
            return tangent._replace(spline=padded(tangent.spline, solved.solution.spline.segments))

        def transposed(_: Solved, weights: Approximation) -> Numbers:
            own = weights._replace(spline=_without_padding(weights.spline, self.segments))
            adjoint = self.linearisation.solve_transposed(
                self.equations, weights_on(own, self.scheme)
            )
            spare = 0, self.capacity - self.segments
            adjoint = adjoint._replace(
                collocation=np.pad(adjoint.collocation, ((0, 0), spare, (0, 0)))
            )
            return self._run(_load_transposed, moves, adjoint, np.pad(own.spline.nodes, spare))

        in_jax = Tangents(moves, self.scheme).tangent
        shortcuts = Shortcuts(forward, transposed, on_numpy=True)
        return linear_map(in_jax, solved, change, solved.solution, shortcuts=shortcuts)

    def _run(self, program: Any, *arguments: Any) -> Any:
        with at_once(), jax.enable_x64(self.precision.itemsize == 8):
            return jax.tree.map(np.asarray, program(self.padded, self.scheme, *arguments))

    def _solved(self, load: Residual) -> Unknowns:
        own = Residual(load.collocation[:, : self.segments], load.boundary)
        return self.linearisation.solve(self.equations, own)


def _without_padding(weights: Spline, segments: int) -> Spline:
    """The transpose of `padded`, which repeats the last node."""
    own = np.arange(segments + 1)
    nodes, values = (np.add.reduceat(array, own) for array in (weights.nodes, weights.values))
    return replaced(weights, nodes=nodes, values=values, modes=weights.modes[:, :segments])


def _sensitivity(solved: Solved, scheme: Scheme, moves: Moves) -> Sensitivity:
    return Sensitivity(*solved.discretised(scheme, skips_padding=False), moves)


@compiled
def _load(
    solved: Solved, scheme: Scheme, moves: Moves, change: Numbers
) -> tuple[Residual, AnyArray]:
    """Also the motion of the nodes."""
    with numpy_rules():
        sensitivity = _sensitivity(solved, scheme, moves)
        return sensitivity.load(change), sensitivity.motion(change)


@compiled
def _load_transposed(
    solved: Solved, scheme: Scheme, moves: Moves, weights: Residual, of_nodes: AnyArray
) -> Numbers:
    with numpy_rules():
        return _sensitivity(solved, scheme, moves).gradient(weights, of_nodes)


@compiled
def _probe(solved: Solved, scheme: Scheme, ties: Ties) -> tuple[Residual, AnyArray]:
    with numpy_rules():
        equations, unknowns = solved.discretised(scheme, skips_padding=False)
        direction = direction_of(solved.system, ties, unknowns.constants, solved.scales)
        is_seen = shows_its_features(equations, unknowns, solved.scales, direction)
        return probe_load(equations, unknowns, ties, direction), jnp.asarray(is_seen)
