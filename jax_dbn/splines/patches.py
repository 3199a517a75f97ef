"""Functions of x and t that are polynomials on patches, between nodes that move.

Within a step each node moves at a constant velocity. So a segment sweeps out a trapezium, with the
coordinates ξ across it and τ along it, both from 0 to 1. A function is held by its values at the
Gauss points in ξ, and at the `time_levels` in τ: the start of the step, and the Radau points.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int
from numpy.polynomial import legendre, polynomial

from ..runtime.arrays import AnyArray, namespace, table
from ..runtime.control import each
from ..runtime.floats import divisor
from ..runtime.trees import assembled
from .basis import gauss, shapes
from .network import Spline

# Radau IIA with so many stages has order 9 at the ends of a step, and 6 within it.
STAGES = 5
# Gauss points on a segment.
POINTS = 10
_RADAU = (1 + legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real[:-1]) / 2
# So many points are evaluated at a time on NumPy, each with a copy of its patch.
_CHUNK = 20_000


def time_levels() -> Float[np.ndarray, " level"]:
    """The start of a step, and its Radau points. A new array, for the reason that `table` gives."""
    return np.concatenate([[0], _RADAU, [1]])


@cache
def _lagrange_powers(points: tuple[float, ...], order: int) -> np.ndarray:
    powers = np.linalg.inv(polynomial.polyvander(2 * np.array(points) - 1, len(points) - 1))
    return polynomial.polyder(powers, order, scl=2) if order < len(points) else 0 * powers[:1]


def lagrange(points: np.ndarray, t: AnyArray, order: int = 0) -> Float[Any, "*t point"]:
    """The weights of values at these points in their interpolant at t, or in a derivative of it."""
    xp = namespace(t)
    coefficients = table(xp, _lagrange_powers(tuple(points.tolist()), order))
    centred = 2 * xp.asarray(t) - 1
    powers = [xp.ones_like(centred)]
    for _ in coefficients[1:]:
        powers.append(powers[-1] * centred)
    rows = xp.asarray(powers).reshape(len(powers), -1).T
    return contracted(rows, coefficients).reshape(*centred.shape, points.size)


def contracted(left: AnyArray, matrix: AnyArray) -> Any:
    """`left @ matrix` for a small matrix, as one product."""
    found = left.reshape(math.prod(left.shape[:-1]), left.shape[-1]) @ matrix
    return found.reshape(left.shape[:-1] + matrix.shape[1:])


def gauss_points(nodes: Float[AnyArray, "*any node"]) -> Float[Any, "*any segment point"]:
    widths = nodes[..., 1:] - nodes[..., :-1]
    return nodes[..., :-1, None] + widths[..., None] * table(namespace(nodes), gauss(POINTS)[0])


def segment_of(nodes: Float[AnyArray, " node"], x: AnyArray) -> Int[Any, "..."]:
    """That which holds each x, and never one of the padding."""
    xp = namespace(nodes, x)
    last = xp.searchsorted(nodes, nodes[-1]) - 1
    return xp.clip(xp.searchsorted(nodes, x, side="right") - 1, 0, last)


def along_mesh(
    nodes: Float[AnyArray, " node"],
    values: Inexact[AnyArray, "*any segment point"],
    x: Float[AnyArray, "*x"],
    order: int = 0,
) -> Inexact[Any, "*any *x"]:
    """Polynomials on one mesh at x, or their derivatives."""
    xp = namespace(nodes, values, x)
    segment = segment_of(nodes, x)
    width = nodes[segment + 1] - nodes[segment]
    weights = lagrange(gauss(POINTS)[0], (x - nodes[segment]) / width, order)
    found = contracted(xp.take(values, segment, axis=-2) * weights, np.ones(POINTS))
    return found / width**order if order else found


def as_spline(
    nodes: Float[AnyArray, " node"], values: Inexact[AnyArray, "segment component point"]
) -> Spline:
    """Polynomials on one mesh as a continuous spline. At a jump it takes the value on the right."""
    xp = namespace(nodes, values)
    coefficients = contracted(values, np.linalg.inv(shapes(POINTS - 1, gauss(POINTS)[0])))
    last = coefficients[segment_of(nodes, nodes[-1]), :, 1]
    in_use = (nodes[1:] > nodes[:-1])[:, None]
    at_nodes = xp.concatenate([xp.where(in_use, coefficients[..., 0], last), last[None]])
    modes = xp.where(in_use, xp.moveaxis(coefficients[..., 2:], -1, 0), 0)
    return assembled(Spline, nodes=nodes, values=at_nodes, modes=modes)


class PatchGrid(NamedTuple):
    """Steps and their meshes. Times count from the start of the march.

    Attributes:
        starts: Ascending. Those of any steps that are padding are infinite.
        nodes: At the start and the end of each step. A mesh is padded by repeating its right end.
    """

    starts: Float[AnyArray, " step"]
    lengths: Float[AnyArray, " step"]
    nodes: Float[AnyArray, "step 2 node"]

    def locate(self, elapsed: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The step and the τ of each time. One between two steps belongs to the earlier."""
        xp = namespace(self, elapsed)
        step = xp.maximum(xp.searchsorted(self.starts, elapsed) - 1, 0)
        return step, (elapsed - self.starts[step]) / self.lengths[step]

    def mesh_at(self, elapsed: AnyArray) -> Float[Any, " node"]:
        step, tau = self.locate(elapsed)
        before, after = self.nodes[step]
        return before + tau * (after - before)


class _PathTerm(NamedTuple):
    """w^moves · (∂w/∂ξ)^stretches / h^widths, times a derivative in ξ and in time along a path."""

    across: int = 0
    along: int = 0
    moves: int = 0
    stretches: int = 0
    widths: int = 0


