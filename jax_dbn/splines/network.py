"""The shallow ReLU network, and its kin with pieces of higher degree."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..runtime.arrays import AnyArray, certainly, positions
from ..runtime.floats import divisor
from ..runtime.sharding import mesh_of
from ..runtime.sorting import ascending_order, running_sum
from ..runtime.trees import assembled, is_traced, replaced
from ..runtime.words import counted
from .basis import lobatto, shapes, sum_of_modes


def locate(nodes: Float[AnyArray, " n+1"], x: AnyArray) -> Int[Any, "..."]:
    """The segment that holds each x. A node belongs to the segment on its right."""
    return positions(nodes[1:-1], x, side="right")


def evaluate(spline: "Spline", x: Any, order: int) -> Any:
    """Values (order 0) or a derivative at x, in NumPy or JAX as the nodes are."""
    found = by_component(spline, x, order)
    return found.transpose(*range(1, found.ndim), 0) if spline.values.ndim > 1 else found


def by_component(spline: "Spline", x: Any, order: int = 0, offsets: Any = None) -> Any:
    """As `evaluate`, but a system's axis of components comes first.

    With `offsets`, the points are x + offsets, a sum that would be rounded in a thin layer.
    """
    # Each is read once, since reading a module's field takes as long as an operation on it.
    nodes, values, modes = spline.nodes, spline.values, spline.modes
    xp = nodes.__array_namespace__()
    # The end piece extends over any padding.
    starts = (
        nodes if certainly(nodes[-2] < nodes[-1]) else xp.where(nodes < nodes[-1], nodes, np.nan)
    )
    segment = locate(starts, x if offsets is None else x + offsets)

    def at(array: Any, index: Any) -> Any:
        return array.take(index, axis=-1, mode="clip")

    following = segment + 1
    left = at(nodes, segment)
    width = xp.asarray(divisor(at(nodes, following) - left))
    t = xp.asarray((x - left if offsets is None else x - left + offsets) / width)
    if values.ndim > 1:
        t = t[None]
        width = width[None]
    start = at(values.T, segment)
    end = at(values.T, following)
    rise = end - start
    if order == 0:
        # From the nearer node, so that both nodal values come out exactly.
        nearer_the_start = t < 0.5
        distance = xp.where(nearer_the_start, t, t - 1).astype(rise.dtype, copy=False)
        result = xp.where(nearer_the_start, start, end) + distance * rise
    else:
        result = xp.where(xp.isnan(t), xp.nan, rise if order == 1 else 0 * rise)
    if len(modes):
        result = result + sum_of_modes(at(modes.swapaxes(1, -1), segment), t, order)
    return result / width.astype(result.dtype) ** order if order else xp.asarray(result)


_evaluate_compiled = jax.jit(evaluate, static_argnums=2)


class Spline(eqx.Module):
    """A continuous piecewise polynomial: a network with ReLU powers 1..p at each breakpoint.

    Call it on any array, at O(log n) a point. The end pieces extend beyond the nodes. Its arrays
    are JAX's, or NumPy's if its size was chosen on the host: calling it then compiles nothing.

    Attributes:
        nodes: Both ends and the breakpoints between them, ascending.
        values: The function at the nodes.
        modes: Row k - 2 holds each segment's coefficient of the integrated Legendre mode k.
            For a system, this and `values` have a last axis of components.
    """

    nodes: Float[Any, " n+1"]
    values: Float[Any, " n+1"]
    modes: Float[Any, "degree-1 n"]

    @property
    def degree(self) -> int:
        """The degree of the pieces."""
        return self.modes.shape[self.nodes.ndim - 1] + 1

    @property
    def segments(self) -> int:
        """The number of pieces."""
        return self.nodes.shape[-1] - 1

    @property
    def breakpoints(self) -> Float[Any, " n-1"]:
        """The interior nodes, the paper's b."""
        return self.nodes[..., 1:-1]

    @property
    def widths(self) -> Float[Array, " n"]:
        """The lengths of the segments, the paper's h."""
        return self.nodes[..., 1:] - self.nodes[..., :-1]

    @property
    def slopes(self) -> Float[Array, " n"]:
        """The mean slope of each segment."""
        widths = divisor(self.widths)
        if self.values.ndim == self.nodes.ndim:
            return (self.values[..., 1:] - self.values[..., :-1]) / widths
        rises = self.values[..., 1:, :] - self.values[..., :-1, :]
        return rises / widths[..., None].astype(rises.dtype)

    def __call__(self, x: ArrayLike) -> Array:
        """The function at x."""
        return self._at(x, 0)

    def derivative(self, x: ArrayLike) -> Array:
        """The derivative at x. At a breakpoint it is the one from the right."""
        return self._at(x, 1)

    def _at(self, x: Any, order: int) -> Array:
        check_single(self)
        if isinstance(self.nodes, np.ndarray) and not is_traced(x):
            return evaluate(self, np.asarray(x, self.nodes.dtype), order)
        dtype = jax.dtypes.canonicalize_dtype(self.nodes.dtype)
        with mesh_of([self.nodes, x]):
            return _evaluate_compiled(self, jnp.asarray(x, dtype), order)


