"""Checks on what the user asks of a solver, made before anything is compiled."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ...problems.variational import DiffusionReaction, LeastSquares, Problem, energy_of
from ...results.solution import Solution
from ...results.status import Result, explain
from ...runtime.arguments import as_count
from ...runtime.compiling import at_once, is_transformed
from ...runtime.floats import TURN_ON_64_BITS, in_64_bit_mode
from ...runtime.trees import is_traced
from ...splines.network import Spline

# Breakpoints or an earlier solution. `as_init` turns it into an array, a `Spline` or `None`.
Init = Any

# Memory goes as segments × degree², and is a few gigabytes at this limit.
MAX_SEGMENTS = 2_000_000
MAX_DEGREE = 10
# With no tol, float32 may move an end or an interface by this part of the domain.
_LEAST_ACCURACY = 2.5e-4


def check_problem(problem: Any) -> None:
    if not isinstance(problem, DiffusionReaction | LeastSquares):
        raise TypeError(
            f"problem must be a DiffusionReaction or a LeastSquares, but it is {problem!r}."
        )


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


def check_untraced(problem: Problem, *more: Any) -> None:
    """A method that chooses its size needs known values, also in what the problem closes over."""
    if not is_transformed():
        return
    with at_once():
        traced = is_traced((problem, more)) or is_traced(energy_of(problem))
    if traced:
        raise TypeError(
            "Under jit, vmap or grad the size must be fixed. Pass segments, with a degree "
            "such as 8 for high accuracy, and no AdBN or AFEM. tol is then checked."
        )


def as_segments(problem: Problem, segments: Any) -> int:
    check_problem(problem)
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


def as_init(init: Init, problem: Problem, segments: int | None) -> Init:
    if isinstance(init, Solution):
        init = init.network
    if isinstance(init, Spline) and init.nodes.ndim != 1:
        raise ValueError(
            "init is a batch of solutions. Pass it through jax.vmap, beside the problems."
        )
    if init is None or isinstance(init, Spline):
        return init
    points = jnp.asarray(init) if is_traced(init) else np.asarray(init)
    if points.ndim != 1 or points.dtype.kind not in "fiu":
        raise TypeError(
            f"init must be a list of breakpoints or an earlier solution, but it is {init!r}."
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
