"""`solve`, the one way in."""

from typing import Any

import numpy as np

from .collocation import run as collocation
from .collocation.forms.choice import General, form_of
from .problems.request import Request
from .problems.variational import Problem
from .results.solution import Solution
from .results.status import SolveError
from .ritz.run import minimise
from .ritz.solvers.adaptive import Refiner
from .ritz.solvers.base import Solver
from .ritz.solvers.request import Init
from .runtime.arguments import as_count, as_positive
from .runtime.arrays import certainly
from .runtime.trees import is_traced


def solve(
    problem: General | Problem,
    segments: int | None = None,
    *,
    tol: float | None = None,
    degree: int | None = None,
    solver: Solver[Any] | Refiner | None = None,
    init: Init = None,
    max_steps: int | None = None,
    max_segments: int | None = None,
    throw: bool = True,
    freeze_breakpoints: bool = False,
    adapt: bool = True,
) -> Solution:
    """Solve a problem. The result is a spline whose breakpoints lie where they are needed.

    It works under `jit`, `vmap` and `grad` too.

    Args:
        problem: `Equations` or a `BoundaryValueProblem`, which are solved by collocation. Or a
            `DiffusionReaction` or a `LeastSquares`, whose energy is minimised.
        segments: The number of pieces.
        tol: Ask for max |error| ≤ tol · max |u|, in each component. If nothing fixes the size, it
            chooses that, and defaults to 1e-6 (1e-3 in float32). With `segments`, or breakpoints
            as `init`, it has no default and is only checked.
        degree: The degree of the pieces. For an energy with `segments` it defaults to 1, and for
            collocation to 8.
        solver: `DBN`, `AdBN`, `AFEM` or `Optax`, in place of the default `JointNewton`.
        init: A function of x, which is a guess at the solution. Or an earlier solution, whose
            breakpoints serve too. Or, for an energy, an array of breakpoints, which fixes the size.
        max_steps: A limit on the solver's steps. For an energy, reaching it is no failure.
        max_segments: The most that `tol` may choose. Under `jit`, `vmap` and `grad` the result
            is padded to this capacity, and a greater one takes more time.
        throw: Raise `SolveError` if the answer cannot be trusted. Under `jit` or `vmap` nothing can
            be raised, so its numbers and derivatives are NaN. With `False`, check `success`.
        freeze_breakpoints: Leave the breakpoints' motion out of derivatives.
        adapt: With `False`, solve from the solution `init` on its mesh, and do nothing else. That
            compiles quickly, batches well, and is smooth in the parameters. The result has the
            shapes of `init`. A mesh that no longer meets `tol` is a failure, which with
            `throw=False` keeps its values and derivatives. With `tol=inf` it is none.

    >>> from jax_dbn import DiffusionReaction
    >>> u = solve(DiffusionReaction(f=2.0), segments=4)
    >>> u.breakpoints.round(3).tolist(), round(float(u(0.5)), 3)
    ([0.25, 0.5, 0.75], 0.25)
    """
    request = Request(
        segments=segments,
        tol=_checked_tol(tol, bool(adapt), segments),
        degree=degree,
        solver=solver,
        init=init,
        max_steps=None if max_steps is None else as_count("max_steps", max_steps, 0, 2**31 - 1),
        max_segments=None if max_segments is None else as_count("max_segments", max_segments, 1),
        throw=bool(throw),
        freeze_breakpoints=bool(freeze_breakpoints),
        adapt=bool(adapt),
    )
    if not adapt:
        _check_init(init)
    solution: Solution
    if isinstance(problem, General):
        solution = collocation.solve(form_of(problem), request)
    elif isinstance(problem, Problem):
        solution = minimise(problem, request)
    else:
        raise TypeError(
            "problem must be Equations, a BoundaryValueProblem, a DiffusionReaction or a "
            f"LeastSquares, but it is {problem!r}."
        )
    if throw and not is_traced(solution.status.code) and not solution.success:
        raise SolveError(solution.message)
    return solution


def _checked_tol(tol: Any, adapt: bool, segments: int | None) -> Any:
    if not adapt and (segments is not None if tol is None else certainly(tol == np.inf)):
        return np.asarray(np.inf)
    return None if tol is None else as_positive("tol", tol)


def _check_init(init: Init) -> None:
    if not isinstance(init, Solution):
        found = "none was given" if init is None else f"it is a {type(init).__name__}"
        raise (ValueError if init is None else TypeError)(
            f"adapt=False solves on the mesh of init, which must be an earlier solution, but "
            f"{found}. Solve once without adapt=False, and pass that result as init."
        )
    if init.status.code.ndim:
        raise ValueError(
            "init is a batch of solutions. Pass it through jax.vmap, beside the problems."
        )
