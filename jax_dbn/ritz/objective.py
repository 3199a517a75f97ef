"""The paper's loss: J as a function of the network's own parameters, for anyone's optimiser."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from ..problems.variational import Problem, traced
from ..results.status import SolveError, Status, first_failure
from ..runtime.compiling import compiled
from ..runtime.trees import assembled, is_traced, replaced
from ..splines.network import ShallowReLU, as_network
from .energy.functional import energy_of
from .one_mesh.iterate import Iterate
from .one_mesh.loss import Loss, Parameters, parameters_of, shapes_of
from .one_mesh.task import Task
from .run import resolving
from .solvers.base import make_start, make_task
from .solvers.request import Init, as_init, as_segments, check_rounding, check_samples


class Objective(eqx.Module):
    """The energy J of a network with so many segments, as a function of its parameters, at O(n).

    The parameters are a dictionary of the paper's c₋₁, c and b: the `"bias"`, one of the
    `"weights"` for each segment, and the `"breakpoints"`. Those may be in any order, and one that
    leaves the interval counts as being at its end. `jit`, `vmap`, `grad` and `hessian` work.

    What the problem fixes has no effect: the bias if the left end has an exact value, the first
    weight if the right end has, and a breakpoint that starts on an interface.

    Args:
        problem: A `DiffusionReaction` or a `LeastSquares`. Its data are resolved here, once.
        segments: The number of neurons.
        init: Where to start, as for `solve`. By default the breakpoints are uniform.

    >>> from jax_dbn import DiffusionReaction
    >>> J = Objective(DiffusionReaction(f=2.0), 2)
    >>> J.start["weights"].tolist(), round(float(J(J.start)), 6)
    ([0.5, -1.0], -0.125)
    """

    _loss: Loss
    _start: Parameters
    _status: Status

    def __init__(self, problem: Problem, segments: int, *, init: Init = None):
        problem = traced(problem)
        segments = as_segments(problem, segments)
        check_rounding(problem, None)
        check_samples(problem, segments, 1)
        attempt = partial(_prepared, problem, segments, as_init(init, problem, segments))
        vars(self).update(vars(resolving(problem, attempt, lambda found: found._status)))
        if not is_traced(self._status) and not self._status.ok:
            raise SolveError(self._status.describe())

    # `jax.jit` looks a function up by its hash, which a module's arrays would not give.
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other

    def __repr__(self) -> str:
        return f"Objective(segments={self.segments})"

    @property
    def segments(self) -> int:
        """The number of neurons."""
        return self._start["weights"].shape[-1]

    @property
    def start(self) -> Parameters:
        """The start that every solver has: the first breakpoints, with their best weights."""
        return {key: self._start[key] for key in shapes_of(self.segments)}

    def __call__(self, parameters: Parameters) -> Float[Array, ""]:
        """J. Under `jit`, that of a problem which cannot be solved is NaN."""
        return _energy(self._loss, self._status, as_parameters(parameters, self.segments))

    def network(self, parameters: Parameters) -> ShallowReLU:
        """The function whose energy that is. A neuron that adds nothing gets a zero weight."""
        return _network(self._loss, as_parameters(parameters, self.segments))

    @property
    def flat(self) -> Callable[[ArrayLike], Float[Array, ""]]:
        """J as a function of one vector."""
        return Partial(_flat, self)

    @property
    def flat_start(self) -> Float[Array, " 2n"]:
        """`start` as one vector, in `ravel_pytree`'s order: bias, breakpoints, then weights."""
        start = self._start
        return jnp.concatenate(
            [start["bias"][..., None], start["breakpoints"], start["weights"]], -1
        )

    @property
    def unflatten(self) -> Callable[[ArrayLike], Parameters]:
        """The function that makes the dictionary of such a vector."""
        return partial(unflatten, segments=self.segments)


def _flat(objective: Objective, vector: ArrayLike) -> Array:
    return objective(objective.unflatten(vector))


def _as_numbers(name: str, given: Any, shape: tuple[int, ...], segments: int) -> Any:
    """An array of real numbers of that shape. One of NumPy stays on the host."""
    is_jax = isinstance(given, jax.Array) or is_traced(given)
    array: Any = jnp.asarray(given) if is_jax else np.asarray(given)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must hold real numbers, but it is {given!r}.")
    if array.shape != shape:
        raise ValueError(
            f"With {segments} segments, {name} must have the shape {shape}, but it has "
            f"{array.shape}." + " For a batch, use jax.vmap." * (array.ndim > len(shape))
        )
    return array.astype(jax.dtypes.canonicalize_dtype(float))


def unflatten(vector: Any, segments: int) -> Parameters:
    if isinstance(vector, dict):
        raise TypeError(f"This takes one vector of shape ({2 * segments},), and no dictionary.")
    vector = _as_numbers("the vector of parameters", vector, (2 * segments,), segments)
    return {"bias": vector[0], "weights": vector[segments:], "breakpoints": vector[1:segments]}


def as_parameters(given: Any, segments: int) -> Parameters:
    """Check the keys and the shapes of what a user gave."""
    shapes = shapes_of(segments)
    if not isinstance(given, dict):
        raise TypeError(
            f"The parameters must be a dictionary of arrays with the shapes {shapes}, but they are "
            f"of type {type(given).__name__}. J.flat takes one vector of shape ({2 * segments},)."
        )
    if set(given) != set(shapes):
        raise ValueError(
            f"The parameters must have the keys and shapes {shapes}, but their keys are "
            f"{list(given)}."
        )
    return {key: _as_numbers(f'"{key}"', given[key], shapes[key], segments) for key in shapes}


def objective_from(task: Task, first: Iterate, status: Status) -> Objective:
    """That of a problem which has been resolved, and solved on its first mesh."""
    loss = Loss.starting_on(task, first.nodes)
    return assembled(Objective, _loss=loss, _start=parameters_of(first.spline), _status=status)


@compiled
def _prepared(problem: Problem, segments: int, init: Init, resolution: int) -> Objective:
    energy = energy_of(problem, resolution)
    task = make_task(energy, segments, 1)
    start, status = make_start(task, segments, init)
    first = task.solve_on(start.nodes, start.guess)
    found = objective_from(task, first, first_failure(task.background.status, status, first.status))
    return replaced(found, _loss=found._loss.following(energy))


@compiled
def _energy(loss: Loss, status: Status, parameters: Parameters) -> Array:
    # A factor, so that the derivatives are NaN too.
    return loss(parameters) * jnp.where(status.ok, 1, jnp.nan)


@compiled
def _network(loss: Loss, parameters: Parameters) -> Any:
    return as_network(loss.network(parameters))
