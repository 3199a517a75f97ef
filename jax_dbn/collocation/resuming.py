"""Going on from a solution: on its own mesh for `adapt=False`, or to give it its derivatives."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..problems.request import Request
from ..results.solution import SystemSolution
from ..results.status import Result
from ..runtime.arrays import AnyArray
from ..runtime.compiling import compiled
from ..runtime.concrete import values_of
from ..runtime.floats import in_64_bit_mode
from ..runtime.sharding import locally
from ..runtime.trees import assembled, is_traced, replaced, without_derivatives
from ..splines.mesh import Mesh, carried, nearest
from ..splines.network import Spline, trimmed
from .adaptive.initial_mesh import Guess
from .adaptive.loop import adapt
from .adaptive.options import Options, tolerance
from .adaptive.outcome import Outcome, status_of
from .adaptive.truncation import Truncation, truncated
from .given_mesh.find import Earlier, find_on_mesh
from .one_mesh.equations import CollocationEquations
from .one_mesh.scaling import scales_of
from .one_mesh.system import System, on_numpy
from .one_mesh.unknowns import Approximation, transferred
from .tangents.attaching import with_derivatives

# NumPy and JAX may put a fixed point so many roundings apart.
_ROUNDINGS = 16


class Resumed(NamedTuple):
    """A problem of any form, posed like an earlier solution.

    Attributes:
        states, constants: Those of that solution, in the user's kind of number.
        truncation: Its own, or `None`.
        solution_of: Puts an outcome in the user's terms.
    """

    system: System
    states: Spline
    constants: AnyArray
    truncation: Truncation | None
    solution_of: Callable[[Outcome], SystemSolution]


def _start(resumed: Resumed, mesh: Mesh, xp: ModuleType) -> Earlier:
    """On NumPy it has no padding."""

    def real(array: AnyArray) -> AnyArray:
        return xp.asarray(resumed.system.scalars.split(xp.asarray(array)), float)

    nodes, fixed, coarse = (xp.asarray(v, float) for v in (mesh.nodes, mesh.fixed, mesh.coarse))
    states = resumed.states
    spline = assembled(Spline, nodes=nodes, values=real(states.values), modes=real(states.modes))
    spline = trimmed(spline) if xp is np else spline
    mesh = Mesh(spline.nodes, xp.asarray(mesh.segments, int), fixed, coarse)
    return Earlier(Approximation(spline, real(resumed.constants)), mesh)


def _options(resumed: Resumed, mesh: Mesh, request: Request) -> Options:
    system = resumed.system
    components = system.scalars.parts * resumed.states.values.shape[1]
    if not request.adapt:
        return Options.on_mesh(request, mesh, resumed.states.degree, components)
    variables = components + system.scalars.parts * resumed.constants.size
    fixed_points = system.boundary_points.size + system.interfaces.size
    return Options.from_request(request, variables, fixed_points, traced=True)


def on_its_mesh(resumed: Resumed, request: Request) -> SystemSolution:
    """The solve with `adapt=False`, on the back end of the system."""
    system = resumed.system
    xp = system.xp
    mesh = request.init.mesh
    options = _options(resumed, mesh, request)
    tol = tolerance(request, traced=xp is jnp)
    tol = tol if is_traced(tol) else np.asarray(tol, float)
    start = _start(resumed, mesh, xp)
    if xp is np:
        outcome = find_on_mesh(system, start, resumed.truncation, tol, options)
        return resumed.solution_of(outcome.padded(options.capacity))

    plain = without_derivatives((system, start, resumed.truncation, tol))
    outcome = _find_compiled(*plain, options)._replace(tol=plain[-1])
    found = resumed.solution_of(with_derivatives(system, resumed.truncation, outcome, options))
    return found._nan_unless(found.status.ok) if options.nan_on_failure else found


@compiled
def _find_compiled(
    system: System, start: Earlier, truncation: Truncation | None, tol: AnyArray, options: Options
) -> Outcome:
    together = options.batching.together
    return locally(find_on_mesh, system, start, truncation, tol, options, together=together)


def differentiable(resumed: Resumed, found: SystemSolution, request: Request) -> SystemSolution:
    """An eager solution, with its derivatives in a system that is traced and yet known."""
    system = resumed.system
    options = _options(resumed, found.mesh, request)
    on_host = truncated(on_numpy(values_of(system)), resumed.truncation)
    start = _start(resumed, found.mesh, np)
    outcome = _as_outcome(on_host, start, found, float(tolerance(request, traced=True)), options)
    if not in_64_bit_mode():
        outcome = _in_single_precision(outcome, options)
    return resumed.solution_of(with_derivatives(system, resumed.truncation, outcome, options))


def _as_outcome(
    system: System, start: Earlier, found: SystemSolution, tol: float, options: Options
) -> Outcome:
    """With the system's fixed points among its nodes, to the last bit."""
    spline, constants = start.solution
    points = np.unique(system.fixed_points)
    partners = spline.nodes[nearest(spline.nodes, points)]
    rounding = _ROUNDINGS * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps * abs(points).max()
    is_node = abs(partners - points) <= rounding
    mesh = start.mesh.moved(partial(carried, old=partners[is_node], new=points[is_node]))
    solution = Approximation(replaced(spline, nodes=mesh.nodes), constants)
    if options.adapts and not is_node.all():
        # A second try has done without a node on some jump, which its derivative needs.
        roomy = dataclasses.replace(options, capacity=options.capacity + 4 * spline.segments)
        return adapt(system, Guess.from_solution(solution, mesh), tol, roomy)
    unknowns = transferred(solution, mesh.nodes, options.scheme)
    equations = CollocationEquations.on(
        system, options.scheme, mesh.nodes, np.ones(unknowns.components)
    )
    scales = scales_of(equations, unknowns)
    return Outcome(
        solution, mesh, scales, found.error_estimate, found.status, dict(found.stats), tol
    )


def _in_single_precision(outcome: Outcome, options: Options) -> Outcome:
    """It was found in 64 bits, and JAX will round its values and its nodes."""
    spline = outcome.solution.spline
    shifts = abs(spline.nodes.astype(np.float32) - spline.nodes)
    slopes = abs(spline.slopes / outcome.scales[: spline.values.shape[1]]).max(axis=1)
    errors = np.finfo(np.float32).eps + slopes * np.maximum(shifts[1:], shifts[:-1])
    error = np.asarray(outcome.error + errors.max())
    if not options.checks_tol or errors.max() <= outcome.tol:
        return outcome._replace(error=np.maximum(outcome.error, errors.max()))
    x = spline.nodes[errors.argmax()]
    status = status_of(Result.precision_exhausted.value, x, error, np.zeros((), np.float32))
    return outcome._replace(error=error, status=status)
