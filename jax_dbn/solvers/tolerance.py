"""Solve to a tolerance: start from cells that resolve the data, and cut those whose error is large.

The mesh is padded to one of a few sizes, so that its growth does not recompile.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import mesh
from ..compiling import compiled
from ..control import while_loop
from ..floats import precision
from ..network import Spline, polyline
from ..problems.equations import LeastSquares, Problem, energy_of
from ..problems.fields import sample
from ..results import Result
from ..ritz.estimate import beside_nodes, estimate, local_errors
from ..ritz.iterate import Iterate, solve_on
from ..ritz.sampling import Discretisation
from ..ritz.task import Task
from ..solution import Solution, failed, without_padding
from ..trees import record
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
    fits = (reach < jnp.diff(anchors)[None, None] / _FIRST_SEGMENTS) & (
        reach > 64 * energy.spacing(x)[None]
    )
    return jnp.where(fits, cuts, anchors[-1]).ravel()


def _first_mesh(task: Task, size: int) -> tuple[Array, Array]:
    """The padded mesh, and whether all of it fitted."""
    energy, edges = task.energy, task.background.edges
    parts = [mesh.uniform(energy.joints, _FIRST_SEGMENTS + energy.interfaces.size)]
    if edges is not None:
        # Enough cells need no even cuts, which could leave slivers beside them.
        parts = [
            jnp.where(mesh.count_segments(edges) < _FIRST_SEGMENTS, parts[0], edges[-1]),
            edges,
        ]
    if energy.target is None:
        parts.append(_layer_cuts(task))
    nodes = mesh.without_repeats(jnp.sort(jnp.concatenate(parts)))
    fitted = mesh.count_segments(nodes) <= size
    return jnp.pad(nodes, (0, max(size + 1 - nodes.size, 0)), mode="edge")[: size + 1].at[-1].set(
        nodes[-1]
    ), fitted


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
    cells: int,
) -> tuple[Solution, Array]:
    """The padded solution, and whether the size held it back."""
    energy = energy_of(problem, cells)
    eps = precision(energy.domain)
    task = make_task(energy, size, degree, jnp.clip(tol / 100, eps**0.64, max(1e-6, eps**0.64)))
    nodes, fitted = _first_mesh(task, size)

    def refine(state: _Refinement) -> _Refinement:
        iterate = solve_on(
            Discretisation(task.energy, state.nodes, None, degree), state.iterate.spline
        )
        spline = iterate.spline
        height = jnp.maximum(
            jnp.max(jnp.abs(spline.values)), jnp.max(jnp.abs(spline.modes), initial=0) / 20
        )
        excess = local_errors(task, iterate) / (jnp.maximum(aim, 16 * eps) * height)
        wanted = jnp.where(excess > 1, jnp.ceil(1.15 * excess ** (1 / (degree + 1))), 1)
        room = jnp.floor(spline.widths / (16 * energy.spacing(state.nodes[1:])))
        extra = jnp.maximum(jnp.minimum(jnp.minimum(wanted, _MOST_PARTS), room) - 1, 0)
        spare = (size - mesh.count_segments(state.nodes)).astype(extra.dtype)
        full = jnp.sum(extra) > spare
        extra = jnp.where(full, jnp.floor(extra * spare / jnp.sum(extra)), extra)
        done = (
            jnp.all(extra == 0)
            | ~iterate.status.ok
            | ~task.background.status.ok
            | (state.rounds + 1 >= max_rounds)
        )
        return _Refinement(
            mesh.subdivide(state.nodes, extra + 1), iterate, state.rounds + 1, full, done
        )

    guess = polyline(nodes, jnp.nan_to_num(init(nodes))) if isinstance(init, Spline) else None
    blank = unevaluated(task, Start(nodes, guess, False))
    no = jnp.array(False)
    end = while_loop(
        lambda state: ~state.done, refine, _Refinement(nodes, blank, jnp.array(-1), no, no)
    )
    # A mesh that was cut short would be judged with data that it does not resolve.
    judged = estimate(task, end.iterate.spline, refine=False)
    judged = eqx.tree_at(lambda e: e.error, judged, jnp.where(fitted, judged.error, jnp.inf))
    return conclude(task, end.iterate, judged, end.rounds, tol=tol), end.full | ~fitted


def solve_to_tolerance(
    problem: Problem, tol: Any, degree: int | None, init: Init, max_steps: Any, cells: int
) -> Solution:
    """See `solve`. A step is one round of refinement."""
    if isinstance(problem, LeastSquares) and problem.samples is not None:
        raise ValueError(
            "A problem with samples needs segments: tol bounds the error between the samples too."
        )
    double = jax.dtypes.canonicalize_dtype(float) == np.float64
    tol = np.asarray(1e-6 if double else 1e-3) if tol is None else tol
    degree = as_degree((4 if tol >= 1e-4 else 8) if degree is None else degree, 1)
    rounds = np.asarray(_MAX_ROUNDS) if max_steps is None else max_steps
    sizes = [size for size in SIZES if size > 2 * len(problem.interfaces)]
    aim, tries = _SAFETY * float(tol), 1
    while True:
        solution, full = _refine(
            problem, tol, np.asarray(aim), sizes[0], degree, init, rounds, cells
        )
        if (
            int(solution.status.code) != Result.tolerance_not_met
            or max_steps is not None
            and not full
        ):
            return without_padding(solution)
        if full and len(sizes) > 1:
            sizes.pop(0)
        elif full:
            return failed(
                without_padding(solution), Result.size_limit, sizes[0], solution.error_estimate
            )
        elif tries < _TRIES:
            aim, tries = aim * _TIGHTENING, tries + 1
        else:
            return failed(
                without_padding(solution),
                Result.precision_exhausted,
                solution.status.x,
                solution.error_estimate,
            )
