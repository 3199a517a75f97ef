"""Errors against a known solution. They are measured on the host, so any size compiles once."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..runtime.compiling import compiled
from ..runtime.functions import sample, trace_scalar
from ..splines.basis import gauss
from ..splines.network import Spline, on_host

Function = Callable[[Any], Any]

# Each segment is cut evenly so often, to catch a feature that it spans.
_EVEN_CUTS = 32
# It is cut in halves so often toward both its ends, to follow a singularity or a layer there.
_HALVINGS = 40
# Each part gets so many Gauss points, which is exact to degree 11.
_POINTS = 6
# Past this many segments the cuts thin out, which bounds the memory.
_MANY_SEGMENTS = 2000
_BATCH = 2**16
# A peak of the sampled error that reaches this part of the largest may hide a larger one.
_RIVAL_SHARE = 0.9
# Each peak's surroundings are sampled at these parts of their width, which narrows them eightfold.
_ZOOM = np.linspace(0, 1, 17)
# That is done so often.
_ZOOMS = 3


@compiled
def _batch(traced: Function, x: Array, slope: bool) -> Array:
    return sample(jax.grad(traced) if slope else traced, x)


def evaluate(function: Function, x: np.ndarray, *, slope: bool = False) -> np.ndarray:
    """A JAX function of one scalar, or its derivative, on any array."""
    batches = np.pad(x.ravel(), (0, -x.size % _BATCH), mode="edge").reshape(-1, _BATCH)
    traced = trace_scalar("the exact solution", function)
    values = np.concatenate([_batch(traced, batch, slope) for batch in batches])
    return values[: x.size].reshape(x.shape)


def _rule(spline: Spline) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights that integrate the error of a spline."""
    thinning = -(-spline.segments // _MANY_SEGMENTS)
    graded = 0.5 ** np.arange(1, _HALVINGS // thinning + 1) / _EVEN_CUTS
    even = np.linspace(0, 1, _EVEN_CUTS // thinning + 2)
    cuts = np.sort(np.concatenate([even, graded, 1 - graded]))
    t, weights = gauss(_POINTS)
    nodes = np.asarray(spline.nodes)[:, None]
    widths = np.diff(nodes, axis=0)
    x = nodes[:-1] + widths * (cuts[:-1, None] + t * np.diff(cuts)[:, None]).ravel()
    return x.astype(nodes.dtype), widths * (weights * np.diff(cuts)[:, None]).ravel()


def _squares(found: np.ndarray, exact: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    # Rounding can put a point on a singular end.
    used = np.isfinite(exact)
    error, size = (np.sum((weights * values**2)[used]) for values in (found - exact, exact))
    return error, size


def seminorm_squares(
    spline: Spline, exact: Function, a: Function | None = None
) -> tuple[float, float]:
    """The squared H¹ seminorms of the error and of u. With `a`, the slopes are weighted by it."""
    x, weights = _rule(spline)
    weights = weights if a is None else weights * evaluate(a, x)
    slopes = np.asarray(on_host(spline).derivative(x))
    return _squares(slopes, evaluate(exact, x, slope=True), weights)


def l2_squares(spline: Spline, exact: Function) -> tuple[float, float]:
    """The squared L² norms of the error and of u."""
    x, weights = _rule(spline)
    return _squares(np.asarray(on_host(spline)(x)), evaluate(exact, x), weights)


def seminorm_error(spline: Spline, exact: Function, a: Function | None = None) -> float:
    """The relative H¹-seminorm error, the paper's eₙ."""
    return float(np.sqrt(np.divide(*seminorm_squares(spline, exact, a))))


def l2_error(spline: Spline, exact: Function) -> float:
    """The relative L² error."""
    return float(np.sqrt(np.divide(*l2_squares(spline, exact))))


@dataclasses.dataclass(frozen=True)
class Deviation:
    """The `largest` absolute error, its place `x`, the `rms` error, and the `size` max |u|."""

    largest: float
    x: float
    rms: float
    size: float


def _peaks(errors: np.ndarray) -> np.ndarray:
    """The indices of the highest local maxima. A minimax table has many of nearly one height."""
    padded = np.pad(errors, 1)
    is_peak = (errors >= padded[:-2]) & (errors >= padded[2:])
    # An error that is not a number is its own peak.
    peaks = np.flatnonzero(is_peak & (errors >= _RIVAL_SHARE * errors.max()) | np.isnan(errors))
    return peaks[np.argsort(-errors[peaks], kind="stable")[:_BATCH]]


def deviation(spline: Spline, exact: Function) -> Deviation:
    """Sample the error densely, then close in on its peaks."""
    spline = on_host(spline)

    def errors_at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = evaluate(exact, x)
        defined = np.isfinite(values)
        errors, sizes = np.where(defined, np.abs(np.stack([spline(x) - values, values])), 0)
        return errors, sizes

    points, weights = _rule(spline)
    # An even grid catches a spike inside a long segment.
    even = np.linspace(spline.nodes[0], spline.nodes[-1], _BATCH, dtype=points.dtype)
    x, ranks = np.unique(np.concatenate([points.ravel(), spline.nodes, even]), return_inverse=True)
    errors, sizes = errors_at(x)
    size = float(sizes.max())
    largest = float(errors.max())
    worst = float(x[np.argmax(errors)])

    peaks = _peaks(errors)
    low = x[np.maximum(peaks - 1, 0)]
    high = x[np.minimum(peaks + 1, x.size - 1)]
    rows = np.arange(peaks.size)
    for _ in range(_ZOOMS):
        near = (low[:, None] + (high - low)[:, None] * _ZOOM).astype(x.dtype).clip(x[0], x[-1])
        closer, sizes = errors_at(near)
        size = max(size, float(sizes.max()))
        if closer.max() > largest:
            largest = float(closer.max())
            worst = float(near.flat[np.argmax(closer)])
        highest = np.argmax(closer, axis=1)
        low = near[rows, np.maximum(highest - 1, 0)]
        high = near[rows, np.minimum(highest + 1, _ZOOM.size - 1)]

    at_points = errors[ranks[: points.size]]
    mean_square = np.average((at_points / largest) ** 2, weights=weights.ravel()) if largest else 0
    return Deviation(largest, worst, largest * float(mean_square) ** 0.5, size)


def max_error(spline: Spline, exact: Function) -> float:
    """max |error| / max |u|."""
    found = deviation(spline, exact)
    return found.largest and found.largest / found.size
