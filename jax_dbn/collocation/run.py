"""The one entry: solve a problem of any form, at once on NumPy or as a JAX program.

A solve has four stages. The form poses a first-order system. `find` solves that, with no
derivatives. Under a transformation `with_derivatives` attaches them. Last, the form puts the
outcome in the user's terms.

Under `grad` or `jvp` alone all values are known. The problem is then solved as an eager call would
solve it, and `resuming` gives that solution its derivatives.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Inexact

from ..problems.request import Request
from ..results.solution import Solution, SystemSolution
from ..runtime.arrays import AnyArray, numpy_rules
from ..runtime.compiling import at_once, back_end, compiled
from ..runtime.concrete import NotKnown, as_plain, may_be_known, values_of
from ..runtime.progress import meter
from ..runtime.scalars import Scalars
from ..runtime.sharding import locally
from ..runtime.trees import assembled, replaced, without_derivatives
from ..splines.network import Spline
from .adaptive.find import find
from .adaptive.initial_mesh import Guess
from .adaptive.options import Effort, Options, tolerance
from .adaptive.outcome import Outcome
from .adaptive.state import LoopState, Observer
from .adaptive.truncation import Truncation
from .one_mesh.system import System
from .resuming import Resumed, differentiable, on_its_mesh
from .tangents.attaching import with_derivatives


class Posed(NamedTuple):
    """A problem of any form, made ready for the solver.

    Attributes:
        truncation: The first one of an infinite domain, or `None`.
        solution_of: Puts an outcome in the user's terms.
    """

    system: System
    guess: Guess
    truncation: Truncation | None
    solution_of: Callable[[Outcome], SystemSolution]


class SecondTry(NamedTuple):
    """Another way to pose a problem that failed. A success counts only if it `is_acceptable`."""

    posed: Posed
    effort: Effort
    is_acceptable: Callable[[SystemSolution], bool]


class ProblemForm(Protocol):
    """A problem as the user stated it. `forms/` has one class for each kind."""

    def pose(self, request: Request, xp: ModuleType) -> Posed:
        """On that back end, from its own guess or from the user's `init`."""

    def restate(
        self, y: Inexact[AnyArray, " component"], constants: Inexact[AnyArray, " constant"]
    ) -> tuple[System, Callable[[Outcome], SystemSolution]]:
        """The system and `solution_of` alone, on NumPy, given one point of a solution."""

    def solve_eagerly(self, posed: Posed, request: Request) -> SystemSolution:
        """On NumPy, with second tries."""

    def resume(self, init: Solution, request: Request, xp: ModuleType) -> Resumed:
        """Like the solution of another problem, which must be of the same kind."""

    def plain(self) -> ProblemForm:
        """With values in place of tracers. Where one is `NotKnown`, it or its solve raises that."""

    def retrace(self, own: SystemSolution) -> Resumed:
        """In JAX, like the solution of its `plain` form, which is not checked again."""


def solve(form: ProblemForm, request: Request) -> SystemSolution:
    if may_be_known():
        with contextlib.suppress(NotKnown), numpy_rules():
            return _solve_known(form, request)
    with back_end() as xp, numpy_rules():
        if not request.adapt:
            return on_its_mesh(form.resume(request.init, request, xp), request)
        posed = form.pose(request, xp)
        if xp is jnp:
            return _solve_traced(posed, request)
        return form.solve_eagerly(posed, request)


def _solve_known(form: ProblemForm, request: Request) -> SystemSolution:
    init = request.init
    init = values_of(init) if isinstance(init, Solution | Spline) else as_plain("init", init)
    has_tol = request.tol is not None or request.segments is None
    tol = values_of(tolerance(request, traced=True)) if has_tol else None
    request = request._replace(init=init, tol=tol)
    plain = form.plain()
    with at_once():
        found = solve(plain, request)
    if not (found.status.ok if request.throw else found.status.is_differentiable):
        return found
    return differentiable(form.retrace(found), found, request)


def options_for(posed: Posed, request: Request) -> Options:
    system = posed.system
    fixed_points = system.boundary_points.size + system.interfaces.size
    return Options.from_request(request, posed.guess.variables, fixed_points, system.xp is jnp)


def find_eagerly(posed: Posed, request: Request, effort: Effort) -> Outcome:
    options = options_for(posed, request).with_effort(effort)
    tol = float(tolerance(request, traced=False))
    with progress_bar() as observe:
        return find(posed.system, posed.guess, posed.truncation, tol, options, observe)


def _solve_traced(posed: Posed, request: Request) -> SystemSolution:
    options = options_for(posed, request)
    tol = jnp.asarray(tolerance(request, traced=True), float)
    system, guess, truncation, tol = without_derivatives((*posed[:3], tol))
    outcome = _find_compiled(system, guess, truncation, tol, options)

    found = posed.solution_of(with_derivatives(posed.system, truncation, outcome, options))
    # The last check may yet have failed it.
    return found._nan_unless(found.status.ok) if options.nan_on_failure else found


@compiled
def _find_compiled(
    system: System, guess: Guess, truncation: Truncation | None, tol: AnyArray, options: Options
) -> Outcome:
    outcome = locally(find, system, guess, truncation, tol, options, together=1)
    if options.segments is not None:
        outcome = _without_padding(outcome, options.segments)
    return outcome


def _without_padding(outcome: Outcome, segments: int) -> Outcome:
    spline = outcome.solution.spline
    nodes = spline.nodes[: segments + 1]
    spline = replaced(
        spline, nodes=nodes, values=spline.values[: segments + 1], modes=spline.modes[:, :segments]
    )
    return outcome._replace(
        solution=outcome.solution._replace(spline=spline), mesh=outcome.mesh._replace(nodes=nodes)
    )


def system_solution(outcome: Outcome, scalars: Scalars) -> SystemSolution:
    """An outcome as the solution of the system itself, in the user's kind of number."""
    spline, constants = outcome.solution
    spline = replaced(spline, values=scalars.join(spline.values), modes=scalars.join(spline.modes))
    return assembled(
        SystemSolution,
        network=spline,
        energy=None,
        flux=None,
        error_estimate=outcome.error,
        status=outcome.status,
        stats=outcome.stats,
        unknown=scalars.join(constants),
        mesh=outcome.mesh.evened(),
    )


@contextlib.contextmanager
def progress_bar() -> Iterator[Observer]:
    """It shows a homotopy as the part of the way, in logarithms, from its least parameter."""
    least = 1.0

    def observe(state: LoopState) -> None:
        nonlocal least
        parameter = float(state.homotopy.parameter)
        least = min(least, parameter)
        part = 1 - math.log(parameter) / math.log(least) if least < 1 else 0
        show(part, f"homotopy {parameter:.2g}, {state.refinement.mesh.segments} segments")

    with meter("Solving") as show:
        yield observe
