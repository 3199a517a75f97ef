"""`evolve`, the way in for time-dependent problems.

An eager call marches on NumPy, or replays there. Under `jit` or `vmap` it replays in JAX. Under
`grad` alone it does the first, and then replays its own steps in JAX for their derivatives.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...formulas.time_model import TimeModel
from ...problems.equations import Equations
from ...results.evolution import Evolution
from ...results.schedule import Plan, Schedule
from ...results.status import Result, SolveError
from ...runtime.arguments import as_count, as_number, as_positive
from ...runtime.arrays import AnyArray, Scalar, certainly, nan_unless, numpy_rules
from ...runtime.compiling import at_once, compiled, is_transformed
from ...runtime.concrete import NotKnown, may_be_known, values_of
from ...runtime.scalars import Scalars
from ...runtime.threads import one_blas_thread
from ...runtime.trees import assembled, is_traced, replaced, with_array_leaves
from ...splines.patches import Grid, Patches
from ..forms.text.form import with_plain_values
from ..forms.text.result import lasting_parameters
from .course import in_users_numbers
from .marches import Found, Limits, march_until_agreement
from .places import has_moving_jump
from .posing import passed_places, pose
from .replay import Numbers, Replayed, replay
from .stop import Stop, read_stop

DEFAULT_TOL = 1e-4
# The steps of one march, beyond so many for each corner of the data in time.
_USUAL_STEPS = 10_000
_STEPS_A_CORNER = 50
# The segments of one mesh, beyond so many for each fixed point.
_USUAL_SEGMENTS = 1000
_SEGMENTS_A_POINT = 4
# Derivatives are compiled for at least so many steps and segments, and for larger powers of two.
_LEAST_STEPS = 32
_LEAST_SEGMENTS = 16


class _Asked(NamedTuple):
    """The other arguments of `evolve`, checked."""

    until: Any
    tol: Any
    stop: Stop | None
    init: Evolution | None
    max_steps: int | None
    max_segments: int | None


def evolve(
    problem: Equations,
    until: float,
    *,
    tol: float = DEFAULT_TOL,
    stop: str | None = None,
    init: Evolution | None = None,
    adapt: bool = True,
    max_steps: int | None = None,
    max_segments: int | None = None,
    throw: bool = True,
) -> Evolution:
    """March time-dependent equations, on breakpoints that travel with the fronts.

    `grad` and `jvp` work on it as it is. Under `jit` and `vmap` it needs `init` and `adapt=False`.

    Args:
        problem: `Equations` whose functions take a place and a time, as in u(x, 0) = 1.
        until: The time to march to, from that of the initial conditions.
        tol: Ask for max |error| ≤ tol · max |u| over all x and t, in each function. After a jump in
            the data it holds from 1e-4 of the time span on.
        stop: A condition such as "T(L, t) = 70", which ends the march when it first holds.
        init: For `adapt=False`, an earlier result of the same text.
        adapt: With `False`, replay the steps and meshes of `init` with the new parameters. If those
            no longer meet `tol`, that is a failure, which with `throw=False` keeps its values and
            derivatives. With `tol=inf` the error is not estimated, which is quicker.
        max_steps: The most steps that one march may take.
        max_segments: The most segments that a mesh may have.
        throw: Raise `SolveError` if the answer cannot be trusted. Under `jit` or `vmap` nothing can
            be raised, so its numbers are NaN. With `False`, check `success`. A failure then keeps
            the part before it.

    >>> rod = Equations("u_t = u_xx; u(x, 0) = sin(x); u(0, t) = 0; u(pi, t) = 0")
    >>> round(float(evolve(rod, until=1)["u(pi/2, 1)"]), 4)
    0.3679
    """
    model = _time_model(problem)
    _check_init(init, bool(adapt), model)
    asked = _Asked(
        until=_checked_until(until),
        tol=np.asarray(np.inf) if not adapt and certainly(tol == np.inf) else as_positive("tol", tol),
        stop=None if stop is None else read_stop(model, stop),
        init=None if adapt else init,
        max_steps=None if max_steps is None else as_count("max_steps", max_steps, 1),
        max_segments=None if max_segments is None else as_count("max_segments", max_segments, 1),
    )
    with numpy_rules():
        s = _of_known_values(problem, asked) if adapt or not is_transformed() or may_be_known() else None
        if s is None and adapt:
            raise TypeError(
                "Under jit or vmap, evolve cannot choose its steps. March once outside them, and "
                "pass that result as init=earlier with adapt=False."
            )
        if s is None:
            s = _traced(problem, asked, is_checked=not certainly(asked.tol == np.inf))
            return _nan_unless(s, s.status.ok) if throw else s
        if throw and not s.success:
            raise SolveError(s.message)
        return _differentiable(problem, asked, s) if is_transformed() else s


def _time_model(problem: Equations) -> TimeModel:
    if not isinstance(problem, Equations):
        raise TypeError(f"evolve needs Equations, but the problem is {problem!r}.")
    if not isinstance(problem.reading, TimeModel):
        raise ValueError(
            "These equations do not depend on time: no function in them takes a place and a time, "
            "as in u(x, 0) = 1. For a steady problem, or an ordinary differential equation, use solve."
        )
    return problem.reading


def _checked_until(until: Any) -> Any:
    until = as_number("until", until)
    if not is_traced(until) and not np.isfinite(until):
        raise ValueError(f"until must be finite, but it is {until}. With stop, give a generous one.")
    return until


def _check_init(init: Any, adapt: bool, model: TimeModel) -> None:
    if init is None and adapt:
        return
    if not isinstance(init, Evolution):
        found = "none was given" if init is None else f"it is a {type(init).__name__}"
        raise (ValueError if init is None else TypeError)(
            f"init must be an earlier result of evolve, for adapt=False to replay, but {found}. "
            "Initial data belong in the text, as in u(x, 0) = profile(x)."
        )
    if init.status.code.ndim:
        raise ValueError("init is a batch. Pass it through jax.vmap, beside the problems.")
    if adapt:
        return
    if (init.model.source, init.model.names.variable) != (model.source, model.names.variable):
        raise ValueError(
            f"With adapt=False, init must be a result of the same text, but its own is: {init.model.source}"
        )
    usable = Result.successful, Result.steps_too_coarse
    if not is_traced(init.status.code) and init.result not in usable:
        raise ValueError(f"init is a failure, so it cannot be replayed: {init.message}")


def _of_known_values(problem: Equations, asked: _Asked) -> Evolution | None:
    """On NumPy, with the values behind any tracers. `None` if those are not known."""
    try:
        if is_transformed():
            problem = with_plain_values(problem)
            until, tol, init = values_of((asked.until, asked.tol, asked.init))
            asked = asked._replace(until=until, tol=tol, init=init)
        with at_once(), jax.enable_x64(True), one_blas_thread():
            return _marched(problem, asked) if asked.init is None else _replayed(problem, asked)
    except NotKnown:
        return None


def _marched(problem: Equations, asked: _Asked) -> Evolution:
    until, tol = float(asked.until), float(asked.tol)
    course, places = pose(problem, _time_model(problem), until, tol)
    in_space, in_time, _ = places
    limits = Limits(
        asked.max_steps or _USUAL_STEPS + _STEPS_A_CORNER * (in_time.values.size - 2),
        asked.max_segments or _USUAL_SEGMENTS + _SEGMENTS_A_POINT * (in_space.values.size - 2),
    )
    found = march_until_agreement(course, places, tol, asked.stop, limits)
    found = found._replace(patches=in_users_numbers(found.patches, course.system.scalars))
    return _result(problem, problem.parameters, asked, found, course.origin, course.slots)


def _result(
    problem: Equations,
    parameters: dict[str, Any],
    asked: _Asked,
    found: Found,
    origin: Scalar,
    slots: tuple[int, ...],
) -> Evolution:
    xp = found.patches.fields.__array_namespace__()
    until = xp.asarray(asked.until, float)
    numbers = {
        "start": origin,
        "end": xp.where(found.end < until - origin, origin + found.end, until),
        "until": until,
        "error_estimate": found.error,
        "tol": xp.minimum(asked.tol, DEFAULT_TOL * 100),
    }
    return assembled(
        Evolution,
        **{name: xp.asarray(value, float)[()] for name, value in numbers.items()},
        status=found.status,
        stats=found.stats,
        patches=found.patches,
        plan=found.plan,
        given=with_array_leaves(parameters),
        model=problem.reading,
        slots=slots,
    )


def _replay(
    xp: Any, fixed: Replayed, numbers: Numbers, plan: Plan, patches: Patches, tol: Scalar
) -> tuple[Scalar, Found]:
    """In the user's kind of number. Also the time of the start."""
    split = fixed.scalars.split
    guesses = Patches(patches.grid, split(patches.fields, 0), split(patches.constants, 0))
    with numpy_rules():
        course, found = replay(xp, fixed, numbers, plan, guesses, tol)
    return course.origin, found._replace(patches=in_users_numbers(found.patches, fixed.scalars))


