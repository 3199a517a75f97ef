"""The largest error of a spline, measured against something better."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import mesh
from ..basis import lobatto, shapes
from ..control import switch
from ..floats import precision
from ..network import Spline, locate
from ..problems.energy import Energy
from ..problems.fields import sample
from ..results import Result, Status, check, first_failure
from ..trees import record
from .iterate import Iterate, assess, best_values
from .motion import derivatives_at_ends
from .sampling import Discretisation, Sampled
from .task import Task

# The reference has at least this many segments, to see a negative mode that a few would miss.
_LEAST_SEGMENTS = 16
# The part of a segment that a polynomial cannot resolve is this over (degree + 1)², with room to spare.
# A measured power above the second number is taken to be 1.
_UNSEEN, _REGULAR = 3.0, 0.98
# How many roundings add up in the sweep. If they could change this part of the solution, the
# energy is as good as flat in some direction.
_ROUNDINGS, _FLAT = 16, 0.1


@record
class Estimate:
    """max |error| / max |u|, where it is reached, and whether the finer problem has a minimum too."""

    error: Float[Array, ""]
    x: Float[Array, ""]
    status: Status


def beside_nodes(energy: Energy, nodes: Array) -> Float[Array, "2 n"]:
    """Points just inside both ends of each segment, on its own side of any jump."""
    widths = jnp.diff(nodes)
    ends = jnp.stack([nodes[:-1], nodes[1:]])
    nudge = jnp.minimum(4 * precision(nodes) * (jnp.abs(ends) + widths[None]), widths[None] / 4)
    x = energy.inside(ends + jnp.array([[1.0], [-1.0]], nodes.dtype) * nudge)
    return jnp.where(widths[None] > 0, x, energy.harmless_point)


def local_errors(task: Task, iterate: Iterate) -> Float[Array, " n"]:
    """The largest error in each segment: that of the missing modes, and of layers that it hides.

    A layer far thinner than its segment barely excites the modes. It shows as a gap between the
    flux that the slope carries and the flux that the equation needs at the node.
    """
    energy = task.energy
    if energy.target is not None:
        return iterate.deviations
    nodes, widths = iterate.nodes, iterate.spline.widths
    flux = sample(energy.a, beside_nodes(energy, nodes)) * derivatives_at_ends(iterate, 1)
    gap = jnp.abs(jnp.stack([-flux[0], flux[1]]) - iterate.residuals).max(axis=0)
    # What a point load must overcome: diffusion over the finest scale that the modes resolve,
    # or the layer's own stiffness √(a r) if that is more.
    resolved = iterate.diffusion / widths * (4 * (iterate.spline.degree + 2) ** 2)
    stiffness = (
        jnp.maximum(resolved, jnp.sqrt(iterate.diffusion) * jnp.sqrt(jnp.abs(iterate.mass)))
        / widths
    )
    hidden = jnp.where((widths > 0) & jnp.isfinite(gap / stiffness), gap / stiffness, 0)
    # A polynomial misses what a singular power does in the part of its segment nearest the end.
    powers = task.background.powers
    missed = min(_UNSEEN / (iterate.spline.degree + 1) ** 2, 0.5) ** powers
    tails = jnp.where(powers < _REGULAR, missed / (1 - missed), 0)
    tails = jnp.where(nodes[:-1] == nodes[0], tails[0], 0) + jnp.where(
        nodes[1:] == nodes[-1], tails[1], 0
    )
    return jnp.maximum(iterate.deviations, hidden) + tails * jnp.abs(
        jnp.diff(iterate.spline.values)
    )


def _rounding(finer: Discretisation, spline: Spline) -> Array:
    """The error that rounding causes where negative terms nearly cancel the rest of the energy."""
    energy = finer.energy
    # Less a line through the pinned values, the solution is one of the functions that it is tested with.
    ends = jnp.stack([end.value * float(end.pinned) for end in (energy.left, energy.right)])
    line = mesh.interpolate(spline.nodes, energy.domain, ends)

    def parts(sampled: Sampled, piece: Spline) -> Array:
        rule = sampled.rule
        u, slope = rule.evaluate(piece)
        r = sampled.r if energy.reaction is None else sampled.r + energy.react(rule.points, u)[1]
        rise = (ends[1] - ends[0]) / energy.length
        free = u - ends[0] - rise * (rule.points - energy.domain[0])
        terms = sampled.a * (slope - rise) ** 2 + r * free * free, jnp.maximum(-r, 0) * free * free
        return jnp.stack([rule.integrate(term) for term in terms])

    total, negative = jnp.sum(finer.per_segment(parts, spline), axis=1)
    free = spline.values - line
    springs = jnp.stack(
        [energy.left.stiffness * free[0] ** 2, energy.right.stiffness * free[-1] ** 2]
    )
    total, negative = total + jnp.sum(springs), negative - jnp.sum(jnp.minimum(springs, 0))
    return jnp.where(
        negative > 0, _ROUNDINGS * precision(free) * negative / jnp.abs(total), 0
    ) * jnp.max(jnp.abs(free))


def _on_pieces(spline: Spline, nodes: Array, t: Array) -> Float[Array, "points pieces"]:
    """A spline at the local points t of each segment of a finer mesh."""
    owner = locate(spline.nodes, nodes[:-1])
    widths = spline.widths[owner]
    local = ((nodes[:-1] - spline.nodes[owner])[None] + t * jnp.diff(nodes)[None]) / jnp.where(
        widths > 0, widths, 1
    )[None]
    coefficients = jnp.concatenate(
        [spline.values[None, :-1], spline.values[None, 1:], spline.modes]
    )
    return jnp.sum(shapes(spline.degree, local) * coefficients[:, None, owner], axis=0)


def estimate(task: Task, spline: Spline, *, refine: bool = True) -> Estimate:
    """Compare with the target, or with a solution of two degrees more on a mesh that resolves the data.

    With `refine=False` the spline's own mesh is known to resolve them.
    """
    energy, nodes, edges = task.energy, spline.nodes, task.background.edges
    if refine:
        extra = [mesh.uniform(energy.domain, _LEAST_SEGMENTS)] + ([] if edges is None else [edges])
        nodes = jnp.sort(jnp.concatenate([nodes, *(points[1:-1] for points in extra)]))
    t = jnp.asarray(lobatto(2 * spline.degree + 7), nodes.dtype)[:, None]
    low, high = beside_nodes(energy, nodes)
    x = low[None] + t * (high - low)[None]
    used = (nodes[1:] > nodes[:-1])[None]
    if energy.target is None:
        finer = Discretisation(energy, nodes, None, spline.degree + 2)
        reference, status = best_values(finer, spline)
        better = _on_pieces(reference, nodes, t)
        rounding = _rounding(finer, reference)
        margin = local_errors(task, assess(finer, reference, status))[None] + rounding
        status = first_failure(
            status, check(rounding > _FLAT * jnp.max(jnp.abs(better)), Result.no_minimum)
        )
    else:
        # A root such as x^0.05 does much of its rising closer to 0 than any cell is wide.
        x = jnp.where((t == 0) & (nodes[None, :-1] == 0), jnp.finfo(x.dtype).tiny, x)
        better = sample(energy.target, x)
        used &= (sample(energy.r, x) > 0) & jnp.isfinite(better)
        margin, status = jnp.zeros((1, 1), nodes.dtype), check(False, Result.successful)
    errors = jnp.where(used, jnp.abs(_on_pieces(spline, nodes, t) - better) + margin, 0)
    worst, size = jnp.max(errors), jnp.max(jnp.where(used, jnp.abs(better), 0))
    error = jnp.where(worst == 0, 0, worst / size)
    return Estimate(error, jnp.min(jnp.where(errors == worst, x, energy.domain[1])), status)


def estimate_if_needed(task: Task, spline: Spline) -> Estimate:
    """As `estimate`, but a larger program that never reads the error does not pay for it.

    A convex energy has a minimum on every mesh, so the status then needs no finer solve.
    """
    judge = eqx.filter_jit(estimate)
    judged = judge(task, spline)
    if task.energy.reaction is not None or task.energy.target is not None:
        return judged
    status = switch(
        task.background.convex,
        lambda: judge(task, spline).status,
        lambda: check(False, Result.successful),
    )
    return Estimate(judged.error, judged.x, status)
