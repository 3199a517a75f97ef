"""The solution of `Equations`, which answers formulas in the user's own names."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float, Inexact

from ..formulas.fluxes import with_fluxes_named
from ..formulas.model import Model
from ..formulas.primes import with_deltas, without_primes
from ..formulas.sides import free_parts
from ..formulas.stored import as_json
from ..formulas.tree import Node, derivative, parts
from ..runtime.arrays import AnyArray, Scalar, namespace, require
from ..runtime.compiling import at_once
from ..runtime.concrete import values_if_known
from ..runtime.trees import is_traced, known, with_any_leaves
from ..splines.network import Spline, check_single, outline, trimmed
from ..splines.tails import Sides
from . import archive
from .queries import values_at
from .remarks import message_of
from .solution import SystemSolution

# A plot of an infinite domain ends where every function is within this part of its tail.
_FLAT = 2e-3
# It goes on for this part of its length, to show that nothing more happens.
_MARGIN = 0.2
# A point may lie this part of the domain beyond an end, as a free boundary that is typed in does.
_BEYOND_AN_END = 1e-6


class TextSolution(SystemSolution):
    """Solved `Equations`. `s[formula]` is a function if the formula varies, and else a number.

    Calling it gives the unknown functions in their order of appearance, with no last axis if there
    is only one. A saved one holds its text and its numbers, and leaves out a given function.

    Attributes:
        states: The first-order system's spline.
        tails: How the states go on beyond an infinite end.
        constants: `unknown`, and then the numbers that the equations take from the solution.
        span: The distance between the outermost finite points of the problem.
        tol: The tolerance that it was solved to.
        domain: The problem's own, or an empty array.
        interfaces: The problem's own.
        lengthened: Solves the problem again on a truncation of a given length, if that can be done.
        given: The `parameters`, as a tree whose leaves are all arrays.
    """

    states: Spline = eqx.field(kw_only=True)
    tails: Inexact[AnyArray, "end order state"] = eqx.field(kw_only=True)
    constants: Inexact[AnyArray, " constant"] = eqx.field(kw_only=True)
    span: Float[AnyArray, ""] = eqx.field(kw_only=True)
    tol: Float[AnyArray, ""] = eqx.field(kw_only=True)
    domain: Float[AnyArray, " end"] = eqx.field(kw_only=True)
    interfaces: Float[AnyArray, " interface"] = eqx.field(kw_only=True)
    given: dict[str, Any] = eqx.field(kw_only=True)
    model: Model = eqx.field(static=True, kw_only=True)
    sides: Sides = eqx.field(static=True, kw_only=True)
    lengthened: Callable[["TextSolution", Scalar], "TextSolution"] | None = eqx.field(
        static=True, kw_only=True
    )

    _SOLVES: ClassVar[str] = "Equations"
    _ANSWERS: ClassVar[tuple[str, ...]] = *SystemSolution._ANSWERS, "states", "tails", "constants"

    @property
    def message(self) -> str:
        """The result in words, with remarks on what may not be expected of it."""
        return message_of(self)

    @property
    def parameters(self) -> dict[str, Any]:
        """The numbers, functions and tables that the equations were given."""
        return with_any_leaves(self.given)

    def __getitem__(self, formula: str) -> Any:
        stated = self.model.text.language.formula(formula)
        if parts(parts(parts([stated], "integral"), "prime"), "delta"):
            raise ValueError("An integral cannot hold a delta's derivative. Integrate by parts.")
        check_single(self.states)
        brackets = self.model.reduction.brackets
        root = with_fluxes_named(without_primes(stated, brackets, with_deltas), brackets)
        if free_parts(root):
            self._with_points_checked(root, None)
            return lambda x: self._with_points_checked(root, values_at(self, [root], x)[0])
        # What is known is found in full, even while the caller is being traced.
        with contextlib.nullcontext() if is_traced(self) else at_once():
            return self._with_points_checked(root, values_at(self, [root], 0.0)[0])

    def __call__(self, x: Any) -> Any:
        """The unknown functions at x."""
        return self._functions(x, 0)

    def derivative(self, x: Any) -> Any:
        """Their first derivatives at x."""
        return self._functions(x, 1)

    def _with_points_checked(self, root: Node, answer: Any) -> Any:
        nodes = values_if_known(self.states.nodes)
        low = nodes[0]
        high = nodes[-1]
        margin = _BEYOND_AN_END * (high - low)
        for point in (value.operands[1] for value in parts([root], "at")):
            x = (point.value if point.kind == "number" else values_at(self, [point], 0.0)[0]).real
            is_outside = (x < low - margin) & (not self.sides[0])
            is_outside |= (x > high + margin) & (not self.sides[1])
            answer = require(~is_outside, functools.partial(_outside, x), answer)
        return answer

    def _functions(self, x: Any, order: int) -> Any:
        values = values_at(self, [derivative(name, order) for name in self.model.functions], x)
        return values[0] if len(values) == 1 else namespace(values).stack(values, axis=-1)

    def plot(self, ax: Any = None, *, exact: Callable[[Any], Any] | None = None) -> Any:
        """Draw a panel for each unknown function, and return the array of Matplotlib axes."""
        from .plotting import plot_curves

        x, nodes = shown(self)
        variable = self.model.names.variable
        return plot_curves(self, x, nodes, variable, self.model.functions, self.network, ax, exact)

    def _contents(self) -> tuple[dict[str, Any], dict[str, Any]]:
        model = self.model
        extras = archive.entries(self.mesh, archive.MESH)
        extras |= {"function_values": self.network.values, "function_modes": self.network.modes}
        extras |= archive.entries(self, archive.PROBLEM)
        extras |= archive.parameter_entries(model.names, self.parameters)
        header = {
            "kind": "equations",
            "text": model.source,
            "names": model.names,
            "sides": self.sides,
            "reduced": as_json(model),
            "extras": list(extras),
        }
        arrays = archive.entries(self.states, archive.NETWORK) | archive.entries(self, archive.TEXT)
        return header, arrays | extras


def _outside(x: Scalar) -> str:
    return f"The point {float(known(x)):.8g} is outside the domain of the solution."


def shown(solution: TextSolution) -> tuple[np.ndarray, np.ndarray]:
    """The x at which to draw or list a solution, and its breakpoints among them."""
    spline = trimmed(solution.states)
    x = outline(spline, 16)
    ends = spline.nodes[[0, -1]]
    if any(solution.sides):
        y = np.reshape(solution(x), (x.size, -1))
        slopes = np.reshape(solution.derivative(ends), (2, -1))
        span = [0, x.size - 1]
        for end, side, slope in zip((0, -1), solution.sides, slopes, strict=True):
            off_the_tail = abs(y - y[end] - (x - x[end])[:, None] * slope)
            curved = np.flatnonzero((off_the_tail > _FLAT * off_the_tail.max(axis=0)).any(axis=1))
            span[end] = curved[end] if side and curved.size > 1 else span[end]
        margins = np.array(solution.sides) * _MARGIN * (x[span[1]] - x[span[0]])
        ends = np.clip(x[span] + margins, *ends)
        x = np.union1d(x[(x > ends[0]) & (x < ends[1])], np.linspace(ends[0], ends[1], 200))
    breakpoints = spline.breakpoints
    return x, breakpoints[(breakpoints > ends[0]) & (breakpoints < ends[1])]
