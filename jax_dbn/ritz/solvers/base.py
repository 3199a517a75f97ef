"""What every solver of a fixed size shares: its start, the loop, and the making of a solution."""

import abc
import dataclasses
from typing import ClassVar, Generic, Protocol, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ...problems.variational import Problem, traced
from ...results.solution import Solution
from ...results.status import Result, Status, check, first_failure, success
from ...runtime.compiling import compiled
from ...runtime.control import while_loop
from ...runtime.trees import record, replaced, select, without_derivatives
from ...splines import mesh
from ...splines.network import Spline, as_network, polyline
from ..energy.background import Background, resolve
from ..energy.functional import Energy, energy_of
from ..one_mesh.estimate import Estimate, estimate
from ..one_mesh.implicit import Minimum, with_implicit_derivatives
from ..one_mesh.iterate import Iterate, assess
from ..one_mesh.loss import with_distinct_nodes
from ..one_mesh.singular_ends import missed_source
from ..one_mesh.task import Task
from .request import Init, as_degree, as_init, as_segments, check_linear


class Stoppable(Protocol):
    @property
    def done(self) -> Array: ...


Memory = TypeVar("Memory", bound=Stoppable)


@record
class Start:
    """The first nodes, values to guess from, and whether the user supplied them."""

    nodes: Float[Array, " n+1"]
    guess: Spline | None
    warm: bool = eqx.field(static=True)


class State(eqx.Module, Generic[Memory]):
    """A solve in progress. It is a tree of arrays of fixed shapes, so `lax.scan` can carry it.

    Attributes:
        steps: The number of steps taken.
        memory: The solver's own working data.
    """

    background: Background
    fixed_points: Float[Array, " k"]
    memory: Memory
    steps: Array
    segments: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    @property
    def done(self) -> Array:
        """Whether further steps would change nothing."""
        return self.memory.done | ~self.background.status.ok

    def task(self, energy: Energy) -> Task:
        return Task(without_derivatives(energy), self.background, self.fixed_points, self.degree)


class Solver(eqx.Module, Generic[Memory]):
    """A method that moves a fixed number of breakpoints. Pass it to `solve`, or step it by hand.

    A method implements `begin`, `advance`, `best` and `last`. Its first `advance` only evaluates
    the start, so that the code of a step is compiled once.
    """

    default_steps: ClassVar[int]
    linear_only: ClassVar[bool] = True

    @abc.abstractmethod
    def begin(self, task: Task, start: Start) -> Memory: ...

    @abc.abstractmethod
    def advance(self, task: Task, memory: Memory) -> Memory: ...

    @abc.abstractmethod
    def best(self, task: Task, memory: Memory) -> Iterate: ...

    @abc.abstractmethod
    def last(self, task: Task, memory: Memory) -> tuple[Spline, Status]:
        """The spline that the last step reached, whose nodes may repeat. It must cost little."""

    def with_key(self, key: PRNGKeyArray) -> Self:
        """The solver for one repeat of a run. Only a random one changes."""
        return self

    def init(
        self, problem: Problem, segments: int, *, degree: int | None = None, init: Init = None
    ) -> State[Memory]:
        """The state before the first step. The arguments are those of `solve`."""
        problem = traced(problem)
        segments = as_segments(problem, segments)
        degree = self.checked_degree(degree, segments)
        return _init(
            self.traced(segments), problem, segments, degree, as_init(init, problem, segments)
        )

    def step(self, problem: Problem, state: State[Memory]) -> State[Memory]:
        """Take one step on the problem that `init` was given. A finished state stays as it is."""
        return _step(self.traced(state.segments), traced(problem), state)

    def solution(self, problem: Problem, state: State[Memory]) -> Solution:
        """The best result so far. Check its `success`: this never raises."""
        return _solution(self.traced(state.segments), traced(problem), state, True)

    def current(self, problem: Problem, state: State[Memory]) -> Solution:
        """As `solution`, but the result of the last step, even if an earlier one was better."""
        return _solution(self.traced(state.segments), traced(problem), state, False)

    def traced(self, segments: int) -> Self:
        """The solver as compiled code needs it, with any function of the user's run."""
        return self

    def checked_degree(self, degree: int | None, segments: int) -> int:
        degree = as_degree(degree, segments)
        if self.linear_only:
            check_linear(self, degree)
        return degree

    def prepare(self, energy: Energy, segments: int, degree: int, init: Init) -> State[Memory]:
        """Resolve the data, and place the first nodes."""
        task = make_task(energy, segments, degree)
        start, status = make_start(task, segments, init)
        status = first_failure(task.background.status, status)
        background = dataclasses.replace(task.background, status=status)
        memory = self.begin(task, start)
        return State(background, task.fixed_points, memory, jnp.array(-1), segments, degree)

    def run(self, energy: Energy, state: State[Memory], max_steps: ArrayLike) -> State[Memory]:
        """The one driver loop."""
        return while_loop(
            lambda state: (state.steps < 0) | (~state.done & (state.steps < max_steps)),
            lambda state: self.stepped(energy, state),
            state,
        )

    def stepped(self, energy: Energy, state: State[Memory]) -> State[Memory]:
        memory = self.advance(state.task(energy), state.memory)
        return replaced(state, memory=memory, steps=state.steps + 1)


