"""Damped Newton on one mesh.

A step is judged by the size of the next correction, found with the same factors, and not by the
residual, whose size depends on how the equations were written (Deuflhard's natural monotonicity).
"""

from typing import Any, NamedTuple

from ..runtime.arrays import Vector, certainly
from ..runtime.control import switch, while_loop
from ..runtime.floats import precision
from .curve import Curve, truncation
from .scales import scales_for
from .step import factor, residual
from .system import System

# The least part of a step to take, and the most by which a trial shortens the one before.
_SHORTEST, _MOST_SHORTENING = 1e-4, 0.1
# A step is slight under so many times the tolerance, or so many times what one rounding does.
_SLIGHT, _NOISE = 30, 100
# It may stop at this part of the mesh's error, or of the second number if that is less.
_MESH_SHARE, _ROUGH = 0.03, 1e-2


class Effort(NamedTuple):
    """When to stop, and whether a differenced Jacobian needs all the digits that it can have."""

    tol: Any
    steps: Any
    precise: Any


class Outcome(NamedTuple):
    """Where the iteration ended. Sizes are in units of the `scales`.

    Attributes:
        remaining: About how far the curve is from the solution on this mesh.
        leap: The longest step that was proposed, in the scales before it.
        length: The part of the last step that was taken.
        response, stiffness: As for the last `Factors`.
    """

    curve: Curve
    scales: Vector
    converged: Any
    stuck: Any
    steps: Any
    remaining: Any
    leap: Any
    length: Any
    response: Vector
    stiffness: Vector


class _Trial(NamedTuple):
    length: Any
    following: Any
    correction: Curve
    size: Any
    accepted: Any


def _advance(system: System, strength: Vector, effort: Effort, state: Outcome) -> Outcome:
    xp, curve = system.xp, state.curve
    factors, start = factor(system, curve, strength, state.scales, effort.precise)
    step, sizes = factors.step(curve, start), curve.sizes
    scales = scales_for(system, xp.maximum(sizes, step.sizes), factors.coupling, state.scales)
    size = (step.sizes / scales).max()
    negligible = size <= xp.maximum(effort.tol / _SLIGHT, _NOISE * precision(scales))

    def attempt(last: _Trial) -> _Trial:
        length = last.following
        correction = factors.step(curve, residual(system, curve.plus(step, length), strength))
        left = (correction.sizes / scales).max()
        accepted = (left <= (1 - length / 4) * size) | (negligible & xp.isfinite(left))
        # What the correction holds beyond the untaken part of the step measures the curvature.
        bend = (correction.plus(step, length - 1).sizes / scales).max()
        best = xp.where(bend < xp.inf, length * length * size / (2 * bend), length / 4)
        following = xp.minimum(xp.maximum(best, _MOST_SHORTENING * length), length / 2)
        return _Trial(length, following, correction, left, accepted)

    first = xp.where(xp.isfinite(size), xp.minimum(4 * state.length, 1.0), 0.0)
    trial = while_loop(
        lambda trial: ~trial.accepted & (trial.following >= _SHORTEST),
        attempt,
        _Trial(first, first, step, size, xp.asarray(False)),
    )
    whole, contracts = trial.accepted & (trial.length == 1), 2 * trial.size < size
    remaining = xp.where(contracts, 2 * trial.size * trial.size / size, trial.size)
    moved = switch(trial.accepted, lambda: curve, lambda: curve.plus(step, trial.length))
    # The correction is a further step, and is already paid for.
    moved = switch(whole & contracts, lambda: moved, lambda: moved.plus(trial.correction))
    # A curve that shrinks toward zero would never stop changing beside its own size.
    m = len(curve.numbers)
    vanished = (moved.sizes[:m] < precision(scales) ** 0.75 * scales[:m]).all() & sizes[:m].any()
    moved = switch(vanished, lambda: moved, lambda: moved._replace(numbers=0 * moved.numbers))
    own = scales_for(system, moved.sizes, factors.coupling, scales)
    remaining = xp.where(vanished, 1.0, remaining * (scales / own).max())
    # On a mesh that will be refined, Newton's method need only beat the mesh's own error.
    enough = effort.tol
    if not certainly(whole & (remaining <= enough)):
        error = xp.minimum(truncation(moved, own).max(), _ROUGH)
        enough = xp.where(_MESH_SHARE * error > enough, _MESH_SHARE * error, enough)

    def is_rounding() -> Any:
        """Rounding, here or in the user's function, keeps a slight step from shrinking."""
        rounding = xp.minimum(
            _NOISE * precision(scales) * factors.response(curve, scales)[0],
            precision(scales) ** (1 / 3),
        )
        return size <= xp.maximum(_SLIGHT * effort.tol, rounding)

    last = ~trial.accepted | (state.steps + 1 >= effort.steps)
    noisy = switch(last, lambda: negligible & whole, is_rounding) & ~vanished
    converged = noisy | (whole & (remaining <= enough))
    remaining = xp.where(noisy & ~(whole & contracts), size, remaining)
    stuck = last & ~converged
    return Outcome(
        curve=moved,
        scales=own,
        converged=converged,
        stuck=stuck,
        steps=state.steps + 1,
        remaining=remaining,
        leap=xp.maximum(state.leap, (step.sizes / state.scales).max()),
        length=trial.length,
        response=switch(
            converged | stuck,
            lambda: state.response,
            lambda: factors.response(moved, xp.where(stuck, factors.scales, own)),
        ),
        stiffness=factors.stiffness,
    )


def newton(
    system: System, start: Curve, strength: Vector, scales: Vector, effort: Effort
) -> Outcome:
    """Solve the collocation equations on the mesh of `start`."""
    xp, (m, nodes, _) = system.xp, start.numbers.shape
    no, stiffness = xp.asarray(False), xp.zeros((nodes - 1, m, scales.size))
    return while_loop(
        lambda state: ~state.converged & ~state.stuck,
        lambda state: _advance(system, strength, effort, state),
        Outcome(start, scales, no, no, 0, 1.0, 0.0, 1.0, xp.zeros(2), stiffness),
    )
