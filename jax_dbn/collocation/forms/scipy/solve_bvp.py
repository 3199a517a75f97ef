"""`solve_bvp`: SciPy's arguments and result, round the collocation engine."""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ....problems.request import Request
from ....results.status import Result, explain
from ....runtime.arguments import as_count, as_positive
from ....runtime.arrays import numpy_rules
from ....runtime.compiling import back_end
from ....runtime.scalars import Scalars
from ...adaptive.initial_mesh import Guess
from ...adaptive.options import DEFAULT_DEGREE, Options, largest_mesh
from ...adaptive.state import LoopState, Observer
from ...run import progress_bar
from ..guesses import polyline_guess
from .arguments import ScipyProblem, UserFunction, UserJacobian, shaped
from .refinement import ScipyOutcome, ScipyRequest, solve_to_residual
from .singular_term import is_regular, ways_to_pose

# SciPy's own floor.
_LEAST_TOL = 100 * np.finfo(float).eps
# `bc` is differenced over this part of each number's size, to see what it depends on.
_SMALL_STEP = 1e-6
# Failures by how near they came: all but `bc` met, all but the tolerance, and nothing.
_NEAREST_FIRST = 3, 1, 2
# SciPy's status for each result. Any other is 2, which there means a singular Jacobian.
_STATUS = {
    Result.successful: 0,
    Result.size_limit: 1,
    Result.tolerance_not_met: 1,
    Result.precision_exhausted: 1,
}


def solve_bvp(
    fun: UserFunction,
    bc: UserFunction,
    x: ArrayLike,
    y: ArrayLike,
    p: ArrayLike | None = None,
    S: ArrayLike | None = None,
    fun_jac: UserJacobian | None = None,
    bc_jac: UserJacobian | None = None,
    tol: float = 1e-3,
    max_nodes: int = 1000,
    verbose: int = 0,
    bc_tol: float | None = None,
) -> OptimizeResult:
    """`scipy.integrate.solve_bvp`, with its arguments and its result.

    Status 0 means that max |error| ≤ tol · max |y| in each component, and that SciPy's residual
    test holds wherever rounding and singularities let it. The result's `x` is the given one, with
    points added where a cubic through them would miss `tol`. `max_nodes` limits the solver's own
    segments, and not those points.

    >>> x = np.linspace(0, 1, 5)
    >>> found = solve_bvp(
    ...     lambda x, y: [y[1], -np.exp(y[0])], lambda a, b: [a[0], b[0]], x, np.zeros((2, 5))
    ... )
    >>> found.status, round(float(found.sol(0.5)[0]), 6)
    (0, 0.140539)
    """
    x, y, p = _checked(x, y, p)
    if verbose not in (0, 1, 2):
        raise ValueError("`verbose` must be in [0, 1, 2].")
    if tol < _LEAST_TOL:
        warnings.warn(f"`tol` is too low, setting to {_LEAST_TOL:.2e}", stacklevel=2)
    tol = float(as_positive("tol", max(tol, _LEAST_TOL)))
    n = len(y)
    scalars = Scalars.of(y)
    S = None if S is None else shaped("S", S, (n, n), scalars)
    problem = ScipyProblem(fun, bc, fun_jac, bc_jac, S, x[[0, -1]], n, p.size, scalars)

    with back_end(), numpy_rules(), progress_bar() as bar:
        guess = polyline_guess(x, y.T, p).split(scalars, np)
        most = largest_mesh(guess.variables, DEFAULT_DEGREE)
        request = Request(max_segments=as_count("max_nodes", int(min(max_nodes, most)), 1))
        options = Options.from_request(request, guess.variables, fixed_points=2, traced=False)
        goal = ScipyRequest(x, tol, options, _printing() if verbose == 2 else bar)
        ways = [problem] if S is None else ways_to_pose(problem, _dependence(problem, y, p))
        bc_tol = tol if bc_tol is None else bc_tol
        solved, status, message = _first_success(problem, ways, guess, goal, bc_tol)
        if verbose:
            _report(problem, solved, status, message)
    return OptimizeResult(
        sol=solved.residual.sol,
        p=solved.p if p.size else None,
        x=solved.points.x,
        y=solved.points.y,
        yp=solved.points.yp,
        rms_residuals=solved.rms_residuals,
        niter=solved.rounds,
        status=status,
        message=message,
        success=status == 0,
    )


