"""What to try after Newton's method has failed, and what to report if nothing helps.

The solve goes back to the homotopy's last solution, or to the guess. It then takes the first of
these remedies that applies:

1. If the first step was taken undamped, damp it. A homotopy would lose the guess's branch.
2. If the Jacobian is ill-conditioned, find it more accurately.
3. If it is singular at the guess, perturb the guess.
4. Lower the homotopy parameter.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...results.status import Result
from ...runtime.arrays import AnyArray, Count, Flag, as_flag, choose
from ...runtime.control import cond
from ...runtime.floats import precision
from ..one_mesh.equations import CollocationEquations
from ..one_mesh.linearity import is_linear, patternless
from ..one_mesh.newton import NewtonResult
from ..one_mesh.scheme import Scheme
from ..one_mesh.system import System
from ..one_mesh.unknowns import Approximation, Unknowns, sample_points, through, transferred
from .estimate import ILL_CONDITIONED, is_singular, place_of_largest, segment_sizes
from .homotopy import Homotopy, definition_rows
from .refinement import StatusReport


class Recovery(NamedTuple):
    """What has gone wrong so far.

    Attributes:
        undamped_start: Whether Newton's method may still start so. Any failure forbids it.
        accurate_jacobian: Whether one by differences needs all the digits that it can have.
        singular_starts: How often the Jacobian was singular at the guess.
        diagnosis: The `Result` to report if the homotopy is lost.
    """

    undamped_start: Flag = np.True_
    accurate_jacobian: Flag = np.False_
    singular_starts: Count = 0
    diagnosis: Count = Result.not_converged.value


def recover(
    equations: CollocationEquations,
    failure: NewtonResult,
    homotopy: Homotopy,
    recovery: Recovery,
    tries_homotopy: bool,
) -> tuple[Homotopy, Recovery, StatusReport]:
    """The next try starts from the solution of the homotopy that is returned."""
    system = equations.system
    unit_roundoff = precision(failure.scales)
    condition = failure.conditioning.normwise

    needs_accuracy = ~failure.started_undamped & ~recovery.accurate_jacobian
    needs_accuracy &= ~as_flag(condition < ILL_CONDITIONED)
    repeats = failure.started_undamped | needs_accuracy
    is_from_guess = (homotopy.parameter == 1) & (homotopy.reached == 0) & ~repeats
    singular = is_from_guess & is_singular(condition, unit_roundoff)
    perturbs = singular & (recovery.singular_starts == 0)

    start = transferred(homotopy.solution, equations.nodes, equations.scheme)
    solution = cond(
        perturbs,
        lambda: _perturbed(system, equations.scheme, homotopy.solution, homotopy.scales),
        lambda: homotopy.solution,
    )
    is_definition = cond(
        is_from_guess,
        lambda: definition_rows(system, solution, homotopy.scales),
        lambda: homotopy.is_definition,
    )
    same = homotopy._replace(solution=solution, is_definition=is_definition)
    following = cond(repeats | perturbs, lambda: same, same.after_failure)

    # A singular Jacobian makes the step explode, unless the equations can be met in spite of it.
    has_exploded = ~as_flag(failure.longest_step < unit_roundoff**-0.4)
    kind = choose(has_exploded, Result.no_solution.value, Result.not_unique.value)
    # That of a non-linear problem, at a guess, proves nothing.
    is_proof = singular & (recovery.singular_starts > 0)
    is_proof = cond(
        is_proof, lambda: is_linear(system, solution, homotopy.scales), lambda: is_proof
    )
    diagnosis = choose(is_proof, kind, recovery.diagnosis)
    changes = segment_sizes(equations, failure.unknowns.plus(start, -1), failure.scales)
    gives_up = following.is_lost | (~repeats & (not tries_homotopy))
    report = StatusReport(diagnosis, np.inf, place_of_largest(equations.nodes, changes), gives_up)
    recovery = Recovery(
        undamped_start=np.False_,
        accurate_jacobian=recovery.accurate_jacobian | needs_accuracy,
        singular_starts=recovery.singular_starts + singular,
        diagnosis=diagnosis,
    )
    return following, recovery, _unless_undefined(equations, start, report)


def _perturbed(
    system: System, scheme: Scheme, guess: Approximation, scales: Float[AnyArray, " variable"]
) -> Approximation:
    """A guess such as zero can make the Jacobian singular where the problem is not."""
    nodes = guess.spline.nodes
    unknowns = transferred(guess, nodes, scheme)
    m = unknowns.components
    starts, offsets = sample_points(nodes, scheme)
    t = (starts - system.boundary_points[0] + offsets) / system.length
    # Away from zero, where a root or a logarithm would fail.
    heights = system.xp.where(unknowns.values.sum(axis=1) < 0, -scales[:m], scales[:m])
    bump = (heights[:, None] * patternless(m))[..., None] * (0.5 + t * (1.2 - t))
    return unknowns.plus(Unknowns(through(bump, scheme), 0 * guess.constants)).on(nodes, scheme)


def _unless_undefined(
    equations: CollocationEquations, start: Unknowns, report: StatusReport
) -> StatusReport:
    """No remedy helps if f or g is not finite at the start. The report then names the row."""
    xp = start.xp
    x, y, _ = equations.at_collocation_points(start)
    in_rhs = ~xp.isfinite(equations.system.rhs_at(x, y, start.constants)).reshape(len(y), -1)
    in_conditions = ~xp.isfinite(equations.boundary_residual(start))
    point = in_rhs.any(axis=0).argmax()
    cause = choose(in_rhs.any(), Result.slope_not_finite.value, Result.conditions_not_finite.value)
    row = choose(in_rhs.any(), in_rhs[:, point].argmax(), in_conditions.argmax())
    is_undefined = in_rhs.any() | in_conditions.any()
    return StatusReport(
        result=choose(is_undefined, cause, report.result),
        value=choose(is_undefined, 1.0 * row, report.value),
        x=choose(is_undefined, x.ravel()[point], report.x),
        is_final=is_undefined | report.is_final,
    )