@compiled
def _replay_compiled(fixed: Any, *arguments: Any) -> tuple[Scalar, Found]:
    return _replay(jnp, fixed.value, *arguments)


@jax.tree_util.register_static
class _Fixed(NamedTuple):
    value: Replayed


def _fixed(problem: Equations, asked: _Asked, is_checked: bool) -> Replayed:
    assert asked.init is not None
    scalars = Scalars.of(asked.init.patches.fields)
    numbers = [v for v in jax.tree.leaves(problem.parameters) if hasattr(v, "dtype")]
    if scalars is Scalars.REAL and Scalars.of(*numbers) is not Scalars.of(*jax.tree.leaves(asked.init.given)):
        raise ValueError("With adapt=False, init must be complex if the problem is.")
    return Replayed(_time_model(problem), scalars, asked.init.slots, asked.stop, is_checked)


def _in_doubles(tree: Any) -> Any:
    def doubled(leaf: AnyArray) -> np.ndarray:
        return np.asarray(leaf, np.result_type(leaf, float) if leaf.dtype.kind in "fc" else None)

    return jax.tree.map(doubled, tree)


def _replayed(problem: Equations, asked: _Asked) -> Evolution:
    init = asked.init
    assert init is not None
    fixed = _fixed(problem, asked, is_checked=bool(asked.tol < np.inf))
    numbers = Numbers(problem.parameters, *_in_doubles((passed_places(problem), asked.until)))
    origin, found = _replay(np, fixed, numbers, *_in_doubles((init.plan, init.patches, asked.tol)))
    found = found._replace(stats=init.stats)
    return _result(problem, problem.parameters, asked, found, origin, init.slots)


