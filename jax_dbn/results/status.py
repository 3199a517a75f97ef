"""Why a solve failed. Compiled code returns a code, and the error is raised outside it."""

import enum
from functools import reduce

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..runtime.floats import TURN_ON_64_BITS
from ..runtime.trees import select


class SolveError(ValueError):
    """The problem has no solution, or the one found cannot be trusted."""


class Result(enum.IntEnum):
    """How a solve ended. The numbers are stored in saved files, so they never change."""

    successful = 0
    invalid_domain = 1
    invalid_boundary = 2
    invalid_init = 3
    a_not_finite = 4
    r_not_finite = 5
    f_not_finite = 6
    target_not_finite = 7
    weight_not_finite = 8
    a_not_positive = 9
    weight_negative = 10
    weight_zero = 11
    a_vanishes_at_held_end = 12
    too_singular = 13
    data_unresolved = 14
    only_flux = 15
    no_minimum = 16
    overflow = 17
    reaction_not_finite = 18
    reaction_not_converged = 19
    tolerance_not_met = 20
    size_limit = 21
    diverged = 22
    precision_exhausted = 23
    rounding_decides = 24
    slope_not_finite = 25
    conditions_not_finite = 26
    not_converged = 27
    no_solution = 28
    not_unique = 29
    no_limit = 30
    boundary_crossed = 31
    pole_crossed = 32
    equation_not_met = 33
    condition_not_met = 34
    singular_point = 35
    drifted = 36
    reaction_too_steep = 37
    mesh_too_coarse = 38
    not_converged_on_mesh = 39
    point_off_mesh = 40
    invalid_table = 41
    optimiser_failed = 42
    blow_up = 43
    ill_posed = 44
    wrong_end = 45
    step_limit = 46
    step_failed = 47
    front_unresolved = 48
    marches_disagree = 49
    steps_too_coarse = 50
    replay_failed = 51
    not_finite_in_time = 52


# The value of a successful status whose solution is zero everywhere. No error is negative.
ALL_ZERO = -np.inf


class Remark(enum.Enum):
    """Other values of a successful status, for a non-linear problem that has left its guess."""

    far_from_guess = -1.0
    new_zero = -2.0
    constant_moved = -3.0