def make_task(energy: Energy, segments: ArrayLike, degree: int, tolerance: ArrayLike = 0.0) -> Task:
    energy = without_derivatives(energy)
    background = resolve(energy, tolerance)
    return Task(energy, background, background.fixed_points(energy, segments), degree)


def make_start(task: Task, size: int, init: Init) -> tuple[Start, Status]:
    """`size` segments: uniform, or distributed as those of `init` are."""
    domain = task.energy.domain
    uniform = mesh.uniform(task.fixed_points, size)
    if init is None:
        return Start(uniform, None, False), success()
    init = without_derivatives(init)
    guess = None
    if isinstance(init, Spline):
        old = jnp.asarray(init.nodes, domain.dtype)
        ends = jnp.stack([old[0], old[-1]])
        given = jnp.where(jnp.all(ends == domain), old, mesh.interpolate(old, ends, domain))
        # An earlier solve that failed has left NaN, which must not spread to this one.
        values = jnp.nan_to_num(jnp.asarray(init.values, domain.dtype), posinf=0, neginf=0)
        guess = polyline(given, values)
        status = success()
    else:
        given = jnp.concatenate([domain[:1], jnp.asarray(init, domain.dtype), domain[1:]])
        status = check(~(jnp.diff(given) > 0), Result.invalid_init, given[1:])
    nodes = mesh.equidistribute(given, jnp.ones_like(given[1:]), task.fixed_points, size)
    nodes = jnp.where(task.is_ordered(nodes), nodes, uniform)
    if guess is not None:
        guess = polyline(nodes, jnp.nan_to_num(guess(nodes)))
    return Start(nodes, guess, True), status


def unevaluated(task: Task, start: Start) -> Iterate:
    """A stand-in that any real iterate beats. It carries the guess for a non-linear reaction."""
    blank = Iterate.blank(start.nodes, task.degree)
    values = mesh.interpolate(start.nodes, task.energy.domain, task.energy.first_guess())
    values = values if start.guess is None else start.guess.values
    return dataclasses.replace(blank, spline=polyline(start.nodes, values, task.degree))


def assessed(task: Task, spline: Spline, status: Status) -> Iterate:
    """The iterate of any spline. If its pieces are straight, its nodes may repeat."""
    spline = with_distinct_nodes(spline) if task.degree == 1 else spline
    return assess(task.on(spline.nodes), spline, status)


def conclude(
    task: Task,
    iterate: Iterate,
    judged: Estimate,
    steps: Array,
    *,
    tol: ArrayLike | None = None,
    frozen: bool = False,
    nan_on_failure: bool = False,
    spline: Spline | None = None,
    if_missed: Result = Result.tolerance_not_met,
) -> Solution:
    """An iterate as a solution, with derivatives in the task's energy.

    With `nan_on_failure`, the numbers of a failure are NaN. `spline` is the iterate's on other
    nodes. `if_missed` is the failure of an error over `tol`.
    """
    status = first_failure(task.background.status, iterate.status, judged.status)
    if tol is not None:
        missed = check(~(judged.error <= tol), if_missed, judged.x, judged.error)
        status = first_failure(status, judged.undecided(tol), missed)
    space = without_derivatives(task).on(iterate.nodes)
    flux = iterate.flux(space.energy, missed_source(space, iterate.spline))
    found = Minimum(spline or iterate.spline, iterate.energy, flux, task.background.edges)
    movable = None if frozen else task.movable(iterate.nodes)
    is_sound = status.ok if nan_on_failure else status.is_differentiable
    found = with_implicit_derivatives(task.energy, found, movable, is_sound, nan_on_failure)
    error = jnp.where(jnp.isfinite(iterate.energy), judged.error, jnp.inf)
    if nan_on_failure:
        found, error = jax.tree.map(lambda v: jnp.where(status.ok, v, jnp.nan), (found, error))
    return Solution(
        network=as_network(found.spline),
        energy=found.energy,
        flux=found.flux,
        error_estimate=error,
        status=status,
        stats={"num_steps": steps},
    )


@compiled
def _init(
    solver: Solver[Memory], problem: Problem, segments: int, degree: int, init: Init
) -> State[Memory]:
    energy = energy_of(problem)
    return solver.stepped(energy, solver.prepare(energy, segments, degree, init))


@compiled
def _step(solver: Solver[Memory], problem: Problem, state: State[Memory]) -> State[Memory]:
    return select(state.done, state, solver.stepped(energy_of(problem), state))


@compiled
def _solution(
    solver: Solver[Memory], problem: Problem, state: State[Memory], is_best: bool
) -> Solution:
    energy = energy_of(problem)
    task = state.task(energy)
    memory = state.memory
    found = solver.best(task, memory) if is_best else assessed(task, *solver.last(task, memory))
    judged = estimate(task, found.spline)
    return conclude(dataclasses.replace(task, energy=energy), found, judged, state.steps)
