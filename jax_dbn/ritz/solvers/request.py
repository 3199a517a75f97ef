"""Checks on what the user asks of a solver, made before anything is compiled."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...problems.boundary import as_end
from ...problems.variational import LeastSquares, Problem
from ...results.solution import Solution
from ...results.status import Result, explain
from ...runtime.arguments import as_count
from ...runtime.compiling import at_once, compiled
from ...runtime.floats import TURN_ON_64_BITS, in_64_bit_mode
from ...runtime.functions import Function, sample, trace_scalar
from ...runtime.trees import is_traced
from ...splines.network import Spline, polyline

# Breakpoints, an earlier solution or a guess. `as_init` makes it an array, a `Spline` or `None`.
Init = Any

# Memory goes as segments × degree², and is a few gigabytes at this limit.
MAX_SEGMENTS = 2_000_000
MAX_DEGREE = 10
_GUESS_SEGMENTS = 1024
# With no tol, float32 may move an end or an interface by this part of the domain.
_LEAST_ACCURACY = 2.5e-4


def default_tol() -> np.ndarray:
    return np.asarray(1e-6 if in_64_bit_mode() else 1e-3)


def check_rounding(problem: Problem, tol: Any) -> None:
    """In float32, a domain far from 0 would be replaced by a different one."""
    if in_64_bit_mode() or is_traced((problem.domain, problem.interfaces, tol)):
        return
    points = np.array([*problem.domain, *problem.interfaces], float)
    with np.errstate(over="ignore"):
        shifts = np.abs(points.astype(np.float32) - points) / (points[1] - points[0])
    if shifts.max() > (_LEAST_ACCURACY if tol is None else max(float(tol) / 4, 1e-6)):
        raise ValueError(
            f"float32 rounds x = {points[shifts.argmax()]} by {shifts.max():.1g} of the domain. "
            f"Shift the domain toward 0, or {TURN_ON_64_BITS}."
        )


def size_of_loads(problem: Problem) -> float:
    """The largest of the data that drive the solution, in 64 bits, or 0 if that is not known."""
    source = problem.target if isinstance(problem, LeastSquares) else problem.f
    # The function is run in 64 bits. One that cannot be, or that is traced, is not judged.
    size = 0.0
    with contextlib.suppress(Exception), at_once(), jax.enable_x64(True):
        low, high = map(float, problem.domain)
        x = np.linspace(low, high, _GUESS_SEGMENTS + 1)[1:-1]
        ends = [as_end(condition) for condition in (problem.left, problem.right)]
        loads = [jax.vmap(source)(x) if callable(source) else source]
        loads += [number for end in ends for number in (end.value, end.inflow)]
        size = max(float(np.max(np.abs(np.asarray(load)))) for load in loads)
    return size


def as_segments(problem: Problem, segments: Any) -> int:
    segments = as_count("segments", segments, 1, MAX_SEGMENTS)
    if segments <= (interfaces := len(problem.interfaces)):
        raise ValueError(
            f"A breakpoint stays on each of the {interfaces} interfaces, so segments must be "
            f"at least {interfaces + 1}, but it is {segments}."
        )
    return segments


def as_degree(degree: Any, segments: int) -> int:
    degree = 1 if degree is None else as_count("degree", degree, 1, MAX_DEGREE)
    as_count(f"At degree {degree}, segments", segments, 1, MAX_SEGMENTS // degree**2)
    return degree


def check_linear(solver: Any, degree: int | None) -> None:
    if degree not in (None, 1):
        name = type(solver).__name__
        raise ValueError(f"{name} needs degree 1. For degree {degree}, leave out solver.")


def check_samples(problem: Problem, segments: int, degree: int) -> None:
    if isinstance(problem, LeastSquares) and problem.samples is not None:
        needed = segments * degree + 1 - (problem.left is not None) - (problem.right is not None)
        if problem.samples < needed:
            raise ValueError(
                f"{problem.samples} samples are too few for {segments} segments of degree "
                f"{degree}, which need at least {needed}."
            )


def _as_guess(function: Any, problem: Problem) -> Spline:
    """A function as a polyline on even nodes, which then serves as an earlier solution would."""
    traced = trace_scalar("init", function)
    with contextlib.nullcontext() if is_traced((traced, problem.domain)) else at_once():
        guess = _sampled(traced, problem.domain)
    if not is_traced(guess):
        # A guess may be singular at an end, as the data may.
        x = np.asarray(guess.nodes)[1:-1]
        u = np.asarray(guess.values)[1:-1]
        for bad in np.flatnonzero(~np.isfinite(u)):
            raise ValueError(f"init must be finite, but init({x[bad]:.8g}) = {u[bad]}.")
    return guess


@compiled
def _sampled(function: Function, domain: tuple[Any, Any]) -> Spline:
    low, high = (jnp.asarray(end, float) for end in domain)
    x = jnp.linspace(low, high, _GUESS_SEGMENTS + 1)
    return polyline(x, sample(function, x))


def as_init(init: Init, problem: Problem, segments: int | None) -> Init:
    if isinstance(init, Solution):
        init = init.network
    if isinstance(init, Spline) and init.nodes.ndim != 1:
        raise ValueError(
            "init is a batch of solutions. Pass it through jax.vmap, beside the problems."
        )
    if init is None or isinstance(init, Spline):
        return init
    if callable(init):
        return _as_guess(init, problem)
    points = jnp.asarray(init) if is_traced(init) else np.asarray(init)
    if points.ndim != 1 or points.dtype.kind not in "fiu":
        raise TypeError(
            f"init must be a list of breakpoints, an earlier solution or a function of x, "
            f"but it is {init!r}."
        )
    if segments is not None and points.size != segments - 1:
        raise ValueError(
            f"{segments} segments have {segments - 1} breakpoints, but init holds {points.size}."
        )
    points = points.astype(float)
    if not is_traced((points, problem.domain)):
        nodes = np.concatenate([[problem.domain[0]], points, [problem.domain[1]]])
        if not np.all(ascending := np.diff(nodes) > 0):
            culprit = points[min(int(np.argmin(ascending)), points.size - 1)]
            raise ValueError(explain(Result.invalid_init, float(culprit)))
    return points
