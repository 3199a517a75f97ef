"""A `BoundaryValueProblem` as a system: its functions checked, made real, and put on arrays."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from ...problems.boundary_value import BoundaryValueProblem
from ...problems.request import Request
from ...results.solution import Solution, SystemSolution, check_kind
from ...runtime.arrays import AnyArray, is_jax, namespace
from ...runtime.concrete import as_plain
from ...runtime.functions import check_arguments
from ...runtime.pointwise import as_rows, pointwise
from ...runtime.scalars import Scalars
from ...runtime.trees import replaced
from ...runtime.words import counted
from ...splines.mesh import just_inside
from ..adaptive.outcome import Outcome
from ..one_mesh.system import GENERIC_POINT, System
from ..resuming import Resumed
from ..run import Posed, system_solution
from .guesses import from_init, stated_guess
from .last_check.functions import checked
from .tries.order import Guessed, solve_with_tries


class _TurnedComplex(Exception):
    """A function has returned complex numbers for a real guess."""


@dataclasses.dataclass(frozen=True)
class FunctionForm:
    problem: BoundaryValueProblem

    @property
    def _constants(self) -> int:
        return 0 if self.problem.unknown is None else self.problem.unknown.size

    def pose(self, request: Request, xp: ModuleType) -> Posed:
        problem = self.problem
        ends = xp.stack([xp.asarray(end, float) for end in problem.domain])
        constants = xp.zeros(0) if problem.unknown is None else xp.asarray(problem.unknown)
        own = stated_guess(problem.guess, constants, ends)
        guess = from_init(request.init, own, ends)
        y = guess.spline.values[len(guess.spline.values) // 2]
        scalars = Scalars.of(y, guess.constants, own.spline.values, own.constants)
        system = self._system(y, guess.constants, scalars, xp)
        return Posed(system, guess.split(system.scalars, xp), None, partial(_solution, system))

    def restate(
        self, y: AnyArray, constants: AnyArray
    ) -> tuple[System, Callable[[Outcome], SystemSolution]]:
        system = self._system(y, constants, Scalars.of(y, constants), np)
        return system, partial(_solution, system)

    def solve_eagerly(self, posed: Posed, request: Request) -> SystemSolution:
        # A guess must be given, so one that is level says nothing of which solution is meant.
        values = posed.guess.spline.values
        components = (values != values[0]).any(axis=0).nonzero()[0].tolist()
        return solve_with_tries(posed, request, Guessed(components[:1], self._constants))

    def resume(self, init: Solution, request: Request, xp: ModuleType) -> Resumed:
        check_kind(init, SystemSolution)
        if init.unknown.size != (count := self._constants):
            raise ValueError(
                f"init has {counted(init.unknown.size, 'unknown constant')}, "
                f"and the problem has {count}."
            )
        system, _, _, solution_of = self.pose(request, xp)
        return Resumed(system, init.network, init.unknown, None, solution_of)

    def plain(self) -> FunctionForm:
        fields = {name: as_plain(name, value) for name, value in vars(self.problem).items()}
        return FunctionForm(replaced(self.problem, **fields))

    def retrace(self, own: SystemSolution) -> Resumed:
        y = own.network.values[0]
        scalars = Scalars.of(y)
        system = self._system(y, own.unknown, scalars, jnp)
        solution_of = partial(system_solution, scalars=scalars)
        return Resumed(system, own.network, own.unknown, None, solution_of)

    def _system(self, y: AnyArray, constants: AnyArray, scalars: Scalars, xp: ModuleType) -> System:
        """Each function is first called at this y. A complex result makes the system complex."""
        problem = self.problem
        low, high = (xp.asarray(end, float) for end in problem.domain)
        points = xp.concatenate([low[None], xp.asarray(problem.points, float), high[None]])
        real = partial(_RealFunction, scalars, y.size, problem.unknown is not None)
        rhs = real("slope", problem.slope, ends=(low, high), points=0, rows=y.size)
        conditions = real("conditions", problem.conditions, points.size, y.size + constants.size)
        x = low + GENERIC_POINT * (high - low)
        real_y, real_constants = (xp.asarray(scalars.split(v), float) for v in (y, constants))
        at_each_point = xp.concatenate([real_y] * points.size)
        try:
            return System(
                pointwise("slope", rhs, x, real_y, real_constants),
                pointwise("conditions", conditions, x, at_each_point, real_constants),
                points,
                xp.asarray(problem.interfaces, float),
                scalars,
            )
        except _TurnedComplex:
            return self._system(y, constants, Scalars.COMPLEX, xp)


def _solution(system: System, outcome: Outcome) -> SystemSolution:
    return system_solution(checked(system, outcome), system.scalars)


@dataclasses.dataclass
class _RealFunction:
    """The user's slope or conditions, as a real array of (x, y, constants).

    Attributes:
        points: At how many the conditions take y. It is 0 for the slope, which takes x and y.
        rows: How many numbers it must return.
        ends: Those of the domain, on which the slope is never called.
    """

    scalars: Scalars
    components: int
    takes_constants: bool
    name: str
    function: Callable[..., object]
    points: int
    rows: int
    ends: tuple[AnyArray, AnyArray] | None = None
    is_checked: bool = False

    def __call__(self, x: AnyArray, y: AnyArray, constants: AnyArray) -> AnyArray:
        result = self._call(x if self.ends is None else self._inside(x), y, constants)
        if self.is_checked and not is_jax(y):
            array = _stacked(result, y.shape[1:])
        else:
            self._check(result)
            xp = namespace(y, result)
            array = xp.concatenate([xp.asarray(v).reshape(-1) for v in jax.tree.leaves(result)])
        if self.scalars is Scalars.REAL and array.dtype.kind == "c":
            # A root of a negative number, in a library that does not return NaN for it.
            return np.where(array.imag == 0, array.real, np.nan)
        return self.scalars.split(array, axis=0)

    @cached_property
    def _limits(self) -> tuple[AnyArray, AnyArray]:
        assert self.ends is not None
        return just_inside(*self.ends)

    def _inside(self, x: AnyArray) -> AnyArray:
        low, high = self._limits
        if isinstance(x, float):
            return min(max(x, low), high)
        xp = x.__array_namespace__()
        return xp.minimum(xp.maximum(x, low), high)

    def _call(self, x: AnyArray, y: AnyArray, constants: AnyArray) -> object:
        if self.points:
            arguments = [*self.scalars.join_each(y, self.points)]
        else:
            arguments = [x, self.scalars.join(y, axis=0)]
        if self.takes_constants:
            arguments.append(self.scalars.join(constants))
        try:
            return self.function(*arguments)
        except TypeError:
            inner = [f"y at point {i}" for i in range(self.points - 2)]
            names = ["left", *inner, "right"] if self.points else ["x", "y"]
            names += ["unknown"] * self.takes_constants
            check_arguments(self.name, self.function, f"({', '.join(names)})", len(names))
            raise
        except IndexError as error:
            error.add_note(f"The guess gives y {counted(self.components, 'component')}.")
            raise

    def _check(self, result: object) -> None:
        self.is_checked = True
        wanted = f"{self.name} must return {counted(self.rows, 'number')}"
        if result is None or isinstance(result, str | dict):
            raise TypeError(f"{wanted}, but it returned {result!r}.")
        leaves = jax.tree.leaves(result)
        if (found := sum(map(np.size, leaves))) != self.rows:
            constants = " and each unknown constant" * (self.takes_constants and self.points > 0)
            raise ValueError(
                f"{wanted}, one for each component of the guess{constants}, but it returned "
                f"{found}. There are too {'few' if found < self.rows else 'many'}."
            )
        if self.scalars is Scalars.REAL and Scalars.of(*leaves) is Scalars.COMPLEX:
            raise _TurnedComplex


def _stacked(result: object, points: tuple[int, ...]) -> np.ndarray:
    """A result on NumPy, as rows × points."""
    try:
        array = np.asarray(result)
        if array.ndim == 1 + len(points) and array.dtype == float:
            return array
    except ValueError:
        pass
    if points:
        return np.atleast_2d(as_rows(result, points))
    return as_rows(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result)]), ())
