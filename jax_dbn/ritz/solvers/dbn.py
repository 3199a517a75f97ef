"""The paper's damped block Newton method: Algorithm 1 as printed, and with our changes."""

from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ...matrices.thomas import solve_chain
from ...results.status import Status
from ...runtime.arguments import as_positive
from ...runtime.control import while_loop
from ...runtime.floats import divisor, round_unit
from ...runtime.trees import record, replaced, select
from ...splines.mesh import lesser_side
from ...splines.network import Spline
from ..energy.functional import Energy
from ..one_mesh.iterate import Candidate, Iterate, assess
from ..one_mesh.motion import Kinks, kinks
from ..one_mesh.task import Task
from .base import Solver, Start, unevaluated
from .line_search import backtrack, change_along, minimise_along
from .redistribution import least_useful, to_best_midpoints, to_random_midpoints


def curvatures(at: Kinks) -> Float[Array, " n+1"]:
    """The paper's g / c at each node."""
    return (at.source - at.a_slope * at.mean_slopes) / divisor(at.slope_jumps)


def newton_direction(
    energy: Energy, iterate: Iterate, at: Kinks, active: Bool[Array, " n+1"]
) -> Float[Array, " n+1"]:
    """Solve the reduced Newton system for the `active` breakpoints, the paper's S, in O(n).

    In y = cumsum(c p), one entry a segment, the Hessian D(g/c) + A_r + γ 11ᵀ is tridiagonal.
    """
    zero = jnp.zeros_like(iterate.noise)
    sweep = solve_chain(
        curvatures(at)[1:-1],
        iterate.mass.at[-1].add(energy.right.stiffness),
        jnp.diff(jnp.where(active, at.forces, 0)),
        left=zero,
        right=zero if energy.right.pinned else None,
        rigid=~active[1:-1],
    )
    return jnp.where(active, jnp.pad(jnp.diff(sweep.solution), 1) / divisor(at.slope_jumps), 0)


def _moved(
    nodes: Float[Array, " n+1"], length: Array, direction: Float[Array, " n+1"]
) -> tuple[Float[Array, " n+1"], Bool[Array, " n+1"]]:
    """The nodes after a step of that length, and which of them are not inside the interval."""
    moved = nodes + jnp.where(length > 0, length * direction, 0)
    return moved, (moved <= moved[0]) | (moved >= moved[-1])


@record
class Blockwise:
    """The `nodes` to solve on next, the `last` spline with its `status`, and the best so far.

    Redistribution can raise J, so the last need not be the best. Only the printed rule has a `key`.
    """

    nodes: Array
    last: Spline
    status: Status
    best: Candidate
    key: PRNGKeyArray | None
    done: Array


