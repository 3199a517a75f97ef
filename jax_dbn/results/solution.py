"""What `solve` returns."""

import dataclasses
from collections.abc import Callable
from os import PathLike
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..runtime.arrays import Flag, nan_unless, numpy_rules, on_host
from ..runtime.compiling import back_end, compiled
from ..runtime.floats import precision
from ..runtime.functions import Function, sample, trace_scalar
from ..runtime.pointwise import at_each
from ..runtime.trees import is_traced, replaced
from ..splines.basis import gauss_columns
from ..splines.integrals import integral
from ..splines.mesh import Mesh
from ..splines.network import Spline, outline, padded, trimmed
from . import archive
from .status import Result, Status, check

# Gauss points a segment in `integrate`, beyond those that a square of the solution needs.
_INTEGRAND_POINTS = 8
# An integrand's terms are taken to be its response to a change of y by this part, over that part.
_NUDGE = 1e-3


class WithStatus(eqx.Module):
    """How a result tells whether it can be trusted."""

    status: eqx.AbstractVar[Status]

    @property
    def success(self) -> Any:
        """Whether the answer can be trusted. For a batch, or under `jit`, it is an array."""
        code = self.status.code
        return code == 0 if is_traced(code) or code.ndim else int(code) == 0

    @property
    def result(self) -> Any:
        """A `Result`. For a batch, or under `jit`, it is an array of their numbers."""
        code = self.status.code
        return code if is_traced(code) or code.ndim else Result(int(code))

    @property
    def message(self) -> str:
        """The result in words. For a batch, it counts the failures and gives the first."""
        return self.status.describe()


class Solution(WithStatus):
    """A solved problem. Call it on any array.

    Attributes:
        network: A `ShallowReLU` at degree 1, and otherwise a `Spline`.
        energy: The paper's J. A system has none.
        flux: a u' at the left and the right end. A system has none.
        error_estimate: The estimated max |error| / max |u|, in the worst component.
        stats: `num_steps`, and what the solver adds.
        unknown: A system's unknown constants.
    """

    network: Spline
    energy: Float[Array, ""] | None
    flux: Float[Array, "2"] | None
    error_estimate: Float[Array, ""]
    status: Status
    stats: dict[str, Array]
    unknown: Any = None

    _SOLVES: ClassVar[str] = "a DiffusionReaction or a LeastSquares"

    def __call__(self, x: ArrayLike) -> Array:
        """The solution at x."""
        return self._delivered(self.network(x))

    def derivative(self, x: ArrayLike) -> Array:
        """The derivative at x. At a breakpoint it is the one from the right."""
        return self._delivered(self.network.derivative(x))

    def _delivered(self, values: Any) -> Array:
        """A JAX array, unless that would round a 64-bit solution."""
        fits = values.dtype == jax.dtypes.canonicalize_dtype(values.dtype)
        return jnp.asarray(values) if fits else values

    @property
    def breakpoints(self) -> Array:
        """The `segments - 1` interior nodes, ascending."""
        return self.network.breakpoints

    def integrate(self, integrand: Callable[[Array, Array], Any] | None = None) -> Array:
        """The integral over the domain of `integrand(x, u)`, or of u itself.

        It uses a Gauss rule on each segment, so the integrand must be smooth on their scale.
        """
        function = trace_scalar("integrand", integrand, ("x", "u"), real=False)
        return _integral(padded(self.network), function)

    def plot(self, ax: Any = None, *, exact: Callable[[Array], Any] | None = None) -> Any:
        """Draw the solution with its breakpoints, and return the Matplotlib axes."""
        from .plotting import plot_spline

        return plot_spline(self.network, ax, exact=exact)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the solution to a file that `jax_dbn.load` reads back exactly."""
        archive.save(to_bytes(self), path)

    def _contents(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The header and the arrays of its file, beyond the status and the statistics."""
        arrays = archive.entries(self.network, archive.NETWORK)
        return {"kind": "solution"}, arrays | archive.entries(self, archive.SOLUTION)


