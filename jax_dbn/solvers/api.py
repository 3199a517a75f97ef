"""`solve`, the one way in."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..arguments import as_count, as_positive
from ..compiling import at_once, compiled, is_transformed
from ..network import Spline
from ..problems.energy import Energy
from ..problems.equations import MAX_RESOLUTION, Problem, energy_of
from ..results import Result, SolveError
from ..ritz.estimate import estimate, estimate_if_needed
from ..ritz.task import Task
from ..sharding import locally
from ..solution import Solution, failed
from ..trees import is_traced, without_derivatives
from .adaptive import Refiner
from .base import Solver, conclude
from .newton import JointNewton
from .request import (
    Init,
    as_init,
    as_segments,
    check_problem,
    check_rounding,
    check_samples,
    check_untraced,
)
from .tolerance import solve_to_tolerance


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
            "solver must be DBN(), AdBN(tol), AFEM(tol), Optax(optimizer) or None, but it is "
            f"{solver!r}."
        )
    limit = None if tol is None else as_positive("tol", tol)
    check_rounding(problem, limit)
    steps = (
        None if max_steps is None else np.asarray(as_count("max_steps", max_steps, 0, 2**31 - 1))
    )
    start = as_init(init, problem, None if segments is None else as_segments(problem, segments))
    if segments is None and isinstance(start, Spline):
        segments = None if solver is None else start.segments
    elif segments is None and start is not None:
        segments = start.size + 1

    if segments is not None and not isinstance(solver, Refiner):
        method, size = solver or JointNewton(), as_segments(problem, segments)
        order = method.checked_degree(degree, size)
        check_samples(problem, size, order)
        steps = np.asarray(method.default_steps) if steps is None else steps
        fixed = partial(
            _solve,
            problem,
            method,
            size,
            order,
            limit,
            start,
            steps,
            bool(freeze_breakpoints),
            bool(throw),
            is_transformed(),
        )
        solution = _resolving(problem, fixed)
    else:
        check_untraced(problem, limit, start)
        with at_once():
            solution = _resolving(
                problem, _growing(problem, segments, limit, degree, solver, start, steps)
            )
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
    max_steps: Any,
) -> Callable[[int], Solution]:
    """A solve that chooses its own size, as a function of the number of background cells."""
    if solver is None:
        return partial(solve_to_tolerance, problem, tol, degree, init, max_steps)
    if segments is None:
        raise ValueError(
            f"{type(solver).__name__} needs segments. To solve to a tolerance, leave out solver."
        )
    if degree not in (None, 1):
        raise ValueError(
            f"{type(solver).__name__} needs degree 1. For degree {degree}, leave out solver."
        )

    def refine(cells: int) -> Solution:
        *_, last = solver.refinements(
            problem, segments, init=init, max_steps=max_steps, resolution=cells
        )
        if tol is not None and last.success and not last.error_estimate <= tol:
            return failed(last, Result.size_limit, last.network.segments, last.error_estimate)
        return last

    return refine


def _resolving(problem: Problem, attempt: Callable[[int], Solution]) -> Solution:
    """Try again with more background cells for as long as the data need them."""
    cells = problem.resolution
    while True:
        solution = attempt(cells)
        code = solution.status.code
        if (
            isinstance(code, jax.core.Tracer)
            or int(code) != Result.data_unresolved
            or cells >= MAX_RESOLUTION
        ):
            return solution
        cells = min(8 * cells, MAX_RESOLUTION)


@compiled
def _solve(
    problem: Problem,
    solver: Solver[Any],
    segments: int,
    degree: int,
    tol: Array | None,
    init: Init,
    max_steps: Array,
    frozen: bool,
    poison: bool,
    nested: bool,
    cells: int,
) -> Solution:
    energy = energy_of(problem, cells)

    def search(
        energy: Energy, solver: Solver[Any], init: Init, max_steps: Array
    ) -> tuple[Any, ...]:
        state = solver.run(energy, solver.prepare(energy, segments, degree, init), max_steps)
        task = state.task(energy)
        best = solver.best(task, state.memory)
        judged = (estimate_if_needed if nested else estimate)(task, best.spline)
        return state.background, state.anchors, best, judged, state.steps

    arguments = without_derivatives((energy, solver, init, max_steps))
    background, anchors, best, judged, steps = (
        locally(search, *arguments) if nested else search(*arguments)
    )
    task = Task(energy, background, anchors, degree)
    return conclude(task, best, judged, steps, tol=tol, frozen=frozen, poison=poison)
