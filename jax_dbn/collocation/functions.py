"""A `BoundaryValueProblem` as a system: its functions checked, made real, and put on arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from ..problems.boundary_value import BoundaryValueProblem
from ..runtime.arrays import Vector, as_parts, namespace
from ..runtime.functions import check_arguments
from ..runtime.pointwise import as_rows, pointwise
from ..runtime.words import counted
from .guesses import first_guess
from .run import Posed, as_solution
from .system import System


class _Complex(Exception):
    """A function has returned complex numbers for a real guess."""


def _checked(name: str, result: Any, rows: int, reason: str) -> None:
    if result is None or isinstance(result, str | dict):
        raise TypeError(
            f"{name} must return {counted(rows, 'number')}, but it returned {result!r}."
        )
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(result)]
    found = sum(int(np.prod(shape)) for shape in shapes)
    if found != rows:
        advice = "There are too few." if found < rows else "There are too many."
        raise ValueError(
            f"{name} must return {counted(rows, 'number')}, {reason}, but it returned {found}. "
            f"{advice}"
        )


def _real_form(
    name: str, call: Callable[..., Any], places: int, rows: int, reason: str, paired: bool
) -> Callable[[Any, Vector, Vector], Any]:
    """A function of (x, y at all its places, constants), on real numbers."""

    def joined(parts: Vector) -> Vector:
        return parts[: len(parts) // 2] + 1j * parts[len(parts) // 2 :] if paired else parts

    def function(x: Any, y: Vector, constants: Vector) -> Any:
        size = len(y) // places
        result = call(
            x, [joined(y[k * size : (k + 1) * size]) for k in range(places)], joined(constants)
        )
        if first or not isinstance(y, np.ndarray):
            first.clear()
            _checked(name, result, rows, reason)
            if not paired and any(map(np.iscomplexobj, jax.tree.leaves(result))):
                raise _Complex
        if y.ndim > 1:
            array = as_rows(result, y.shape[1:])
            array = array.reshape(1, -1) if rows == 1 else array
        elif (xp := namespace(y, result)) is np and isinstance(result, np.ndarray):
            array = result.reshape(-1)
        else:
            array = xp.concatenate([xp.ravel(xp.asarray(leaf)) for leaf in jax.tree.leaves(result)])
        if paired:
            return as_parts(array, 0)
        # A root of a negative number, in a library that does not return NaN for it.
        return np.where(array.imag == 0, array.real, np.nan) if array.dtype.kind == "c" else array

    first = [True]
    return function


def _pose(problem: BoundaryValueProblem, init: Any, xp: Any, paired: bool) -> tuple[System, Any]:
    guess, paired = first_guess(problem.guess, problem.unknown, problem.domain, init, xp, paired)
    low, high = (xp.asarray(end, float) for end in problem.domain)
    places = xp.concatenate([low[None], xp.asarray(problem.points, float), high[None]])
    y, constants = guess.spline.values[len(guess.spline.values) // 2], guess.constants
    m, k, extra = (
        y.size // (1 + paired),
        constants.size // (1 + paired),
        problem.unknown is not None,
    )

    def calling(name: str, variables: list[str], leading: int) -> Callable[..., Any]:
        function, variables = getattr(problem, name), variables + ["unknown"] * extra

        def call(x: Any, ys: list[Vector], constants: Vector) -> Any:
            try:
                return function(*[x][:leading], *ys, *[constants][:extra])
            except TypeError:
                check_arguments(name, function, f"({', '.join(variables)})", len(variables))
                raise
            except IndexError as error:
                error.add_note(f"The guess gives y {counted(m, 'component')}.")
                raise

        return call

    ends = ["left", *(f"y at point {i}" for i in range(places.size - 2)), "right"]
    each = "one for each component of the guess"
    slope = _real_form("slope", calling("slope", ["x", "y"], 1), 1, m, each, paired)
    each += " and each unknown constant" * extra
    conditions = _real_form(
        "conditions", calling("conditions", ends, 0), places.size, m + k, each, paired
    )
    x = low + 0.381966 * (high - low)
    system = System(
        pointwise("slope", slope, x, y, constants),
        pointwise("conditions", conditions, x, xp.concatenate([y] * places.size), constants),
        places,
        xp.asarray(problem.interfaces, float),
        paired,
    )
    return system, guess


def pose_functions(problem: BoundaryValueProblem, init: Any, xp: Any) -> Posed:
    try:
        system, guess = _pose(problem, init, xp, False)
    except _Complex:
        system, guess = _pose(problem, init, xp, True)
    return Posed(system, guess, None, partial(as_solution, paired=system.paired))
