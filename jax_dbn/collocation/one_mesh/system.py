"""The one form of problem that the solver knows (Ascher, Mattheij and Russell, 1995, chapter 1).

It is real and of first order, with unknown constants p and conditions at points a = ζ_1, ..., ζ_J =
b:

    y' = f(x, y, p),    g(y(ζ_1), ..., y(ζ_J), p) = 0.

The components of y and the constants together are called the variables.
"""

from __future__ import annotations

from functools import cached_property
from types import ModuleType

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ...runtime.arrays import AnyArray, Flag
from ...runtime.functions import Function
from ...runtime.pointwise import Batched, Pointwise, Traced
from ...runtime.scalars import Scalars
from ...runtime.trees import record

# Where a user's function is first called: a part of the domain with nothing special about it.
GENERIC_POINT = 0.381966


@record
class System:
    """f and g, with the points that every mesh must have.

    Attributes:
        rhs: f.
        conditions: g. Its y is that of all boundary points, one after the other. Its x is b - a.
        boundary_points: The ζ: a first, b last, and any others between them in any order.
        interfaces: Points where f jumps or has a kink.
        scalars: Whether y and p are the parts of complex vectors.
        pieces: If it is known, a number that changes wherever f has a jump or a kink in y.
    """

    rhs: Pointwise
    conditions: Pointwise
    boundary_points: Float[AnyArray, " boundary_point"]
    interfaces: Float[AnyArray, " interface"]
    scalars: Scalars = eqx.field(static=True, default=Scalars.REAL)
    pieces: Pointwise | None = None

    @cached_property
    def xp(self) -> ModuleType:
        """The back end: NumPy or `jax.numpy`."""
        return self.boundary_points.__array_namespace__()

    @property
    def ends(self) -> Float[AnyArray, " 2"]:
        """a and b."""
        return self.boundary_points[:: self.boundary_points.size - 1]

    @property
    def length(self) -> Float[AnyArray, ""]:
        return self.boundary_points[-1] - self.boundary_points[0]

    @property
    def fixed_points(self) -> Float[AnyArray, " fixed_point"]:
        """The boundary points and the interfaces, ascending."""
        return self.xp.sort(self.xp.concatenate([self.boundary_points, self.interfaces]))

    def along(self, fractions: AnyArray) -> AnyArray:
        """The x at these fractions of the way from a to b."""
        return self.boundary_points[0] + self.length * fractions

    def rhs_at(
        self,
        x: Float[AnyArray, "*points"],
        y: Float[AnyArray, "component *points"],
        constants: Float[AnyArray, " constant"],
    ) -> Float[AnyArray, "component *points"]:
        return self.rhs.values(x.ravel(), y.reshape(len(y), -1), constants).reshape(y.shape)

    def rhs_and_jacobian(
        self,
        x: Float[AnyArray, "*points"],
        y: Float[AnyArray, "component *points"],
        constants: Float[AnyArray, " constant"],
        scales: Float[AnyArray, " variable"],
        accurate: Flag = np.False_,
    ) -> tuple[Float[AnyArray, "component *points"], Float[AnyArray, "component variable *points"]]:
        """f and ∂f/∂(y, p). The last two arguments matter only if that is found by differences."""
        flat = y.reshape(len(y), -1)
        f, jacobian = self.rhs.linearised(x.ravel(), flat, constants, scales, accurate)
        return f.reshape(y.shape), jacobian.reshape(*jacobian.shape[:2], *x.shape)


def on_numpy(system: System) -> System:
    """One that was posed in JAX, for the eager solver. Its numbers must be known."""

    def batched(function: Pointwise) -> Batched:
        assert isinstance(function, Traced) and isinstance(function.function, Function)
        return Batched(function.function, system.interfaces.dtype)

    return System(
        batched(system.rhs),
        batched(system.conditions),
        np.asarray(system.boundary_points, float),
        np.asarray(system.interfaces, float),
        system.scalars,
        None if system.pieces is None else batched(system.pieces),
    )
