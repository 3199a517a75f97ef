"""Whether an optimiser that need not descend has diverged.

A run is wild once J has risen by far more than the solution's own energy, or a breakpoint is
further from the interval than its length. It has diverged if J then ends above where it began.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...results.status import Result, Status, check
from ...runtime.trees import record
from ..energy.functional import Energy
from ..one_mesh.iterate import Iterate

# The rise of J that is wild, over the solution's own energy.
_WILD = 1e3


def own_energy(first: Iterate) -> Float[Array, ""]:
    """The size of the terms of J inside the interval."""
    spline = first.spline
    stored = jnp.sum(jnp.abs(first.mass)) * jnp.max(jnp.abs(spline.values)) ** 2
    return jnp.sum(first.diffusion * spline.slopes**2) + stored + jnp.sum(first.decreases)


@record
class Watch:
    """The first and the last J, the limits of a tame run, and whether it has passed them.

    Its arrays are NumPy's or JAX's.
    """

    first: Any
    last: Any
    ceiling: Any
    bounds: Any
    wild: Any
    steps: Any

    @classmethod
    def starting(cls, energy: Energy, first: Iterate) -> "Watch":
        at_ends = jnp.sum(jnp.abs(energy.stiffnesses)) * jnp.max(jnp.abs(first.spline.values)) ** 2
        ceiling = first.energy + _WILD * (own_energy(first) + at_ends)
        bounds = energy.domain + energy.length * jnp.array([-1.0, 1.0])
        return cls(first.energy, first.energy, ceiling, bounds, jnp.array(False), jnp.array(-1))

    def after(self, energies: Float[Any, " step"], breakpoints: Any) -> "Watch":
        is_near = ((breakpoints > self.bounds[0]) & (breakpoints < self.bounds[1])).all()
        wild = self.wild | ~(is_near & (energies <= self.ceiling).all())
        steps = self.steps + energies.size
        return dataclasses.replace(self, last=energies[-1], wild=wild, steps=steps)

    @property
    def status(self) -> Status:
        has_recovered = (self.last <= self.first) & (self.last > -np.inf)
        return check(self.wild & ~has_recovered, Result.diverged, self.steps, self.last)
