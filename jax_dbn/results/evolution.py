"""What `evolve` returns: functions of x and t, which answer formulas in the user's own names."""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Callable, Sequence
from os import PathLike
from types import ModuleType
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ..formulas.given import Given
from ..formulas.primes import along_x
from ..formulas.rates import UNKNOWN_KINDS, multiplied_out, sampled_in, varies_in_time
from ..formulas.sides import domain_numbers, free_parts
from ..formulas.time_language import TimeLanguage
from ..formulas.time_model import TimeModel
from ..formulas.tree import Node, X, parts
from ..runtime.arrays import AnyArray, namespace, numpy_rules
from ..runtime.compiling import at_once, compiled
from ..runtime.concrete import values_if_known
from ..runtime.floats import precision
from ..runtime.trees import assembled, is_traced, replaced, with_any_leaves, without_derivatives
from ..splines.mesh import Mesh
from ..splines.network import outline, trimmed
from ..splines.patches import Patches, as_spline, gauss_points
from . import archive, time_archive
from .schedule import ReplayPlan
from .solution import SystemSolution, WithStatus, to_bytes
from .status import Status
from .time_queries import TimeQueries
from .time_remarks import message_of

# A place or a time may lie this part of its range beyond an end, as one that is typed in does.
_BEYOND_AN_END = 1e-9
# Or so many roundings.
_ROUNDINGS = 8.0


