"""The problems that users state."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from ..runtime.arguments import as_count, as_number
from ..runtime.functions import Field, trace_scalar
from ..runtime.trees import replaced
from ..splines.tables import Tabulated
from .boundary import Condition, as_condition
from .places import as_domain, as_interfaces
from .tables import as_table, is_table

Coefficient = ArrayLike | Callable[[Array], Any] | tuple[ArrayLike, ArrayLike]

# Enough for several thin layers or singular ends. Every step pays for every cell.
DEFAULT_RESOLUTION = 128
MAX_RESOLUTION = 65_536
MAX_SAMPLES = 10_000_000
_BEYOND = "For convection, an a that depends on u, or an infinite domain, use Equations."


def as_field(name: str, field: Any) -> Any:
    """Check a coefficient. The floats that a `Partial` or a module holds become arrays."""
    if isinstance(field, jax.tree_util.Partial | eqx.Module) and callable(field):
        # A list or a dictionary is not copied, since its owner may yet change it.
        return jax.tree.map(
            lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf,
            field,
            is_leaf=lambda node: isinstance(node, list | dict),
        )
    if callable(field):
        return field
    if is_table(field) and not any(np.isscalar(column) for column in field):
        return as_table(name, field)
    advice = "For a table of values, pass the pair (xs, ys), or a function with jnp.interp. "
    return as_number(name, field, "a number or a function of x", advice)


class DiffusionReaction(eqx.Module):
    """The equation -(a u')' + r u + reaction(x, u) = f on an interval.

    Args:
        a: Positive inside the interval. It may vanish at an end with no flux.
        r: May be negative while the energy has a minimum.
        f: May be singular at an end. Each of a, r and f is a number, a JAX function of one x,
            or a table (xs, ys), which is straight between its rows and level beyond them.
        domain: The interval.
        left: A number for an exact value, or `Neumann`, `Robin` or `Penalty`.
        right: The same for the right end.
        interfaces: Points where the data jump or have a kink. A breakpoint stays on each.
        reaction: A JAX function of x and u.
        resolution: The most cells on which the data are integrated. `solve` raises it when
            needed, except under `jit` or `vmap`. Features as narrow as 0.0128 / resolution of the
            interval are found. For data known to be smooth, 16 is quicker.
    """

    a: Field
    r: Field
    f: Field
    domain: tuple[Array, Array]
    left: Condition
    right: Condition
    interfaces: Array
    reaction: Callable[[Array, Array], Any] | None
    resolution: int = eqx.field(static=True)

    def __init__(
        self,
        a: Coefficient = 1.0,
        r: Coefficient = 0.0,
        f: Coefficient = 0.0,
        *,
        domain: Any = (0.0, 1.0),
        left: Condition = 0.0,
        right: Condition = 0.0,
        interfaces: Any = (),
        reaction: Callable[[Array, Array], Any] | None = None,
        resolution: int = DEFAULT_RESOLUTION,
    ):
        if reaction is not None and not callable(reaction):
            raise TypeError(f"reaction must be a function of x and u, but it is {reaction!r}.")
        self.a = as_field("a", a)
        self.r = as_field("r", r)
        self.f = as_field("f", f)
        self.domain = as_domain(domain)
        self.left = as_condition("left", left)
        self.right = as_condition("right", right)
        self.interfaces = as_interfaces(interfaces, self.domain)
        self.reaction = None if reaction is None else as_field("reaction", reaction)
        self.resolution = as_count("resolution", resolution, 16, MAX_RESOLUTION)


class LeastSquares(eqx.Module):
    """Approximate `target` by minimising ½ ∫ weight (v - target)².

    Args:
        target: A JAX function of one scalar, or a table as for `DiffusionReaction`.
        domain: The interval.
        weight: A number, a function or a table, nowhere negative.
        left: A number pins the left end to it, and `None` leaves it free.
        right: The same for the right end.
        interfaces: Points where the data jump or have a kink. A breakpoint stays on each.
        samples: Replace the integral with the midpoint rule on this many points.
        resolution: As for `DiffusionReaction`.
    """

    target: Field
    weight: Field
    domain: tuple[Array, Array]
    left: Array | None
    right: Array | None
    interfaces: Array
    samples: int | None = eqx.field(static=True)
    resolution: int = eqx.field(static=True)

    def __init__(
        self,
        target: Coefficient,
        *,
        domain: Any = (0.0, 1.0),
        weight: Coefficient = 1.0,
        left: ArrayLike | None = None,
        right: ArrayLike | None = None,
        interfaces: Any = (),
        samples: int | None = None,
        resolution: int = DEFAULT_RESOLUTION,
    ):
        self.target = as_field("target", target)
        self.weight = as_field("weight", weight)
        self.domain = as_domain(domain)
        self.left = None if left is None else as_number("left", left, "a number or None")
        self.right = None if right is None else as_number("right", right, "a number or None")
        self.interfaces = as_interfaces(interfaces, self.domain)
        self.samples = None if samples is None else as_count("samples", samples, 1, MAX_SAMPLES)
        self.resolution = as_count("resolution", resolution, 16, MAX_RESOLUTION)


Problem = DiffusionReaction | LeastSquares


def traced(problem: Problem) -> Problem:
    """The problem with each of its functions run, as compiled code needs it."""
    if isinstance(problem, LeastSquares):
        names = {"target": "the target", "weight": "the weight"}
    elif isinstance(problem, DiffusionReaction):
        names = {name: name for name in ("a", "r", "f", "reaction")}
    else:
        raise TypeError(
            f"This needs a DiffusionReaction or a LeastSquares, but the problem is {problem!r}."
        )
    functions = {}
    for field, name in names.items():
        if callable(function := getattr(problem, field)) and not isinstance(function, Tabulated):
            variables = ("x", "u") if field == "reaction" else ("x",)
            advice = _BEYOND if isinstance(problem, DiffusionReaction) else ""
            functions[field] = trace_scalar(name, function, variables, advice)
    return replaced(problem, **functions) if functions else problem
