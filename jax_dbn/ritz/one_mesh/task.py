"""A problem made ready for solvers: its energy, with the data resolved."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...runtime.trees import record
from ...splines.mesh import is_fixed
from ...splines.network import Spline
from ..energy.background import Background
from ..energy.functional import Energy
from ..energy.sampling import Discretisation
from .iterate import Iterate, solve_on


@record
class Task:
    """Minimise `energy` over splines of one degree that have a node on every fixed point."""

    energy: Energy
    background: Background
    fixed_points: Float[Array, " k"]
    degree: int = eqx.field(static=True)

    def on(self, nodes: Array) -> Discretisation:
        return Discretisation(self.energy, nodes, self.background.edges, self.degree)

    def solve_on(self, nodes: Array, guess: Spline | None = None) -> Iterate:
        """The Ritz solution on the given nodes."""
        return solve_on(self.on(nodes), guess)

    def movable(self, nodes: Array) -> Bool[Array, " n+1"]:
        return ~is_fixed(nodes, self.fixed_points)

    def are_apart(self, nodes: Array) -> Bool[Array, " n"]:
        """Whether each node exceeds the one before it by more than rounding."""
        return jnp.diff(nodes) > 2 * self.energy.spacing(nodes[1:])

    def is_ordered(self, nodes: Array) -> Bool[Array, ""]:
        """Whether all nodes are apart, up to any padding."""
        return jnp.all(self.are_apart(nodes) | (nodes[:-1] == nodes[-1]))