class Evolution(WithStatus):
    """Marched `Equations`. Call it on x and t, which broadcast together.

    It gives the unknown functions in their order of appearance, with no last axis if there is only
    one. `s[formula]` is a function of whichever of x and t the formula varies with, or a number.

    Attributes:
        start, end: The time of the initial conditions, and the time that was reached.
        until: The time that was asked for.
        error_estimate: The estimated max |error| / max |u| over all x and t, in the worst function.
        stats: `num_steps` and `max_segments`. Over all the `marches`, `total_steps` and `rejected`.
        patches: The fields of the `model`, at times from the start.
        plan: What `adapt=False` replays.
        given: The `parameters`, as a tree whose leaves are all arrays.
        slots: Which of the plan's boundary points each of the model's points is.
    """

    start: Float[AnyArray, ""]
    end: Float[AnyArray, ""]
    until: Float[AnyArray, ""]
    error_estimate: Float[AnyArray, ""]
    tol: Float[AnyArray, ""]
    status: Status
    stats: dict[str, AnyArray]
    patches: Patches
    plan: ReplayPlan
    given: dict[str, Any]
    model: TimeModel = eqx.field(static=True)
    slots: tuple[int, ...] = eqx.field(static=True)

    @property
    def message(self) -> str:
        """The result in words, with remarks on what may not be expected of it."""
        return message_of(self)

    @property
    def parameters(self) -> dict[str, Any]:
        """The numbers, functions and tables that the equations were given."""
        return with_any_leaves(self.given)

    @property
    def domain(self) -> Float[Any, " 2"]:
        """Its two ends."""
        nodes = self.patches.grid.nodes
        return nodes[..., 0, 0, :: nodes.shape[-1] - 1]

    @property
    def times(self) -> Float[AnyArray, " step+1"]:
        """The ends of the steps, from `start` to `end`. Under `jit` the last may repeat."""
        starts, end = self.patches.grid.starts, self.end
        xp = namespace(starts, end)
        with numpy_rules():
            times = xp.minimum(self.start[..., None] + starts, end[..., None])
            times = xp.concatenate([times, xp.asarray(end)[..., None]], axis=-1)
        known = values_if_known(times)
        if is_traced(known) or known.ndim > 1:
            return times
        return times[np.r_[np.diff(known) > 0, True]]

    def __call__(self, x: ArrayLike, t: ArrayLike) -> Any:
        """The unknown functions at x and t."""
        return self._functions(x, t, lambda root: root)

    def derivative(self, x: ArrayLike, t: ArrayLike) -> Any:
        """Their first derivatives in space."""
        return self._functions(x, t, along_x)

    def _functions(self, x: ArrayLike, t: ArrayLike, derive: Callable[[Node], Node]) -> Any:
        names = self.model.text.language.names
        roots = [derive(multiplied_out(names[name])) for name in self.model.functions]
        values = values_on(self, roots, x, t)
        return values[0] if len(values) == 1 else namespace(values).stack(values, axis=-1)

    def __getitem__(self, formula: str) -> Any:
        stated = self.model.text.language.formula(formula)
        roots = [multiplied_out(stated)]

        def answer(x: Any = None, t: Any = None) -> Any:
            return values_on(self, roots, x, t)[0]

        match bool(free_parts(stated)), varies_in_time(stated):
            case True, True:
                return lambda x, t: answer(x, t)
            case True, False:
                answer()
                return lambda x: answer(x=x)
            case False, True:
                return lambda t: answer(t=t)
        return answer()

    def at(self, t: ArrayLike) -> Snapshot:
        """The `Solution` at one time."""
        if np.ndim(t):
            raise ValueError(f"at takes one time, but this has the shape {np.shape(t)}.")
        return snapshot_of(self, t)

    def plot(self, formula: str | None = None, *, times: Any = None, ax: Any = None) -> Any:
        """Draw it, and return the array of Matplotlib axes.

        A function of x and t gets its profiles at some `times`, beside a map over x and t with the
        paths of the breakpoints. A function of one of them is drawn against that.

        Args:
            formula: What to draw, in place of every unknown function.
            ax: Axes to draw the profiles or the curves on, without the map.
        """
        from .time_plots import plot_evolution

        return plot_evolution(self, None if formula is None else [formula], times, ax)

    def animate(
        self, path: str | PathLike[str], formula: str | None = None, *, times: Any = None
    ) -> None:
        """Write a GIF of the profiles and their breakpoints, with a frame at each of `times`."""
        from .time_plots import write_animation

        write_animation(self, path, None if formula is None else [formula], times)

    def save(self, path: str | PathLike[str]) -> None:
        """Write it to a file that `jax_dbn.load` reads back exactly, without any given function."""
        archive.save(to_bytes(self), path)

    def _contents(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return time_archive.contents(self)


def queries_on(s: Evolution, t: Any, xp: ModuleType) -> TimeQueries:
    """On that back end. NumPy works in 64 bits."""

    def converted(leaf: Any) -> Any:
        if callable(leaf):
            return leaf
        return xp.asarray(leaf, np.result_type(leaf, float) if xp is np else None)

    patches, start, (low, high) = jax.tree.map(converted, (s.patches, s.start, s.domain))
    numbers = {k: v for k, v in s.parameters.items() if not callable(v)}
    parameters = s.parameters | jax.tree.map(converted, numbers) | domain_numbers(low, high - low)
    tol = without_derivatives(s.tol)
    return TimeQueries(s.model, patches, Given(parameters, xp), start, tol, t)


def _answers(s: Evolution, roots: Sequence[Node], x: Any, t: Any, xp: ModuleType = jnp) -> Any:
    """Also the least and the greatest place and time at which they take the solution."""
    with numpy_rules():
        x = xp.asarray(s.domain[0] if x is None else x, float)
        queries = queries_on(s, xp.asarray(s.start if t is None else t, float), xp)
        values = [queries.along(root, x)[()] for root in roots]
        places = [X, *(value.operands[1] for value in parts(roots, "at"))]
        times = {sampled_in(leaf).time for leaf in parts(roots, *UNKNOWN_KINDS)}

        def extent(trees: Any, inside: Any) -> Any:
            found = [xp.real(xp.asarray(queries.value(tree, x))).ravel() for tree in trees]
            every = xp.concatenate([*found, xp.asarray(inside)[None]])
            return without_derivatives(xp.stack([every.min(), every.max()]))

        return values, extent(places, s.domain[0]), extent(times, s.start)


_compiled_answers = compiled(_answers)


def values_on(s: Evolution, roots: list[Node], x: Any, t: Any) -> list[AnyArray]:
    """Trees that are multiplied out. Beyond the solution they are an error, or NaN under `jit`."""
    if s.status.code.ndim:
        raise ValueError("This is a batch. Evaluate it with jax.vmap(lambda s: s(x, t))(batch).")
    if not is_traced((s, x, t)):
        with at_once(), jax.enable_x64(True):
            values, places, times = _answers(s, roots, x, t, np)
    else:
        is_plain = not any(map(callable, jax.tree.leaves(s.parameters)))
        x, t = (v if v is None else jnp.asarray(v, float) for v in (x, t))
        answers = _compiled_answers if is_plain else _answers
        values, places, times = answers(replaced(s, plan=None), tuple(roots), x, t)
    values = _unless_beyond(values, places, s.domain, s.model.names.variable)
    return _unless_beyond(values, times, [s.start, s.end], "t")


def _unless_beyond(
    values: list[AnyArray], extent: AnyArray, ends: Any, name: str
) -> list[AnyArray]:
    extent, (low, high) = values_if_known((extent, list(ends)))
    with numpy_rules():
        margin = _BEYOND_AN_END * (high - low) + _ROUNDINGS * precision(high) * (
            abs(low) + abs(high)
        )
        is_inside = (extent[0] >= low - margin) & (extent[1] <= high + margin)
    if is_traced(is_inside) or np.isnan(high):
        return [value * jnp.where(is_inside, 1, np.nan).astype(value.dtype) for value in values]
    if not is_inside:
        beyond = extent[1] if extent[0] >= low - margin else extent[0]
        raise ValueError(
            f"{name} = {beyond:.10g} is beyond the solution, which runs from {name} = {low:.10g} "
            f"to {high:.10g}."
        )
    return values


@functools.lru_cache(64)
def _language_at_one_time(model: TimeModel) -> TimeLanguage:
    language = copy.copy(model.text.language)
    assert isinstance(language, TimeLanguage)
    language.is_at_one_time = True
    return language


class Snapshot(SystemSolution):
    """An `Evolution` at one `time`. Like a steady solution, it answers formulas like `T(L)`."""

    evolution: Evolution = eqx.field(kw_only=True)
    time: Float[AnyArray, ""] = eqx.field(kw_only=True)

    _SOLVES: ClassVar[str] = "time-dependent Equations"

    @property
    def message(self) -> str:
        """That of the march."""
        return self.evolution.message

    def __call__(self, x: Any) -> Any:
        """The unknown functions at x."""
        return self.evolution(x, self.time)

    def derivative(self, x: Any) -> Any:
        """Their first derivatives at x."""
        return self.evolution.derivative(x, self.time)

    def __getitem__(self, formula: str) -> Any:
        stated = _language_at_one_time(self.evolution.model).formula(formula)

        def answer(x: Any = None) -> Any:
            return values_on(self.evolution, [multiplied_out(stated)], x, self.time)[0]

        return (lambda x: answer(x)) if free_parts(stated) else answer()

    def plot(self, ax: Any = None, *, exact: Callable[[Any], Any] | None = None) -> Any:
        """Draw a panel for each unknown function, and return the array of Matplotlib axes."""
        from .plotting import plot_curves

        spline = trimmed(self.network)
        model = self.evolution.model
        x = outline(spline)
        names = model.names.variable, model.functions
        return plot_curves(self, x, spline.breakpoints, *names, spline, ax, exact)

    def _contents(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = self.evolution._contents()
        extras = [*header["extras"], "snapshot_time"]
        return header | {"extras": extras}, arrays | {"snapshot_time": self.time}


def snapshot_of(s: Evolution, t: Any) -> Snapshot:
    xp = jnp if is_traced((s, t)) else np
    with numpy_rules(), contextlib.nullcontext() if xp is jnp else at_once():
        time = xp.asarray(t, float)
        nodes = queries_on(s, time, xp).patches.grid.mesh_at(time - s.start)
        x = gauss_points(nodes)
        values = s(x, time).reshape(*x.shape, -1)
        network = as_spline(nodes, values.swapaxes(1, 2))
    network = trimmed(network) if xp is np else network
    if len(s.model.functions) == 1:
        network = replaced(network, values=network.values[:, 0], modes=network.modes[..., 0])
    return assembled(
        Snapshot,
        network=network,
        **dict.fromkeys(("energy", "flux")),
        **{name: getattr(s, name) for name in ("error_estimate", "status", "stats")},
        unknown=xp.zeros(0),
        mesh=Mesh.on(network.nodes, network.nodes[:: network.segments]),
        evolution=s,
        time=time,
    )