def _traced(problem: Equations, asked: _Asked, is_checked: bool) -> Evolution:
    init = asked.init
    assert init is not None
    fixed = _fixed(problem, asked, is_checked)
    parameters = lasting_parameters(problem, fixed.scalars)
    numbers = Numbers(parameters, passed_places(problem), asked.until)
    if has_moving_jump(fixed.model):
        numbers = _without_a_derivative(numbers)
    arrays = jax.tree.map(jnp.asarray, (numbers, init.plan, init.patches, asked.tol))
    origin, found = _replay_compiled(_Fixed(fixed), *arrays)
    return _result(problem, parameters, asked, found._replace(stats=init.stats), origin, init.slots)


@jax.custom_jvp
def _without_a_derivative(numbers: Numbers) -> Numbers:
    return numbers


@_without_a_derivative.defjvp
def _refuse(*_: Any) -> Any:
    raise ValueError(
        "The equations have a jump whose place moves with the solution or with time, so no node "
        "lies on it, and a derivative would miss its motion. Smooth it, as with tanh, or write a "
        "kink with max, min or abs."
    )


def _nan_unless(s: Evolution, is_sound: Any) -> Evolution:
    patches = s.patches
    fields, constants, end = nan_unless(is_sound, (patches.fields, patches.constants, s.end))
    return replaced(s, patches=Patches(patches.grid, fields, constants), end=end)


def _differentiable(problem: Equations, asked: _Asked, found: Evolution) -> Evolution:
    """An eager result, with its derivatives. Those of a failure are NaN."""
    parameters = lasting_parameters(problem)
    if not is_traced((parameters, problem.domain, problem.interfaces, asked.until)):
        return found
    init = found if asked.init else _padded(found)
    s = _traced(problem, asked._replace(init=init), is_checked=False)
    is_usable = found.result in (Result.successful, Result.steps_too_coarse)
    s = replaced(s, error_estimate=found.error_estimate, status=found.status)
    return _nan_unless(s, is_usable & (s.status.ok | is_usable))


def _padded(s: Evolution) -> Evolution:
    """To sizes that recur, so that a loop of gradients seldom compiles."""

    def spare(count: int, least: int) -> tuple[int, int]:
        return 0, max(1 << (count - 1).bit_length(), least) - count

    def padded(schedule: Schedule) -> Schedule:
        steps = spare(schedule.grid.starts.size, _LEAST_STEPS)
        segments = spare(schedule.grid.nodes.shape[2] - 1, _LEAST_SEGMENTS)
        longer = jax.tree.map(lambda v: np.pad(v, [steps] + [(0, 0)] * (v.ndim - 1), "edge"), schedule)
        starts = np.pad(schedule.grid.starts, steps, constant_values=np.inf)
        nodes = np.pad(longer.grid.nodes, [(0, 0), (0, 0), segments], "edge")
        return longer._replace(grid=Grid(starts, longer.grid.lengths, nodes))

    fine = padded(s.plan.fine)
    _, steps, segments, *_ = s.patches.fields.shape
    more = (0, 0), (0, fine.grid.starts.size - steps), (0, fine.grid.nodes.shape[2] - 1 - segments)
    fields = np.pad(s.patches.fields, [*more, (0, 0), (0, 0)], "edge")
    constants = s.patches.constants[:, np.minimum(np.arange(fields.shape[1]), steps - 1)]
    plan = s.plan._replace(fine=fine, coarse=padded(s.plan.coarse))
    return replaced(s, plan=plan, patches=Patches(fine.grid, fields, constants))