def _checked(
    x: ArrayLike, y: ArrayLike, p: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    x = np.asarray(x, float)
    if x.ndim != 1 or x.size < 2 or not (x[1:] > x[:-1]).all():
        raise ValueError("`x` must be 1 dimensional and strictly increasing.")
    y = np.asarray(y, complex if np.iscomplexobj(np.asarray(y)) else float)
    if y.ndim != 2 or y.shape[1] != x.size:
        raise ValueError(
            f"`y` must be 2 dimensional, with {x.size} columns, but it has the shape {y.shape}."
        )
    p = np.asarray([] if p is None else p, y.dtype)
    if p.ndim != 1:
        raise ValueError("`p` must be 1 dimensional.")
    return x, y, p


def _printing() -> Observer:
    print(f"{'Iteration':^12}{'Max residual':^16}{'Homotopy':^12}{'Total nodes':^14}")

    def observe(state: LoopState) -> None:
        error = float(state.refinement.local_error)
        parameter = float(state.homotopy.parameter)
        nodes = state.solution.spline.nodes.size
        print(f"{state.budget.rounds:^12}{error:^16.2e}{parameter:^12.2g}{nodes:^14}")

    return observe


def _first_success(
    problem: ScipyProblem, ways: list[ScipyProblem], guess: Guess, goal: ScipyRequest, bc_tol: float
) -> tuple[ScipyOutcome, int, str]:
    """A solution, its status and its message. Of failures, the one that came nearest is told."""
    failures = []
    for way in ways:
        solved = solve_to_residual(way, guess, goal)
        status, message = _verdict(problem, solved, goal.tol, bc_tol)
        if way.replaced and status in (0, 3):
            missed = _missed_entry(problem, solved, way.replaced, goal.tol)
            status, message = (3, missed) if missed else (status, message)
        if status == 0:
            return solved, status, message
        failures.append((solved, status, message))
    return min(failures, key=lambda failure: _NEAREST_FIRST.index(failure[1]))


def _verdict(
    problem: ScipyProblem, solved: ScipyOutcome, tol: float, bc_tol: float
) -> tuple[int, str]:
    report = solved.outcome.status
    result = Result(int(report.code))
    message = explain(result, float(report.x), float(report.value))
    message = message.replace("max_segments", "max_nodes")
    message = message.replace(", or the solution of an easier problem as init", "")
    if status := _STATUS.get(result, 2):
        return status, message
    if not solved.is_held:
        return 2, "In these units the coefficients of `sol` overflow or underflow. Rescale x."
    if solved.is_cut_short:
        return 1, "The error is under tol, but the residuals are not. Raise max_nodes."
    S = problem.singular_term
    if S is not None and not is_regular(S, solved.points.y[:, 0], tol * solved.sizes):
        return 2, "No solution with S y(a) = 0 was found. Check that `bc` agrees with that."
    if not (largest := _boundary_residuals(problem, solved).max()) < bc_tol:
        return 3, f"The boundary conditions miss by {largest:.2e}, which is over bc_tol."
    return 0, message


def _boundary_residuals(problem: ScipyProblem, solved: ScipyOutcome) -> np.ndarray:
    left, right = problem.scalars.join(solved.outcome.solution.spline.values[[0, -1]])
    return abs(problem.boundary_residuals(left, right, solved.p))


def _dependence(problem: ScipyProblem, y: np.ndarray, p: np.ndarray) -> np.ndarray:
    """How much each entry of `bc` changes as each of y(a), y(b) and p changes by its own size."""
    n = problem.n
    at = np.concatenate([y[:, 0], y[:, -1], p])
    sizes = np.concatenate([np.tile(abs(y).max(axis=1), 2), abs(p)])
    # A guess of zero has no size. Any step then shows whether it is read.
    steps = _SMALL_STEP * np.where(sizes > 0, sizes, sizes.max() or 1.0)
    unmoved, *moved = (
        problem.boundary_residuals(z[:n], z[n : 2 * n], z[2 * n :])
        for z in [at, *(at + np.diag(steps))]
    )
    return abs(np.array(moved) - unmoved).T / _SMALL_STEP


def _missed_entry(
    problem: ScipyProblem, solved: ScipyOutcome, entries: tuple[int, ...], tol: float
) -> str | None:
    """Of entries of `bc` that were not imposed, one that fails in its own units, as a message."""
    allowed = tol * _dependence(problem, solved.points.y, solved.p).sum(axis=1)
    residuals = _boundary_residuals(problem, solved)
    for entry in entries:
        if not residuals[entry] <= allowed[entry]:
            return (
                f"With S y(a) = 0 imposed, entry {entry} of `bc` misses by {residuals[entry]:.2e}. "
                "Check that `bc` agrees with that condition."
            )
    return None


def _report(problem: ScipyProblem, solved: ScipyOutcome, status: int, message: str) -> None:
    solved_in = f"Solved in {solved.rounds} iterations, number of nodes {solved.points.x.size}."
    print(solved_in if status == 0 else message)
    print(f"Maximum relative residual: {solved.rms_residuals.max():.2e}")
    print(f"Maximum boundary residual: {_boundary_residuals(problem, solved).max():.2e}")
