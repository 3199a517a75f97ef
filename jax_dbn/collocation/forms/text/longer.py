"""A solution of `Equations` on a longer truncation, for a query that needs one."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from ....problems.equations import Equations
from ....problems.request import Request
from ....results.status import Result
from ....results.text_solution import TextSolution
from ....runtime.arrays import Scalar, numpy_rules
from ....runtime.compiling import at_once, back_end
from ....runtime.floats import precision
from ....runtime.scalars import Scalars
from ....runtime.trees import assembled, is_traced, known, replaced, without_derivatives
from ....splines.network import Spline, trimmed
from ...adaptive.infinite import with_tails
from ...adaptive.options import Effort, Options
from ...adaptive.outcome import Outcome
from ...adaptive.truncation import Truncation
from ...one_mesh.scheme import gauss_scheme
from ...one_mesh.system import System, on_numpy
from ...one_mesh.unknowns import Approximation
from ...run import Posed, find_eagerly
from ...tangents.attaching import with_derivatives
from .interfaces import ONLY_JUMPS
from .layout import Layout, layout_of
from .result import text_solution
from .system import system_of

# Far out the solution is under the tolerance, where Newton's method would leave it as it is. So a
# non-linear problem gets this part of the tolerance,
_PART_OF_TOL = 1e-6
# but no less than so many roundings.
_ROUNDINGS = 1e4
# These say only that so tight a tolerance was missed, or that the interval is very long.
_EXCUSED = Result.not_unique, Result.rounding_decides, Result.precision_exhausted


def in_users_terms(
    problem: Equations, layout: Layout, scalars: Scalars
) -> Callable[..., TextSolution]:
    """From an outcome to a solution that can lengthen itself."""
    return partial(text_solution, problem, layout, scalars, lengthened=lengthened)


def problem_of(solution: TextSolution) -> Equations:
    """With the unknown constants that were found as their guesses."""
    found = without_derivatives(solution.unknown)
    return assembled(
        Equations,
        parameters=solution.parameters,
        unknown=dict(zip(solution.model.names.constants, found, strict=True)),
        guess={},
        domain=tuple(solution.domain) if solution.domain.size else None,
        interfaces=solution.interfaces,
        reading=solution.model,
    )


def lengthened(solution: TextSolution, length: Scalar) -> TextSolution:
    """It is solved on NumPy, where a mesh may grow freely, and then gets any derivatives it needs.

    So the solution's values must be known, as they are under `grad` but not under `jit`.
    """
    if not is_traced(solution):
        with at_once(), back_end(), numpy_rules():
            system, solution_of = _restated(solution, length, np)
            return solution_of(_solved_from(solution, system, solution_of))

    with numpy_rules():
        system, solution_of = _restated(solution, length, jnp)
        plain_solution, plain_system = without_derivatives((solution, system))
        with at_once(), back_end():
            outcome = _solved_from(plain_solution, on_numpy(plain_system), solution_of)
        request = Request(degree=solution.states.degree, throw=False)
        fixed_points = system.fixed_points.size
        options = Options.from_request(request, outcome.scales.size, fixed_points, traced=True)
        return solution_of(with_derivatives(system, None, outcome, options))


def _restated(
    solution: TextSolution, length: Scalar, xp: ModuleType
) -> tuple[System, Callable[[Outcome], TextSolution]]:
    """Its system on a truncation of that length, and the way back to the user's terms."""
    problem = problem_of(solution)
    y, constants = map(xp.asarray, known((solution.states.values[0], solution.constants)))
    layout = layout_of(problem, xp, ONLY_JUMPS)
    system = system_of(problem, layout, y, constants)
    system = Truncation(xp.asarray(length), layout.sides).applied_to(system)
    return system, in_users_terms(problem, layout, system.scalars)


def _solved_from(
    solution: TextSolution, system: System, solution_of: Callable[[Outcome], TextSolution]
) -> Outcome:
    """It keeps every node, so that what is small far out keeps its relative accuracy."""
    states, constants, mesh, tol = known(
        (solution.states, solution.constants, solution.mesh, solution.tol)
    )
    least_tol = _ROUNDINGS * precision(states.nodes)
    states = trimmed(states)
    split = system.scalars.split
    real = Spline(states.nodes, split(states.values), split(states.modes))
    start = jax.tree.map(partial(np.asarray, dtype=float), Approximation(real, split(constants)))
    guess = with_tails(start, mesh, solution.sides, system.ends, gauss_scheme(states.degree))
    guess = dataclasses.replace(guess, is_solution=False)

    part = 1 if solution.model.is_linear else _PART_OF_TOL
    request = Request(tol=min(tol, max(part * tol, least_tol)), degree=states.degree, throw=False)
    outcome = find_eagerly(Posed(system, guess, None, solution_of), request, Effort.FULL)
    return _judged_by(outcome, tol)


def _judged_by(outcome: Outcome, tol: Scalar) -> Outcome:
    """A success if it meets the tolerance that the user asked for."""
    code = outcome.status.code
    is_met = np.isin(code, _EXCUSED) & (outcome.error <= tol)
    status = replaced(outcome.status, code=np.where(is_met, 0, code).astype(np.int32))
    return outcome._replace(status=status, tol=tol)
