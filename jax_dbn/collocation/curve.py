"""A vector of continuous piecewise polynomials, laid out for collocation.

On NumPy a mesh has its exact size. Under JAX it is padded by repeating its right end.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..runtime.arrays import Vector, table
from ..runtime.floats import divisor
from ..runtime.trees import assembled
from ..splines.basis import gauss, heights, lobatto, shapes
from ..splines.mesh import count_segments
from ..splines.network import Spline, locate

# Modes that decay slowly, as at a kink, have a tail of up to so many times the last two.
_ROUGH = 12


class Scheme(NamedTuple):
    """Tables for one degree. A piece is its left value plus the shapes: t, then modes of height 1.

    Attributes:
        t: The Gauss points on (0, 1).
        values: The shapes there, one a row.
        slopes: Their derivatives.
        powers: The modes over t (1 - t), one a column, in rising powers of 2t - 1.
        places: Where a piece is sampled to be carried to another mesh. The first is 0.
        fitting: From the samples inside, less the chord, to the modes.
    """

    t: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    end_slopes: np.ndarray
    heights: np.ndarray
    powers: np.ndarray
    places: np.ndarray
    fitting: np.ndarray


def scheme(degree: int, xp: Any) -> Scheme:
    return table(xp, _scheme(degree))


@cache
def _scheme(degree: int) -> Scheme:
    t, places, tall = gauss(degree)[0], lobatto(degree + 1)[:-1], heights(degree)[1:]

    def at(points: np.ndarray, order: int = 0) -> np.ndarray:
        return shapes(degree, points, order)[1:] / tall[:, None]

    inner = places[1:]
    quotients = at(inner)[1:] / (inner * (1 - inner))
    powers = np.linalg.solve(np.vander(2 * inner - 1, increasing=True), quotients.T)
    ends, fitting = at(np.array([0.0, 1.0]), 1), np.linalg.inv(at(inner)[1:])
    return Scheme(t, at(t), at(t, 1), ends, tall, powers, places, fitting)


class Curve(NamedTuple):
    """The unknowns of a problem on one mesh.

    Attributes:
        numbers: Components × nodes × degree. Each node has its value, and then the modes of the
            segment on its right.
        constants: The unknown constants.
    """

    nodes: Vector
    numbers: Vector
    constants: Vector

    @property
    def xp(self) -> Any:
        return self.numbers.__array_namespace__()

    @property
    def scheme(self) -> Scheme:
        return scheme(self.numbers.shape[-1], self.xp)

    @property
    def values(self) -> Vector:
        return self.numbers[..., 0]

    @property
    def widths(self) -> Vector:
        return self.nodes[1:] - self.nodes[:-1]

    @property
    def coefficients(self) -> Vector:
        """Each segment's rise, and then its modes."""
        rises = self.numbers[:, 1:, :1] - self.numbers[:, :-1, :1]
        return self.xp.concatenate([rises, self.numbers[:, :-1, 1:]], axis=-1)

    @property
    def sizes(self) -> Vector:
        """About the largest magnitude of each component, and then of each constant."""
        return self.xp.concatenate([abs(self.numbers).max(axis=(1, 2)), abs(self.constants)])

    def plus(self, step: "Curve", length: Any = 1.0) -> "Curve":
        numbers = self.numbers + length * step.numbers
        return Curve(self.nodes, numbers, self.constants + length * step.constants)

    def collocated(self) -> tuple[Vector, Vector, Vector]:
        """At each segment's Gauss points: x, y, and y' times the width."""
        tables, coefficients = self.scheme, self.coefficients
        x = self.nodes[:-1, None] + self.widths[:, None] * tables.t
        return (
            x,
            self.numbers[:, :-1, :1] + coefficients @ tables.values,
            coefficients @ tables.slopes,
        )

    def at(self, starts: Vector, offsets: Vector) -> Vector:
        """The components at starts + offsets, a sum that would be rounded in a thin layer."""
        xp = self.xp
        segment = xp.minimum(locate(self.nodes, starts + offsets), count_segments(self.nodes) - 1)
        t = (starts - self.nodes[segment] + offsets) / divisor(self.widths[segment])
        centred, powers = 2 * t - 1, [t * (1 - t)]
        for _ in self.scheme.powers[1:]:
            powers.append(powers[-1] * centred)
        modes = xp.stack(powers, axis=-1) @ self.scheme.powers
        own = xp.take(self.numbers, segment, axis=1)
        rises = xp.take(self.values, segment + 1, axis=1) - own[..., 0]
        return own[..., 0] + t * rises + xp.einsum("m...k,...k->m...", own[..., 1:], modes)

    def on(self, nodes: Vector) -> "Curve":
        """The curve on another mesh. On a finer one it is the same function."""
        return through(nodes, self.at(*sample_points(nodes, self.scheme)), self.constants)

    def spline(self) -> Spline:
        modes = self.numbers[:, :-1, 1:] / self.scheme.heights[1:]
        return assembled(
            Spline, nodes=self.nodes, values=self.values.T, modes=modes.transpose(2, 1, 0)
        )


def sample_points(nodes: Vector, tables: Scheme) -> tuple[Vector, Vector]:
    """The starts and offsets at which `through` needs its samples."""
    widths = nodes.__array_namespace__().concatenate([nodes[1:], nodes[-1:]]) - nodes
    return nodes[:, None], widths[:, None] * tables.places


def through(nodes: Vector, samples: Vector, constants: Vector) -> Curve:
    """The curve that takes these values at the `sample_points`."""
    xp, values = samples.__array_namespace__(), samples[..., :1]
    tables = scheme(samples.shape[-1], xp)
    rises = xp.concatenate([values[:, 1:], values[:, -1:]], axis=1) - values
    modes = (samples[..., 1:] - values - rises * tables.places[1:]) @ tables.fitting
    return Curve(nodes, xp.concatenate([values, modes], axis=-1), constants)


def top_modes(curve: Curve, scales: Vector) -> tuple[Vector, Vector]:
    """The last two modes together, and what the next two would be, going by the last four."""
    modes = abs(curve.numbers[:, :-1, -4:]) / scales[: len(curve.numbers), None, None]
    lower, top = modes[..., 0] + modes[..., 1], modes[..., 2] + modes[..., 3]
    decay = curve.xp.minimum(top / divisor(lower), 1) if curve.numbers.shape[-1] > 4 else 0.2
    return top, top * decay * (2 + _ROUGH * decay)


def truncation(curve: Curve, scales: Vector) -> Vector:
    """Each segment's error as far as its modes show it, relative to the scales."""
    return top_modes(curve, scales)[1].max(axis=0)
