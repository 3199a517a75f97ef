"""Solve to a tolerance: start from cells that resolve the data, and cut those whose error is large.

The mesh is padded to one of a few sizes, so that its growth does not recompile.
"""

import dataclasses
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...problems.request import Request
from ...problems.variational import LeastSquares, Problem
from ...results.solution import Solution, without_padding
from ...results.status import Result, Status, check, first_failure, success
from ...runtime.arguments import as_count
from ...runtime.arrays import AnyArray, certainly
from ...runtime.compiling import at_once, compiled
from ...runtime.control import cond, while_loop
from ...runtime.floats import precision
from ...runtime.functions import sample
from ...runtime.sharding import locally
from ...runtime.sorting import ascending
from ...runtime.trees import is_traced, record, without_derivatives
from ...splines import mesh
from ...splines.network import Spline, on_finer_mesh, polyline
from ..energy.background import Background
from ..energy.functional import Energy, energy_of
from ..energy.knots import count_knots, count_rows
from ..energy.sampling import Discretisation, members_together
from ..one_mesh.estimate import Estimate, estimate, local_errors
from ..one_mesh.iterate import Iterate, segment_energies, solve_on
from ..one_mesh.task import Task
from .base import Start, conclude, make_task, unevaluated
from .request import as_degree, default_tol

SIZES = (64, 512, 4096, 32_768)
# The one size under a transformation, unless `max_segments` gives another.
CAPACITY = 128
# Newton's method may fail on this many meshes in a row, each twice as fine.
_SETBACKS = 4
# Local error target over tol. It is under 1, since local errors add up.
_SAFETY = 0.2
# The target falls by this factor each time that the final check rejects the result.
_TIGHTENING = 0.03
# After so many targets, a tighter one is unlikely to help.
_TRIES = 3
# Far from resolved, the error says little about how many parts a segment needs.
_MOST_PARTS = 6
_MAX_ROUNDS = 60
# Cuts at these multiples of a layer's width √(a/r) give each piece about the same error.
_GRADED_MESH = np.array([1.5, 3.5, 6.5, 11.0, 19.0, 34.0])
_FIRST_SEGMENTS = 4
# A segment is cut into this many times the parts that its error suggests, to spare a round.
_GENEROSITY = 1.15
# The data are resolved to this part of the tolerance, so that their error hardly counts.
_DATA_SHARE = 0.01
# They are never resolved more loosely than this, or a narrow feature could pass unseen.
_LOOSEST_DATA = 1e-6
# Where the nodal values are all near 0, this part of the largest mode stands for max |u|.
_MODE_HEIGHT = 0.05


def _layer_cuts(task: Task) -> Array:
    """Nodes for the layer that may sit on each side of each fixed point."""
    energy = task.energy
    fixed_points = task.fixed_points
    x = energy.beside(fixed_points)
    r = sample(energy.r, x)
    if energy.reaction is not None:
        r = r + energy.react(x, mesh.interpolate(x, energy.domain, energy.first_guess()))[1]
    widths = jnp.sqrt(sample(energy.a, x) / r) + jnp.zeros_like(x)
    reach = widths[None] * jnp.asarray(_GRADED_MESH, x.dtype)[:, None, None]
    cuts = x[None] + jnp.array([[[1.0], [-1.0]]], x.dtype) * reach
    thin = reach < jnp.diff(fixed_points)[None, None] / _FIRST_SEGMENTS
    return jnp.where(thin & (reach > 64 * energy.spacing(x)[None]), cuts, fixed_points[-1]).ravel()


def _first_mesh(task: Task, size: int, most: AnyArray) -> tuple[Array, Array]:
    """The padded mesh, and whether all of it fitted."""
    energy = task.energy
    edges = task.background.edges
    parts = [mesh.uniform(energy.joints, _FIRST_SEGMENTS + energy.interfaces.size)]
    if edges is not None:
        # Enough cells need no even cuts, which could leave slivers beside them.
        few = mesh.count_segments(edges) < _FIRST_SEGMENTS
        parts = [jnp.where(few, parts[0], edges[-1]), edges]
    if energy.target is None:
        parts.append(_layer_cuts(task))
    nodes = mesh.without_repeats(ascending(jnp.concatenate(parts)))
    padded = jnp.pad(nodes, (0, max(size + 1 - nodes.size, 0)), mode="edge")[: size + 1]
    fitted = mesh.count_segments(nodes) <= most
    return jnp.where(jnp.arange(size + 1) < most, padded, nodes[-1]), fitted


