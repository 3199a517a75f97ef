"""Damped Newton's method on one mesh (Ascher, Mattheij and Russell, 1995, chapter 8).

    u ← u + λ Δ,    Δ = -F'(u)⁻¹ F(u),

with λ from `damping`. After a full step that contracts, the simplified correction Δ̄ is added too,
since it is already paid for. The distance left to the solution is then about 2 ‖Δ̄‖² / ‖Δ‖.

The scales of the norm follow the iterate.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...runtime.arrays import AnyArray, Count, Flag, Scalar, as_flag, choose
from ...runtime.control import cond, repeat_until
from ...runtime.floats import precision
from .conditioning import Conditioning, estimate_conditioning
from .damping import History, NewtonStep, Trial, damp
from .equations import CollocationEquations
from .linearisation import Linearisation, linearise
from .local_error import truncation_errors
from .scaling import scales_for
from .unknowns import Unknowns

# A step that cannot be damped has still converged if it is under so many times the tolerance.
_STAGNANT_OVER_TOL = 30.0
# So many roundings add up in one step.
_ROUNDINGS = 100.0
# On a mesh that will be refined, the iteration need only reach this part of the mesh's own error.
_SHARE_OF_MESH_ERROR = 0.03
# It goes on above this distance, however rough the mesh, since it may yet diverge.
_LOOSEST_STOP = 3e-4
# A guess that misses its boundary conditions by this much, in their scales, is worth little.
_POOR_GUESS = 1e-2
# Only a full step meets the conditions, so from such a guess the correction may grow so much.
_UNDAMPED_GROWTH = 1e3


class NewtonSettings(NamedTuple):
    """When to stop, and how to go about it.

    Attributes:
        accurate_jacobian: Whether one by differences needs all the digits that it can have.
        undamped_start: Whether the first step from a poor guess may fail the monotonicity test.
        may_be_refined: Whether it may stop short of `tol`, well under the mesh's own error.
    """

    tol: Scalar
    most_steps: Count
    accurate_jacobian: Flag = np.False_
    undamped_start: Flag = np.False_
    may_be_refined: bool = True


class NewtonResult(NamedTuple):
    """Where the iteration ended.

    Attributes:
        linearisation: That of the last step.
        distance: About how far the unknowns are from the solution on this mesh.
        longest_step: The largest ‖Δ‖, in the scales before it.
        started_undamped: Whether the first step was taken in spite of the test.
    """

    unknowns: Unknowns
    scales: Float[AnyArray, " variable"]
    linearisation: Linearisation
    conditioning: Conditioning
    converged: Flag
    steps: Count
    distance: Scalar
    longest_step: Scalar
    started_undamped: Flag


class _Iteration(NamedTuple):
    """Between two steps.

    Attributes:
        is_near: Whether the `distance` will do.
        is_last: Whether it stops, near or not.
        last_step: ‖Δ‖, or infinity if it says nothing of the distance.
    """

    unknowns: Unknowns
    scales: Float[AnyArray, " variable"]
    history: History
    is_near: Flag = np.False_
    is_last: Flag = np.False_
    steps: Count = 0
    distance: Scalar = 1.0
    last_step: Scalar = np.inf
    longest_step: Scalar = 0.0
    started_undamped: Flag = np.False_


def newton(
    equations: CollocationEquations,
    start: Unknowns,
    scales: Float[AnyArray, " variable"],
    settings: NewtonSettings,
) -> NewtonResult:
    """Iterate until it has converged or failed."""
    xp = start.xp
    end, linearisation = repeat_until(
        lambda state: state.is_last,
        partial(_iterate, equations, settings),
        _Iteration(start, scales, History.start(start)),
    )
    own_scales = choose(end.is_near, end.scales, linearisation.scales)
    conditioning = estimate_conditioning(equations, linearisation, end.unknowns, own_scales)

    # Rounding, here or in the user's function, keeps a slight step from shrinking.
    unit = precision(scales)
    noise = xp.minimum(_ROUNDINGS * unit * conditioning.normwise, unit ** (1 / 3))
    is_stagnant = end.last_step <= xp.maximum(_STAGNANT_OVER_TOL * settings.tol, noise)
    return NewtonResult(
        unknowns=end.unknowns,
        scales=end.scales,
        linearisation=linearisation,
        conditioning=conditioning,
        converged=end.is_near | is_stagnant,
        steps=end.steps,
        distance=choose(is_stagnant & ~end.is_near, end.last_step, end.distance),
        longest_step=end.longest_step,
        started_undamped=end.started_undamped,
    )


def _iterate(
    equations: CollocationEquations, settings: NewtonSettings, state: _Iteration
) -> tuple[_Iteration, Linearisation]:
    xp = state.unknowns.xp
    linearisation, change = linearise(
        equations, state.unknowns, state.scales, settings.accurate_jacobian
    )

    @cache
    def drives() -> AnyArray:
        return linearisation.drives(equations, state.unknowns.plus(change))

    def rescaled(sizes: AnyArray, otherwise: AnyArray) -> AnyArray:
        return scales_for(equations.system, sizes, linearisation.coupling, otherwise, drives)

    step, length = _measured(equations, settings, state, linearisation, change, rescaled)
    trial, history = damp(step, state.history)

    is_full = trial.is_accepted & (trial.factor == 1)
    contracts = as_flag(2 * trial.size < step.size)
    unknowns, sizes, has_vanished = _moved(state.unknowns, step, trial, is_full & contracts)
    scales = rescaled(sizes, step.scales)
    distance = choose(contracts, 2 * trial.size * trial.size / step.size, trial.size)
    distance = choose(has_vanished, 1.0, distance * (step.scales / scales).max())

    def beats_the_mesh() -> Flag:
        return distance <= _SHARE_OF_MESH_ERROR * truncation_errors(unknowns, scales).max()

    is_near = is_full & (distance <= settings.tol)
    if settings.may_be_refined:
        may_do = is_full & ~is_near & (distance <= _LOOSEST_STOP)
        is_near = cond(may_do, beats_the_mesh, lambda: is_near)
    is_negligible = step.is_negligible & is_full & ~has_vanished
    is_near |= is_negligible

    is_undamped = (step.allowed_growth > 0) & trial.is_accepted & ~trial.is_monotone
    following = _Iteration(
        unknowns=unknowns,
        scales=scales,
        history=history,
        is_near=is_near,
        is_last=is_near | ~trial.is_accepted | (state.steps + 1 >= settings.most_steps),
        steps=state.steps + 1,
        distance=choose(is_negligible & ~contracts, step.size, distance),
        last_step=choose(has_vanished, np.inf, step.size),
        longest_step=xp.maximum(state.longest_step, length),
        started_undamped=state.started_undamped | is_undamped,
    )
    return following, linearisation


def _measured(
    equations: CollocationEquations,
    settings: NewtonSettings,
    state: _Iteration,
    linearisation: Linearisation,
    change: Unknowns,
    rescaled: Callable[[AnyArray, AnyArray], AnyArray],
) -> tuple[NewtonStep, Scalar]:
    """The step in scales that allow for where it leads. Also its length in the old ones."""
    xp = change.xp
    unknowns = state.unknowns
    rounding = _ROUNDINGS * precision(state.scales)
    changes = change.sizes
    length = (changes / state.scales).max()
    # What the solve's rounding leaves in a component says nothing of that component's size.
    significant = xp.where(changes < rounding * length * state.scales, 0, changes)
    sizes = xp.maximum(unknowns.sizes, significant)
    scales = rescaled(sizes, state.scales)
    size = (changes / scales).max()

    def correction_after(factor: Scalar) -> Unknowns:
        return linearisation.correction(equations, unknowns.plus(change, factor))

    may_grow = settings.undamped_start & (state.steps == 0)
    may_grow &= linearisation.boundary_defect > _POOR_GUESS
    step = NewtonStep(
        change=change,
        size=size,
        scales=scales,
        correction_after=correction_after,
        is_negligible=size <= rounding,
        allowed_growth=choose(may_grow, _UNDAMPED_GROWTH, 0.0),
    )
    return step, length


def _moved(
    unknowns: Unknowns, step: NewtonStep, trial: Trial, with_correction: Flag
) -> tuple[Unknowns, Float[AnyArray, " variable"], Flag]:
    """The next iterate, its sizes, and whether it has been set to zero.

    An iterate that shrinks toward zero would never stop changing beside its own size.
    """
    m = unknowns.components
    damped = cond(
        trial.is_accepted, lambda: unknowns.plus(step.change, trial.factor), lambda: unknowns
    )
    moved = cond(with_correction, lambda: damped.plus(trial.correction), lambda: damped)
    sizes = moved.sizes
    is_tiny = (sizes / step.scales)[:m].max() < precision(sizes) ** 0.75
    has_vanished = cond(is_tiny, lambda: unknowns.coefficients.any(), lambda: is_tiny)

    def zero() -> tuple[Unknowns, AnyArray]:
        zeroed = moved._replace(coefficients=0 * moved.coefficients)
        return zeroed, zeroed.sizes

    return *cond(has_vanished, zero, lambda: (moved, sizes)), has_vanished
