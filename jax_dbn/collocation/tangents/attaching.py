"""Give a solution from either back end its derivatives, in all that a traced system holds."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import AnyArray, Flag, guarded, numpy_rules, on_host
from ...runtime.compiling import at_once, compiled
from ...runtime.concrete import values_of
from ...runtime.trees import is_traced, without_derivatives
from ..adaptive.mesh_selection import UNRESOLVED, refined
from ..adaptive.options import Options
from ..adaptive.outcome import Outcome
from ..adaptive.truncation import Truncation, truncated
from ..one_mesh.derivatives import Linearised, Solved, Tangents, with_implicit_derivatives
from ..one_mesh.scheme import Scheme
from ..one_mesh.sensitivity import Moves, Numbers
from ..one_mesh.system import System
from ..one_mesh.unknowns import Approximation, transferred
from .adaptation import adapted
from .eager import EagerTangents, capacity_of
from .probe import Ties, ties_of
from .vouching import is_resolved

# A tangent needs no finer mesh if so many times its local error is under the tolerance.
_LOCAL_ERRORS = 30.0
# A smooth one gets there in fewer rounds than this.
_MOST_REFINEMENTS = 4


def with_derivatives(
    system: System, first: Truncation | None, outcome: Outcome, options: Options
) -> Outcome:
    """`first` is any truncation of the system. That of the outcome's mesh is the one used.

    An outcome on NumPy comes back padded, and needs a system whose values are known.
    """
    ties = ties_of(system) if options.checks_tol and options.adapts else ()
    ties = ties if max(ties, default=-1) >= 0 else ()
    if not on_host(outcome.solution):
        return _in_jax(system, first, outcome, options, ties)
    if not is_traced(system):
        return _padded(outcome, options)

    plain = values_of(system)
    if outcome.status.is_differentiable:
        with at_once(), numpy_rules():
            found = _eagerly(plain, first, outcome, options, ties)
        if found is not None:
            outcome, tangents = found
            finite = truncated(system, _truncation(plain, first, outcome))
            outcome = _padded(outcome, options)
            solved = Solved(finite, outcome.solution, outcome.scales)
            return outcome._replace(solution=with_implicit_derivatives(solved, tangents.rule))
    return _in_jax(system, first, _padded(outcome, options), options, ties)


def _truncation(plain: System, first: Truncation | None, outcome: Outcome) -> Truncation | None:
    return first and Truncation.of_mesh(outcome.mesh.nodes, plain.length, first.sides)


def _eagerly(
    plain: System, first: Truncation | None, outcome: Outcome, options: Options, ties: Ties
) -> tuple[Outcome, EagerTangents] | None:
    """On a mesh and a truncation that suit the probe tangent, if there are any."""

    def tangents_on(outcome: Outcome) -> EagerTangents:
        finite = truncated(plain, _truncation(plain, first, outcome))
        return EagerTangents(Solved(finite, outcome.solution, outcome.scales), options.scheme)

    if not ties:
        return outcome, tangents_on(outcome)
    # A truncation, or a tangent far from resolved, takes a solve of the variational equations.
    finer = outcome
    for _ in range(_MOST_REFINEMENTS if first is None else 0):
        tangents = tangents_on(finer)
        errors = tangents.probe_errors(ties)
        target = float(outcome.tol) / _LOCAL_ERRORS
        if errors.max() <= target:
            return finer, tangents
        if options.segments is not None or not errors.max() < UNRESOLVED:
            break
        finer = _refined(finer, errors, target, options.scheme)
    if options.segments is not None:
        return None
    both = adapted(plain, ties, _truncation(plain, first, outcome), outcome, options)
    return both and (both, tangents_on(both))


def _refined(outcome: Outcome, errors: AnyArray, target: float, scheme: Scheme) -> Outcome:
    """The same function, on a mesh that is cut where those errors are over their target."""
    mesh = refined(outcome.mesh, errors, target, scheme.degree)._replace(coarse=outcome.mesh.coarse)
    solution = transferred(outcome.solution, mesh.nodes, scheme).on(mesh.nodes, scheme)
    stats = outcome.stats | {"num_segments": np.asarray(mesh.segments)}
    return outcome._replace(solution=solution, mesh=mesh, stats=stats)


def _padded(outcome: Outcome, options: Options) -> Outcome:
    """To the capacity, or else to one of few sizes, so that queries compile for few."""
    segments = outcome.solution.spline.segments
    capacity = options.capacity if segments <= options.capacity else capacity_of(segments)
    outcome = outcome.padded(options.segments if options.segments == segments else capacity)
    return outcome._replace(solution=jax.device_put(outcome.solution))


def _in_jax(
    system: System, first: Truncation | None, outcome: Outcome, options: Options, ties: Ties
) -> Outcome:
    truncation = _truncation(without_derivatives(system), first, outcome)
    notes = outcome.status.is_differentiable, truncation, jnp.asarray(outcome.tol, float)
    solved = Solved(system, outcome.solution, outcome.scales, notes)
    return outcome._replace(solution=_with_tangents_in_jax(solved, options, ties))


@compiled
def _with_tangents_in_jax(solved: Solved, options: Options, ties: Ties) -> Approximation:
    """Those of a failure are zero, or NaN if that is asked."""
    nan_on_failure = options.nan_on_failure

    def vouch(
        at: Linearised, moves: Moves, notes: tuple[Flag, Truncation | None, AnyArray]
    ) -> Flag:
        own = tuple(tie if moving else -1 for tie, moving in zip(ties, moves, strict=False))
        return is_resolved(at, own, *notes[1:]) if max(own, default=-1) >= 0 else np.True_

    def rule(solved: Solved, moves: Moves, change: Numbers) -> Approximation:
        is_sound = solved.notes[0]
        # Guarded on both sides, for reverse mode runs through this backwards.
        change = guarded(is_sound, nan_on_failure, change)
        tangent = Tangents(moves, options.scheme, options.batching, vouch)(solved, change)
        return guarded(is_sound, nan_on_failure, tangent)

    with numpy_rules():
        finite = truncated(solved.system, solved.notes[1])
        return with_implicit_derivatives(solved._replace(system=finite), rule)
