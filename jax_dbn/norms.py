"""Errors against a known solution."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .basis import gauss
from .network import Spline
from .problems.fields import Field, sample

# Each segment is cut in halves, and those toward its ends this many times, to follow singularities
# and layers there. The even cuts catch a feature that a long segment spans.
_GRADINGS, _EVEN_CUTS, _POINTS = 40, 32, 8


def _rule(nodes: Array) -> tuple[Array, Array]:
    """Points and weights that integrate the error of a spline on these nodes."""
    graded = 0.5 ** jnp.arange(_GRADINGS, 0, -1, dtype=nodes.dtype) / _EVEN_CUTS
    even = jnp.linspace(0, 1, _EVEN_CUTS + 1, dtype=nodes.dtype)
    cuts = jnp.concatenate([even[:1], graded, even[1:-1], 1 - graded[::-1], even[-1:]])
    t, weights = (jnp.asarray(v, nodes.dtype)[None] for v in gauss(_POINTS))
    local = (cuts[:-1, None] + t * jnp.diff(cuts)[:, None]).reshape(1, -1)
    widths = jnp.diff(nodes)[:, None]
    return nodes[:-1, None] + widths * local, widths * (weights * jnp.diff(cuts)[:, None]).reshape(1, -1)


def seminorm_error(spline: Spline, exact: Callable[[Array], Array], a: Field | None = None) -> Array:
    """The relative H¹-seminorm error, the paper's eₙ. With `a`, the slopes are weighted by it."""
    x, weights = _rule(jnp.asarray(spline.nodes))
    slopes = sample(jax.grad(exact), x)
    # Rounding can put a point on a singular end.
    weights, slopes = (jnp.where(jnp.isfinite(slopes), v, 0) for v in (weights, slopes))
    if a is not None:
        weights *= sample(a if callable(a) else jnp.asarray(a), x)
    return jnp.sqrt(jnp.sum(weights * (spline.derivative(x) - slopes) ** 2) / jnp.sum(weights * slopes**2))


def max_error(spline: Spline, exact: Callable[[Array], Array]) -> Array:
    """max |error| / max |u|, sampled at some 900 points a segment."""
    x, _ = _rule(jnp.asarray(spline.nodes))
    values = sample(exact, x)
    return jnp.max(jnp.abs(spline(x) - values)) / jnp.max(jnp.abs(values))
