"""J in the paper's own parameters: u(x) = c₋₁ + c₀ (x - b₀) + Σ cᵢ relu(x - bᵢ), in O(n).

Once the breakpoints are sorted, each segment's slope is a running sum of the weights, and each
nodal value a running sum of the rises. Nothing is divided by a width, so J and its derivatives stay
right when two breakpoints meet. There, and on a jump of the data, they are those from one side.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...runtime.trees import record, without_derivatives
from ...splines import mesh
from ...splines.network import Spline, polyline, summed_neurons
from ..energy.functional import Energy
from ..energy.sampling import Discretisation
from .implicit import anchors
from .iterate import energy_density
from .task import Task

# The "bias" c₋₁, the "weights" c and the "breakpoints" b.
Parameters = dict[str, Array]


def shapes_of(segments: int) -> dict[str, tuple[int, ...]]:
    return {"bias": (), "weights": (segments,), "breakpoints": (segments - 1,)}


def parameters_of(spline: Spline) -> Parameters:
    weights = jnp.diff(spline.slopes, prepend=0)
    return {"bias": spline.values[0], "weights": weights, "breakpoints": spline.breakpoints}


@record
class Loss:
    """J on the background's `edges`. The breakpoints that are `held` stay at their `places`."""

    energy: Energy
    edges: Float[Array, " cells+1"] | None
    held: Bool[Array, " n-1"]
    places: Float[Array, " n-1"]

    @classmethod
    def starting_on(cls, task: Task, nodes: Array) -> "Loss":
        return cls(task.energy, task.background.edges, ~task.movable(nodes)[1:-1], nodes[1:-1])

    def following(self, energy: Energy) -> "Loss":
        """The same, with the derivatives of that energy. Points move with its ends and jumps."""
        points, moving = anchors(without_derivatives(energy), energy)

        def carried(x: Array) -> Array:
            return x + mesh.interpolate(x, points, moving - points)

        edges = None if self.edges is None else carried(self.edges)
        return dataclasses.replace(self, energy=energy, edges=edges, places=carried(self.places))

    def pieces(self, parameters: Parameters) -> tuple[Spline, Float[Array, " n"]]:
        """The network, whose nodes may repeat, and its slopes."""
        energy = self.energy
        breakpoints = jnp.where(self.held, self.places, parameters["breakpoints"])
        bias = energy.left.value if energy.left.pinned else parameters["bias"]
        weights = parameters["weights"]
        if energy.right.pinned:
            # The first weight is whatever meets the right end's value.
            weights = weights.at[0].set(0)
        spline, slopes = summed_neurons(bias, weights, breakpoints, energy.domain)
        if not energy.right.pinned:
            return spline, slopes
        first = (energy.right.value - spline.values[-1]) / energy.length
        values = spline.values + first * (spline.nodes - energy.domain[0])
        return polyline(spline.nodes, values), slopes + first

    def network(self, parameters: Parameters) -> Spline:
        return with_distinct_nodes(self.pieces(parameters)[0])

    def of_pieces(self, spline: Spline, slopes: Array) -> Float[Array, ""]:
        energy = self.energy
        sampled = Discretisation(energy, spline.nodes, self.edges, 1).whole
        rule = sampled.rule
        slope = rule.spread(slopes)
        u = rule.spread(spline.values[:-1]) + slope * rule.offsets
        inner = jnp.sum(rule.weights * energy_density(sampled, u, slope))
        return inner + energy.left.energy(spline.values[0]) + energy.right.energy(spline.values[-1])

    def __call__(self, parameters: Parameters) -> Float[Array, ""]:
        return self.of_pieces(*self.pieces(parameters))


def with_distinct_nodes(spline: Spline) -> Spline:
    """The same polyline. Neurons that met or left return with no weight, in the longest segment."""
    known = without_derivatives(spline.nodes)
    nodes = mesh.without_repeats(known)
    widths = jnp.diff(nodes)
    nodes = mesh.filled(nodes, jnp.arange(widths.size) == jnp.argmax(widths))
    # Those that stay keep their derivatives.
    nearest = mesh.nearest(known, nodes)
    stays = known[nearest] == nodes
    values = jnp.where(stays, spline.values[nearest], spline(nodes))
    return polyline(jnp.where(stays, spline.nodes[nearest], nodes), values)