def _cuts_wanted(task: Task, iterate: Iterate, aim: AnyArray) -> Array:
    """How many more nodes each segment needs, for a local error of `aim` times max |u|."""
    spline = iterate.spline
    curve = _MODE_HEIGHT * jnp.max(jnp.abs(spline.modes), initial=0)
    height = jnp.maximum(jnp.max(jnp.abs(spline.values)), curve)
    excess = local_errors(task, iterate) / (jnp.maximum(aim, 16 * precision(height)) * height)
    parts = jnp.where(excess > 1, jnp.ceil(_GENEROSITY * excess ** (1 / (task.degree + 1))), 1)
    most = jnp.minimum(jnp.floor(task.energy.most_parts(spline.nodes)), _MOST_PARTS)
    return jnp.maximum(jnp.minimum(parts, most) - 1, 0)


@record
class _Limits:
    """What a refinement aims for, and where it stops. A `strict` limit on rounds is the user's."""

    tol: AnyArray
    segments: AnyArray
    rounds: AnyArray
    strict: AnyArray


@record
class _Refinement:
    """The `nodes` to solve on next, and the last iterate. If `full`, it wanted more capacity."""

    nodes: Array
    iterate: Iterate
    rounds: Array
    setbacks: Array
    full: Array
    done: Array


