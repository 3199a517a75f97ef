"""The user's coefficients: numbers, or JAX functions of one scalar."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .arguments import as_number

Field = Array | Callable[..., Array]


def as_field(name: str, field: Any) -> Any:
    """Check a coefficient. The floats inside a `Partial` or a module become arrays."""
    if not callable(field):
        return as_number(name, field, "a number or a function of x")
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, field)


def trace(name: str, field: Any, arguments: int = 1) -> Field:
    """Trace a function once, and make leaves of all that it closes over, for gradients to reach."""
    if not callable(field):
        return jnp.asarray(field, float)

    def scalar(*point: Array) -> Array:
        value = field(*point)
        if value is None or jnp.size(value) != 1 or jnp.iscomplexobj(value):
            found = "None" if value is None else jax.typeof(jnp.asarray(value))
            raise TypeError(f"it must return one real number for one x, but it returned {found}")
        return jnp.asarray(value, float).reshape(())

    try:
        return eqx.filter_closure_convert(scalar, *[jnp.zeros((), float)] * arguments)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"JAX cannot trace {name}. Write it with jax.numpy in place of numpy or math, "
            "and with jnp.where in place of if, min or max."
        ) from error
    except TypeError as error:
        variables = "x" if arguments == 1 else "x and u"
        raise TypeError(f"{name} must be a JAX function of {variables}: {error}") from error


def sample(field: Field, x: Array, *more: Array) -> Array:
    """A field on an array of points. A constant stays one number, with as many axes as x."""
    if not callable(field):
        return field.reshape((1,) * x.ndim)
    for _ in range(x.ndim):
        field = jax.vmap(field)
    return field(x, *more)


def depends_on_x(reaction: Callable[..., Array]) -> bool:
    """Whether a traced function of x and u reads x at all."""
    program = jax.make_jaxpr(lambda x, u: reaction(x, u))(*[jnp.zeros((), float)] * 2).jaxpr
    read = [*program.outvars, *(v for equation in program.eqns for v in equation.invars)]
    return any(variable is program.invars[0] for variable in read)