class DBN(Solver[Blockwise]):
    """The paper's dBN: solve for the weights, then take a damped Newton step on the breakpoints.

    Args:
        tau1: A neuron whose weight is under this is redistributed. With "greedy" it is relative to
            the steepest slope.
        tau2: Relaxes the test that leaves a breakpoint of negative curvature out of the step.
        redistribution: "random" is Algorithm 1 as the paper prints it. "greedy" moves the least
            useful neurons to where they gain most, and backtracks along a direction of descent.
        key: The random key for "random". The default is that of seed 0.
    """

    tau1: Float[Array, ""]
    tau2: Float[Array, ""]
    key: PRNGKeyArray | None
    redistribution: str = eqx.field(static=True)
    default_steps: ClassVar[int] = 500

    def __init__(
        self,
        tau1: ArrayLike = 1e-10,
        tau2: ArrayLike = 1e-2,
        redistribution: Literal["greedy", "random"] = "greedy",
        key: PRNGKeyArray | None = None,
    ):
        if redistribution not in ("greedy", "random"):
            raise ValueError(
                f'redistribution must be "greedy" or "random", but it is {redistribution!r}.'
            )
        if key is not None and not isinstance(key, jax.Array):
            raise TypeError(f"key must be a JAX key, such as jax.random.key(0), but it is {key!r}.")
        self.tau1 = as_positive("tau1", tau1)
        self.tau2 = as_positive("tau2", tau2)
        if not isinstance(self.tau2, jax.core.Tracer) and self.tau2 > 1:
            raise ValueError(f"tau2 must be at most 1, but it is {tau2}.")
        self.redistribution = redistribution
        self.key = key

    def begin(self, task: Task, start: Start) -> Blockwise:
        key = None
        if self.redistribution == "random":
            key = jax.random.key(0) if self.key is None else self.key
        blank = unevaluated(task, start).candidate
        return Blockwise(start.nodes, blank.spline, blank.status, blank, key, jnp.array(False))

    def with_key(self, key: PRNGKeyArray) -> "DBN":
        if self.redistribution == "greedy":
            return self
        if self.key is not None:
            key = jax.random.fold_in(self.key, jax.random.bits(key, dtype=jnp.uint32))
        return replaced(self, key=key)

    def best(self, task: Task, memory: Blockwise) -> Iterate:
        return assess(task.on(memory.best.nodes), memory.best.spline, memory.best.status)

    def last(self, task: Task, memory: Blockwise) -> tuple[Spline, Status]:
        return memory.last, memory.status

    def advance(self, task: Task, memory: Blockwise) -> Blockwise:
        nodes = memory.nodes
        key = memory.key
        iterate = task.solve_on(nodes, memory.last)
        leads = (iterate.excess_over(memory.best) < 0) | ~memory.best.status.ok
        best = select(leads, iterate.candidate, memory.best)
        if nodes.size == 2:
            return Blockwise(nodes, iterate.spline, iterate.status, best, key, jnp.array(True))

        at = kinks(task.energy, iterate, task.movable(nodes))
        if key is None:
            moved = self._greedy_step(task, iterate, at)
        else:
            key, draw = jax.random.split(key)
            moved = self._printed_step(task, iterate, at, draw)
        # A step that rounding leaves in disorder is dropped. Only a random one can then differ.
        is_ordered = task.is_ordered(moved)
        stalled = jnp.where(is_ordered, jnp.all(moved == nodes), key is None)
        exact = jnp.sum(iterate.decreases) <= iterate.noise
        done = stalled | exact | ~iterate.status.ok
        moved = jnp.where(is_ordered, moved, nodes)
        return Blockwise(moved, iterate.spline, iterate.status, best, key, done)

    def _printed_step(self, task: Task, iterate: Iterate, at: Kinks, key: PRNGKeyArray) -> Array:
        """The next nodes, by steps (ii) to (v) of the paper."""
        spline = iterate.spline
        movable = task.movable(spline.nodes)
        # This is 1 for a problem in the paper's units, or in any that keep x and u near 1.
        unit = round_unit(jnp.max(jnp.abs(spline.values))) / round_unit(task.energy.length)
        idle = movable & (jnp.abs(at.slope_jumps) < self.tau1 * unit)
        allowance = jnp.maximum(task.background.least_r, 0) * lesser_side(spline.widths) / 4
        active = movable & ~idle & (curvatures(at) + allowance / self.tau2 > 0)
        direction = newton_direction(task.energy, iterate, at, active)
        steepest = jnp.sum(jnp.abs(at.gradient * direction))
        length = minimise_along(change_along(task, iterate, direction), steepest)
        moved, outside = _moved(spline.nodes, length, direction)
        return to_random_midpoints(task, key, moved, movable, idle | (movable & outside))

    def _greedy_step(self, task: Task, iterate: Iterate, at: Kinks) -> Array:
        """The next nodes, by our changes to those steps."""
        spline = iterate.spline
        movable = task.movable(spline.nodes)
        idle = movable & (jnp.abs(at.slope_jumps) <= self.tau1 * jnp.max(jnp.abs(spline.slopes)))
        idle |= least_useful(iterate, at, movable)
        direction, slope = self._descent(task, iterate, at, movable & ~idle)
        length = backtrack(change_along(task, iterate, direction), slope, iterate.noise)
        moved, outside = _moved(spline.nodes, length, direction)
        return to_best_midpoints(iterate, moved, idle | (movable & outside))

    def _descent(
        self, task: Task, iterate: Iterate, at: Kinks, contributing: Array
    ) -> tuple[Array, Array]:
        """A Newton direction, and the slope of J along it."""
        # The paper's r₀ h̃ / 4, with the local r in place of its least value.
        allowance = lesser_side(iterate.mass) / 4

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            tries, *_ = state
            tau2 = jnp.where(tries == 0, self.tau2, 1)
            active = contributing & (curvatures(at) + allowance / tau2 > 0)
            direction = newton_direction(task.energy, iterate, at, active)
            return tries + 1, direction, jnp.sum(at.gradient * direction)

        def trying(state: tuple[Array, Array, Array]) -> Array:
            """If the relaxed test gives no descent, the strict one must."""
            tries, _, slope = state
            return (tries < 2) & ~(slope < 0)

        start = jnp.array(0), jnp.zeros_like(allowance), jnp.zeros_like(iterate.noise)
        _, direction, slope = while_loop(trying, attempt, start)
        return direction, slope
