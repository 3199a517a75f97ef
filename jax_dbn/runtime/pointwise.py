"""A function of (x, y, constants) at many points at once, with its Jacobian.

x has the shape (points,), y (components, points), and a result (rows, points). A Jacobian is
(rows, components + constants, points). Any Python function is differenced, on NumPy. One written
in JAX has exact derivatives.
"""

import contextlib
from collections.abc import Callable
from functools import cache
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from .arrays import AnyArray, Flag, inexact, on_host
from .compiling import at_once, compiled
from .functions import Function, trace
from .programs import Program
from .sparsity import dependence
from .trees import record

# Forward differences step by this part of a number: the square root of the rounding error.
_STEP = 2.0**-26
# A number counts as at least this part of its scale, so that a step at zero is not lost.
_LEAST_OVER_SCALE = 0.1
# Five points at this spacing give about 13 digits.
_WIDE_STEP = 2.0**-11
# They are trusted where they agree with the forward difference so well, and so not across a kink.
_CONFIRMED = 1e-4
# With no scale to go by, each entry of the Jacobian takes the first of these steps that is noticed.
_TRIAL_STEPS = 10.0 ** np.arange(-32, 25, 8)
# A step is noticed if it changes the value by this part, which leaves four digits.
_NOTICED = 1e-12
# Compiled functions take points in batches of these sizes alone.
_BATCHES = 1, 512, 16_384


class Pointwise(Protocol):
    def values(self, x: AnyArray, y: AnyArray, constants: AnyArray) -> AnyArray: ...

    def linearised(
        self,
        x: AnyArray,
        y: AnyArray,
        constants: AnyArray,
        scales: AnyArray,
        accurate: Flag = np.False_,
    ) -> tuple[AnyArray, AnyArray]:
        """The values and the Jacobian. `scales` are the sizes of y and the constants, or zeros."""


@cache
def _one_at_a_time(count: int) -> np.ndarray:
    return np.eye(count, count + 1, 1)[..., None]


