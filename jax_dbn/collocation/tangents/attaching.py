"""Give a solution from either back end its derivatives, in all that a traced system holds."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import AnyArray, Flag, nan_unless, numpy_rules, on_host
from ...runtime.compiling import compiled
from ...runtime.trees import is_traced, without_derivatives
from ...splines.network import padded
from ..adaptive.options import Options
from ..adaptive.outcome import Outcome
from ..adaptive.truncation import Truncation, truncated
from ..one_mesh.derivatives import Linearised, with_implicit_derivatives
from ..one_mesh.scheme import Scheme
from ..one_mesh.system import System
from ..one_mesh.unknowns import Approximation
from .adaptation import adapted
from .probe import Ties, ties_of
from .vouching import is_resolved


def with_derivatives(
    system: System,
    first: Truncation | None,
    outcome: Outcome,
    options: Options,
    refinements: int = 0,
) -> Outcome:
    """`first` is any truncation of the system. That of the outcome's mesh is the one used."""
    plain = without_derivatives(system)

    def truncation_of(outcome: Outcome) -> Truncation | None:
        return first and Truncation.of_mesh(outcome.mesh.nodes, plain.length, first.sides)

    ties = ties_of(system) if options.checks_tol else ()
    is_known = not is_traced((plain, outcome)) and bool(outcome.status.ok)
    may_adapt = is_known and max(ties, default=-1) >= 0 and options.segments is None
    if may_adapt and (finer := adapted(plain, ties, truncation_of(outcome), outcome, options)):
        # The tangent has met the tolerance, so nothing is left to vouch for.
        outcome, ties = finer, ()
    if on_host(outcome.solution):
        outcome = _padded(outcome, options.capacity)
    solution = _with_derivatives(
        system,
        truncation_of(outcome),
        options.scheme,
        outcome.solution,
        outcome.scales,
        outcome.status.ok,
        options.nan_on_failure,
        ties,
        jnp.asarray(outcome.tol, float),
        refinements,
    )
    return outcome._replace(solution=solution)


def _padded(outcome: Outcome, least: int) -> Outcome:
    """To that capacity or a power of two, so that few sizes are compiled."""
    spline = outcome.solution.spline
    capacity = max(1 << (spline.segments - 1).bit_length(), least)
    spline = padded(spline, least if spline.segments <= least else capacity)
    mesh = outcome.mesh._replace(nodes=spline.nodes)
    outcome = outcome._replace(solution=outcome.solution._replace(spline=spline), mesh=mesh)
    return jax.tree.map(jnp.asarray, outcome)


@compiled
def _with_derivatives(
    system: System,
    truncation: Truncation | None,
    scheme: Scheme,
    solution: Approximation,
    scales: AnyArray,
    is_sound: Flag,
    nan_on_failure: bool,
    ties: Ties,
    tol: AnyArray,
    refinements: int,
) -> Approximation:
    def vouch(at: Linearised, moves: list[bool], known: tuple[Truncation | None, AnyArray]) -> Flag:
        own = tuple(tie if is_moving else -1 for tie, is_moving in zip(ties, moves, strict=False))
        return is_resolved(at, own, *known) if max(own, default=-1) >= 0 else np.True_

    with numpy_rules():
        system = truncated(system, truncation)
        solution = with_implicit_derivatives(
            system,
            scheme,
            solution,
            scales,
            is_sound,
            nan_on_failure,
            vouch,
            (truncation, tol),
            refinements,
        )
        return nan_unless(is_sound, solution) if nan_on_failure else solution
