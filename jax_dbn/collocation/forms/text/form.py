"""`Equations` as a `ProblemForm`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from ....formulas.model import model_of
from ....formulas.tree import parts
from ....problems.equations import Equations
from ....problems.request import Request
from ....results.solution import Solution, SystemSolution, check_kind
from ....results.text_solution import TextSolution
from ....runtime.arrays import AnyArray, certainly, table
from ....runtime.concrete import Nudge, as_plain
from ....runtime.scalars import Scalars
from ....runtime.trees import replaced
from ...adaptive.outcome import Outcome
from ...adaptive.truncation import Truncation
from ...one_mesh.system import System
from ...resuming import Resumed
from ...run import Posed, SecondTry
from ..guesses import SAMPLE_POINTS, UnsplitGuess, from_init, sampled_guess
from ..tries.order import Guessed, solve_with_tries
from .first_truncation import first_truncation
from .guess import TextGuess, guessed_states
from .interfaces import EVERY_JUMP, Wanted
from .layout import Layout, layout_of
from .longer import in_users_terms
from .second_tries import keeps_signs, variants
from .system import system_of

# Of the samples of a guess, every so manieth is checked to lie where the equations are defined.
_CHECKED = slice(1, -1, 16)
_FOR_EIGENVALUES = " For the values that allow a solution, use eigenvalues."


@dataclasses.dataclass(frozen=True)
class TextForm:
    problem: Equations
    wanted: Wanted | None = None

    def pose(self, request: Request, xp: ModuleType) -> Posed:
        init = request.init
        problem = self.problem
        model = problem.model
        model.check_count(len(model.names.constants), _FOR_EIGENVALUES)
        if not isinstance(init, TextSolution | None):
            raise TypeError(
                "For Equations, init must be an earlier solution of Equations. Use guess."
            )
        layout = layout_of(problem, xp, self._wanted_by(request))
        truncation = _truncation(problem, layout, init) if any(layout.sides) else None
        system, own = _system_and_guess(problem, layout, truncation)

        ends = own.spline.nodes[:: own.spline.segments]
        unsplit = from_init(init, own, ends)
        if np.iscomplexobj(unsplit.spline.values) and init is not None:
            system = system_of(problem, layout, unsplit.spline.values[0], unsplit.constants)
        guess = unsplit.split(system.scalars, xp)
        if truncation is not None and init is not None:
            guess = guess.within(ends)
        return Posed(system, guess, truncation, in_users_terms(problem, layout, system.scalars))

    def restate(
        self, y: AnyArray, constants: AnyArray
    ) -> tuple[System, Callable[[Outcome], SystemSolution]]:
        layout = layout_of(self.problem, np, self._wanted_by(Request()))
        system = system_of(self.problem, layout, y, constants)
        return system, in_users_terms(self.problem, layout, system.scalars)

    def solve_eagerly(self, posed: Posed, request: Request) -> SystemSolution:
        guessed = Guessed(guessed_states(self.problem), len(self.problem.unknown))
        return solve_with_tries(posed, request, guessed, partial(self._second_tries, request))

    def resume(self, init: Solution, request: Request, xp: ModuleType) -> Resumed:
        check_kind(init, TextSolution)
        assert isinstance(init, TextSolution)
        problem = _reduced_like(self.problem, init)
        layout = layout_of(problem, xp, self._wanted_by(request))
        if layout.sides != init.sides:
            raise ValueError(
                "With adapt=False, init must reach to infinity where the problem does."
            )
        y, constants = xp.asarray(init.states.values[0]), xp.asarray(init.constants)
        system = system_of(problem, layout, y, constants)
        solution_of = partial(in_users_terms(problem, layout, system.scalars), like=init)
        return Resumed(system, init.states, init.constants, _truncation_of(init), solution_of)

    def plain(self) -> TextForm:
        return TextForm(with_plain_values(self.problem), self.wanted)

    def retrace(self, own: SystemSolution) -> Resumed:
        assert isinstance(own, TextSolution)
        unknown = dict(zip(self.problem.unknown, own.unknown, strict=True))
        problem = replaced(self.problem, reading=own.model, unknown=unknown)
        layout = layout_of(problem, jnp, EVERY_JUMP)
        y = own.states.values[0]
        system = system_of(problem, layout, y, own.constants, Scalars.of(y))
        solution_of = partial(in_users_terms(problem, layout, system.scalars), is_checked=True)
        return Resumed(system, own.states, own.constants, _truncation_of(own), solution_of)

    def _wanted_by(self, request: Request) -> Wanted:
        return self.wanted or Wanted.by(request, len(self.problem.model.states))

    def _second_tries(self, request: Request, failure: SystemSolution) -> Iterator[SecondTry]:
        assert isinstance(failure, TextSolution)
        for variant in variants(self.problem, request.init is not None, failure):
            wanted = self._wanted_by(request) if variant.holds_places else Wanted(jumps=False)
            try:
                posed = TextForm(variant.problem, wanted).pose(request, np)
            except ValueError:
                continue
            if variant.positive:
                layout = layout_of(self.problem, np, wanted)
                as_stated = in_users_terms(self.problem, layout, posed.system.scalars)
                posed = posed._replace(solution_of=as_stated)
            yield SecondTry(posed, variant.effort, partial(keeps_signs, variant.positive))


def with_plain_values(problem: Equations, nudge: Nudge | None = None) -> Equations:
    """In place of its tracers. Where one is `NotKnown`, this or a solve raises that."""
    fields = {
        field: {
            name: as_plain(name, value, nudge) for name, value in getattr(problem, field).items()
        }
        for field in ("parameters", "unknown", "guess")
    }
    fields |= as_plain("a place", {"domain": problem.domain, "interfaces": problem.interfaces})
    return replaced(problem, **fields)


def _reduced_like(problem: Equations, init: TextSolution) -> Equations:
    """A second try may have made another system of the same text."""
    model = problem.model
    model.check_count(len(model.names.constants), _FOR_EIGENVALUES)
    if init.model.rules != model.rules:
        model = model_of(model.source, model.names, init.model.rules)
    if (model.states, model.constants) != (init.model.states, init.model.constants):
        raise ValueError(
            "With adapt=False, init must be a solution of equations with the same unknown "
            f"functions, orders, constants and loads, but it is one of: {init.model.source}"
        )
    return replaced(problem, reading=model)


def _truncation_of(solution: TextSolution) -> Truncation | None:
    if not any(solution.sides):
        return None
    return Truncation.of_mesh(solution.mesh.nodes, solution.span, solution.sides)


def _truncation(problem: Equations, layout: Layout, earlier: TextSolution | None) -> Truncation:
    first = first_truncation(problem, layout)
    if earlier is None:
        return first
    span = layout.points[-1] - layout.points[0]
    known = Truncation.of_mesh(earlier.states.nodes, span, layout.sides).one_step_back()
    return Truncation(layout.xp.where(known.length > 0, known.length, first.length), layout.sides)


def _system_and_guess(
    problem: Equations, layout: Layout, truncation: Truncation | None
) -> tuple[System, UnsplitGuess]:
    xp = layout.xp
    guess = TextGuess(
        problem, layout, xp.zeros(1) if truncation is None else truncation.length[None]
    )
    x = guess.low + guess.span * table(xp, SAMPLE_POINTS)
    y = guess.states(x)[0]
    constants = guess.constants()
    system = system_of(problem, layout, y[len(y) // 2], constants)

    split = system.scalars.split
    f = system.rhs_at(x[0, _CHECKED], split(y[_CHECKED]).T, split(constants))
    # Zero is no start for log(u) or 1/u, nor for a highest derivative in a power.
    is_unfit = ~xp.isfinite(f).all() | bool(parts(problem.model.slopes, "root"))
    if not certainly(~is_unfit):
        guess.lift = 1.0 * is_unfit
        y = guess.states(x)[0]
    if not problem.guess:
        # Such as the bracket abs(u')^-0.5*u', where our own guess turns.
        y = xp.where(xp.isnan(y), 0, y)
    ends = xp.stack([guess.low[0, 0], guess.low[0, 0] + guess.span[0, 0]])
    return system, sampled_guess(ends, x[0], y, constants)
