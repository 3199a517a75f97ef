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

from ...runtime.arrays import AnyArray, Count, Flag, Scalar, choose
from ...runtime.control import cond, while_loop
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
    """

    tol: Scalar
    most_steps: Count
    accurate_jacobian: Flag = np.False_
    undamped_start: Flag = np.False_


class NewtonState(NamedTuple):
    """Where the iteration stands.

    Attributes:
        distance: About how far the unknowns are from the solution on this mesh.
        longest_step: The largest ‖Δ‖ so far, in the scales before it.
        started_undamped: Whether the first step was taken in spite of the test.
        conditioning: It is estimated at the last step alone.
        h_jacobian_sizes: Those of the last `Linearisation`.
    """

    unknowns: Unknowns
    scales: Float[AnyArray, " variable"]
    h_jacobian_sizes: Float[AnyArray, "segment column row"]
    history: History
    converged: Flag = np.False_
    failed: Flag = np.False_
    steps: Count = 0
    distance: Scalar = 1.0
    longest_step: Scalar = 0.0
    started_undamped: Flag = np.False_
    conditioning: Conditioning = Conditioning(0.0, 0.0)


def newton(
    equations: CollocationEquations,
    start: Unknowns,
    scales: Float[AnyArray, " variable"],
    settings: NewtonSettings,
) -> NewtonState:
    """Iterate until it has converged or failed."""
    h_jacobian_sizes = start.xp.zeros((equations.widths.size, start.components, start.components))
    return while_loop(
        lambda state: ~state.converged & ~state.failed,
        partial(_iterate, equations, settings),
        NewtonState(start, scales, h_jacobian_sizes, History.start(start)),
    )


def _iterate(
    equations: CollocationEquations, settings: NewtonSettings, state: NewtonState
) -> NewtonState:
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
    contracts = 2 * trial.size < step.size
    unknowns, sizes, has_vanished = _moved(state.unknowns, step, trial, is_full & contracts)
    scales = rescaled(sizes, step.scales)
    distance = choose(contracts, 2 * trial.size * trial.size / step.size, trial.size)
    distance = choose(has_vanished, 1.0, distance * (step.scales / scales).max())

    def beats_the_mesh() -> Flag:
        return distance <= _SHARE_OF_MESH_ERROR * truncation_errors(unknowns, scales).max()

    def is_rounding() -> Flag:
        """Rounding, here or in the user's function, keeps a slight step from shrinking."""
        unit = precision(scales)
        conditioning = estimate_conditioning(equations, linearisation, state.unknowns, step.scales)
        noise = xp.minimum(_ROUNDINGS * unit * conditioning.normwise, unit ** (1 / 3))
        return step.size <= xp.maximum(_STAGNANT_OVER_TOL * settings.tol, noise)

    is_near = is_full & (distance <= settings.tol)
    may_do = is_full & ~is_near & (distance <= _LOOSEST_STOP)
    is_near = cond(may_do, beats_the_mesh, lambda: is_near)
    is_last = ~trial.is_accepted | (state.steps + 1 >= settings.most_steps)
    is_stagnant = cond(is_last, is_rounding, lambda: step.is_negligible & is_full) & ~has_vanished
    converged = is_near | is_stagnant
    failed = is_last & ~converged

    def conditioning() -> Conditioning:
        own_scales = choose(failed, linearisation.scales, scales)
        return estimate_conditioning(equations, linearisation, unknowns, own_scales)

    is_undamped = (step.allowed_growth > 0) & trial.is_accepted & ~trial.is_monotone
    return NewtonState(
        unknowns=unknowns,
        scales=scales,
        h_jacobian_sizes=linearisation.h_jacobian_sizes,
        history=history,
        converged=converged,
        failed=failed,
        steps=state.steps + 1,
        distance=choose(is_stagnant & ~(is_full & contracts), step.size, distance),
        longest_step=xp.maximum(state.longest_step, length),
        started_undamped=state.started_undamped | is_undamped,
        conditioning=cond(converged | failed, conditioning, lambda: state.conditioning),
    )


def _measured(
    equations: CollocationEquations,
    settings: NewtonSettings,
    state: NewtonState,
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
