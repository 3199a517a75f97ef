"""What a failure may claim. "No solution" and "not unique" each need their evidence."""

from __future__ import annotations

import numpy as np

from ....results.status import Result
from ....runtime.arrays import even_samples
from ....runtime.floats import divisor
from ....runtime.trees import replaced
from ...adaptive.outcome import Outcome, status_of
from ...one_mesh.linearity import patternless
from ...one_mesh.system import System
from ..last_check.functions import checked
from ..last_check.verdict import is_noise

# The failures that a singular point inside the domain may cause.
_OF_A_SINGULAR_POINT = (
    Result.no_solution,
    Result.not_unique,
    Result.not_converged,
    Result.rounding_decides,
    Result.equation_not_met,
    Result.tolerance_not_met,
)
# It is first sought at these parts of the domain.
_SAMPLES = even_samples(1024)
# The search then closes in so often, each time by a factor of seven.
_ZOOMS = 8
# A coefficient that has grown by this factor on the way has a pole.
_POLE = 1e4
# A solution that is one of many need be no more accurate than this, to count as evidence.
_EVIDENCE_TOL = 1e-4


def diagnosed(system: System, outcome: Outcome, is_linear: bool) -> Outcome:
    """The same failure, under the name that has been shown to fit it."""
    result = Result(int(outcome.status.code))
    nodes = outcome.mesh.nodes
    if result in _OF_A_SINGULAR_POINT and (x := _singular_point(system, outcome)) is not None:
        return outcome._replace(status=status_of(Result.singular_point.value, x, 0, nodes))
    if result == Result.not_unique and not is_linear and not _is_a_solution(system, outcome):
        return outcome._replace(status=status_of(Result.drifted.value, outcome.status.x, 0, nodes))
    return outcome


def _is_a_solution(system: System, outcome: Outcome) -> bool:
    """Whether it passes the last check as it is, or with all its rounding set to zero."""
    spline, constants = outcome.solution
    sizes = abs(spline.values).max(axis=0)
    kept = ~is_noise(sizes, outcome.scales[: sizes.size], 0.0)
    cleaned = replaced(spline, values=spline.values * kept, modes=spline.modes * kept)
    claim = outcome._replace(
        status=status_of(Result.successful.value, 0, 0, spline.nodes),
        scales=0 * outcome.scales,
        error=np.asarray(_EVIDENCE_TOL),
    )
    readings = (outcome.solution._replace(spline=each) for each in (spline, cleaned))
    return any(checked(system, claim._replace(solution=each)).status.ok for each in readings)


def _singular_point(system: System, outcome: Outcome) -> float | None:
    """A place inside the domain at which ∂f/∂y has a pole in x."""
    scales = outcome.scales
    constants = outcome.solution.constants
    m = scales.size - constants.size
    held = scales[:m, None] * patternless(m)

    def sizes(x: np.ndarray) -> np.ndarray:
        _, jacobian = system.rhs_and_jacobian(x, held + 0 * x, constants, scales)
        return np.nan_to_num(np.abs(jacobian).reshape(-1, x.size))

    x = np.asarray(system.along(_SAMPLES))
    first = sizes(x)
    is_peak = (first[:, 1:-1] > first[:, :-2]) & (first[:, 1:-1] >= first[:, 2:])
    heights = is_peak * first[:, 1:-1] / divisor(np.median(first, axis=1, keepdims=True))
    if not heights.any():
        return None
    entry, index = np.unravel_index(heights.argmax(), heights.shape)
    centre, radius = x[index + 1], x[1] - x[0]
    for _ in range(_ZOOMS):
        x = centre + radius * np.linspace(-1, 1, 16)
        last = sizes(x)[entry]
        centre, radius = x[last.argmax()], radius / 7
    has_pole = last.max() > _POLE * min(first[entry, index], first[entry, index + 2])
    digits = 7 - int(np.floor(np.log10(system.length)))
    return round(float(centre), digits) + 0.0 if has_pole else None
