"""`evolve`, the way in for time-dependent problems.

An eager call marches on NumPy, or replays there. Under `jit` or `vmap` it replays in JAX. Under
`grad` alone it does the first, and then replays its own steps in JAX for their derivatives.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import numpy as np

from ...formulas.time_model import TimeModel
from ...problems.equations import Equations
from ...results.evolution import Evolution
from ...results.status import Result, SolveError
from ...runtime.arguments import as_count, as_number, as_positive
from ...runtime.arrays import certainly, numpy_rules
from ...runtime.compiling import at_once, is_transformed
from ...runtime.concrete import NotKnown, may_be_known, values_of
from ...runtime.threads import one_blas_thread
from ...runtime.trees import is_traced
from ..forms.text.form import with_plain_values
from ..forms.text.result import lasting_parameters
from .asked import Asked, time_model
from .eager import marched, replayed
from .probing import resolving_derivatives
from .stop import read_stop
from .traced import differentiable, spoiled_unless, traced

DEFAULT_TOL = 1e-4
# A result that has ended so still solves the equations on its steps, and can be replayed.
_USABLE = Result.successful, Result.steps_too_coarse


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
    model = time_model(problem)
    _check_init(init, bool(adapt), model)
    asked = Asked(
        until=_checked_until(until),
        tol=np.asarray(np.inf)
        if not adapt and certainly(tol == np.inf)
        else as_positive("tol", tol),
        stop=None if stop is None else read_stop(model, stop),
        init=None if adapt else init,
        max_steps=None if max_steps is None else as_count("max_steps", max_steps, 1),
        max_segments=None if max_segments is None else as_count("max_segments", max_segments, 1),
    )
    with numpy_rules():
        has_tracers = is_transformed() and is_traced(
            (lasting_parameters(problem), problem.domain, problem.interfaces, asked.until)
        )
        s = None
        if adapt or not is_transformed() or may_be_known():
            s = _of_known_values(problem, asked, has_tracers)
        if s is not None:
            if throw and not s.success:
                raise SolveError(s.message)
            return differentiable(problem, asked, s) if has_tracers and s.result in _USABLE else s
        if asked.init is None:
            raise TypeError(
                "Under jit or vmap, evolve cannot choose its steps. March once outside them, and "
                "pass that result as init=earlier with adapt=False."
            )
        s = traced(problem, asked, asked.init, is_checked=not certainly(asked.tol == np.inf))
        return spoiled_unless(s.status.ok, s) if throw else s


def _checked_until(until: Any) -> Any:
    until = as_number("until", until)
    if not is_traced(until) and not np.isfinite(until):
        raise ValueError(
            f"until must be finite, but it is {until}. With stop, give a generous one."
        )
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
            f"With adapt=False, init must be a result of the same text, but its own is: "
            f"{init.model.source}"
        )
    if not is_traced(init.status.code) and init.result not in _USABLE:
        raise ValueError(f"init is a failure, so it cannot be replayed: {init.message}")


def _of_known_values(problem: Equations, asked: Asked, has_tracers: bool) -> Evolution | None:
    """On NumPy, with the values behind any tracers. `None` if those are not known."""
    try:
        plain = with_plain_values(problem) if has_tracers else problem
        until, tol, init = values_of((asked.until, asked.tol, asked.init))
        asked = asked._replace(until=until, tol=tol, init=init)
        with at_once(), jax.enable_x64(True), one_blas_thread():
            if init is not None:
                return replayed(plain, asked, init)
            found = marched(plain, asked)
            if has_tracers and found.success:
                return resolving_derivatives(
                    functools.partial(with_plain_values, problem), asked, found
                )
            return found
    except NotKnown:
        return None
