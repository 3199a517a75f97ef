"""Solve to a tolerance: start from cells that resolve the data, and cut those whose error is large.

The mesh is padded to one of a few sizes, so that its growth does not recompile.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...problems.variational import LeastSquares, Problem, energy_of
from ...results.solution import Solution, failed, without_padding
from ...results.status import Result
from ...runtime.compiling import compiled
from ...runtime.control import while_loop
from ...runtime.floats import in_64_bit_mode, precision
from ...runtime.functions import sample
from ...runtime.sorting import ascending
from ...runtime.trees import record
from ...splines import mesh
from ...splines.network import Spline, polyline
from ..energy.sampling import Discretisation
from ..one_mesh.estimate import beside_nodes, estimate, local_errors
from ..one_mesh.iterate import Iterate, solve_on
from ..one_mesh.task import Task
from .base import Start, conclude, make_task, unevaluated
from .request import Init, as_degree

SIZES = (64, 512, 4096, 32_768)
# Local errors are brought this far under the tolerance, and further if the final check objects.
_SAFETY, _TIGHTENING, _TRIES = 0.2, 0.03, 3
# Far from resolved, the error says little about how many parts a segment needs.
_MOST_PARTS = 6
_MAX_ROUNDS = 60
# Cuts at these multiples of a layer's width √(a/r) give each piece about the same error.
_LADDER = np.array([1.5, 3.5, 6.5, 11.0, 19.0, 34.0])
_FIRST_SEGMENTS = 4
# A segment is cut into this many times the parts that its error suggests, to spare a round.
_GENEROSITY = 1.15
# The data are resolved to this part of the tolerance, and no more loosely than the second number.
_DATA_SHARE, _LOOSEST_DATA = 0.01, 1e-6
# Where the nodal values are all near 0, this part of the largest mode stands for max |u|.
_MODE_HEIGHT = 0.05


def _layer_cuts(task: Task) -> Array:
    """Nodes for the layer that may sit on each side of each anchor."""
    energy, anchors = task.energy, task.anchors
    x = beside_nodes(energy, anchors)
    r = sample(energy.r, x)
    if energy.reaction is not None:
        r = r + energy.react(x, mesh.interpolate(x, energy.domain, energy.first_guess()))[1]
    widths = jnp.sqrt(sample(energy.a, x) / r) + jnp.zeros_like(x)
    reach = widths[None] * jnp.asarray(_LADDER, x.dtype)[:, None, None]
    cuts = x[None] + jnp.array([[[1.0], [-1.0]]], x.dtype) * reach
    thin = reach < jnp.diff(anchors)[None, None] / _FIRST_SEGMENTS
    return jnp.where(thin & (reach > 64 * energy.spacing(x)[None]), cuts, anchors[-1]).ravel()


def _first_mesh(task: Task, size: int) -> tuple[Array, Array]:
    """The padded mesh, and whether all of it fitted."""
    energy, edges = task.energy, task.background.edges
    parts = [mesh.uniform(energy.joints, _FIRST_SEGMENTS + energy.interfaces.size)]
    if edges is not None:
        # Enough cells need no even cuts, which could leave slivers beside them.
        few = mesh.count_segments(edges) < _FIRST_SEGMENTS
        parts = [jnp.where(few, parts[0], edges[-1]), edges]
    if energy.target is None:
        parts.append(_layer_cuts(task))
    nodes = mesh.without_repeats(ascending(jnp.concatenate(parts)))
    padded = jnp.pad(nodes, (0, max(size + 1 - nodes.size, 0)), mode="edge")
    return padded[: size + 1].at[-1].set(nodes[-1]), mesh.count_segments(nodes) <= size


def _cuts_wanted(task: Task, iterate: Iterate, aim: Array) -> Array:
    """How many more nodes each segment needs, for a local error of `aim` times max |u|."""
    spline = iterate.spline
    curve = _MODE_HEIGHT * jnp.max(jnp.abs(spline.modes), initial=0)
    height = jnp.maximum(jnp.max(jnp.abs(spline.values)), curve)
    excess = local_errors(task, iterate) / (jnp.maximum(aim, 16 * precision(height)) * height)
    parts = jnp.where(excess > 1, jnp.ceil(_GENEROSITY * excess ** (1 / (task.degree + 1))), 1)
    most = jnp.minimum(jnp.floor(task.energy.room(spline.nodes)), _MOST_PARTS)
    return jnp.maximum(jnp.minimum(parts, most) - 1, 0)


@record
class _Refinement:
    nodes: Array
    iterate: Iterate
    rounds: Array
    full: Array
    done: Array


@compiled
def _refine(
    problem: Problem,
    tol: Array,
    aim: Array,
    size: int,
    degree: int,
    init: Init,
    max_rounds: Array,
    resolution: int,
) -> tuple[Solution, Array]:
    """The padded solution, and whether the size held it back."""
    energy = energy_of(problem, resolution)
    task = make_task(energy, size, degree, jnp.minimum(_DATA_SHARE * tol, _LOOSEST_DATA))
    nodes, fitted = _first_mesh(task, size)

    def refine(state: _Refinement) -> _Refinement:
        space = Discretisation(task.energy, state.nodes, None, degree)
        iterate, rounds = solve_on(space, state.iterate.spline), state.rounds + 1
        cuts = _cuts_wanted(task, iterate, aim)
        spare = (size - mesh.count_segments(state.nodes)).astype(cuts.dtype)
        full = jnp.sum(cuts) > spare
        cuts = jnp.where(full, jnp.floor(cuts * spare / jnp.sum(cuts)), cuts)
        sound = iterate.status.ok & task.background.status.ok
        done = jnp.all(cuts == 0) | ~sound | (rounds >= max_rounds)
        return _Refinement(mesh.subdivide(state.nodes, cuts + 1), iterate, rounds, full, done)

    guess = polyline(nodes, jnp.nan_to_num(init(nodes))) if isinstance(init, Spline) else None
    blank, no = unevaluated(task, Start(nodes, guess, False)), jnp.array(False)
    start = _Refinement(nodes, blank, jnp.array(-1), no, no)
    end = while_loop(lambda state: ~state.done, refine, start)
    # A mesh that was cut short would be judged with data that it does not resolve.
    judged = estimate(task, end.iterate.spline, refine=False)
    judged = dataclasses.replace(judged, error=jnp.where(fitted, judged.error, jnp.inf))
    return conclude(task, end.iterate, judged, end.rounds, tol=tol), end.full | ~fitted


def solve_to_tolerance(
    problem: Problem,
    tol: Any,
    degree: int | None,
    init: Init,
    max_steps: int | None,
    resolution: int,
) -> Solution:
    """See `solve`. A step is one round of refinement."""
    if isinstance(problem, LeastSquares) and problem.samples is not None:
        raise ValueError(
            "A problem with samples needs segments: tol bounds the error between the samples too."
        )
    tol = np.asarray(1e-6 if in_64_bit_mode() else 1e-3) if tol is None else tol
    degree = as_degree((4 if tol >= 1e-4 else 8) if degree is None else degree, 1)
    rounds = np.asarray(_MAX_ROUNDS if max_steps is None else max_steps)
    sizes = [size for size in SIZES if size > 2 * len(problem.interfaces)]
    aim, tries = _SAFETY * float(tol), 1
    while True:
        padded, full = _refine(
            problem, tol, np.asarray(aim), sizes[0], degree, init, rounds, resolution
        )
        solution, error = without_padding(padded), padded.error_estimate
        if solution.result != Result.tolerance_not_met or (max_steps is not None and not full):
            return solution
        if full and len(sizes) > 1:
            sizes.pop(0)
        elif full:
            return failed(solution, Result.size_limit, sizes[0], error)
        elif tries < _TRIES:
            aim, tries = aim * _TIGHTENING, tries + 1
        else:
            return failed(solution, Result.precision_exhausted, solution.status.x, error)
