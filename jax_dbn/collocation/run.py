"""Solve a system to a tolerance or with a fixed count: at once on NumPy, or as a JAX program."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..problems.request import Request
from ..results.solution import Solution
from ..results.status import ALL_ZERO, Result, Status
from ..runtime.arguments import as_count
from ..runtime.arrays import Vector, nan_unless, numpy_rules, on_host
from ..runtime.compiling import compiled
from ..runtime.floats import in_64_bit_mode
from ..runtime.progress import meter
from ..runtime.sharding import locally
from ..runtime.trees import assembled, replaced, without_derivatives
from ..splines.mesh import count_segments
from ..splines.network import Spline
from .curve import Curve
from .driver import Goal, State, drive
from .implicit import attach
from .start import Guess, begin
from .system import System

DEGREES = 4, 6, 8, 10
MAX_COMPONENTS = 200
# Memory goes as segments × (degree × components)². These are the default limit, and the greatest.
_USUAL_SIZE, _GREATEST_SIZE, _USUAL_SEGMENTS = 5e7, 5e8, 2**17
# The one size under a transformation, unless `max_segments` gives another.
ROOM = 256
_MAX_ROUNDS = 500
# A hopeless problem ends after the work of so many Newton steps on the largest usual mesh.
_STEPS_OF_WORK, _LEAST_WORK = 3, 3000


@dataclasses.dataclass(frozen=True)
class Plan:
    """The choices that a program is compiled for.

    Attributes:
        count: The number of segments, if that is fixed.
        checked: Whether a missed tolerance is a failure.
        poison: Whether the traced numbers of a failure are NaN.
    """

    degree: int
    limit: int
    count: int | None
    rounds: int
    work: int
    checked: bool
    poison: bool


class Found(NamedTuple):
    curve: Curve
    scales: Vector
    error: Vector
    status: Status
    stats: dict[str, Vector]


def largest_mesh(components: int, degree: int) -> int:
    return min(int(_GREATEST_SIZE / (degree * components) ** 2), 8 * _USUAL_SEGMENTS)


def make_plan(request: Request, components: int, anchors: int, traced: bool) -> tuple[Plan, Any]:
    """Check the request. Also the tolerance to work to."""
    if request.solver is not None:
        raise ValueError("solver is for a DiffusionReaction or a LeastSquares. Leave it out.")
    degree = 8 if request.degree is None else as_count("degree", request.degree, 1)
    if degree not in DEGREES:
        raise ValueError(f"Collocation needs a degree of 4, 6, 8 or 10, but it is {degree}.")
    as_count("The number of real components and constants", components, 1, MAX_COMPONENTS)
    each = (degree * components) ** 2
    usual = max(min(int(_USUAL_SIZE / each), _USUAL_SEGMENTS), 64)
    greatest, count = largest_mesh(components, degree), request.segments
    least, name = min(ROOM, usual) if traced else usual, f"With {components} components,"
    if count is not None:
        count = as_count(f"{name} segments", count, anchors - 1, greatest // 2)
    limit = request.max_segments or min(least + 4 * (anchors - 2), greatest)
    limit = max(as_count(f"{name} max_segments", limit, 1, greatest), 2 * (count or 0))
    work = max(_STEPS_OF_WORK * max(usual, limit), _LEAST_WORK) + 20 * (count or 0)
    rounds = _MAX_ROUNDS if request.max_steps is None else request.max_steps
    checked = count is None or request.tol is not None
    tol = (
        (1e-3 if traced and not in_64_bit_mode() else 1e-6) if request.tol is None else request.tol
    )
    return Plan(degree, limit, count, rounds, work, checked, request.throw), tol


def _status(system: System, plan: Plan, end: State) -> Status:
    xp, result, reached = system.xp, end.result, end.path.reached
    if plan.count is not None:
        missed = (result == Result.precision_exhausted) | (result == Result.rounding_decides)
        result = xp.where(
            missed, Result.tolerance_not_met if plan.checked else Result.successful, result
        )
    # Whatever ended a continuation short of its goal, that is what the user must hear.
    short = (end.path.strength < 1) & (result == Result.tolerance_not_met)
    result = xp.where(short, Result.not_converged, result)
    value = xp.where(result == Result.not_converged, reached, end.error)
    zero = (result == Result.successful) & ~end.curve.numbers.any()
    joints = system.anchors
    inside = (joints[0] == system.places[0]) & (joints[-1] == system.places[-1])
    result = xp.where(
        inside & (system.length > 0) & xp.isfinite(system.length), result, Result.invalid_domain
    )
    numbers = xp.asarray(end.x, joints.dtype), xp.where(zero, ALL_ZERO, value).astype(joints.dtype)
    return assembled(Status, code=result.astype(np.int32), x=numbers[0], value=numbers[1])


def search(
    system: System, guess: Guess, tol: Any, plan: Plan, watch: Callable[[State], None] = id
) -> Found:
    """The solution, with no derivatives."""
    with numpy_rules():
        xp = system.xp
        curve, scales, kept = begin(system, guess, tol, plan.degree, plan.limit)
        end = drive(
            system,
            curve,
            scales,
            Goal(tol, kept, plan.limit, plan.rounds, plan.work, plan.count),
            watch,
        )
        stats = {"num_steps": end.steps, "num_meshes": end.rounds}
        stats["num_segments"] = count_segments(end.curve.nodes)
        known = (end.result != Result.slope_not_finite) & (
            end.result != Result.conditions_not_finite
        )
        error = xp.where(known, end.error, np.inf).astype(scales.dtype)
        stats = {name: xp.asarray(value, int) for name, value in stats.items()}
        return Found(end.curve, end.scales, error, _status(system, plan, end), stats)


def differentiable(system: System, found: Found, plan: Plan) -> Found:
    """What a traced search found, with its derivatives in the system."""
    curve, ok = found.curve, found.status.code == 0
    if plan.count is not None:
        curve = Curve(
            curve.nodes[: plan.count + 1], curve.numbers[:, : plan.count + 1], curve.constants
        )
    curve, error = attach(system, curve, found.scales, ok, plan.poison), found.error
    if plan.poison:
        curve, error = nan_unless(ok, (curve, error))
    return found._replace(curve=curve, error=error)


@compiled
def _traced(system: System, guess: Guess, tol: Vector, plan: Plan) -> Found:
    found = locally(search, *without_derivatives((system, guess, tol)), plan, in_turn=True)
    return differentiable(system, found, plan)


def watching(show: Callable[[float, str], None]) -> Callable[[State], None]:
    """Show continuation as the part of the way, in logarithms, from the weakest equations."""
    weakest = 1.0

    def watch(state: State) -> None:
        nonlocal weakest
        strength = float(state.path.strength)
        weakest = min(weakest, strength)
        part = 1 - math.log(strength) / math.log(weakest) if weakest < 1 else 0
        show(part, f"strength {strength:.2g}, {state.count} segments")

    return watch


def collocate(system: System, guess: Guess, request: Request) -> Found:
    traced, components = (
        not on_host(system.places),
        guess.spline.values.shape[1] + guess.constants.size,
    )
    plan, tol = make_plan(request, components, system.places.size + system.interfaces.size, traced)
    if traced:
        return _traced(system, guess, system.xp.asarray(tol, float), plan)
    with meter("Solving") as show:
        return search(system, guess, float(tol), plan, watching(show))


def as_solution(found: Found, paired: bool) -> Solution:
    network: Spline = found.curve.spline()
    unknown = found.curve.constants
    if paired:
        values, modes, unknown = map(as_complex, (network.values, network.modes, unknown))
        network = replaced(network, values=values, modes=modes)
    fields = {"energy": None, "flux": None, "error_estimate": found.error, "unknown": unknown}
    return assembled(Solution, network=network, status=found.status, stats=found.stats, **fields)


def as_complex(parts: Vector) -> Vector:
    """From real parts and then imaginary ones, along the last axis."""
    half = parts.shape[-1] // 2
    with numpy_rules():
        return parts[..., :half] + 1j * parts[..., half:]


def as_parts(numbers: Vector, axis: int = -1) -> Vector:
    """The inverse of `as_complex`, along any axis."""
    return numbers.__array_namespace__().concatenate([numbers.real, numbers.imag], axis=axis)
