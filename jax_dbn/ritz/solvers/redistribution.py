"""New places for the idle neurons of a dBN step, the paper's S₁."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...runtime.floats import divisor, precision
from ...runtime.sorting import among_largest, ascending, running_sum
from ...splines import mesh
from ..one_mesh.iterate import Iterate
from ..one_mesh.motion import Kinks
from ..one_mesh.task import Task

Nodes = Float[Array, " n+1"]
Marks = Bool[Array, " n+1"]

# A new midpoint decreases J by this part of what a segment's missing modes would.
_MIDPOINT_DECREASE = 0.75
# The least useful neuron is moved if it is worth under this part of the best new one.
_WORTH_MOVING = 0.5


def least_useful(iterate: Iterate, at: Kinks, movable: Marks) -> Marks:
    """The breakpoint that costs least to drop, if a new one would gain much more."""
    widths = divisor(iterate.spline.widths)
    stiffness = iterate.diffusion / widths / widths + iterate.mass / 3
    height = at.slope_jumps[1:-1] / (1 / widths[1:] + 1 / widths[:-1])
    costs = jnp.pad(height * height * (stiffness[1:] + stiffness[:-1]) / 2, 1)
    costs = jnp.where(movable, costs, jnp.inf)
    least = jnp.min(costs)
    worth_moving = least < _WORTH_MOVING * _MIDPOINT_DECREASE * jnp.max(iterate.decreases)
    # XLA's argmin takes four times as long as this.
    index = jnp.arange(costs.size, dtype=jnp.int32)
    return worth_moving & (index == jnp.min(jnp.where(costs == least, index, costs.size)))


def to_best_midpoints(iterate: Iterate, moved: Nodes, idle: Marks) -> Nodes:
    """Put each idle neuron in the middle of another of the segments where J would fall most."""
    nodes = iterate.nodes
    scores = jnp.where(jnp.diff(nodes) > 0, iterate.decreases, -1)
    chosen = jnp.pad(among_largest(scores, jnp.sum(idle)), (0, 1))
    midpoints = jnp.pad(nodes[:-1] + nodes[1:], (0, 1)) / 2
    # Each midpoint follows the node on its left, which leaves little or nothing to sort.
    entries = (~idle).astype(jnp.int32) + chosen.astype(jnp.int32)
    ends = running_sum(entries)
    placed = moved.at[jnp.where(idle, nodes.size, ends - entries)].set(moved, mode="drop")
    placed = placed.at[jnp.where(chosen, ends - 1, nodes.size)].set(midpoints, mode="drop")
    return mesh.ordered(placed)


def _are_apart(task: Task, nodes: Nodes) -> Bool[Array, " n"]:
    """Two neurons that close in on each other get huge weights of opposite signs, which cancel.

    They count as one place once that costs half of the digits.
    """
    widths = jnp.pad(jnp.diff(nodes), 1)
    beside = jnp.maximum(widths[:-2], widths[2:])
    return task.are_apart(nodes) & (widths[1:-1] > precision(nodes) ** 0.5 * beside)


def to_random_midpoints(
    task: Task, key: PRNGKeyArray, moved: Nodes, movable: Marks, idle: Marks
) -> Nodes:
    """The paper's rule: each idle neuron goes to the middle of a segment drawn uniformly.

    Several that draw one segment divide it evenly. Of two neurons that have met, one is idle too.
    """
    moved = jnp.clip(moved, moved[0], moved[-1])
    order = jnp.argsort(moved)
    nodes = moved[order]
    is_apart = _are_apart(task, nodes)
    movable = movable[order]
    # The second of the two gives way, unless it is a fixed point.
    has_met = jnp.pad(~is_apart, (1, 0)) | jnp.pad(~is_apart & ~movable[1:], (0, 1))
    idle = idle[order] | (movable & has_met)

    # A draw for each node, idle or not, in ascending order. Those of the others come last.
    count = jnp.sum(is_apart)
    drawn = jnp.sort(jnp.where(idle, jax.random.randint(key, idle.shape, 0, count), count))
    first = jnp.searchsorted(drawn, drawn, side="left")
    sharing = jnp.searchsorted(drawn, drawn, side="right") - first
    turn = jnp.arange(1, drawn.size + 1, dtype=first.dtype) - first
    part = turn.astype(nodes.dtype) / (sharing + 1).astype(nodes.dtype)
    segment = jnp.flatnonzero(is_apart, size=drawn.size)[drawn]
    places = nodes[segment] + part * (nodes[segment + 1] - nodes[segment])
    return ascending(jnp.where(idle, places[jnp.cumsum(idle) - 1], nodes))
