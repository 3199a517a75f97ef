"""The one door for users' functions.

Only running a function tells what it computes, so each is traced on every call. Compiled code never
sees the function itself. It gets a `Function`, whose program is its key and whose numbers are its
arguments: an old answer cannot come back, and a new number compiles nothing.
"""

import inspect
from collections.abc import Callable
from typing import Any, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .programs import Program, separate
from .trees import record

# A number, or a function of one scalar.
Field = Array | Callable[..., Array]


@record
class Function:
    """A traced function of arrays, which returns one array.

    Attributes:
        constant: Which of the numbers no transformation is tracing.
    """

    numbers: list[Any]
    program: Program = eqx.field(static=True)
    constant: tuple[bool, ...] = eqx.field(static=True)
    takes_complex: bool = eqx.field(static=True, default=False)

    def __call__(self, *arguments: Any) -> Array:
        # Even a zero tangent would make NaN of the derivative in the exponent of (-1.0)**2.0.
        pairs = zip(self.numbers, self.constant, strict=True)
        numbers = [jax.lax.stop_gradient(number) if fixed else number for number, fixed in pairs]
        if any(map(jnp.iscomplexobj, arguments)) and not self.takes_complex:
            raise TypeError("This function was traced on real numbers.")
        return jnp.asarray(self.program.run(numbers, arguments)[0])


def _as_function(jaxpr: Any) -> Function:
    program, numbers = separate(jaxpr)
    # Copies: the user may change an array while the solve is still under way.
    numbers = [number if isinstance(number, jax.Array) else np.array(number) for number in numbers]
    constant = tuple([not isinstance(v, jax.core.Tracer) for v in numbers])
    return Function(numbers, program, constant, any(v.dtype.kind == "c" for v in jaxpr.in_avals))


def check_arguments(name: str, function: Any, variables: str, count: int, advice: str = "") -> None:
    """Refuse a function that cannot be called with that many arguments."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*range(count))
    except TypeError:
        message = f"{name} must be a function of {variables}, but it takes {signature}. {advice}"
        raise TypeError(message.strip()) from None


def trace(name: str, function: Callable[..., Any], *like: Any) -> Function:
    """Run a function on arguments of the given shapes and types, and keep what it did."""
    return _as_function(jaxpr_of(name, function, *like)[0])


def jaxpr_of(name: str, function: Callable[..., Any], *like: Any) -> tuple[Any, Any]:
    """Also the shapes of its result. An error names the function."""
    try:
        # JAX remembers a function that it has traced, so it gets one that it has never seen.
        return jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*like)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace {name}. Write it with jax.numpy in place of numpy or math, "
            "with jnp.where in place of if, min or max, and with jnp.interp(x, xs, ys) in place "
            "of a SciPy interpolant."
        ) from error
    except Exception as error:
        error.add_note(f"This came from {name}, while JAX was tracing it.")
        raise


def trace_scalar(
    name: str, field: Any, variables: tuple[str, ...] = ("x",), advice: str = "", real: bool = True
) -> Any:
    """A function of scalars as a `Function`. Anything else stays as it is.

    `advice` is for one that takes other arguments.
    """
    if not callable(field) or isinstance(field, Function | OfComplex):
        return field
    dtype = jax.dtypes.canonicalize_dtype(float)
    listed = " and ".join(variables)

    def scalar(*point: Array) -> Array:
        try:
            value = field(*point)
        except TypeError:
            check_arguments(name, field, listed, len(point), advice)
            raise
        if isinstance(value, jax.core.Tracer) and value.shape == () and value.dtype == dtype:
            return value
        numbers = all(
            isinstance(v, get_args(jax.typing.ArrayLike)) for v in jax.tree.leaves(value) or [None]
        )
        array = jnp.asarray(value) if numbers else None
        if array is None or array.size != 1 or (real and jnp.iscomplexobj(array)):
            found = repr(value) if array is None else jax.typeof(array)
            raise TypeError(
                f"{name} must return one {'real ' * real}number for one {listed}, but it returned "
                f"{found}. It is called on one point at a time."
            )
        return (array if jnp.iscomplexobj(array) else array.astype(float)).reshape(())

    return trace(name, scalar, *[jax.ShapeDtypeStruct((), dtype)] * len(variables))


@record
class OfComplex:
    """A function that was traced on complex numbers, and takes real ones too."""

    function: Function

    def __call__(self, *arguments: Any) -> Array:
        return self.function(*(jnp.asarray(argument, complex) for argument in arguments))


def trace_complex(name: str, function: Callable[..., Any], count: int) -> OfComplex:
    """A function of so many complex scalars."""
    if isinstance(function, OfComplex):
        return function
    like = [jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(complex))] * count
    return OfComplex(trace(name, lambda *z: jnp.asarray(function(*z)).reshape(()) * 1.0, *like))


def sample(field: Field, x: Array, *more: Array) -> Array:
    """A field on an array of points. A constant stays one number, with as many axes as x."""
    if not callable(field):
        return field.reshape((1,) * x.ndim)
    for _ in range(x.ndim):
        field = jax.vmap(field)
    return field(x, *more)
