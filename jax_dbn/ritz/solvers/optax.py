"""Any optax optimiser on all the network's parameters: the baseline for dBN."""

import dataclasses
from collections.abc import Hashable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from ...results.status import Status, first_failure
from ...runtime.floats import round_unit
from ...runtime.programs import fingerprint
from ...runtime.trees import record, replaced, select
from ...splines.network import Spline
from ..one_mesh.iterate import Iterate
from ..one_mesh.loss import Loss, Parameters, parameters_of, shapes_of
from ..one_mesh.task import Task
from .base import Solver, Start, assessed
from .divergence import Watch, own_energy


@record
class _Frame:
    """The starting nodes, and units in which an optimiser's default settings make sense.

    They are all 1 for a problem whose numbers are near 1: the optimiser then sees J itself.
    """

    nodes: Array
    length: Array
    height: Array
    energy: Array

    @property
    def units(self) -> Parameters:
        slope = self.height / self.length
        return {"bias": self.height, "weights": slope, "breakpoints": self.length}

    @property
    def origins(self) -> Parameters:
        """Breakpoints are measured from the left end."""
        zero = jnp.zeros_like(self.length)
        return {"bias": zero, "weights": zero, "breakpoints": self.nodes[0]}

    def scaled(self, parameters: Parameters) -> Parameters:
        return jax.tree.map(lambda v, o, unit: (v - o) / unit, parameters, self.origins, self.units)

    def unscaled(self, scaled: Parameters) -> Parameters:
        return jax.tree.map(lambda v, o, unit: o + unit * v, scaled, self.origins, self.units)

    def network(self, task: Task, scaled: Parameters) -> Spline:
        return Loss.starting_on(task, self.nodes).pieces(self.unscaled(scaled))[0]

    def loss(self, task: Task, scaled: Parameters) -> Array:
        return Loss.starting_on(task, self.nodes)(self.unscaled(scaled)) / self.energy


@record
class _Descent:
    """`parameters` are evaluated next. The `last` and the `best` ones have been."""

    frame: _Frame
    parameters: Parameters
    last: Parameters
    state: Any
    best: Parameters
    least: Array
    watch: Watch
    status: Status
    done: Array

    @property
    def ending(self) -> Status:
        """How the run would end now. `status` is that of its start."""
        return first_failure(self.status, self.watch.status)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _TracedOptimiser:
    """An optimiser that compares by what it computes, the numbers that it reads included.

    It cannot be a `Function`, since a line search takes the energy as an argument.
    """

    key: Hashable
    init: Any = dataclasses.field(compare=False)
    update: Any = dataclasses.field(compare=False)


def _update(optimizer: Any, state: Any, at: Parameters, loss: Any, slope: Any, of: Any) -> Any:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return optimizer.update(slope, state, at, value=loss, grad=slope, value_fn=of)


class Optax(Solver[_Descent]):
    """An optimiser, such as `optax.lbfgs()` or `optax.adam(1e-3)`, on weights and breakpoints.

    It minimises the `Objective` from its start, and so sees a dictionary with the keys "bias",
    "weights" and "breakpoints". The best iterate is returned.
    """

    optimizer: optax.GradientTransformation
    default_steps: ClassVar[int] = 1000

    def __check_init__(self) -> None:
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError(
                f"Optax needs an optimiser, such as optax.lbfgs(), but it got {self.optimizer!r}."
            )

    def traced(self, segments: int) -> Self:
        if isinstance(self.optimizer, _TracedOptimiser):
            return self
        optimizer = optax.with_extra_args_support(self.optimizer)

        def step(at: Parameters) -> Any:
            state = optimizer.init(at)
            return _update(optimizer, state, at, at["bias"], at, lambda at: at["bias"])

        real = jax.dtypes.canonicalize_dtype(float)
        stand_in = {
            k: jax.ShapeDtypeStruct(shape, real) for k, shape in shapes_of(segments).items()
        }
        key = fingerprint(jax.make_jaxpr(step)(stand_in))
        return replaced(self, optimizer=_TracedOptimiser(key, optimizer.init, optimizer.update))

    def begin(self, task: Task, start: Start) -> _Descent:
        energy = task.energy
        first = task.solve_on(start.nodes, start.guess)
        spline = first.spline
        height = jnp.max(jnp.abs(spline.values))
        frame = _Frame(start.nodes, *map(round_unit, (energy.length, height, own_energy(first))))
        parameters = frame.scaled(parameters_of(spline))
        loss = first.energy / frame.energy
        watch = Watch.starting(energy, first)
        state = self.optimizer.init(parameters)
        done = ~first.status.ok | (jnp.sum(first.decreases) <= first.noise)
        return _Descent(
            frame, parameters, parameters, state, parameters, loss, watch, first.status, done
        )

    def advance(self, task: Task, memory: _Descent) -> _Descent:
        def loss_of(parameters: Parameters) -> Array:
            return memory.frame.loss(task, parameters)

        parameters: Any = memory.parameters
        if all(optax.tree.get(memory.state, name) is not None for name in ("value", "grad")):
            # A line search has already evaluated the point that it ended on.
            recall = optax.value_and_grad_from_state(loss_of)
            loss, gradient = recall(parameters, state=memory.state)
        else:
            loss, gradient = jax.value_and_grad(loss_of)(parameters)
        best, least = select(loss < memory.least, (parameters, loss), (memory.best, memory.least))
        updates, state = _update(self.optimizer, memory.state, parameters, loss, gradient, loss_of)
        state = jax.tree.map(jnp.asarray, state, jax.tree.map(jnp.result_type, memory.state))
        # This has judged the point of the step before, and prepared the next.
        breakpoints = memory.frame.unscaled(parameters)["breakpoints"]
        watch = memory.watch.after(memory.frame.energy * loss[None], breakpoints)
        done = memory.done | ~jnp.isfinite(loss)
        following: Any = optax.apply_updates(parameters, updates)
        return _Descent(
            memory.frame, following, parameters, state, best, least, watch, memory.status, done
        )

    def best(self, task: Task, memory: _Descent) -> Iterate:
        return assessed(task, memory.frame.network(task, memory.best), memory.ending)

    def last(self, task: Task, memory: _Descent) -> tuple[Spline, Status]:
        return memory.frame.network(task, memory.last), memory.ending