def _refined(task: Task, limits: _Limits, aim: AnyArray, state: _Refinement) -> _Refinement:
    """One round: solve, and cut the segments whose error is over `aim`."""
    space = Discretisation(task.energy, state.nodes, None, task.degree)
    iterate = solve_on(space, state.iterate.spline)
    rounds = state.rounds + 1
    # Only the last mesh's energy is wanted, and a reaction's potential is dear.
    iterate = dataclasses.replace(iterate, energies=jnp.zeros_like(iterate.energies))
    cuts = _cuts_wanted(task, iterate, aim)
    # On too coarse a mesh Newton's method may fail where the equation gives it no cause.
    setback = iterate.status.code == np.int32(Result.reaction_not_converged)
    setbacks = jnp.where(setback, state.setbacks + 1, 0)
    cuts = jnp.where(setback, jnp.minimum(task.energy.most_parts(state.nodes) // 2, 1), cuts)
    spare = (limits.segments - mesh.count_segments(state.nodes)).astype(cuts.dtype)
    full = jnp.sum(cuts) > spare
    cuts = jnp.where(full, jnp.floor(cuts * spare / jnp.sum(cuts)), cuts)
    sound = (iterate.status.ok | (setback & (setbacks < _SETBACKS))) & task.background.status.ok
    done = ~jnp.any(cuts > 0) | ~sound | (rounds >= limits.rounds)
    nodes = cond(done, lambda: state.nodes, partial(mesh.subdivide, state.nodes, cuts + 1))
    return _Refinement(nodes, iterate, rounds, setbacks, full, done)


def _search(
    energy: Energy, limits: _Limits, size: int, degree: int, init: Spline | None
) -> tuple[Background, Array, _Refinement, Estimate]:
    """Refine and judge, with ever smaller local errors for as long as the judge objects."""
    task = make_task(energy, size, degree, jnp.minimum(_DATA_SHARE * limits.tol, _LOOSEST_DATA))
    nodes, fitted = _first_mesh(task, size, limits.segments)

    def attempt(last: tuple[Array, _Refinement, Estimate]) -> tuple[Array, _Refinement, Estimate]:
        tries, state, _ = last
        aim = _SAFETY * limits.tol * _TIGHTENING ** tries.astype(nodes.dtype)
        refine = partial(_refined, task, limits, aim)
        state = while_loop(lambda state: ~state.done, refine, dataclasses.replace(state, done=no))
        return tries + 1, state, estimate(task, state.iterate.spline, refine=False)

    def objects(last: tuple[Array, _Refinement, Estimate]) -> Array:
        tries, state, judged = last
        sound = task.background.status.ok & state.iterate.status.ok & fitted
        missed = ~(judged.error <= limits.tol) & (judged.rounding < limits.tol)
        further = sound & ~state.full & ~limits.strict & (missed | ~judged.status.ok)
        return (tries == 0) | (further & (tries < _TRIES))

    guess = None if init is None else polyline(nodes, jnp.nan_to_num(init(nodes)))
    blank = unevaluated(task, Start(nodes, guess, False))
    no = jnp.array(False)
    zero = jnp.array(0)
    start = zero, _Refinement(nodes, blank, zero - 1, zero, no, no), Estimate.blank(nodes.dtype)
    _, end, judged = while_loop(objects, attempt, start)
    energies = segment_energies(
        Discretisation(energy, end.iterate.nodes, None, degree), end.iterate.spline
    )
    end = dataclasses.replace(end, iterate=dataclasses.replace(end.iterate, energies=energies))
    # A mesh that was cut short would be judged with data that it does not resolve.
    judged = dataclasses.replace(judged, error=jnp.where(fitted, judged.error, jnp.inf))
    return (
        task.background,
        task.fixed_points,
        dataclasses.replace(end, full=end.full | ~fitted),
        judged,
    )


def _too_steep(energy: Energy, status: Status) -> Status:
    """The true cause, if Newton's method has failed beside a layer that rounding hides."""
    if energy.reaction is None:
        return success()
    x = energy.inside(energy.domain)
    u = energy.first_guess()
    widths = jnp.sqrt(sample(energy.a, x) / energy.react(x, u)[1]) / energy.length
    is_hidden = (widths < precision(x) ** 0.5) & (widths > 0) & (u != 0)
    has_failed = status.code == np.int32(Result.reaction_not_converged)
    return check(has_failed & is_hidden, Result.reaction_too_steep, energy.domain, widths)


@compiled
def _solve(
    problem: Problem,
    limits: _Limits,
    size: int,
    degree: int,
    init: Spline | None,
    resolution: int,
    nan_on_failure: bool | None,
) -> Solution:
    """The padded solution. A transformation gives `nan_on_failure`, and gets the padding filled."""
    energy = energy_of(problem, resolution)
    limits = without_derivatives(limits)
    in_groups = partial(locally, _search, together=members_together(energy, size, degree))
    search = _search if nan_on_failure is None else in_groups
    found = search(without_derivatives(energy), limits, size, degree, without_derivatives(init))
    background, fixed_points, end, judged = found
    missed = ~(judged.error <= limits.tol)
    spline = end.iterate.spline
    status = first_failure(
        judged.status,
        judged.undecided(limits.tol),
        check(missed & end.full, Result.size_limit, limits.segments, judged.error),
        check(missed & ~limits.strict, Result.precision_exhausted, judged.x, judged.error),
    )
    if nan_on_failure is not None:
        nodes = mesh.filled(
            spline.nodes, without_derivatives(energy).most_parts(spline.nodes) > size
        )
        spline = on_finer_mesh(spline, nodes)
    too_steep = _too_steep(without_derivatives(energy), end.iterate.status)
    # These nodes resolve the data by themselves.
    background = dataclasses.replace(background, edges=None)
    task = Task(energy, background, fixed_points, degree)
    judged = dataclasses.replace(judged, status=status)
    return conclude(
        task,
        dataclasses.replace(end.iterate, status=first_failure(too_steep, end.iterate.status)),
        judged,
        end.rounds,
        tol=limits.tol,
        frozen=True,
        nan_on_failure=bool(nan_on_failure),
        spline=spline,
    )


def solve_to_tolerance(
    problem: Problem, request: Request, init: Spline | None, resolution: int
) -> Solution:
    """See `solve`. A step is one round of refinement."""
    if isinstance(problem, LeastSquares) and problem.samples is not None:
        raise ValueError(
            "A problem with samples needs segments: tol bounds the error between the samples too."
        )
    tol = request.tol
    degree = request.degree
    steps = request.max_steps
    most = request.max_segments
    tol = default_tol() if tol is None else tol
    degree = as_degree((4 if certainly(tol >= 1e-4) else 8) if degree is None else degree, 1)
    rounds = np.asarray(_MAX_ROUNDS if steps is None else steps), np.asarray(steps is not None)
    fields = vars(problem).values()
    crowd = 2 * len(problem.interfaces)
    if is_traced((problem, tol, init)):
        capacity = as_count(
            "max_segments",
            most or min(CAPACITY + crowd + 3 * count_knots(fields) // 2, SIZES[-1]),
            1,
            SIZES[-1],
        )
        limits = _Limits(tol, np.asarray(capacity), *rounds)
        return _solve(problem, limits, capacity, degree, init, resolution, request.throw)
    most = as_count("max_segments", most or SIZES[-1], 1, SIZES[-1])
    for size in [size for size in SIZES if size > min(crowd + count_rows(fields), most - 1)]:
        limits = _Limits(tol, np.asarray(min(size, most)), *rounds)
        with at_once():
            solution = without_padding(
                _solve(problem, limits, size, degree, init, resolution, None)
            )
        if solution.result != Result.size_limit or size >= most:
            break
    return solution