class ShallowReLU(Spline):
    """The network bias + Σ weights[i] relu(x - nodes[i]), with one neuron a segment.

    It stores nodal values and derives the weights. The other way round loses digits once
    segments are short.

    >>> hat = ShallowReLU([0.0, 0.5, 1.0], [0.0, 1.0, 0.0])
    >>> float(hat(0.25)), hat.weights.tolist()
    (0.5, [2.0, -4.0])
    """

    def __init__(self, nodes: Any, values: Any):
        """The network that takes `values` at `nodes`, which include both ends."""
        nodes = jnp.asarray(nodes, float)
        values = jnp.asarray(values, float)
        if nodes.ndim != 1 or nodes.shape != values.shape or nodes.size < 2:
            raise ValueError(
                "nodes and values must be two lists of one length, at least 2, "
                f"but their shapes are {nodes.shape} and {values.shape}."
            )
        if not is_traced(nodes) and not np.all(np.diff(np.asarray(nodes)) > 0):
            raise ValueError("nodes must be distinct and in ascending order.")
        self.nodes = nodes
        self.values = values
        self.modes = jnp.zeros((0, nodes.size - 1), nodes.dtype)

    @classmethod
    def from_weights(
        cls, bias: ArrayLike, weights: Any, breakpoints: Any, domain: Any = (0.0, 1.0)
    ) -> "ShallowReLU":
        """The network with the paper's parameters c₋₁, c and b. The breakpoints may be unsorted.

        `weights[0]` belongs to the left end, and `weights[i]` to `breakpoints[i - 1]`.
        """
        weights = jnp.asarray(weights, float)
        breakpoints = jnp.asarray(breakpoints, float)
        if breakpoints.ndim != 1 or weights.shape != (breakpoints.size + 1,):
            raise ValueError(
                "There must be one more weight than breakpoints, "
                f"but their shapes are {weights.shape} and {breakpoints.shape}."
            )
        known = not is_traced((breakpoints, domain))
        if known and not all(domain[0] < point < domain[1] for point in breakpoints.tolist()):
            raise ValueError(f"breakpoints must lie inside the domain {tuple(domain)}.")
        spline, _ = summed_neurons(bias, weights, breakpoints, jnp.asarray(domain, float))
        return cls(spline.nodes, spline.values)

    @property
    def bias(self) -> Float[Array, ""]:
        """The value at the left end, the paper's c₋₁."""
        return self.values[..., 0]

    @property
    def weights(self) -> Float[Array, " n"]:
        """The first slope, then the jump of the slope at each breakpoint: the paper's c."""
        slopes = self.slopes
        xp = slopes.__array_namespace__()
        return xp.concatenate([slopes[..., :1], slopes[..., 1:] - slopes[..., :-1]], axis=-1)


def check_single(spline: Spline) -> None:
    if spline.nodes.ndim != 1:
        raise ValueError(
            "This is a batch of functions. Evaluate it with jax.vmap(lambda u: u(x))(batch)."
        )


def polyline(nodes: Array, values: Array, degree: int = 1) -> Spline:
    """Straight pieces through the nodal values, held as a spline of the given degree."""
    return Spline(nodes, values, jnp.zeros((degree - 1, nodes.size - 1), nodes.dtype))


def trimmed(spline: Spline) -> Spline:
    """The spline in NumPy, without any empty segments at its right end."""
    nodes, values, modes = map(np.asarray, (spline.nodes, spline.values, spline.modes))
    count = max(int(np.count_nonzero(nodes < nodes[-1])), 1)
    return replaced(
        spline, nodes=nodes[: count + 1], values=values[: count + 1], modes=modes[:, :count]
    )


