"""Refine and compare (Ascher, Mattheij and Russell, 1995, chapter 9).

Local errors choose the mesh, and never certify a result. Once they meet their target, every segment
is halved, and the difference between the two solutions estimates the true error. If that estimate
is rejected, the target is tightened and refinement goes on.

    REFINING ──▶ (REDISTRIBUTING) ──▶ COMPARING ──▶ a final report
        ▲                                 │
        └─────── rejected estimate ───────┘

This knows nothing of what is solved on each mesh: it serves `loop` and `spectrum` alike.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...results.status import Result
from ...runtime.arrays import AnyArray, Count, Flag, Scalar, choose
from ...runtime.control import cond, switch
from ...runtime.floats import precision
from ...splines.mesh import Mesh
from .mesh_selection import UNRESOLVED, equidistributed, halved, most_parts, refined, to_cut

# However loose the tolerance, the target is at most this, or halving would prove nothing.
_LOOSEST_TARGET = 1e-3
# Local errors under so many roundings are noise.
_NOISE_IN_ROUNDINGS = 256
# Errors within this factor of the target are not worth another round.
_NEAR_ENOUGH = 2.0
# After so many rounds that enlarge the mesh by half and gain nothing, it is halved as it is.
_MOST_STALLS = 3
# A rejected estimate lowers the target by this factor.
_TIGHTENING = 0.05
# After so many, the target is under any tolerance by a factor of 100,000, and the failure is real.
_MOST_REJECTIONS = 4
# For a given number of segments, the mesh is equidistributed so often. More gains little.
_SWEEPS = 3


class Phase(enum.IntEnum):
    """What the mesh that is next solved on was made for."""

    REFINING = 0
    REDISTRIBUTING = 1
    COMPARING = 2


class Action(enum.IntEnum):
    """What the local errors on a mesh call for."""

    REFINE = 0
    REDISTRIBUTE = 1
    HALVE = 2
    COMPARE = 3


class StatusReport(NamedTuple):
    """What the user is told if the solve ends now, and whether it does.

    Attributes:
        result: A `Result`.
        value: The number that its message quotes. Mostly that is the estimated error.
        x: The place that its message quotes.
    """

    result: Count
    value: Scalar
    x: Scalar
    is_final: Flag = np.False_


class RefinementState(NamedTuple):
    """The state of the mesh.

    Attributes:
        mesh: The one to solve on next.
        target: For the local errors.
        local_error: The largest on the last mesh.
        stalls: Rounds in a row that enlarged the mesh by half, and did not halve that error.
        rejections: Estimates that were over the tolerance.
        sweeps: How often the mesh has been equidistributed.
    """

    mesh: Mesh
    target: Scalar
    phase: Count = Phase.REFINING.value
    local_error: Scalar = np.inf
    stalls: Count = 0
    rejections: Count = 0
    sweeps: Count = 0

    @classmethod
    def start(cls, mesh: Mesh, target: Scalar) -> RefinementState:
        xp = mesh.nodes.__array_namespace__()
        return cls(mesh, xp.maximum(xp.minimum(target, _LOOSEST_TARGET), _noise(mesh)))

    def restarted(self, mesh: Mesh) -> RefinementState:
        """On another mesh, for equations that have changed."""
        return self._replace(mesh=mesh, phase=Phase.REFINING.value, stalls=0, sweeps=0)


def _noise(mesh: Mesh) -> float:
    """The least that a target may be."""
    return _NOISE_IN_ROUNDINGS * precision(mesh.nodes)


def next_action(
    refinement: RefinementState,
    errors: Float[AnyArray, " segment"],
    target: Scalar,
    segments: int | None = None,
) -> Count:
    """The `Action` for these errors on `refinement.mesh`, if the result is to have that size."""

    def can_be_cut() -> Flag:
        return (to_cut(errors, target) & (most_parts(refinement.mesh) >= 2)).any()

    is_rough = (errors.max() > _NEAR_ENOUGH * target) & (refinement.stalls < _MOST_STALLS)
    is_rough &= refinement.phase == Phase.REFINING.value
    action = Action.HALVE.value
    if segments is not None:
        action = choose(refinement.sweeps < _SWEEPS, Action.REDISTRIBUTE.value, action)
    action = choose(cond(is_rough, can_be_cut, lambda: is_rough), Action.REFINE.value, action)
    return choose(refinement.phase == Phase.COMPARING.value, Action.COMPARE.value, action)


def refine_and_compare(
    refinement: RefinementState,
    action: Count,
    errors: Float[AnyArray, " segment"],
    target: Scalar,
    degree: int,
    compare: Callable[[], StatusReport],
    segments: int | None = None,
    switches: Float[AnyArray, " segment"] | None = None,
) -> tuple[RefinementState, StatusReport]:
    """Take an action, after a solve on `refinement.mesh` that left these local errors.

    `compare` estimates the error from that solution and the one before it. `switches` are as for
    `refined`.
    """
    mesh = refinement.mesh
    xp = mesh.nodes.__array_namespace__()
    worst = errors.max()
    after = refinement._replace(local_error=worst, stalls=0)
    unchecked = StatusReport(Result.tolerance_not_met.value, worst, mesh.nodes[errors.argmax()])

    def refine() -> tuple[RefinementState, StatusReport]:
        finer = refined(mesh, errors, target, degree, switches)
        has_stalled = (2 * finer.segments > 3 * mesh.segments) & (worst <= UNRESOLVED)
        has_stalled &= worst > refinement.local_error / 2
        stalls = choose(has_stalled, refinement.stalls + 1, 0)
        return after._replace(mesh=finer, stalls=stalls), unchecked

    def redistribute() -> tuple[RefinementState, StatusReport]:
        moved = mesh if segments is None else equidistributed(mesh, errors, segments, degree)
        phase = Phase.REDISTRIBUTING.value
        return after._replace(mesh=moved, phase=phase, sweeps=refinement.sweeps + 1), unchecked

    def halve() -> tuple[RefinementState, StatusReport]:
        return after._replace(mesh=halved(mesh), phase=Phase.COMPARING.value), unchecked

    def estimate() -> tuple[RefinementState, StatusReport]:
        report = compare()
        is_final = report.is_final | (refinement.rejections >= _MOST_REJECTIONS)
        is_final |= segments is not None

        def tightened() -> RefinementState:
            tighter = _TIGHTENING * xp.minimum(target, refinement.local_error)
            tighter = xp.maximum(tighter, _noise(mesh))
            return after._replace(
                mesh=refined(mesh, errors, tighter, degree),
                target=tighter,
                phase=Phase.REFINING.value,
                rejections=refinement.rejections + 1,
            )

        return cond(is_final, lambda: after, tightened), report._replace(is_final=is_final)

    return switch(action, refine, redistribute, halve, estimate)
