"""One Newton step for the collocation equations, in O(n).

Each segment's modes are eliminated by a small dense inverse. That leaves a chain for the values at
the nodes. Every number in it is in units of its component's scale.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..linalg.blocks import inverses
from ..linalg.chain import factor_chain, product
from ..runtime.arrays import Vector, in_use, table
from ..runtime.control import blockwise
from ..runtime.floats import divisor
from ..splines.mesh import count_segments
from .curve import Curve, scheme
from .scales import Coupling
from .system import System


class Residual(NamedTuple):
    """Width × (slope - y') at the Gauss points, and the misses of the conditions."""

    inner: Vector
    misses: Vector


def residual(system: System, curve: Curve, strength: Vector) -> Residual:
    """`strength` multiplies each row of the slope."""
    x, y, rises = curve.collocated()
    f = system.slopes(*in_use(curve.widths, x, y), curve.constants)
    return Residual(
        strength[:, None, None] * curve.widths[:, None] * f - rises, system.misses(curve)
    )


class Factors(NamedTuple):
    """The linearised equations, factored.

    Attributes:
        inverses: From each segment's residual to its rise and modes.
        following: How those follow the value at its left node, and the constants.
        weights: What each condition was multiplied by.
        stiffness: Each segment's largest derivatives of the slope, times its width.
    """

    scales: Vector
    inverses: Vector
    following: Vector
    chain: Any
    weights: Vector
    stiffness: Vector
    coupling: Coupling

    def step(self, curve: Curve, residual: Residual, transposable: bool = False) -> Curve:
        """The change that would cancel the residual."""
        xp, (m, n, degree), scales = curve.xp, residual.inner.shape, self.scales
        loads = (residual.inner / scales[:m, None, None]).transpose(1, 0, 2).reshape(n, -1, 1)
        own = product(self.inverses, loads)
        rises = own[:, ::degree]
        if curve.constants.size:
            rises = xp.concatenate([rises, xp.zeros((n, curve.constants.size, 1))], axis=1)
        z = self.chain.solve(rises, -(self.weights * residual.misses)[:, None], transposable)
        modes = (own + product(self.following, z[:-1])).reshape(n, m, degree)[..., 1:]
        modes = xp.concatenate([modes, xp.zeros_like(modes[:1])])
        numbers = xp.concatenate([z[:, :m], modes], axis=2).transpose(1, 0, 2)
        return Curve(curve.nodes, numbers * scales[:m, None, None], z[0, m:, 0] * scales[m:])

    def response(self, curve: Curve, scales: Vector) -> Vector:
        """How far the solution moves, in those scales, if every equation is a little off.

        First for errors of each component's scale, which tells how near to singular the problem is.
        Then for errors of its size at each node, as rounding makes them.
        """
        xp, (m, nodes, _), d = curve.xp, curve.numbers.shape, self.scales.size
        kicks = _kicks(1 << (2 * d * nodes).bit_length())[: 2 * d * nodes].reshape(nodes, d, 2)
        local = abs(curve.numbers).sum(axis=2).T / self.scales[:m]
        local = xp.concatenate([local[1:] + local[:-1], xp.zeros((nodes - 1, d - m))], axis=1)
        r = xp.where((curve.widths > 0)[:, None, None] & (np.arange(d) < m)[:, None], kicks[1:], 0)
        r, g = xp.concatenate([r, r * local[..., None]], axis=2), np.hstack([kicks[0], kicks[0]])
        moved = abs(self.chain.solve(r, xp.asarray(g))) * (self.scales / scales)[:, None]
        return moved.reshape(-1, 2, 2).max(axis=(0, 2))


@cache
def _kicks(size: int) -> np.ndarray:
    """The same for every solve, so that results repeat."""
    return np.random.default_rng(0).uniform(-1, 1, size)


@cache
def _without_slope(components: int, degree: int) -> np.ndarray:
    return np.kron(np.eye(components), scheme(degree, np).slopes.T)


def _eliminated(gains: Vector) -> tuple[Vector, Vector]:
    """For segments × components × points × variables of width × the slope's Jacobian."""
    xp, (n, m, degree, d) = gains.__array_namespace__(), gains.shape
    pulls = gains[..., :m, None] * scheme(degree, xp).values.T[:, None]
    matrices = table(xp, _without_slope(m, degree)) - pulls.reshape(n, m * degree, m * degree)
    # Pivoting needs rows of like size.
    weights = 1 / (1 + abs(gains).sum(axis=3).reshape(n, -1, 1))
    inverse = inverses(matrices * weights) * weights.transpose(0, 2, 1)
    return inverse, inverse @ gains.reshape(n, m * degree, d)


def factor(
    system: System, curve: Curve, strength: Vector, scales: Vector, precise: Any = False
) -> tuple[Factors, Residual]:
    """Linearise at the curve."""
    xp, (m, _, degree), widths = curve.xp, curve.numbers.shape, curve.widths[:, None]
    x, y, rises = curve.collocated()
    f, jacobian = system.linearised(*in_use(curve.widths, x, y), curve.constants, scales, precise)
    misses, blocks, places = system.linearised_conditions(curve, scales, precise)
    units = (strength / scales[:m])[:, None] * scales
    gains = (jacobian * units[..., None, None] * widths).transpose(2, 0, 3, 1)
    count = count_segments(curve.nodes)
    inverse, following = blockwise(_eliminated, count, gains, cost=(m * degree) ** 2)
    rows = following[:, ::degree]
    if curve.constants.size:
        rows = xp.concatenate([rows, xp.zeros((len(rows), curve.constants.size, scales.size))], 1)
    weights = 1 / divisor((abs(blocks) * scales).max(axis=(0, 2)))
    chain = factor_chain(rows + np.eye(scales.size), blocks * scales * weights[:, None], places)
    coupling = Coupling.of(system, jacobian * strength[:, None, None, None], blocks)
    stiffness = abs(gains[:, :, degree // 2])
    factors = Factors(scales, inverse, following, chain, weights, stiffness, coupling)
    return factors, Residual(strength[:, None, None] * widths * f - rises, misses)
