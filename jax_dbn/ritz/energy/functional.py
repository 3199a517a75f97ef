"""The one functional that every solver minimises."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...problems.boundary import End, as_end
from ...problems.variational import LeastSquares, Problem
from ...runtime.floats import precision, spacing
from ...runtime.functions import Field, Function, sample
from ...runtime.trees import record
from ...splines.mesh import sides

# The tanh-sinh rule on (0, 1) for the reaction's potential. It stays accurate when a pole lies
# just outside, as that of u / (K + u) does for small K.
_STEPS = np.linspace(-3, 3, 49)
_POTENTIAL_POINTS = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_POTENTIAL_WEIGHTS = np.cosh(_STEPS) / np.cosh(np.pi / 2 * np.sinh(_STEPS)) ** 2
_POTENTIAL_WEIGHTS /= _POTENTIAL_WEIGHTS.sum()
# A segment is not cut into parts that span fewer floating-point numbers than this.
_NARROWEST = 16


@record
class Energy:
    """J(v) = ∫ ½ a v'² + ½ r (v - target)² - f v + ∫ reaction dv, plus what the two ends add.

    An equation has no target. Least squares has a = f = 0, and its weight is r.

    Attributes:
        samples: If given, the integral is the midpoint rule on this many points.
        resolution: The number of cells that the background mesh may use.
    """

    a: Field
    r: Field
    f: Field
    target: Field | None
    reaction: Function | None
    domain: Float[Array, "2"]
    interfaces: Float[Array, " k"]
    left: End
    right: End
    samples: int | None = eqx.field(static=True)
    resolution: int = eqx.field(static=True)

    @property
    def fields(self) -> tuple[Any, ...]:
        """All that may be a function of x alone."""
        return self.a, self.r, self.f, self.target

    @property
    def named_fields(self) -> dict[str, Any]:
        return dict(zip(("a", "r", "f", "target"), self.fields, strict=True))

    @property
    def varies(self) -> bool:
        return any(map(callable, (*self.fields, self.reaction)))

    @property
    def length(self) -> Array:
        return self.domain[1] - self.domain[0]

    @property
    def joints(self) -> Array:
        """Both ends and the interfaces between them."""
        return jnp.concatenate([self.domain[:1], self.interfaces, self.domain[1:]])

    @property
    def ends(self) -> tuple[End, End]:
        return self.left, self.right

    @property
    def stiffnesses(self) -> Float[Array, "2"]:
        """Those of the left and the right end."""
        return jnp.stack([self.left.stiffness, self.right.stiffness])

    @property
    def harmless_point(self) -> Array:
        """Where to sample when the value will not be used: no singularity is likely to be there."""
        return self.domain[0] + 0.381966 * self.length

    @property
    def near_ends(self) -> Float[Array, "2 2"]:
        """Points at which to measure a power law: a row nearest the ends, then 16 times as far."""
        eps = precision(self.domain)
        near = 64 * eps * jnp.abs(self.domain) + eps**1.125 * self.length
        return self.domain[None] + jnp.array([[1.0, -1.0], [16.0, -16.0]]) * near[None]

    def spacing(self, x: Array) -> Array:
        """About the gap between floating-point numbers at x. Near 0 it is kept from vanishing."""
        return spacing(x, precision(x) * self.length)

    def most_parts(self, nodes: Array) -> Float[Array, " n"]:
        """Into how many parts rounding lets each segment be cut."""
        return jnp.diff(nodes) / (_NARROWEST * self.spacing(nodes[1:]))

    def inside(self, x: Array) -> Array:
        """Move points off the ends, where the data may be infinite."""
        low, high = self.domain + jnp.array([1.0, -1.0]) * self.spacing(self.domain)
        return jnp.where(x < low, low, jnp.where(x > high, high, x))

    def beside(self, nodes: Array) -> Float[Array, "2 n"]:
        """Points just inside both ends of each segment, on its own side of any jump."""
        widths = jnp.diff(nodes)
        ends = sides(nodes)
        nudge = jnp.minimum(4 * precision(nodes) * (jnp.abs(ends) + widths[None]), widths[None] / 4)
        x = self.inside(ends + jnp.array([[1.0], [-1.0]], nodes.dtype) * nudge)
        return jnp.where(widths[None] > 0, x, self.harmless_point)

    def first_guess(self) -> Float[Array, "2"]:
        """End values of the straight line from which a non-linear reaction is solved."""
        pairs = self.ends, self.ends[::-1]
        return jnp.stack([jnp.where(end.held, end.level, other.level) for end, other in pairs])

    def react(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The reaction, and its derivative in u."""
        reaction = self.reaction
        assert reaction is not None
        rate, slope = jax.jvp(lambda u: sample(reaction, x, u), (u,), (jnp.ones_like(u),))
        # Where sqrt(max(u, 0)) and its like are switched off, the chain rule gives 0 · inf.
        return rate, jnp.where((rate == 0) & jnp.isnan(slope), 0, slope)

    def potential(self, x: Array, u: Array) -> Array:
        """The integral of the reaction from 0 to u. If it is not finite at 0, from 1 instead."""
        reaction = self.reaction
        assert reaction is not None
        origin = jnp.where(jnp.isfinite(sample(reaction, x, jnp.zeros_like(u))), 0.0, 1.0)
        points = jnp.asarray(_POTENTIAL_POINTS, u.dtype).reshape((-1,) + (1,) * u.ndim)
        weights = jnp.asarray(_POTENTIAL_WEIGHTS, u.dtype).reshape(points.shape)
        levels = origin[None] + points * (u - origin)[None]
        rates = jax.vmap(lambda level: sample(reaction, x, level))(levels)
        return (u - origin) * jnp.sum(weights * rates, axis=0)


def energy_of(problem: Problem, resolution: int | None = None) -> Energy:
    """The functional whose minimum solves a problem that has been `traced`."""
    given: tuple[Any, ...]
    if isinstance(problem, LeastSquares):
        given = (0.0, problem.weight, 0.0, problem.target, None)
        samples = problem.samples
    else:
        given = (problem.a, problem.r, problem.f, None, problem.reaction)
        samples = None
    fields: list[Any] = [v if v is None or callable(v) else jnp.asarray(v, float) for v in given]
    return Energy(
        **dict(zip(("a", "r", "f", "target", "reaction"), fields, strict=True)),
        domain=jnp.stack([jnp.asarray(end, float) for end in problem.domain]),
        interfaces=jnp.sort(jnp.asarray(problem.interfaces, float)),
        left=as_end(problem.left),
        right=as_end(problem.right),
        samples=samples,
        resolution=resolution or problem.resolution,
    )
