"""A table of values as a function: straight lines between its rows, and level beyond them."""

from __future__ import annotations

from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..runtime.arrays import AnyArray
from ..runtime.floats import divisor


def look_up(xp: ModuleType, xs: AnyArray, ys: AnyArray, order: int, at: AnyArray) -> AnyArray:
    """The function, or its derivative of that order."""
    xs = xp.asarray(xs)
    ys = xp.asarray(ys)
    at = xp.real(at)
    row = xp.clip(xp.searchsorted(xs, at, side="right") - 1, 0, xs.size - 2)
    slope = (ys[row + 1] - ys[row]) / divisor(xs[row + 1] - xs[row])
    if order == 0:
        return ys[row] + slope * (xp.clip(at, xs[0], xs[-1]) - xs[row])
    return xp.where((order == 1) & (xs[0] <= at) & (at <= xs[-1]), slope, 0)


class Tabulated(eqx.Module):
    """A coefficient of an energy. Two rows with one x make a jump."""

    xs: Float[AnyArray, " row"]
    ys: Float[AnyArray, " row"]

    def __call__(self, x: AnyArray) -> Array:
        xs, ys, x = (jnp.asarray(array, float) for array in (self.xs, self.ys, x))
        return jnp.where(x >= xs[-1], ys[-1], look_up(jnp, xs, ys, 0, x))
