"""Hand an energy to the solver that was asked for: of a fixed size, growing, or to a tolerance."""

import dataclasses
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array

from ..problems.request import Request
from ..problems.variational import MAX_RESOLUTION, Problem, traced
from ..results.solution import Solution, failed
from ..results.status import Result, Status
from ..runtime.arrays import certainly
from ..runtime.compiling import at_once, compiled, is_transformed
from ..runtime.floats import in_64_bit_mode
from ..runtime.sharding import locally
from ..runtime.trees import is_traced, without_derivatives
from ..splines.network import Spline
from .energy.functional import Energy, energy_of
from .energy.sampling import members_together
from .given_mesh import solve_on_mesh
from .one_mesh.estimate import estimate, estimate_if_needed
from .one_mesh.task import Task
from .solvers.adaptive import Refiner
from .solvers.base import Solver, conclude
from .solvers.newton import JointNewton
from .solvers.request import (
    Init,
    as_init,
    as_segments,
    check_linear,
    check_rounding,
    check_samples,
    size_of_loads,
)
from .solvers.tolerance import solve_to_tolerance

Found = TypeVar("Found")

# Each resolution compiles anew, so there are few.
_RESOLUTION_GROWTH = 8


def minimise(problem: Problem, request: Request) -> Solution:
    """The spline of least energy. See `solve`."""
    solution = _dispatch(traced(problem), request)
    if in_64_bit_mode() or (not is_traced(solution) and np.asarray(solution.network.values).any()):
        return solution
    # Data that all underflow give the solution 0, with nothing to show that it is wrong.
    if 0 < size_of_loads(problem) < np.finfo(np.float32).tiny / np.finfo(np.float32).eps:
        return failed(solution, Result.rounding_decides, problem.domain[0], 1.0, request.throw)
    return solution


def _dispatch(problem: Problem, request: Request) -> Solution:
    segments, tol, degree, solver, init, max_steps, max_segments, *_ = request
    if solver is not None and not isinstance(solver, Solver | Refiner):
        raise TypeError(
            "solver must be JointNewton(), DBN(), AdBN(tol), AFEM(tol) or Optax(optimizer), "
            f"but it is {solver!r}."
        )
    check_rounding(problem, None if certainly(tol == np.inf) else tol)
    if not request.adapt:
        return resolving(problem, partial(solve_on_mesh, problem, request))
    start = as_init(init, problem, None if segments is None else as_segments(problem, segments))
    if segments is None and isinstance(start, Spline):
        earlier = solver is not None and isinstance(init, Solution | Spline)
        segments = start.segments if earlier else None
    elif segments is None and start is not None:
        segments = start.size + 1

    if segments is None and solver is None:
        return resolving(problem, partial(solve_to_tolerance, problem, request, start))
    if segments is None:
        name = type(solver).__name__
        raise ValueError(f"{name} needs segments. To solve to a tolerance, leave out solver.")
    if max_segments is not None:
        raise ValueError(
            "max_segments limits a solve to a tolerance, so it goes without segments, solver and "
            "breakpoints as init. AdBN and AFEM have a max_segments of their own."
        )
    if isinstance(solver, Refiner):
        check_linear(solver, degree)
        stages = partial(solver.refinements, problem, segments, init=start, max_steps=max_steps)
        with at_once():
            return resolving(problem, partial(_last_stage, stages, tol))
    size = as_segments(problem, segments)
    method = (solver or JointNewton()).traced(size)
    order = method.checked_degree(degree, size)
    check_samples(problem, size, order)
    steps = np.asarray(method.default_steps if max_steps is None else max_steps)
    plan = _Plan(size, order, request.freeze_breakpoints, request.throw, is_transformed())
    return resolving(problem, partial(_solve, problem, method, plan, tol, start, steps))


def _last_stage(stages: Callable[..., Any], tol: Any, resolution: int) -> Solution:
    if is_traced(tol):
        raise TypeError("With AdBN or AFEM, tol cannot be traced by jit, vmap or grad.")
    *_, last = stages(resolution=resolution)
    if tol is not None and last.success and not last.error_estimate <= tol:
        return failed(last, Result.size_limit, last.network.segments, last.error_estimate)
    return last


def resolving(
    problem: Problem,
    attempt: Callable[[int], Found],
    status_of: Callable[[Any], Status] = attrgetter("status"),
) -> Found:
    """Try again at a higher resolution for as long as the data need it."""
    resolution = problem.resolution
    while True:
        found = attempt(resolution)
        code = status_of(found).code
        if is_traced(code) or int(code) != Result.data_unresolved or resolution >= MAX_RESOLUTION:
            return found
        resolution = min(_RESOLUTION_GROWTH * resolution, MAX_RESOLUTION)


@dataclasses.dataclass(frozen=True)
class _Plan:
    """The choices that a program of fixed size is compiled for.

    Attributes:
        frozen: Whether derivatives leave out the breakpoints' motion.
        nan_on_failure: Whether the numbers of a failure are NaN.
        nested: Whether the program is part of the user's own.
    """

    segments: int
    degree: int
    frozen: bool
    nan_on_failure: bool
    nested: bool


@compiled
def _solve(
    problem: Problem,
    solver: Solver[Any],
    plan: _Plan,
    tol: Array | None,
    init: Init,
    max_steps: Array,
    resolution: int,
) -> Solution:
    energy = energy_of(problem, resolution)

    def search(energy: Energy, solver: Solver[Any], init: Init, max_steps: Array) -> Any:
        start = solver.prepare(energy, plan.segments, plan.degree, init)
        state = solver.run(energy, start, max_steps)
        task = state.task(energy)
        best = solver.best(task, state.memory)
        judged = estimate_if_needed(task, best) if plan.nested else estimate(task, best.spline)
        return state.background, state.fixed_points, best, judged, state.steps

    together = members_together(energy, plan.segments, plan.degree)
    run = partial(locally, search, together=together) if plan.nested else search
    constants = without_derivatives((energy, solver, init, max_steps))
    background, fixed_points, best, judged, steps = run(*constants)
    task = Task(energy, background, fixed_points, plan.degree)
    return conclude(
        task, best, judged, steps, tol=tol, frozen=plan.frozen, nan_on_failure=plan.nan_on_failure
    )