@cache
def _chain_rule(in_x: int, in_t: int) -> dict[_PathTerm, int]:
    """A derivative in x and t as a sum of terms.

    For a segment of width h whose points have the velocity w, ∂/∂x is ∂/∂ξ over h, and ∂/∂t is the
    derivative along a path less w ∂/∂x. h grows at the rate ∂w/∂ξ.
    """
    if not in_t:
        return {_PathTerm(across=in_x, widths=in_x): 1}
    terms: dict[_PathTerm, int] = {}
    for (across, along, moves, stretches, widths), factor in _chain_rule(in_x, in_t - 1).items():
        for term, weight in (
            (_PathTerm(across, along + 1, moves, stretches, widths), 1),
            (_PathTerm(across + 1, along, moves + 1, stretches, widths + 1), -1),
            (_PathTerm(across, along, moves, stretches + 1, widths + 1), -moves - widths),
        ):
            terms[term] = terms.get(term, 0) + factor * weight
    return {term: factor for term, factor in terms.items() if factor}


class Patches(NamedTuple):
    """Some fields, and some functions of time alone."""

    grid: PatchGrid
    fields: Inexact[AnyArray, "field step segment level point"]
    constants: Inexact[AnyArray, "constant step level"]

    def constant(self, index: int, elapsed: AnyArray, in_t: int = 0) -> AnyArray:
        step, tau = self.grid.locate(elapsed)
        found = (self.constants[index][step] * lagrange(time_levels(), tau, in_t)).sum(axis=-1)
        return found / self.grid.lengths[step] ** in_t

    def at_time(
        self, elapsed: AnyArray
    ) -> tuple[AnyArray, Inexact[AnyArray, "field segment point"]]:
        """The mesh at one time, and every field on it."""
        step, tau = self.grid.locate(elapsed)
        values = (self.fields[:, step] * lagrange(time_levels(), tau)[:, None]).sum(axis=-2)
        return self.grid.mesh_at(elapsed), values

    def on(self, grid: PatchGrid) -> Patches:
        """The interpolants on other steps and meshes."""
        xp = namespace(self, grid)

        def at_level(elapsed: AnyArray, nodes: AnyArray) -> tuple[AnyArray, AnyArray]:
            constants = [self.constant(index, elapsed) for index in range(len(self.constants))]
            return along_mesh(*self.at_time(elapsed), gauss_points(nodes)), xp.asarray(constants)

        before, after = grid.nodes[:, :1], grid.nodes[:, 1:]
        nodes = before + time_levels()[:, None] * (after - before)
        times = (
            xp.where(grid.starts < np.inf, grid.starts, 0)[:, None]
            + grid.lengths[:, None] * time_levels()
        )
        fields, constants = each(at_level, times.ravel(), nodes.reshape(times.size, -1))
        fields = fields.reshape(*times.shape, *fields.shape[1:]).transpose(2, 0, 3, 1, 4)
        return Patches(grid, fields, constants.T.reshape(len(self.constants), *times.shape))

    def field(
        self, index: int, x: AnyArray, elapsed: AnyArray, in_x: int = 0, in_t: int = 0
    ) -> Any:
        """One field, or a derivative of it. x and the time broadcast together."""
        xp = namespace(self, x, elapsed)
        if np.ndim(elapsed) == 0 and not in_t:
            nodes, values = self._replace(fields=self.fields[index : index + 1]).at_time(elapsed)
            return along_mesh(nodes, values[0], x, in_x)
        x, elapsed = xp.broadcast_arrays(x, elapsed)
        if xp is not np or x.size <= _CHUNK:
            return self._scattered(index, x, elapsed, in_x, in_t)
        pairs = (np.array_split(v.ravel(), math.ceil(x.size / _CHUNK)) for v in (x, elapsed))
        found = [self._scattered(index, a, b, in_x, in_t) for a, b in zip(*pairs, strict=True)]
        return np.concatenate(found).reshape(x.shape)

    def _scattered(self, index: int, x: AnyArray, elapsed: AnyArray, in_x: int, in_t: int) -> Any:
        xp = namespace(self, x, elapsed)
        step, tau = self.grid.locate(elapsed)
        nodes = self.grid.nodes
        lengths = self.grid.lengths[step]

        def place_and_velocity(node: AnyArray) -> tuple[AnyArray, AnyArray]:
            before = nodes[step, 0, node]
            shift = nodes[step, 1, node] - before
            return before + tau * shift, shift / lengths

        # Each time has a mesh of its own, so all are bisected together.
        segment = xp.zeros_like(step)
        last = (nodes[:, 0] < nodes[:, 0, -1:]).sum(axis=1)[step] - 1
        for power in reversed(range((nodes.shape[-1] - 1).bit_length())):
            trial = xp.minimum(segment + 2**power, last)
            segment = xp.where(place_and_velocity(trial)[0] <= x, trial, segment)
        left, velocity = place_and_velocity(segment)
        right, following = place_and_velocity(segment + 1)
        width = divisor(xp.asarray(right - left))
        xi = (x - left) / width
        stretch = following - velocity
        velocity = velocity + xi * stretch

        patch = self.fields[index][step, segment]
        total = 0
        for term, factor in _chain_rule(in_x, in_t).items():
            levels = (patch * lagrange(gauss(POINTS)[0], xi, term.across)[..., None, :]).sum(-1)
            own = (levels * lagrange(time_levels(), tau, term.along)).sum(-1) / lengths**term.along
            total += (
                factor * own * velocity**term.moves * stretch**term.stretches / width**term.widths
            )
        return total
