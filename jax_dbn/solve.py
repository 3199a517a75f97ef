"""`solve`, the one way in."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Array

from .problems.variational import MAX_RESOLUTION, Problem, energy_of
from .results.solution import Solution, failed
from .results.status import Result, SolveError
from .ritz.energy.functional import Energy
from .ritz.one_mesh.estimate import estimate, estimate_if_needed
from .ritz.one_mesh.task import Task
from .ritz.solvers.adaptive import Refiner
from .ritz.solvers.base import Solver, conclude
from .ritz.solvers.newton import JointNewton
from .ritz.solvers.request import (
    Init,
    as_init,
    as_segments,
    check_linear,
    check_problem,
    check_rounding,
    check_samples,
    check_untraced,
)
from .ritz.solvers.tolerance import solve_to_tolerance
from .runtime.arguments import as_count, as_positive
from .runtime.compiling import at_once, compiled, is_transformed
from .runtime.sharding import locally
from .runtime.trees import is_traced, without_derivatives
from .splines.network import Spline

# Each resolution compiles anew, so there are few.
_RESOLUTION_GROWTH = 8


def solve(
    problem: Problem,
    segments: int | None = None,
    *,
    tol: float | None = None,
    degree: int | None = None,
    solver: Solver[Any] | Refiner | None = None,
    init: Init = None,
    max_steps: int | None = None,
    throw: bool = True,
    freeze_breakpoints: bool = False,
) -> Solution:
    """Find the spline of least energy, breakpoints included.

    Args:
        problem: A `DiffusionReaction` or a `LeastSquares`.
        segments: The number of pieces. With it, `solve` works under `jit`, `vmap` and `grad`.
        tol: Ask for max |error| ≤ tol · max |u|. Without `segments` it chooses size and degree,
            and defaults to 1e-6 (1e-3 in float32). With `segments` it is only checked.
        degree: The degree of the pieces. With `segments` it defaults to 1.
        solver: `DBN`, `AdBN`, `AFEM` or `Optax`, in place of the default `JointNewton`.
        init: Breakpoints, or an earlier solution, to start from. To a tolerance, a solution serves
            as the guess for a reaction.
        max_steps: A limit on the solver's steps. Reaching it is no failure.
        throw: Raise `SolveError` if the answer cannot be trusted. Under `jit` or `vmap` nothing can
            be raised, so its numbers and derivatives are NaN. With `False`, check `success`.
        freeze_breakpoints: Leave the breakpoints' motion out of derivatives.

    >>> from jax_dbn import DiffusionReaction
    >>> u = solve(DiffusionReaction(f=2.0), segments=4)
    >>> u.breakpoints.round(3).tolist(), round(float(u(0.5)), 3)
    ([0.25, 0.5, 0.75], 0.25)
    """
    check_problem(problem)
    if solver is not None and not isinstance(solver, Solver | Refiner):
        raise TypeError(
            "solver must be JointNewton(), DBN(), AdBN(tol), AFEM(tol) or Optax(optimizer), "
            f"but it is {solver!r}."
        )
    limit = None if tol is None else as_positive("tol", tol)
    check_rounding(problem, limit)
    steps = None if max_steps is None else as_count("max_steps", max_steps, 0, 2**31 - 1)
    start = as_init(init, problem, None if segments is None else as_segments(problem, segments))
    if segments is None and isinstance(start, Spline):
        segments = None if solver is None else start.segments
    elif segments is None and start is not None:
        segments = start.size + 1

    if segments is not None and not isinstance(solver, Refiner):
        method, size = solver or JointNewton(), as_segments(problem, segments)
        order = method.checked_degree(degree, size)
        check_samples(problem, size, order)
        limit_on_steps = np.asarray(method.default_steps if steps is None else steps)
        plan = _Plan(size, order, bool(freeze_breakpoints), bool(throw), is_transformed())
        fixed = partial(_solve, problem, method, plan, limit, start, limit_on_steps)
        solution = _resolving(problem, fixed)
    else:
        check_untraced(problem, limit, start)
        growing = _growing(problem, segments, limit, degree, solver, start, steps)
        with at_once():
            solution = _resolving(problem, growing)
    if throw and not is_traced(solution.status.code) and not solution.success:
        raise SolveError(solution.message)
    return solution


def _growing(
    problem: Problem,
    segments: int | None,
    tol: Any,
    degree: int | None,
    solver: Any,
    init: Init,
    max_steps: int | None,
) -> Callable[[int], Solution]:
    """A solve that chooses its own size, as a function of the resolution."""
    if solver is None:
        return partial(solve_to_tolerance, problem, tol, degree, init, max_steps)
    if segments is None:
        name = type(solver).__name__
        raise ValueError(f"{name} needs segments. To solve to a tolerance, leave out solver.")
    check_linear(solver, degree)
    refinements = partial(solver.refinements, problem, segments, init=init, max_steps=max_steps)

    def refine(resolution: int) -> Solution:
        *_, last = refinements(resolution=resolution)
        if tol is not None and last.success and not last.error_estimate <= tol:
            return failed(last, Result.size_limit, last.network.segments, last.error_estimate)
        return last

    return refine


def _resolving(problem: Problem, attempt: Callable[[int], Solution]) -> Solution:
    """Try again at a higher resolution for as long as the data need it."""
    resolution = problem.resolution
    while True:
        solution = attempt(resolution)
        code = solution.status.code
        if is_traced(code) or int(code) != Result.data_unresolved or resolution >= MAX_RESOLUTION:
            return solution
        resolution = min(_RESOLUTION_GROWTH * resolution, MAX_RESOLUTION)


@dataclasses.dataclass(frozen=True)
class _Plan:
    """The choices that a program of fixed size is compiled for.

    Attributes:
        frozen: Whether derivatives leave out the breakpoints' motion.
        poison: Whether the numbers of a failure are NaN.
        nested: Whether the program is part of the user's own.
    """

    segments: int
    degree: int
    frozen: bool
    poison: bool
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
        judged = (estimate_if_needed if plan.nested else estimate)(task, best.spline)
        return state.background, state.anchors, best, judged, state.steps

    run = partial(locally, search) if plan.nested else search
    constants = without_derivatives((energy, solver, init, max_steps))
    background, anchors, best, judged, steps = run(*constants)
    task = Task(energy, background, anchors, plan.degree)
    return conclude(task, best, judged, steps, tol=tol, frozen=plan.frozen, poison=plan.poison)
