"""The error estimate by mesh halving (Ascher, Mattheij and Russell, 1995, chapters 5 and 9).

Richardson: if halving multiplies the error by q, the fine error is d q / (1 - q), where
d = |y_fine - y_coarse|. The order is not assumed, since a singularity lowers it, and since `halved`
cuts a little off centre: q is the ratio of the two meshes' largest local errors. With the constants
below, and the fine mesh's largest local error e, the estimate is

    max(4 d q / (1 - q), d / 8, 8 e) + what Newton's method left + rounding × condition estimate.

Every size is relative to its variable's scale, so a result is accepted if, in each component,

    max |error| ≤ tol · max |y|.
"""

from __future__ import annotations

from typing import NamedTuple

from jaxtyping import Float

from ...results.status import Result
from ...runtime.arrays import AnyArray, Flag, Scalar, as_flag, choose, largest, namespace
from ...runtime.blockwise import Block
from ...runtime.floats import divisor, precision
from ..one_mesh.equations import CollocationEquations
from ..one_mesh.newton import NewtonResult
from ..one_mesh.unknowns import Unknowns
from .refinement import StatusReport

# The largest q / (1 - q) believed: that of a singularity as strong as x^0.07.
_SLOWEST = 20.0
# Richardson's formula is multiplied by this, since q is only the ratio of two estimates.
_SAFETY = 4.0
# On a smooth solution halving gains hundreds of times, but it is credited with no more than this.
_MOST_GAIN = 8.0
# The estimate is at least so many local errors. A segment too narrow to cut shows in no difference.
LOCAL_ERRORS = 8.0
# So many roundings add up in one equation.
_ROUNDINGS = 2
# If rounding could change this part of the solution, the problem is singular at any tolerance.
_SINGULAR = 1e-4
# Past this condition estimate, a Jacobian by plain differences has too few digits to be believed.
ILL_CONDITIONED = 1e5
# Such an estimate that grows so many times on halving belongs to a problem yet worse conditioned.
_STILL_GROWING = 100.0


class CoarseSolution(NamedTuple):
    """The solution before halving, on the fine mesh. Its two numbers are from its own."""

    unknowns: Unknowns
    local_error: Scalar
    condition: Scalar


def richardson(difference: Scalar, coarse_local: Scalar, fine_local: Scalar) -> Scalar:
    """The error on the fine mesh, from the difference and each mesh's largest local error."""
    xp = namespace(difference, fine_local)
    q = xp.minimum(fine_local / divisor(coarse_local), _SLOWEST / (_SLOWEST + 1))
    return difference * xp.maximum(_SAFETY * q / (1 - q), 1 / _MOST_GAIN)


def rounding_error(solved: NewtonResult) -> Scalar:
    return _ROUNDINGS * precision(solved.scales) * solved.conditioning.componentwise


def is_singular(condition: Scalar, unit_roundoff: float) -> Flag:
    """Whether a condition estimate shows the Jacobian to be singular, to within rounding."""
    return ~as_flag(unit_roundoff * condition < max(_SINGULAR, unit_roundoff**0.3))


def segment_sizes(
    equations: CollocationEquations, change: Unknowns, scales: Float[AnyArray, " variable"]
) -> Float[AnyArray, " segment"]:
    """The largest scaled coefficient, or value at a collocation point, in each segment."""

    def of_block(block: Block) -> AnyArray:
        part = change.part(block)
        (increments,) = part.combined(equations.tables.values)
        values = part.coefficients[:, :-1, :1] + increments
        sizes = change.xp.maximum(largest(values), largest(part.coefficients[:, :-1]))
        return (sizes / scales[: len(sizes), None]).max(axis=0)

    return equations.blockwise(of_block)


def place_of_largest(
    nodes: Float[AnyArray, " node"], sizes: Float[AnyArray, " segment"]
) -> Float[AnyArray, ""]:
    """The middle of that segment."""
    segment = sizes.argmax()
    return (nodes[segment] + nodes[segment + 1]) / 2


def estimate_error(
    equations: CollocationEquations,
    coarse: CoarseSolution,
    fine: NewtonResult,
    local_error: Scalar,
    tol: Scalar,
    of_coarse: bool = False,
) -> StatusReport:
    """The error of the fine solution, whose equations and largest local error are given.

    The report is final, unless a finer mesh could lessen the error.
    """
    xp = equations.system.xp
    unit_roundoff = precision(fine.scales)
    change = fine.unknowns.plus(coarse.unknowns, -1)
    sizes = segment_sizes(equations, change, fine.scales)
    difference = xp.maximum(sizes.max(), change.norm(fine.scales))

    discretisation = richardson(difference, coarse.local_error, local_error)
    discretisation = xp.maximum(discretisation, LOCAL_ERRORS * local_error)
    rounding = rounding_error(fine)
    error = discretisation + fine.distance + rounding + (difference if of_coarse else 0)

    condition = fine.conditioning.normwise
    is_unsettled = condition > xp.maximum(_STILL_GROWING * coarse.condition, ILL_CONDITIONED)
    is_met = (error <= tol) & ~is_unsettled
    result = choose(is_met, Result.successful.value, Result.precision_exhausted.value)
    result = choose(rounding > tol, Result.rounding_decides.value, result)
    result = choose(is_singular(condition, unit_roundoff), Result.not_unique.value, result)
    is_final = as_flag(result != Result.precision_exhausted.value)
    return StatusReport(result, error, place_of_largest(equations.nodes, sizes), is_final)