class SystemSolution(Solution):
    """A solved first-order system. Its values have a last axis of components.

    Attributes:
        mesh: The one that it was found on, from which another solve can go on.
    """

    mesh: Mesh = eqx.field(kw_only=True)

    _SOLVES: ClassVar[str] = "a BoundaryValueProblem"
    _ANSWERS: ClassVar[tuple[str, ...]] = "network", "unknown", "error_estimate"

    def _delivered(self, values: Any) -> Array:
        """As they are: an eager solve runs on NumPy, and so does its solution."""
        return values

    def integrate(self, integrand: Callable[[Array, Array], Any] | None = None) -> Any:
        """The integral over the domain of `integrand(x, y)`, or of y itself.

        In an eager call the integrand may be any Python, and return any shape.
        """
        with back_end() as xp, numpy_rules():
            spline = jax.tree.map(xp.asarray, self.network)
            spline = trimmed(spline) if on_host(spline) else spline
            if integrand is None:
                x, weights = (array.ravel() for array in gauss_rule(spline))
                return xp.tensordot(weights, self(x), 1)[()]

            def function(x: Any, factor: float = 1.0) -> Any:
                return at_each("integrand", integrand, x, factor * self(x))

            def terms(x: Any) -> Any:
                return (function(x, 1 + _NUDGE) - function(x)) / _NUDGE

            tol = xp.maximum(self.error_estimate, precision(spline.nodes) ** 0.4)
            return integral(function, spline.nodes, tol, np.zeros(0), terms)

    def _nan_unless(self, is_sound: Flag) -> "SystemSolution":
        answers = {name: getattr(self, name) for name in self._ANSWERS}
        return replaced(self, **nan_unless(is_sound, answers))

    def plot(self, ax: Any = None, *, exact: Callable[[Array], Any] | None = None) -> Any:
        """Draw a panel for each component, and return the array of Matplotlib axes."""
        from .plotting import plot_curves

        spline = trimmed(self.network)
        names = [f"y[{index}]" for index in range(spline.values.shape[1])]
        x = outline(spline, 24)
        return plot_curves(spline, x, spline.breakpoints, "x", names, spline, ax, exact)

    def _contents(self) -> tuple[dict[str, Any], dict[str, Any]]:
        arrays = archive.entries(self.network, archive.NETWORK)
        arrays |= archive.entries(self, archive.SYSTEM) | archive.entries(self.mesh, archive.MESH)
        return {"kind": "system", "extras": list(archive.MESH)}, arrays


def check_kind(init: Solution, kind: type[Solution]) -> None:
    """For `adapt=False`, whose result is like its `init`."""
    if init._SOLVES != kind._SOLVES:
        raise TypeError(
            f"With adapt=False, init must be a solution of the same kind of problem, which is "
            f"{kind._SOLVES}, but it is one of {init._SOLVES}."
        )


def gauss_rule(spline: Spline) -> tuple[Any, Any]:
    """Points and weights on each segment."""
    nodes = spline.nodes
    widths = spline.widths[None]
    t, weights = gauss_columns(spline.degree + 1 + _INTEGRAND_POINTS, nodes.dtype)
    x = nodes[None, :-1] + t * widths
    # The padding samples the first segment, and not an end, which may be singular.
    return nodes.__array_namespace__().where(widths > 0, x, x[:, :1]), weights * widths


@compiled
def _integral(spline: Spline, integrand: Function | None) -> Array:
    x, weights = gauss_rule(spline)
    values = spline(x) if integrand is None else sample(integrand, x, spline(x))
    return jnp.sum(weights.astype(values.dtype) * values)


def to_bytes(solution: Any) -> bytes:
    """The contents of the saved file, of a `Solution` or an `Evolution`."""
    header, arrays = solution._contents()
    arrays |= archive.entries(solution.status, archive.STATUS)
    arrays |= {f"stats_{name}": value for name, value in solution.stats.items()}
    return archive.to_bytes(header | {"stats": list(solution.stats)}, arrays)


def without_padding(solution: Solution) -> Solution:
    """Drop the empty segments at the right end. It needs concrete values."""
    # In NumPy, evaluating a solution of a new size compiles nothing.
    return replaced(solution, network=trimmed(solution.network))


def failed(
    solution: Solution, result: Result, x: ArrayLike, value: ArrayLike, nan_on_failure: bool = False
) -> Solution:
    """The same solution, marked with a failure. `nan_on_failure` spoils its traced numbers."""
    if nan_on_failure and is_traced(solution):
        solution = jax.tree.map(lambda v: v * np.nan if v.dtype.kind in "fc" else v, solution)
    return dataclasses.replace(solution, status=check(True, result, x, value))
