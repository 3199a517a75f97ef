"""`adapt=False` for an energy: the best values on the breakpoints of an earlier solution."""

from __future__ import annotations

import dataclasses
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
from ..runtime.trees import is_traced, replaced, without_derivatives
from ..splines import mesh
from ..splines.network import Spline
from ..splines.tables import Tabulated
from .energy.functional import Energy, energy_of
from .energy.sampling import members_together
from .one_mesh.estimate import estimate, estimate_if_needed
from .one_mesh.task import Task
from .solvers.base import conclude, make_task
from .solvers.request import as_segments, check_samples, default_tol


@dataclasses.dataclass(frozen=True)
class _Choices:
    """Those that a program is compiled for.

    Attributes:
        resolves_the_data: Whether the segments are known to, and so need no background.
        nested: Whether the program is part of the user's own.
    """

    resolution: int
    resolves_the_data: bool
    nan_on_failure: bool
    nested: bool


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
    choices = _Choices(
        resolution, _has_every_row(problem, spline), request.throw and nested, nested
    )
    solution = _solve(problem, spline, tol, choices)
    stats = {name: jnp.zeros_like(count) for name, count in init.stats.items()}
    return replaced(solution, stats=stats)


def _has_every_row(problem: Problem, init: Spline) -> bool:
    """Whether the data are tables, and each of their rows is known to stay a node."""
    fields = [field for field in vars(problem).values() if callable(field)]
    if not fields or not all(isinstance(field, Tabulated) for field in fields):
        return False
    places = [problem.interfaces, *(table.xs for table in fields)]
    if is_traced((places, problem.domain, init.nodes)):
        return False
    nodes, rows = np.asarray(init.nodes), np.concatenate(places)
    inside = rows[(rows > nodes[0]) & (rows < nodes[-1])].astype(nodes.dtype)
    is_unmoved = np.array_equal(np.asarray(problem.domain, nodes.dtype), nodes[[0, -1]])
    return is_unmoved and bool(np.isin(inside, nodes).all())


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


def _best(energy: Energy, init: Spline, choices: _Choices, has_tol: bool) -> tuple[Any, ...]:
    task = make_task(energy, init.segments, init.degree)
    if choices.resolves_the_data:
        task = dataclasses.replace(
            task, background=dataclasses.replace(task.background, edges=None)
        )
    init = jax.tree.map(partial(jnp.asarray, dtype=float), init)
    nodes = _carried(init.nodes, energy)
    # An earlier solve that failed has left NaN, which must not spread to this one.
    nodes = jnp.where(jnp.isnan(nodes).any(), mesh.uniform(energy.joints, init.segments), nodes)
    values, modes = (jnp.nan_to_num(v, posinf=0, neginf=0) for v in (init.values, init.modes))
    best = task.solve_on(nodes, Spline(nodes, values, modes))
    may_skip = choices.nested and not has_tol
    judged = estimate_if_needed(task, best) if may_skip else estimate(task, best.spline)
    return task.background, task.fixed_points, best, judged


@compiled
def _solve(problem: Problem, init: Spline, tol: Array | None, choices: _Choices) -> Solution:
    energy = energy_of(problem, choices.resolution)
    together = members_together(energy, init.segments, init.degree)
    run = partial(locally, _best, together=together) if choices.nested else _best
    constants = without_derivatives((energy, init))
    background, fixed_points, best, judged = run(*constants, choices, tol is not None)
    return conclude(
        Task(energy, background, fixed_points, init.degree),
        best,
        judged,
        jnp.zeros((), int),
        tol=tol,
        frozen=True,
        nan_on_failure=choices.nan_on_failure,
        if_missed=Result.mesh_too_coarse,
    )
