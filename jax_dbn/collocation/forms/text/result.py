"""An outcome as the solution of `Equations`, after the checks that the text allows."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ....formulas.given import Given, value_of
from ....formulas.model import Model
from ....formulas.sides import SPAN
from ....formulas.tree import derivative, parts
from ....problems.equations import Equations
from ....results.queries import values_at
from ....results.status import Result
from ....results.text_solution import TextSolution
from ....runtime.arrays import AnyArray, Scalar, choose, namespace
from ....runtime.compiling import compiled, is_transformed
from ....runtime.functions import trace_complex, trace_scalar
from ....runtime.scalars import Scalars
from ....runtime.trees import assembled, replaced, with_array_leaves, without_derivatives
from ....splines.network import Spline
from ....splines.tails import Sides, tails_of
from ...adaptive.outcome import Outcome
from ...one_mesh.scheme import gauss_scheme
from ...one_mesh.unknowns import Unknowns, sample_points, through
from ...run import system_solution
from ..last_check.text import status_after_check
from ..last_check.verdict import failed_if
from .free_boundaries import moving_frame
from .layout import Layout
from .moving_jumps import with_derivatives_guarded
from .moving_places import with_places_guarded
from .one_sided import poles_crossed


def text_solution(
    problem: Equations,
    layout: Layout,
    scalars: Scalars,
    outcome: Outcome,
    lengthened: Callable[[TextSolution, Scalar], TextSolution] | None = None,
    like: TextSolution | None = None,
    is_checked: bool = False,
) -> TextSolution:
    """It has the tree structure of `like`, if it can. One that `is_checked` keeps its status."""
    model = problem.model
    plain = system_solution(outcome, scalars)
    states = plain.network
    constants = plain.unknown
    status = plain.status
    mesh = plain.mesh
    xp = states.nodes.__array_namespace__()

    numbers = problem.parameters | layout.domain_numbers
    for is_crossed, x in () if is_checked else poles_crossed(model, Given(numbers, xp), states):
        status = failed_if(status, is_crossed, Result.pole_crossed, x)
    if layout.free:
        formula, tables = moving_frame(layout)
        given = Given(problem.parameters | tables, xp)

        def true_x(held: AnyArray) -> AnyArray:
            x = value_of(formula, held, given, lambda v, *_: constants[model.constants.index(v)])
            return xp.real(x)

        nodes = true_x(states.nodes)
        # A free boundary that has crossed another point has turned part of the domain over.
        is_turned = ((xp.diff(nodes) <= 0) & (states.widths > 0)).any()
        status = failed_if(status, is_turned, Result.boundary_crossed, status.x)
        states = replaced(states, nodes=nodes)
        mesh = without_derivatives(mesh.moved(true_x))

    tol = choose(outcome.tol < np.inf, outcome.tol, outcome.error)
    fields = vars(plain) | {
        "status": status,
        "mesh": mesh,
        "states": states,
        "constants": constants,
        "span": _as_reals(numbers[SPAN.value]),
        "tol": _as_reals(tol),
        "domain": _as_reals(problem.domain or ()),
        "interfaces": _as_reals(problem.interfaces),
        "lengthened": lengthened,
        "given": with_array_leaves(lasting_parameters(problem, scalars)),
        "model": model,
        "sides": layout.sides,
    }
    derive = _derived if xp is np else _derived_compiled
    fields |= derive(states, constants, model, layout.sides)
    solution = assembled(TextSolution, **fields)
    if solution.network is None:
        solution = replaced(solution, network=_interpolated(solution))
    if not is_checked:
        solution = replaced(solution, status=status_after_check(solution, outcome))
    if xp is not np:
        solution = with_places_guarded(with_derivatives_guarded(solution, bool(layout.free)))
    # Functions that are those of `like`, but for the arrays in them, can hide no tracer.
    as_stated = like and with_array_leaves(problem.parameters)
    if like and len({*map(jax.tree.structure, (as_stated, like.given))}) == 1:
        return replaced(solution, given=as_stated)
    return solution


def lasting_parameters(problem: Equations, scalars: Scalars = Scalars.REAL) -> dict[str, object]:
    """The parameters. Under a transformation functions are traced: they may hold tracers."""
    parameters = dict(problem.parameters)
    if not is_transformed():
        return parameters
    text = problem.reading.text
    calls = parts([root for root, _ in text.equations + text.conditions + text.initial], "call")
    counts = {call.value[0]: len(call.operands) for call in calls}
    of_solution = {call.value[0] for call in calls if parts([call], "derivative", "constant")}
    for name, function in problem.parameters.items():
        if callable(function):
            parameters[name] = None
            # One that the text never calls may take other arguments.
            with contextlib.suppress(TypeError):
                variables = ("x",) * counts.get(name, 1)
                parameters[name] = trace_scalar(name, function, variables, real=False)
            # One of the solution may get complex numbers, if it can take them.
            if scalars is Scalars.COMPLEX and name in of_solution:
                with contextlib.suppress(TypeError, ValueError):
                    parameters[name] = trace_complex(name, function, counts[name])
    return parameters


def _as_reals(numbers: Any) -> AnyArray:
    return namespace(numbers).asarray(numbers, float)


def _derived(states: Spline, constants: AnyArray, model: Model, sides: Sides) -> dict[str, Any]:
    """The fields that follow from those. `network` is `None` unless every function is a state."""
    xp = states.nodes.__array_namespace__()
    functions = [derivative(name, 0) for name in model.functions]
    network = None
    if all(function in model.states for function in functions):
        network = _components(states, [model.states.index(function) for function in functions])
    return {
        "network": network,
        "unknown": constants[: len(model.names.constants)],
        "tails": tails_of(states, sides) if any(sides) else xp.zeros((2, 2, len(model.states))),
    }


# Under an eager `grad`, one program is far quicker than its operations one by one.
_derived_compiled = compiled(_derived)


def _interpolated(solution: TextSolution) -> Spline:
    """The spline of the unknown functions, of which some are given by a formula."""
    states = solution.states
    functions = [derivative(name, 0) for name in solution.model.functions]
    scheme = gauss_scheme(states.degree)
    starts, offsets = sample_points(states.nodes, scheme)
    samples = starts.__array_namespace__().stack(values_at(solution, functions, starts + offsets))
    spline = Unknowns(through(samples, scheme), np.zeros(0)).on(states.nodes, scheme).spline
    return _components(spline, [*range(len(functions))])


def _components(spline: Spline, numbers: list[int]) -> Spline:
    """A single one gets no axis."""
    index = np.array(numbers) if len(numbers) > 1 else numbers[0]
    return replaced(spline, values=spline.values[:, index], modes=spline.modes[..., index])
