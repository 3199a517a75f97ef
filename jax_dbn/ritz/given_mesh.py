"""`adapt=False` for an energy: the best values on the breakpoints of an earlier solution."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..problems.request import Request
from ..problems.variational import Problem
from ..results.solution import Solution, check_kind
from ..results.status import Result
from ..runtime.arrays import AnyArray, certainly
from ..runtime.compiling import compiled, is_transformed
from ..runtime.sharding import locally
from ..runtime.trees import replaced, without_derivatives
from ..splines import mesh
from ..splines.network import Spline
from .energy.functional import Energy, energy_of
from .energy.sampling import members_together
from .one_mesh.estimate import estimate, estimate_if_needed
from .one_mesh.task import Task
from .solvers.base import conclude, make_task
from .solvers.request import as_segments, check_samples, default_tol


def solve_on_mesh(problem: Problem, request: Request, resolution: int) -> Solution:
    """See `solve`."""
    init = request.init
    check_kind(init, Solution)
    if request.solver is not None:
        raise ValueError("With adapt=False no breakpoint moves, so leave out solver.")
    spline = Spline(**vars(init.network))
    request.check_size_is(spline.segments, spline.degree)
    check_samples(problem, as_segments(problem, spline.segments), spline.degree)
    tol = default_tol() if request.tol is None else request.tol
    tol = None if certainly(tol == np.inf) else tol
    nested = is_transformed()
    solution = _solve(problem, spline, tol, resolution, request.throw and nested, nested)
    stats = {name: jnp.zeros_like(count) for name, count in init.stats.items()}
    return replaced(solution, stats=stats)


def _carried(nodes: Float[AnyArray, " node"], energy: Energy) -> Float[AnyArray, " node"]:
    """Stretched to the domain. Then each interface draws the nearest node to itself."""
    nodes = mesh.carried(nodes, nodes[:: nodes.size - 1], energy.domain)
    if not (count := energy.interfaces.size):
        return nodes
    # No two may take the same node, and none an end.
    rank = jnp.arange(1, count + 1)
    spare = jnp.maximum.accumulate(mesh.nearest(nodes, energy.interfaces) - rank)
    taken = nodes[jnp.clip(spare, 0, nodes.size - 2 - count) + rank]
    return mesh.carried(nodes, jnp.concatenate([nodes[:1], taken, nodes[-1:]]), energy.joints)


def _best(energy: Energy, init: Spline, may_skip_the_estimate: bool) -> tuple[Any, ...]:
    task = make_task(energy, init.segments, init.degree)
    init = jax.tree.map(partial(jnp.asarray, dtype=float), init)
    nodes = _carried(init.nodes, energy)
    # An earlier solve that failed has left NaN, which must not spread to this one.
    nodes = jnp.where(jnp.isnan(nodes).any(), mesh.uniform(energy.joints, init.segments), nodes)
    values, modes = (jnp.nan_to_num(v, posinf=0, neginf=0) for v in (init.values, init.modes))
    best = task.solve_on(nodes, Spline(nodes, values, modes))
    judged = (
        estimate_if_needed(task, best) if may_skip_the_estimate else estimate(task, best.spline)
    )
    return task.background, task.fixed_points, best, judged


@compiled
def _solve(
    problem: Problem,
    init: Spline,
    tol: Array | None,
    resolution: int,
    nan_on_failure: bool,
    nested: bool,
) -> Solution:
    energy = energy_of(problem, resolution)
    together = members_together(energy, init.segments, init.degree)
    run = partial(locally, _best, together=together) if nested else _best
    constants = without_derivatives((energy, init))
    background, fixed_points, best, judged = run(*constants, nested and tol is None)
    return conclude(
        Task(energy, background, fixed_points, init.degree),
        best,
        judged,
        jnp.zeros((), int),
        tol=tol,
        frozen=True,
        nan_on_failure=nan_on_failure,
        if_missed=Result.mesh_too_coarse,
    )