class Differenced:
    """A function that takes whole NumPy arrays."""

    def __init__(self, values: Callable[[AnyArray, AnyArray, AnyArray], AnyArray]):
        self.values = values

    def _shifted(
        self, x: AnyArray, y: AnyArray, constants: AnyArray, shifts: AnyArray
    ) -> np.ndarray:
        """The values unmoved, then with each variable moved: rows × (1 + variables) × points."""
        count = len(y)
        moved = y[:, None] + _one_at_a_time(count) * shifts[:count, None]
        found = self.values(np.concatenate([x] * (count + 1)), moved.reshape(count, -1), constants)
        found = np.asarray(found).reshape(len(found), count + 1, x.size)
        if not constants.size:
            return found
        others = [self.values(x, y, constants + row) for row in np.diag(shifts[count:, 0])]
        return np.concatenate([found, np.stack(others, axis=1)], axis=1)

    def linearised(
        self,
        x: AnyArray,
        y: AnyArray,
        constants: AnyArray,
        scales: AnyArray,
        accurate: Flag = np.False_,
    ) -> tuple[AnyArray, AnyArray]:
        if not (known := np.count_nonzero(scales)):
            return self._without_scales(x, y, constants)
        if known < scales.size:
            scales = np.where(scales > 0, scales, scales.max())
        at = np.vstack([y, np.repeat(constants[:, None], x.size, 1)]) if constants.size else y
        sizes = np.maximum(np.abs(at), _LEAST_OVER_SCALE * scales[:, None])
        steps = (at + _STEP * sizes) - at
        found = self._shifted(x, y, constants, steps)
        jacobian = (found[:, 1:] - found[:, :1]) / steps
        if np.count_nonzero(np.isfinite(jacobian)) < jacobian.size:
            # At the upper edge of the function's domain.
            back = (found[:, :1] - self._shifted(x, y, constants, -steps)[:, 1:]) / steps
            jacobian = np.where(np.isfinite(jacobian), jacobian, back)
        if accurate:
            steps = _WIDE_STEP * 2 ** np.floor(np.log2(np.broadcast_to(scales[:, None], at.shape)))
            a, b, c, d = (self._shifted(x, y, constants, k * steps)[:, 1:] for k in (-2, -1, 1, 2))
            better = (8 * (c - b) - (d - a)) / (12 * steps)
            slack = _CONFIRMED * (abs(jacobian) + abs(found[:, :1]) / sizes)
            jacobian = np.where(abs(better - jacobian) <= slack, better, jacobian)
        return found[:, 0], jacobian

    def _without_scales(
        self, x: AnyArray, y: AnyArray, constants: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        """A rough Jacobian that owes nothing to the units."""
        least = _STEP * np.concatenate([np.abs(y).max(axis=1), np.abs(constants)])
        steps = np.maximum(least[:, None], _TRIAL_STEPS)
        if constants.size:
            found = np.stack([self._shifted(x, y, constants, s[:, None]) for s in steps.T], axis=2)
        else:
            trials = _TRIAL_STEPS.size
            x_each = np.concatenate([x] * trials)
            y_each = np.concatenate([y] * trials, axis=1)
            found = self._shifted(x_each, y_each, constants, steps.repeat(x.size, 1))
            found = found.reshape(*found.shape[:2], trials, x.size)
        changes = found[:, 1:] - found[:, :1]
        noticed = (abs(changes) > _NOTICED * abs(found[:, :1])) & np.isfinite(changes)
        first = noticed & (noticed.cumsum(axis=2) == 1)
        return found[:, 0, 0], np.where(first, changes / steps[:, :, None], 0).sum(axis=2)


def as_rows(result: Any, points: tuple[int, ...]) -> np.ndarray:
    """An array from a result. In a list, a number stands for itself at every point."""
    if points and isinstance(result, list | tuple):
        result = [row if np.ndim(row) else np.full(points, row) for row in result]
    array = np.asarray(result)
    return array if array.dtype.kind == "c" else array.astype(float, copy=False)


class OnArrays:
    """A function of one point. It is called on whole arrays for as long as that proves the same."""

    def __init__(self, function: Callable[[Any, AnyArray, AnyArray], AnyArray], rows: int):
        self.function = function
        self.rows = rows
        self.whole = True
        self.calls = 0

    def __call__(self, x: AnyArray, y: AnyArray, constants: AnyArray) -> AnyArray:
        if x.size == 1:
            return self._at(x[0], y[:, 0], constants)[:, None]
        # With as many points as rows, a wrong shape would go unseen.
        if self.whole and x.size not in (2, self.rows, len(y)):
            try:
                found = self.function(x.copy(), y.copy(), constants.copy())
                found = found.reshape(1, -1) if self.rows == 1 else found
                fits = found.shape == (self.rows, x.size)
                self.whole = fits and self._agrees(found, x, y, constants)
            except Exception:
                self.whole = False
            if self.whole:
                return found
        return np.array([self._at(*point, constants) for point in zip(x, y.T, strict=True)]).T

    def _at(self, x: Any, y: AnyArray, constants: AnyArray) -> AnyArray:
        try:
            return self.function(x, y.copy(), constants.copy()).reshape(self.rows)
        except (ArithmeticError, ValueError):
            # Newton's method may try a point outside the domain of math.log or of a table.
            return np.full(self.rows, np.nan)

    def _agrees(self, found: AnyArray, x: AnyArray, y: AnyArray, constants: AnyArray) -> bool:
        """Check other points on each call: a norm, a sum or an `if` may join the points."""
        for _ in range(1 if self.calls else 3):
            self.calls += 1
            index = int(x.size * (self.calls * 0.6180339887 % 1))
            single = self._at(x[index], y[:, index], constants)
            column = found[:, index]
            if single.tolist() == column.tolist():
                continue
            slack = 1e-10 * np.abs(found).max(axis=1, initial=0, where=np.isfinite(found))
            close = (abs(single - column) <= slack).all()
            if not (close or np.allclose(single, column, 1e-10, 0, equal_nan=True)):
                return False
        return True


@record
class Traced:
    """A JAX function of one point, inside a JAX program."""

    function: Callable[..., Any]

    @classmethod
    def of(cls, name: str, function: Callable[..., Any], *point: Any) -> "Traced":
        """For arguments of the shapes of these."""
        return cls(_traced(name, function, *point))

    def values(self, x: AnyArray, y: AnyArray, constants: AnyArray) -> AnyArray:
        def rows(*point: AnyArray) -> tuple[AnyArray, ...]:
            return jnp.unstack(self.function(*point))

        # Stacked by `vmap`, the rows would be interleaved, which XLA does not vectorise.
        return jnp.stack(
            jax.lax.optimization_barrier(jax.vmap(rows, (0, 1, None))(x, y, constants))
        )

    def linearised(
        self,
        x: AnyArray,
        y: AnyArray,
        constants: AnyArray,
        scales: AnyArray | None = None,
        accurate: Flag = np.False_,
    ) -> tuple[AnyArray, AnyArray]:
        def along(direction: AnyArray) -> tuple[AnyArray, AnyArray]:
            change = jnp.broadcast_to(direction[: len(y), None], y.shape), direction[len(y) :]
            return jax.jvp(lambda *z: self.values(x, *z), (y, constants), change)

        directions = jnp.eye(len(y) + len(constants), dtype=y.dtype)
        values, jacobian = jax.vmap(along, out_axes=(None, 1))(directions)
        # Where sqrt(max(y, 0)) and its like are switched off, the chain rule gives 0 · inf.
        return values, jnp.where(jnp.isfinite(jacobian), jacobian, 0)


def _program_of(function: Pointwise) -> Program | None:
    if isinstance(function, Traced) and isinstance(function.function, Function):
        return function.function.program
    return None


def ignores_x(function: Pointwise) -> bool:
    """Whether it is known, before any call, that x plays no part."""
    if (program := _program_of(function)) is not None:
        return not program.reads(0)
    return getattr(function, "ignores_x", False)


def known_pattern(function: Pointwise, components: int) -> np.ndarray | None:
    """Which rows of a right-hand side may read which components, if known before any call."""
    if (program := _program_of(function)) is None:
        return None
    return np.broadcast_to(dependence(program, 1, components), (components, components))


def _one_by_one(traced: Traced, x: AnyArray, y: AnyArray, constants: AnyArray) -> AnyArray:
    return jax.lax.map(lambda point: traced.function(*point, constants), (x, y.T)).T


_values = compiled(Traced.values)
_values_one_by_one = compiled(_one_by_one)
_linearised = compiled(Traced.linearised)
# What JAX raises for a function that it cannot batch, or differentiate in forward mode.
_NO_RULE = TypeError, ValueError, NotImplementedError


class Batched:
    """A JAX function on NumPy arrays. Only the function is compiled, for a few sizes.

    One that holds a `custom_vjp` or a callback is differenced.
    """

    def __init__(self, function: Function, precision: DTypeLike = float):
        """`precision` is that in which it was traced."""
        self.traced = Traced(function)
        self.precision = np.dtype(precision)
        self.can_be_batched = True
        self.has_derivatives = True

    def _run(self, program: Any, x: AnyArray, y: AnyArray, constants: AnyArray) -> Any:
        size = next((size for size in _BATCHES if x.size <= 4 * size and size > 1), _BATCHES[-1])
        size = 1 if x.size == 1 else size
        parts = []
        for start in range(0, x.size, size):
            index = np.minimum(np.arange(start, start + size), x.size - 1)
            point = (np.asarray(v, self.precision) for v in (x[index], y[:, index], constants))
            with at_once(), jax.enable_x64(self.precision.itemsize == 8):
                parts.append(program(self.traced, *point))

        def joined(*rows: AnyArray) -> np.ndarray:
            found = np.concatenate(rows, axis=-1)[..., : x.size]
            return found.astype(np.result_type(found, float), copy=False)

        return jax.tree.map(joined, *parts)

    def values(self, x: AnyArray, y: AnyArray, constants: AnyArray) -> AnyArray:
        if self.can_be_batched:
            with contextlib.suppress(*_NO_RULE):
                return self._run(_values, x, y, constants)
            self.can_be_batched = False
        return self._run(_values_one_by_one, x, y, constants)

    def linearised(
        self,
        x: AnyArray,
        y: AnyArray,
        constants: AnyArray,
        scales: AnyArray,
        accurate: Flag = np.False_,
    ) -> tuple[AnyArray, AnyArray]:
        if self.has_derivatives:
            with contextlib.suppress(*_NO_RULE):
                return self._run(_linearised, x, y, constants)
            self.has_derivatives = False
        return Differenced(self.values).linearised(x, y, constants, scales, accurate)


def _traced(name: str, function: Callable[..., Any], *point: Any) -> Function:
    like = (jax.ShapeDtypeStruct(jnp.shape(v), jax.dtypes.canonicalize_dtype(float)) for v in point)
    return trace(name, lambda *z: inexact(function(*z)), *like)


def _first_call(name: str, function: Callable[..., Any], *point: Any) -> Any:
    try:
        return function(*point)
    except Exception as error:
        error.add_note(f"This came from {name}, which was called at x = {point[0]:.8g}.")
        raise


def pointwise(name: str, function: Callable[..., Any], *point: Any) -> Pointwise:
    """A function of one (x, y, constants), for arguments like these and on their back end."""
    if not on_host(point):
        return Traced.of(name, function, *point)
    result = _first_call(name, function, *point)
    if not on_host(result):
        # One that mixes JAX with `if` is called like any other.
        with contextlib.suppress(TypeError):
            return Batched(_traced(name, function, *point))
    return Differenced(OnArrays(function, result.size))


def at_each(name: str, function: Callable[..., Any], *columns: AnyArray) -> AnyArray:
    """A function's results for each row of the columns, stacked."""
    first = [column[len(column) // 2] for column in columns]
    if not on_host(columns):
        like = (jax.ShapeDtypeStruct(row.shape, row.dtype) for row in first)
        return jax.vmap(trace(name, lambda *z: jnp.asarray(function(*z)) * 1.0, *like))(*columns)
    if not on_host(_first_call(name, function, *first)):
        with contextlib.suppress(TypeError):
            return np.asarray(at_each(name, function, *map(jnp.asarray, columns)))
    return np.array([as_rows(function(*row), ()) for row in zip(*columns, strict=True)])