def padded(spline: Spline, capacity: int | None = None) -> Spline:
    """A spline that was sized on the host, with empty segments up to a capacity.

    That defaults to a power of 8, so that few sizes are compiled.
    """
    if not isinstance(spline.nodes, np.ndarray):
        return spline
    capacity = capacity or 8 ** max(-(-(spline.segments - 1).bit_length() // 3), 2)
    spare = (0, capacity - spline.segments)

    def pad(array: np.ndarray, mode: Any, axis: int = 0) -> np.ndarray:
        return np.pad(array, [spare if k == axis else (0, 0) for k in range(array.ndim)], mode)

    return Spline(
        pad(spline.nodes, "edge"), pad(spline.values, "edge"), pad(spline.modes, "constant", 1)
    )


def end_values(spline: Spline) -> Float[Array, "2"]:
    """The values at the left and the right end."""
    return spline.values[:: spline.segments]


def on_pieces(spline: Spline, nodes: Array, t: Array) -> Float[Array, "points pieces"]:
    """A spline at a column of local points t, on each segment of its own mesh or of a finer one."""
    coefficients = jnp.concatenate(
        [spline.values[None, :-1], spline.values[None, 1:], spline.modes]
    )
    if nodes is not spline.nodes:
        owner = locate(spline.nodes, nodes[:-1])
        offsets = (nodes[:-1] - spline.nodes[owner])[None] + t * jnp.diff(nodes)[None]
        t = offsets / divisor(spline.widths)[owner][None]
        coefficients = coefficients[:, owner]
    straight = coefficients[:1] * (1 - t) + coefficients[1:2] * t
    return straight + sum_of_modes(coefficients[2:, None], t) if spline.degree > 1 else straight


def _interpolating(nodes: Array, values: Array, inner: Array) -> Spline:
    """The spline with these values at the nodes, and at each segment's inner Lobatto points."""
    degree = len(inner) + 1
    table = shapes(degree, lobatto(degree + 1)[1:-1]).T
    solver = np.linalg.solve(table[:, 2:], np.hstack([-table[:, :2], np.eye(degree - 1)]))
    known = jnp.concatenate([values[None, :-1], values[None, 1:], inner])
    modes = jnp.matmul(solver.astype(nodes.dtype), known, precision="highest")
    return Spline(nodes, values, jnp.where(jnp.diff(nodes)[None] > 0, modes, 0))


def resampled(spline: Spline, nodes: Array, degree: int) -> Spline:
    """The pieces of that degree on those nodes that interpolate the spline."""
    t = jnp.asarray(lobatto(degree + 1)[1:-1, None], nodes.dtype)
    inner = nodes[None, :-1] + t * jnp.diff(nodes)[None]
    samples = spline(jnp.concatenate([nodes, inner.ravel()]))
    return _interpolating(nodes, samples[: nodes.size], samples[nodes.size :].reshape(inner.shape))


def on_finer_mesh(spline: Spline, nodes: Array) -> Spline:
    """The same function, on nodes that include its own."""
    t = jnp.asarray(lobatto(spline.degree + 1)[:-1, None], nodes.dtype)
    samples = on_pieces(spline, nodes, t)
    return _interpolating(nodes, jnp.concatenate([samples[0], spline.values[-1:]]), samples[1:])


def summed_neurons(
    bias: ArrayLike, weights: Array, breakpoints: Array, domain: Array
) -> tuple[Spline, Float[Array, " n"]]:
    """Nodal values and slopes of a sum of neurons, whose breakpoints are clipped and sorted."""
    low, high = domain
    # Not `clip`, which gives half a derivative to a breakpoint that is exactly at an end.
    breakpoints = jnp.where(
        breakpoints <= low, low, jnp.where(breakpoints >= high, high, breakpoints)
    )
    order = ascending_order(jax.lax.stop_gradient(breakpoints))
    nodes = jnp.concatenate([domain[:1], breakpoints[order], domain[1:]])
    slopes = running_sum(jnp.concatenate([weights[:1], weights[1:][order]]))
    return polyline(nodes, jnp.pad(running_sum(slopes * jnp.diff(nodes)), (1, 0)) + bias), slopes


def as_network(spline: Spline) -> Spline:
    """The same arrays as a `ShallowReLU` if the pieces are linear, with no check and no copy."""
    if spline.degree > 1 or spline.values.ndim > spline.nodes.ndim:
        return spline
    return assembled(ShallowReLU, **vars(spline))


def outline(spline: Spline, per_segment: int = 16) -> np.ndarray:
    """The x that trace a spline: its nodes, with points between them if the pieces are curved."""
    nodes = np.asarray(spline.nodes)
    if spline.degree == 1:
        return nodes
    inner = nodes[:-1, None] + np.diff(nodes)[:, None] * lobatto(per_segment + 1)[None, :-1]
    return np.append(inner.ravel(), nodes[-1])


def in_words(spline: Spline) -> str:
    """Its size, as in "8 segments of degree 4"."""
    count = counted(spline.segments, "segment")
    return count if spline.degree == 1 else f"{count} of degree {spline.degree}"


def on_host(spline: Spline) -> Spline:
    """The same spline in NumPy arrays. Evaluating it compiles nothing."""
    return jax.tree.map(np.asarray, spline)