_OTHERS = "If you expected another solution, give a guess nearer to it."
_REMARKS = {
    Remark.far_from_guess.value: f"The solution is far from the guess. {_OTHERS}",
    Remark.new_zero.value: f"The solution changes its sign, and the guess did not. {_OTHERS}",
    Remark.constant_moved.value: f"The unknown constant {{x}} ended far from its guess. {_OTHERS}",
}
_EQUATION = "the equation is -(a u')' + r u = f"
_MESSAGES = {
    Result.successful: "The solve succeeded.",
    Result.invalid_domain: (
        "The domain must be finite and ascending, with distinct interfaces strictly inside it, "
        "but that fails at x = {x}."
    ),
    Result.invalid_boundary: (
        "The boundary condition at x = {x} must be finite, but it holds {value}."
    ),
    Result.invalid_init: (
        "init must hold finite, distinct, ascending breakpoints inside the domain, "
        "but that fails at x = {x}."
    ),
    Result.a_not_finite: "a must be finite, but a({x}) = {value}.",
    Result.r_not_finite: "r must be finite, but r({x}) = {value}.",
    Result.f_not_finite: "f must be finite, but f({x}) = {value}.",
    Result.target_not_finite: "The target must be finite, but target({x}) = {value}.",
    Result.weight_not_finite: "The weight must be finite, but weight({x}) = {value}.",
    Result.a_not_positive: (
        f"a must be positive, but a({{x}}) = {{value}}. Check its sign: {_EQUATION}."
    ),
    Result.weight_negative: "The weight must not be negative, but weight({x}) = {value}.",
    Result.weight_zero: "The weight is zero everywhere, so nothing determines the approximation.",
    Result.a_vanishes_at_held_end: (
        "a vanishes at the end x = {x}, so no value or flux can be imposed there and the energy "
        "has no minimum. Give that end no flux: Neumann(0)."
    ),
    Result.too_singular: (
        "The data become infinite near x = {x} too fast to be integrated, so the energy has no "
        "finite minimum."
    ),
    Result.data_unresolved: (
        "The data vary too fast to be integrated accurately beyond x = {x}. List their jumps and "
        "kinks as interfaces, or raise the problem's resolution."
    ),
    Result.only_flux: (
        "Both ends give only the flux and r = 0, so u is not determined: any constant can be "
        "added. Give one end a value or a Robin condition."
    ),
    Result.no_minimum: (
        "The energy has no minimum, to within rounding: r or a Robin coefficient is too negative "
        f"for this a and domain. Check the signs: {_EQUATION}. If they are right, the solution "
        "oscillates, which DiffusionReaction does not allow: use Equations."
    ),
    Result.overflow: (
        "The solution or its energy is not finite. Choose units that bring the data nearer to 1."
    ),
    Result.reaction_not_finite: (
        "The reaction or its derivative is not finite at x = {x}, u = {value}. Write a root of u "
        "as sign(u) * abs(u)**p. In Python, a guess that avoids this value can serve as init."
    ),
    Result.reaction_not_converged: (
        "Newton's method did not converge on the reaction: its last step was {value} of the "
        "solution's size. There may be no solution, or none that minimises the energy. If there "
        "is one, pass a guess as init, or use Equations, which needs no minimum."
    ),
    Result.tolerance_not_met: (
        "The tolerance was not met: the error reached is {value}, and it is largest near x = {x}. "
        "Loosen tol, or allow more segments or a higher degree."
    ),
    Result.size_limit: (
        "The tolerance was not met within the limit of {x} segments: the error reached is {value}. "
        "Raise max_segments, or loosen tol."
    ),
    Result.diverged: (
        "The optimiser diverged by step {x}: the energy ended at {value}, above its start. "
        "Lower its learning rate."
    ),
    Result.optimiser_failed: "The optimiser failed after step {x}.",
    Result.precision_exhausted: (
        "Floating-point precision cannot resolve the solution near x = {x}: the error reached is "
        "{value}. Loosen tol, or check for a jump that no continuous function can follow."
    ),
    Result.rounding_decides: (
        "Rounding decides the answer: it alone may change the solution near x = {x} by {value} of "
        "its size. The problem barely determines its solution, or its numbers are too small. "
        "Loosen tol, hold an end more firmly, or choose units that bring the data nearer to 1."
    ),
    Result.slope_not_finite: (
        "The equations are not finite at x = {x} for the guess, in component {value}. Give a "
        "guess at which they are defined, and look there for a division by zero, or a root or a "
        "logarithm of a negative number."
    ),
    Result.conditions_not_finite: (
        "Condition {value}, counted from 0, is not finite for the guess. Give a guess at which it "
        "is defined."
    ),
    Result.not_converged: (
        "Newton's method did not converge, and a homotopy from easier equations stopped at {value} "
        "of the way, with most change near x = {x}. There may be no solution. If there is one, "
        "give a guess nearer to it, or the solution of an easier problem as init."
    ),
    Result.no_solution: (
        "The problem has no solution, to within rounding: it is singular, as in resonance, and "
        "its conditions cannot be met. Check that they neither contradict nor repeat each other."
    ),
    Result.not_unique: (
        "The solution is not unique, to within rounding: the equations and conditions leave "
        "something free, most of all near x = {x}. Add a condition that fixes it in place of one "
        "that repeats the others. If a constant is unknown, give a guess that is not zero."
    ),
    Result.boundary_crossed: (
        "The free boundary has moved past another point of the problem, so the domain is turned "
        "over. Give its unknown a better guess."
    ),
    Result.pole_crossed: (
        "What was found passes through a pole of the equations near x = {x}, where a "
        "denominator changes its sign. It is no solution. Give a guess on the right side of it."
    ),
    Result.equation_not_met: (
        "What was found does not meet equation {value}, counted from 0, as it is written, most of "
        "all near x = {x}. If something jumps there, its derivative must not multiply another "
        "jump: write the flux in one bracket, as in (k*u')'. An equation that jumps in its "
        "highest derivative may have no solution. Otherwise give a guess nearer to one."
    ),
    Result.condition_not_met: (
        "What was found does not meet condition {value}, counted from 0, as it is written. There "
        "may be no solution. If there is one, give a guess nearer to it."
    ),
    Result.singular_point: (
        "The equations have a singular point inside the domain, at x = {x}, and could not be "
        "solved across it. Solve on each side of it, with that point as an end."
    ),
    Result.reaction_too_steep: (
        "Floating point cannot follow the reaction at x = {x}: it makes a layer there that is "
        "{value} of the domain wide, beside which the diffusion is lost in rounding. Equations, "
        "with a guess, may reach further."
    ),
    Result.drifted: (
        "Newton's method drifted to where the equations hardly depend on the solution, and did "
        "not meet them there. There may be no solution. If there is one, give a guess nearer to it."
    ),
    Result.mesh_too_coarse: (
        "The mesh of init no longer meets tol: the error on it is {value}, and is largest near "
        "x = {x}. Solve again with adaptation, by leaving out adapt=False, and go on from that "
        "solution."
    ),
    Result.not_converged_on_mesh: (
        "Newton's method did not converge from init on its mesh. The problem may be too far from "
        "that of init, have no solution, or not be finite. Solve again with adaptation, by "
        "leaving out adapt=False, or approach it in smaller steps."
    ),
    Result.invalid_table: (
        "A table must be finite and sorted by x, but that fails in row {value}, counted from 0, "
        "at x = {x}."
    ),
    Result.point_off_mesh: (
        "The mesh of init has no node for the problem's point x = {x}. Solve again with "
        "adaptation, by leaving out adapt=False, and go on from that solution."
    ),
    Result.blow_up: (
        "The solution blows up at t = {time}, near x = {x}. The part before that is kept."
    ),
    Result.ill_posed: (
        "The problem is ill-posed at t = {time}, near x = {x}: the shorter a wave is, the faster "
        "it grows, as in the backward heat equation. Check the sign of the highest derivative, "
        "and that no diffusivity turns negative."
    ),
    Result.wrong_end: (
        "The problem is ill-posed at t = {time}: the end x = {x} has too few conditions. Diffusion "
        "and waves take as many at one end as at the other, and transport takes its condition "
        "where the flow enters."
    ),
    Result.step_limit: (
        "The march reached its limit of {x} steps at t = {time}. Raise max_steps, loosen tol, or "
        "march a shorter time."
    ),
    Result.step_failed: (
        "No step could be taken from t = {time}, however short: Newton's method did not converge, "
        "or the solution is not smooth in time, most of all near x = {x}. Look for a coefficient "
        "of a highest derivative that vanishes, and for conditions that contradict each other."
    ),
    Result.front_unresolved: (
        "The solution cannot be resolved near x = {x} at t = {time}, with as many segments as are "
        "allowed and as short as floating point allows. A jump or a corner that travels needs some "
        "diffusion. Otherwise raise max_segments, or loosen tol."
    ),
    Result.marches_disagree: (
        "The tolerance was not met: the two finest marches differ by more than it from t = {time} "
        "on, near x = {x}. The solution may be chaotic or unstable, so that it magnifies every "
        "error. Loosen tol, or march a shorter time."
    ),
    Result.steps_too_coarse: (
        "The steps and meshes of init no longer meet tol, from t = {time} on and near x = {x}. "
        "March again with adaptation, by leaving out adapt=False, and go on from that solution."
    ),
    Result.replay_failed: (
        "The steps of init cannot be replayed from t = {time} on. The problem may be too far from "
        "that of init: its points and switches must keep their order, and any stop must come "
        "about when it did. March again with adaptation, by leaving out adapt=False."
    ),
    Result.not_finite_in_time: (
        "The equations or their data are not finite at t = {time}, near x = {x}. Look there for a "
        "division by zero, or a root or a logarithm of a negative number."
    ),
    Result.no_limit: (
        "No solution was found that has those limits at infinity: with the domain truncated at "
        "x = {x}, a longer one still changes the solution by {value} of its size. Check that the "
        "equations allow the limits, and that those fix the solution, as they do not if every mode "
        "decays. If the solution nears them very slowly, loosen tol."
    ),
}
_NO_ROOM_TO_CONFIRM = (
    "The error could not be estimated within the limit of {x} segments: that takes twice as many "
    "as the solution needs. Raise max_segments, or loosen tol."
)
_ZERO = (
    "The solve succeeded, and the solution is zero everywhere. If you expected another, give a "
    "guess near it."
)
_HELPED_BY_64_BITS = {
    Result.data_unresolved,
    Result.overflow,
    Result.reaction_not_converged,
    Result.tolerance_not_met,
    Result.steps_too_coarse,
    Result.replay_failed,
    Result.size_limit,
    Result.precision_exhausted,
    Result.rounding_decides,
    Result.not_converged,
    Result.no_solution,
    Result.not_unique,
    Result.invalid_domain,
    Result.a_not_finite,
    Result.r_not_finite,
    Result.f_not_finite,
    Result.target_not_finite,
}


