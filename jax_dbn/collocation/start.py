"""The first mesh, with the guess on it."""

from typing import Any

import equinox as eqx
import numpy as np

from ..runtime.arrays import Vector, certainly, compressed, table
from ..runtime.trees import record
from ..splines.mesh import is_anchored
from ..splines.network import Spline, evaluate
from .continuation import offsets
from .curve import Curve, sample_points, scheme, through, truncation
from .refinement import NARROWEST, merged
from .scales import first_scales
from .screen import CELLS, rough_edges
from .system import System

_FIRST_SEGMENTS = 8
_CELL_EDGES = np.arange(CELLS) / CELLS
_EVEN = np.arange(CELLS) % (CELLS // _FIRST_SEGMENTS) == 0
# Where the scales are first looked for, as parts of the domain.
_PROBES = np.array([0.0371, 0.2843, 0.4729, 0.6917, 0.9533])


@record
class Guess:
    """Where to start. The spline is stretched to the domain.

    Attributes:
        hints: Nodes for the first mesh, on the spline's own interval.
        spare: Whether those that the spline does not need may be dropped.
    """

    spline: Spline
    constants: Vector
    hints: Vector
    spare: bool = eqx.field(static=True, default=False)


def _union(system: System, like: Vector, *parts: Vector) -> Vector:
    """One mesh of all these nodes and the anchors, without slivers."""
    xp, anchors = system.xp, system.anchors
    places = xp.sort(xp.concatenate([anchors, *parts]))
    gaps = places[1:] - places[:-1]
    wide = gaps > NARROWEST * system.spacing(places[1:])
    kept = (wide | (is_anchored(places[:-1], anchors) & (gaps > 0))) & (places[:-1] >= anchors[0])
    return compressed(places[:-1], kept & (places[:-1] < anchors[-1]), like)


def begin(
    system: System, guess: Guess, tol: Any, degree: int, room: int
) -> tuple[Curve, Vector, Vector]:
    """The first curve, its scales, and the nodes that must never be merged away."""
    xp, (low, high), length = system.xp, (system.places[0], system.places[-1]), system.length
    own = guess.spline.nodes
    stretch, like = (own[-1] - own[0]) / length, xp.broadcast_to(high, room + 1)

    def guessed(x: Vector) -> Vector:
        y = evaluate(
            guess.spline,
            xp.where(stretch == 1, x + (own[0] - low), own[0] + (x - low) * stretch),
            0,
        )
        # An earlier solve that failed has left NaN, which must not spread to this one.
        return xp.moveaxis(xp.where(xp.isfinite(y), y, 0), -1, 0)

    def on(nodes: Vector) -> Curve:
        starts, steps = sample_points(nodes, scheme(degree, xp))
        return through(nodes, guessed(starts + steps), guess.constants)

    hints = xp.where(
        stretch == 1, guess.hints + (low - own[0]), low + (guess.hints - own[0]) / stretch
    )
    edges, x = low + length * table(xp, _CELL_EDGES), low + length * table(xp, _PROBES)
    curve = on(_union(system, like, edges[_EVEN], hints))
    y = guessed(x)
    scales = first_scales(system, curve, x, y)
    held = y[:, 2] + scales[: len(y)] * offsets(len(y))[:, 0]
    rough = rough_edges(system, held, guess.constants, tol) & ~_EVEN
    cuts = compressed(edges, rough | _EVEN, like)
    kept = _union(system, like, cuts, *([] if guess.spare else [hints]))
    if guess.spare:
        hints = merged(curve, truncation(curve, scales), tol, kept)
    elif certainly(~rough.any()):
        return curve, scales, kept
    return on(_union(system, like, cuts, hints)), scales, kept
