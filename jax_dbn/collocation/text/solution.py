"""The solution of `Equations`, which answers formulas in the user's own names."""

import contextlib
from collections.abc import Callable
from os import PathLike
from typing import Any

import equinox as eqx
import numpy as np

from ...formulas.first_order import without_primes
from ...formulas.given import Given, value_of
from ...formulas.model import Model
from ...formulas.statements import derivative, free_parts
from ...formulas.tree import Node, parts
from ...problems.equations import Equations
from ...results import archive
from ...results.solution import Solution
from ...results.status import Result
from ...runtime.arrays import certainly, namespace
from ...runtime.compiling import is_transformed
from ...runtime.functions import trace_scalar
from ...runtime.trees import assembled, replaced
from ...splines.network import Spline, check_single, outline, trimmed
from ..curve import Curve, sample_points, through
from ..infinite import tails_of
from ..run import as_solution
from ..search import Found
from .answers import values_at
from .domains import poles_crossed
from .layout import Layout, moving_frame

# A plot of an infinite domain ends where every function is within this part of its tail.
_FLAT = 2e-3


class TextSolution(Solution):
    """Solved `Equations`. `s[formula]` is a function if the formula varies, and else a number.

    Calling it gives the unknown functions in their order of appearance, with no last axis if there
    is only one.

    Attributes:
        states: The first-order system's spline.
        tails: How the states go on beyond an infinite end.
        constants: `unknown`, and then the numbers that the equations take from the solution.
    """

    states: Spline = eqx.field(kw_only=True)
    tails: Any = eqx.field(kw_only=True)
    constants: Any = eqx.field(kw_only=True)
    parameters: dict[str, Any] = eqx.field(kw_only=True)
    model: Model = eqx.field(static=True, kw_only=True)
    sides: tuple[int, int] = eqx.field(static=True, kw_only=True)

    def __getitem__(self, formula: str) -> Any:
        root = without_primes(
            self.model.text.language.formula(formula), self.model.reduction.brackets
        )
        self._check_points(root)
        if free_parts(root):
            return lambda x: values_at(self, [root], x)[0]
        return values_at(self, [root], 0.0)[0]

    def __call__(self, x: Any) -> Any:
        """The unknown functions at x."""
        return self._functions(x, 0)

    def derivative(self, x: Any) -> Any:
        """Their first derivatives at x."""
        return self._functions(x, 1)

    def _check_points(self, root: Node) -> None:
        check_single(self.states)
        low, high = self.states.nodes[0], self.states.nodes[-1]
        for point in values_at(self, [v.operands[1] for v in parts([root], "at")], 0.0):
            for side, beyond in zip(self.sides, (low - point.real, point.real - high), strict=True):
                if not side and certainly(beyond > 1e-6 * (high - low)):
                    raise ValueError(
                        f"The point {point:.8g} is outside the domain of the solution."
                    )

    def _functions(self, x: Any, order: int) -> Any:
        values = values_at(self, [derivative(name, order) for name in self.model.functions], x)
        return values[0] if len(values) == 1 else namespace(values).stack(values, axis=-1)

    def plot(self, ax: Any = None, *, exact: Callable[[Any], Any] | None = None) -> Any:
        """Draw a panel for each unknown function, and return the array of Matplotlib axes."""
        from ...results.plotting import plot_curves

        x, nodes = shown(self)
        names = self.model.names.variable, self.model.functions
        return plot_curves(self, x, nodes, *names, self.network, ax, exact)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the solution, its text and its numbers. A given function is left out."""
        archive.save(to_bytes(self), path)


def shown(solution: TextSolution) -> tuple[np.ndarray, np.ndarray]:
    """The x at which to draw or list a solution, and its breakpoints among them."""
    spline = trimmed(solution.states)
    x, nodes, ends = outline(spline, 16), spline.nodes[1:-1], spline.nodes[[0, -1]]
    if any(solution.sides):
        y = np.reshape(solution(x), (x.size, -1))
        left, right = np.reshape(solution.derivative(ends), (2, -1))
        span = [0, x.size - 1]
        for end, side, slope in zip((0, -1), solution.sides, (left, right), strict=True):
            away = abs(y - y[end] - (x - x[end])[:, None] * slope)
            curved = np.flatnonzero((away > _FLAT * away.max(axis=0)).any(axis=1))
            span[end] = curved[end] if side and curved.size > 1 else span[end]
        margins = np.array(solution.sides) * 0.2 * (x[span[1]] - x[span[0]])
        ends = np.clip(x[span] + margins, *ends)
        x = np.union1d(x[(x > ends[0]) & (x < ends[1])], np.linspace(ends[0], ends[1], 200))
    return x, nodes[(nodes > ends[0]) & (nodes < ends[1])]


def kept(problem: Equations) -> dict[str, Any]:
    """The parameters. Under a transformation functions are traced, for a result to hold."""
    parameters = dict(problem.parameters)
    if is_transformed():
        calls = parts(
            [root for root, _ in problem.model.text.equations + problem.model.text.conditions],
            "call",
        )
        counts = {call.value[0]: len(call.operands) for call in calls}
        for name in (name for name, value in problem.parameters.items() if callable(value)):
            parameters[name] = None
            # One that the text never calls may take other arguments.
            with contextlib.suppress(TypeError):
                variables = ("x",) * counts.get(name, 1)
                parameters[name] = trace_scalar(
                    name, problem.parameters[name], variables, real=False
                )
    return parameters


def _with_network(solution: TextSolution) -> TextSolution:
    """Give it the spline of the unknown functions alone."""
    states, model = solution.states, solution.model
    functions = [derivative(name, 0) for name in model.functions]
    xp = states.nodes.__array_namespace__()
    if all(function in model.states for function in functions):
        index = np.array([model.states.index(function) for function in functions])
        network = replaced(states, values=states.values[:, index], modes=states.modes[..., index])
    else:
        x = sum(sample_points(states.nodes, states.degree))
        samples = xp.stack(values_at(solution, functions, x))
        network = Curve(states.nodes, through(samples), None).spline()
    if len(functions) == 1:
        network = replaced(network, values=network.values[:, 0], modes=network.modes[..., 0])
    return replaced(solution, network=network)


def finish(problem: Equations, layout: Layout, paired: bool, found: Found) -> TextSolution:
    plain, xp, model = as_solution(found, paired), found.curve.xp, problem.model
    states, status, constants = plain.network, plain.status, plain.unknown
    for crossed, place in poles_crossed(model, Given(problem.parameters, xp), states):
        crossed &= status.code == 0
        code = xp.where(crossed, Result.pole_crossed, status.code).astype(np.int32)
        status = replaced(status, code=code, x=xp.where(crossed, place, status.x))
    if layout.free:
        x, tables = moving_frame(layout, xp)
        given = Given(problem.parameters | tables, xp)
        nodes = xp.real(
            value_of(x, states.nodes, given, lambda v, _: constants[model.constants.index(v)])
        )
        # A free boundary that has crossed another point has turned part of the domain over.
        turned = (status.code == 0) & ((xp.diff(nodes) <= 0) & (states.widths > 0)).any()
        code = xp.where(turned, Result.boundary_crossed, status.code).astype(np.int32)
        status, states = replaced(status, code=code), replaced(states, nodes=nodes)
    tails = (
        tails_of(states, layout.sides) if any(layout.sides) else xp.zeros((2, 2, len(model.states)))
    )
    own = {
        "states": states,
        "tails": tails,
        "constants": constants,
        "model": model,
        "sides": layout.sides,
    }
    fields = vars(plain) | own | {"status": status, "unknown": constants[: len(problem.unknown)]}
    return _with_network(assembled(TextSolution, parameters=kept(problem), **fields))


def to_bytes(solution: TextSolution) -> bytes:
    """The contents of the saved file."""
    model, arrays = solution.model, archive.entries(solution.states, archive.NETWORK)
    arrays |= archive.entries(solution, archive.TEXT)
    arrays |= archive.entries(solution.status, archive.STATUS)
    extras: dict[str, Any] = {f"stats_{name}": value for name, value in solution.stats.items()}
    extras |= {"function_values": solution.network.values, "function_modes": solution.network.modes}
    for index, name in enumerate((*model.names.numbers, *model.names.callables)):
        if isinstance(value := solution.parameters.get(name), tuple):
            extras[f"parameter_{index}"] = np.stack(value, axis=-1)
        elif value is not None and not callable(value):
            extras[f"parameter_{index}"] = value
    header: dict[str, Any] = {
        "kind": "equations",
        "text": model.source,
        "names": model.names,
        "sides": solution.sides,
    }
    header |= {"states": [state.value for state in model.states], "algebraic": model.algebraic}
    return archive.to_bytes(
        header | {"stats": list(solution.stats), "extras": list(extras)}, arrays | extras
    )
