"""What a solve comes to, before it is put in the user's terms."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...results.status import ALL_ZERO, Result, Status
from ...runtime.arrays import AnyArray, Count, Scalar, choose
from ...runtime.trees import assembled
from ...splines.mesh import Mesh, count_segments, every_other
from ...splines.network import padded
from ..one_mesh.system import System
from ..one_mesh.unknowns import Approximation
from .state import Goal, LoopState


class Outcome(NamedTuple):
    """A solution, or with a `status` of failure the last approximation to one.

    Attributes:
        error: The estimated max |error| / max |y|, in the worst variable.
        tol: What that was to be.
    """

    solution: Approximation
    mesh: Mesh
    scales: Float[AnyArray, " variable"]
    error: Float[AnyArray, ""]
    status: Status
    stats: dict[str, Int[AnyArray, ""]]
    tol: Scalar

    def padded(self, capacity: int) -> Outcome:
        """One on NumPy, with so many segments in all."""
        spline = padded(self.solution.spline, capacity)
        mesh = self.mesh._replace(nodes=spline.nodes)
        return self._replace(solution=self.solution._replace(spline=spline), mesh=mesh)


def status_of(result: Count, x: Scalar, value: Scalar, like: AnyArray) -> Status:
    """In arrays of the back end and the precision of another."""
    xp = like.__array_namespace__()
    code = xp.asarray(result, np.int32)
    return assembled(
        Status, code=code, x=xp.asarray(x, like.dtype), value=xp.asarray(value, like.dtype)
    )


def stats_of(newton_steps: Count, rounds: Count, mesh: Mesh) -> dict[str, AnyArray]:
    xp = mesh.nodes.__array_namespace__()
    counts = {"num_steps": newton_steps, "num_meshes": rounds, "num_segments": mesh.segments}
    return {name: xp.asarray(count, int) for name, count in counts.items()}


def outcome_of(goal: Goal, end: LoopState) -> Outcome:
    nodes = end.solution.spline.nodes
    last_mesh = end.refinement.mesh
    is_halved = (end.report.result == Result.successful.value) & (goal.options.segments is None)
    coarse = choose(is_halved, last_mesh.coarse, every_other(nodes))
    mesh = Mesh(nodes, count_segments(nodes), last_mesh.fixed, coarse)

    # These two reports quote a row, where the others quote an error.
    has_error = end.report.result != Result.slope_not_finite.value
    has_error &= end.report.result != Result.conditions_not_finite.value
    error = goal.system.xp.asarray(choose(has_error, end.report.value, np.inf), nodes.dtype)
    stats = stats_of(end.budget.newton_steps, end.budget.rounds, mesh)
    return Outcome(end.solution, mesh, end.scales, error, _status(goal, end), stats, goal.tol)


def _status(goal: Goal, end: LoopState) -> Status:
    result, value, x, _ = end.report
    if goal.options.segments is not None:
        is_over_tol = result == Result.precision_exhausted.value
        is_over_tol |= result == Result.rounding_decides.value
        verdict = Result.tolerance_not_met if goal.options.checks_tol else Result.successful
        result = choose(is_over_tol, verdict.value, result)

    # Whatever ended a homotopy short of its goal, that is what the user must hear.
    fell_short = (end.homotopy.parameter < 1) & (result == Result.tolerance_not_met.value)
    result = choose(fell_short, Result.not_converged.value, result)
    value = choose(result == Result.not_converged.value, end.homotopy.reached, value)
    return checked_status(goal.system, end.solution, result, x, value)


def checked_status(
    system: System, solution: Approximation, result: Count, x: Scalar, value: Scalar
) -> Status:
    """With a remark on a solution that is zero, and a failure for a domain that is none."""
    is_zero = ~solution.spline.values.any() & ~solution.spline.modes.any()
    value = choose((result == Result.successful.value) & is_zero, ALL_ZERO, value)

    # Traced ends and interfaces could not be checked when the problem was stated.
    fixed = system.fixed_points
    is_valid = (fixed[0] == system.boundary_points[0]) & (fixed[-1] == system.boundary_points[-1])
    is_valid &= (system.length > 0) & (system.length < np.inf)
    return status_of(choose(is_valid, result, Result.invalid_domain.value), x, value, fixed)
