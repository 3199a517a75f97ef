"""Judge a solution by the one on a mesh with every segment cut in two."""

from typing import Any, NamedTuple

from ..results.status import Result
from ..runtime.arrays import Vector, choose
from ..runtime.floats import divisor, precision
from .curve import Curve
from .newton import Outcome

# At a singularity, halving gains little, and the finer error is up to so many times the difference.
_SLOWEST = 20.0
# On a smooth solution it gains hundreds of times, but is credited with no more than this.
_CAUTION, _BEST = 4.0, 1 / 8
# If rounding could change this part of the solution, the problem is singular at any tolerance.
SINGULAR = 1e-4
# Past this response to a kick, a differenced Jacobian needs more digits to be believed.
SENSITIVE = 1e5
# How many roundings add up in one equation.
_ROUNDINGS = 2
# A large response that grows so many times on halving belongs to a problem yet more sensitive.
_GROWING = 100.0


class Verdict(NamedTuple):
    """The estimated error, where it is largest, and whether a finer mesh could lessen it."""

    result: Any
    error: Any
    x: Any
    final: Any


def largest_at(curve: Curve, scales: Vector) -> Vector:
    """The middle of the segment in which a change is largest."""
    m = len(curve.numbers)
    worst = (abs(curve.numbers[:, :-1]) / scales[:m, None, None]).max(axis=(0, 2)).argmax()
    return curve.nodes[worst] + curve.widths[worst] / 2


def judge(
    coarse: Curve, fine: Outcome, errors: tuple[Vector, Vector], response: Vector, tol: Vector
) -> Verdict:
    """`coarse` is carried to the fine mesh, and had this `response`.

    `errors` are the largest local errors on the coarse mesh and on the fine one.
    """
    xp, m = coarse.xp, len(coarse.numbers)
    change = fine.curve.plus(coarse, -1)
    inner = abs(change.collocated()[1]).max(axis=(1, 2))
    sizes = xp.maximum(change.sizes, xp.concatenate([inner, 0 * fine.scales[m:]]))
    gain = xp.minimum(errors[1] / divisor(errors[0]), _SLOWEST / (_SLOWEST + 1))
    gain = choose(errors[1] > 100 * precision(sizes), gain, 0)
    difference = (sizes / fine.scales).max() * xp.maximum(_CAUTION * gain / (1 - gain), _BEST)
    nearness, rounding = (
        precision(sizes) * fine.response[0],
        _ROUNDINGS * precision(sizes) * fine.response[1],
    )
    error = xp.maximum(difference, 2 * _CAUTION * errors[1]) + fine.remaining + rounding
    singular = ~(nearness < xp.maximum(SINGULAR, precision(sizes) ** 0.3))
    unsettled = fine.response[0] > xp.maximum(_GROWING * response, SENSITIVE)
    met = (error <= tol) & ~unsettled
    result = choose(met, Result.successful, Result.precision_exhausted)
    result = choose(rounding > tol, Result.rounding_decides, result)
    result = choose(singular, Result.not_unique, result)
    return Verdict(
        result, error, largest_at(change, fine.scales), result != Result.precision_exhausted
    )
