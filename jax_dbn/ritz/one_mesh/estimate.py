"""The largest error of a spline, measured against something better."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ...results.status import Result, Status, check, first_failure, success
from ...runtime.control import cond
from ...runtime.floats import precision
from ...runtime.functions import sample
from ...runtime.sorting import ascending
from ...runtime.trees import record
from ...splines import mesh
from ...splines.basis import lobatto
from ...splines.network import Spline, on_pieces
from ..energy.functional import Energy
from ..energy.sampling import Discretisation
from .iterate import Iterate, assess, best_values
from .motion import derivatives_at_ends
from .rounding import rounding_errors
from .task import Task

# The reference has at least this many segments, to see a negative mode that a few would miss.
_LEAST_SEGMENTS = 16
# The part of a segment that a polynomial cannot resolve is at most this over (degree + 1)².
_UNSEEN = 3.0
# A measured power above this is taken to be 1.
_REGULAR = 0.98
# If rounding could change this part of the solution, the energy is as good as flat.
_FLAT = 0.1


@record
class Estimate:
    """max |error| / max |u|, where it is reached, and whether the finer problem has a minimum.

    `rounding` is the part of the error that no finer mesh would remove.
    """

    error: Float[Array, ""]
    x: Float[Array, ""]
    status: Status
    rounding: Float[Array, ""]

    @classmethod
    def blank(cls, dtype: Any) -> "Estimate":
        zero = jnp.zeros((), dtype)
        return cls(zero, zero, success(), zero)

    def undecided(self, limit: ArrayLike) -> Status:
        """A failure if rounding alone may exceed the limit, and is much of the error."""
        decides = (self.rounding > limit) & (2 * self.rounding > self.error)
        return check(decides, Result.rounding_decides, self.x, self.error)


def _hidden_layers(energy: Energy, iterate: Iterate) -> Float[Array, " n"]:
    """The height of a layer far thinner than its segment, which barely excites the modes.

    It shows as a gap between the flux that the slope carries and the flux that the equation needs
    at the node.
    """
    widths = iterate.spline.widths
    flux = sample(energy.a, energy.beside(iterate.nodes)) * derivatives_at_ends(iterate, 1)
    gap = jnp.abs(jnp.stack([-flux[0], flux[1]]) - iterate.residuals).max(axis=0)
    # What a point load must overcome: diffusion over the finest scale that the modes resolve,
    # or the layer's own stiffness √(a r) if that is more.
    resolved = iterate.diffusion / widths * (4 * (iterate.spline.degree + 2) ** 2)
    layer = jnp.sqrt(iterate.diffusion) * jnp.sqrt(jnp.abs(iterate.mass))
    heights = gap / (jnp.maximum(resolved, layer) / widths)
    return jnp.where((widths > 0) & jnp.isfinite(heights), heights, 0)


def _singular_tails(spline: Spline, powers: Float[Array, "2"]) -> Float[Array, " n"]:
    """What a polynomial misses of a singular power, in the part of its segment nearest the end."""
    nodes = spline.nodes
    missed = min(_UNSEEN / (spline.degree + 1) ** 2, 0.5) ** powers
    left, right = jnp.where(powers < _REGULAR, missed / (1 - missed), 0)
    tails = jnp.where(nodes[:-1] == nodes[0], left, 0) + jnp.where(nodes[1:] == nodes[-1], right, 0)
    return tails * jnp.abs(jnp.diff(spline.values))


def local_errors(task: Task, iterate: Iterate) -> Float[Array, " n"]:
    """The largest error in each segment: that of the missing modes, and what they cannot see."""
    if task.energy.target is not None:
        return iterate.deviations
    largest = jnp.maximum(iterate.deviations, _hidden_layers(task.energy, iterate))
    return largest + _singular_tails(iterate.spline, task.background.powers)


def estimate(task: Task, spline: Spline, *, refine: bool = True) -> Estimate:
    """Compare with the target, or with a solution of two degrees more on a finer mesh.

    That mesh resolves the data. With `refine=False` the spline's own is known to.
    """
    energy = task.energy
    nodes = spline.nodes
    edges = task.background.edges
    if refine:
        extra = [mesh.uniform(energy.domain, _LEAST_SEGMENTS)] + ([] if edges is None else [edges])
        nodes = ascending(jnp.concatenate([nodes, *(points[1:-1] for points in extra)]))
    t = jnp.asarray(lobatto(2 * spline.degree + 7), nodes.dtype)[:, None]
    low, high = energy.beside(nodes)
    x = low[None] + t * (high - low)[None]
    used = (nodes[1:] > nodes[:-1])[None]
    if energy.target is None:
        finer = Discretisation(energy, nodes, None, spline.degree + 2)
        reference, status = best_values(finer, spline)
        better = on_pieces(reference, reference.nodes, t)
        assessed = assess(finer, reference, status)
        height = jnp.max(jnp.abs(better))
        cancelled, drift = rounding_errors(finer, assessed)
        rounding = cancelled + drift
        margin = local_errors(task, assessed)[None] + rounding
        status = first_failure(status, check(cancelled > _FLAT * height, Result.no_minimum))
    else:
        # A root such as x^0.05 does much of its rising closer to 0 than any cell is wide.
        x = jnp.where((t == 0) & (nodes[None, :-1] == 0), jnp.finfo(x.dtype).tiny, x)
        better = sample(energy.target, x)
        used &= (sample(energy.r, x) > 0) & jnp.isfinite(better)
        rounding = jnp.zeros((), nodes.dtype)
        status = success()
        margin = rounding
    errors = jnp.where(used, jnp.abs(on_pieces(spline, nodes, t) - better) + margin, 0)
    worst = jnp.max(errors)
    size = jnp.max(jnp.where(used, jnp.abs(better), 0))
    error = jnp.where(worst == 0, 0, worst / size)
    place = jnp.min(jnp.where(errors == worst, x, energy.domain[1]))
    judged = Estimate(error, place, status, jnp.where(rounding == 0, 0, rounding / size))
    return dataclasses.replace(judged, status=first_failure(status, judged.undecided(_FLAT)))


def estimate_if_needed(task: Task, iterate: Iterate) -> Estimate:
    """As `estimate`, but a larger program that never reads the error does not pay for it.

    A convex energy that holds u firmly has a minimum on every mesh, so its status needs no finer
    solve.
    """
    # Traced once for both uses, and forgotten with this program.
    judge = jax.jit(lambda task, spline: estimate(task, spline))
    energy = task.energy
    spline = iterate.spline
    judged = judge(task, spline)
    if energy.reaction is not None or energy.target is not None:
        return judged
    hold = (jnp.sum(iterate.mass) + jnp.sum(energy.stiffnesses)) * energy.length * energy.length
    firm = hold > precision(hold) ** 0.5 * jnp.sum(iterate.diffusion)
    plain = task.background.is_convex(energy) & (firm | energy.left.pinned | energy.right.pinned)
    status = cond(plain, success, lambda: judge(task, spline).status)
    return dataclasses.replace(judged, status=status)