def explain(result: Result, x: float, value: float = 0.0, variable: str = "x") -> str:
    """A result in words, with the place and the number that it quotes."""
    if result == Result.successful and value == ALL_ZERO:
        return _ZERO
    if result == Result.successful and value in _REMARKS:
        return f"{_MESSAGES[result]} {_REMARKS[value].format(x=int(x))}"
    template = _MESSAGES[result].replace("x = {x}", variable + " = {x}")
    if result == Result.size_limit and not value < np.inf:
        template = _NO_ROOM_TO_CONFIRM
    digits = ".0f" if result == Result.invalid_table else ".3g"
    return template.format(x=f"{x:.8g}", value=f"{value:{digits}}", time=f"{value:.8g}")


class Status(eqx.Module):
    """A `Result`, with the place and the number that its message quotes. For a march, the time."""

    code: Int[Array, ""]
    x: Float[Array, ""]
    value: Float[Array, ""]

    @property
    def ok(self) -> Array:
        return self.code == 0

    @property
    def is_differentiable(self) -> Array:
        """A solution whose mesh has grown too coarse still solves the equations on that mesh."""
        return self.ok | (self.code == np.int32(Result.mesh_too_coarse))

    def describe(self, variable: str = "x") -> str:
        """The message, with that name for the independent variable. It needs concrete values."""
        if self.code.ndim:
            return self._describe_batch(variable)
        result = Result(int(self.code))
        message = explain(result, float(self.x), float(self.value), variable)
        if result in _HELPED_BY_64_BITS and self.x.dtype != np.float64:
            message += f" This ran in float32: {TURN_ON_64_BITS}."
        return message

    def _describe_batch(self, variable: str) -> str:
        failures = np.argwhere(np.asarray(self.code) != 0).tolist()
        if not failures:
            return "Every solve succeeded."
        at = tuple(failures[0])
        first = Status(self.code[at], self.x[at], self.value[at]).describe(variable)
        return f"{len(failures)} of {self.code.size} failed. The first is {failures[0]}: {first}"


def check(failed: ArrayLike, result: Result, x: ArrayLike = 0.0, value: ArrayLike = 0.0) -> Status:
    """`result` at the first place where `failed` holds, and success if there is none."""
    failed = jnp.asarray(failed)
    x = jnp.asarray(x, float)
    value = jnp.asarray(value, float)
    if failed.ndim:
        first = jnp.argmax(failed)
        x, value = (v.ravel()[first] if v.ndim else v for v in (x, value))
        failed = failed.ravel()[first]
    return Status(jnp.where(failed, np.int32(result), np.int32(0)), x, value)


def success() -> Status:
    return check(False, Result.successful)


def first_failure(*statuses: Status) -> Status:
    """The first status that is a failure, or else the last one."""
    return reduce(lambda earlier, later: select(earlier.ok, later, earlier), statuses)
