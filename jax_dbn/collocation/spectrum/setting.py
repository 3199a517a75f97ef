"""What a search for modes starts from: its units, its first mesh, and how far out infinity is."""

import numpy as np

from ...problems.equations import Equations
from ...runtime.arrays import as_parts, largest
from ..curve import Curve
from ..infinite import Reach, cut_off
from ..refinement import merged
from ..scales import Coupling, scales_for
from ..screen import CELLS, corners, rough_edges
from ..start import PROBES, union
from ..system import System
from ..text.layout import Layout
from ..text.posing import first_length
from .meshes import Modes, Search, too_few
from .pencil import DEGREE, Pencil

_TRIAL_VALUES = 10 ** np.arange(-60, 60, 0.5) * 1.0173
# The first mesh has so many even segments a mode. It closes in on each end, where a mode may hide.
_SEGMENTS_EACH, _TOWARD_ENDS = 0.5, 8.0 ** -np.arange(1, 6)
# A mode is bound if it is under this part of its height in the outer quarter of the reach.
_BOUND, _ROUGHLY = 1e-3, 1e-4
# The rest is continuum once the reach has doubled so often with no further mode bound.
_DOUBLINGS = 13


def _unit(system: System, pencil: Pencil) -> float:
    """The size of an eigenvalue at which tripling it changes the solution by about one wave."""
    m, count = len(pencil.states) * (1 + system.paired), _TRIAL_VALUES.size
    x = np.tile(system.places[0] + system.length * PROBES, count)
    values = np.repeat(_TRIAL_VALUES, PROBES.size)[None]
    values = as_parts(values, 0) if system.paired else values
    jacobian = system.slope.linearised(x, np.zeros((m, x.size)), values, None)[1][:, :m]
    rates = np.sort(abs(np.linalg.eigvals(jacobian.transpose(2, 0, 1)))).reshape(count, -1, m)
    acts = system.length * abs(np.diff(rates, axis=0)).max(axis=2).mean(axis=1) > 1.5
    crossings = np.flatnonzero(acts[1:] != acts[:-1])
    return float(_TRIAL_VALUES[crossings[0] + 1]) if crossings.size else 1.0


def searching(system: System, pencil: Pencil, count: int, near: complex | None) -> Search:
    m, unit = len(pencil.states), _unit(system, pencil)
    size, constants = m * (1 + system.paired), np.array([unit, 0][: 1 + system.paired])
    x, sizes = system.places[0] + system.length * PROBES, np.zeros(size + constants.size)
    jacobian = system.linearised(x, np.zeros((size, x.size)), constants, None)[1]
    sizes[0], nothing = 1, np.zeros((1, 1, sizes.size))
    scales = scales_for(
        system, sizes, Coupling.of(system, largest(jacobian), nothing), 1 + 0 * sizes
    )
    return Search(pencil, scales[:m], unit, count, None if near is None else near / unit)


def _screened(system: System, search: Search, tol: float) -> np.ndarray:
    y, constants = (np.tile(v, 1 + system.paired) for v in (search.scales, [search.unit]))
    rough = rough_edges(system, y, constants, tol)
    edges = system.places[0] + system.length * np.flatnonzero(rough) / CELLS
    if not edges.size:
        return edges
    return np.concatenate([edges, corners(system, y, constants)])


def first_mesh(
    system: System, search: Search, tol: float, sides: tuple[int, int] = (0, 0)
) -> np.ndarray:
    (low, high), count = system.places[[0, -1]], max(8, int(_SEGMENTS_EACH * search.count))
    near = system.length / count * _TOWARD_ENDS
    ends = [
        places for places, side in zip((low + near, high - near), sides, strict=True) if not side
    ]
    return union(
        system,
        system.places[-1:],
        np.linspace(low, high, count + 1)[1:-1],
        *ends,
        _screened(system, search, tol),
    )


def first_reach(problem: Equations, layout: Layout, pencil: Pencil) -> Reach:
    """Beyond the problem's own length, and beyond every well and barrier of its coefficients."""
    length = float(first_length(problem, layout, np))
    distances, farthest = length * np.geomspace(1, 1e4, 1000), 0
    for end, side in zip(layout.places[[0, -1]], layout.sides, strict=True):
        if not side:
            continue
        x = end + side * distances
        for entry in pencil.inner.at(x, pencil.given):
            values = np.real(entry) + 0 * x
            steps = np.diff(values)
            moving = np.flatnonzero(
                abs(steps) > 1e-9 * abs(values[1:]) + 1e-12 * abs(values[:300]).max()
            )
            turns = moving[1:][np.diff(np.sign(steps[moving])) != 0]
            # Turns that never end belong to a periodic coefficient.
            if turns.size and turns[-1] < 0.9 * distances.size:
                farthest = max(farthest, turns[-1])
    return Reach(np.float64(1.5 * distances[farthest]), layout.sides)


def _outer_heights(modes: Modes, system: System, reach: Reach) -> np.ndarray:
    """Each mode's height in the outer quarter of the reach, over its greatest."""
    heights = abs(modes.numbers[:, :, :-1]).max(axis=3)
    nodes = modes.nodes
    quarter = reach.length / 4
    outer = (nodes[:-1] > nodes[-1] - quarter) & bool(reach.sides[1])
    outer |= (nodes[1:] < nodes[0] + quarter) & bool(reach.sides[0])
    return (
        heights[..., outer].max(axis=2)
        / np.maximum(heights.max(axis=2), 1e-4 * heights.max(axis=(1, 2))[:, None])
    ).max(axis=1)


def bound_modes(
    system: System, search: Search, reach: Reach, tol: float
) -> tuple[Modes, float, Reach]:
    """Double the reach until every wanted mode has died out within it."""
    cut, most, idle = cut_off(system, reach), 0, 0
    nodes = first_mesh(cut, search, tol, reach.sides)
    kept = union(cut, nodes[-1:], _screened(cut, search, tol))
    while idle <= _DOUBLINGS:
        outer = [
            end - side * reach.length / 5
            for end, side in zip(cut.places[[0, -1]], reach.sides, strict=True)
        ]
        modes = search.resolved(cut, union(cut, nodes, nodes, np.array(outer)), _ROUGHLY)
        heights = _outer_heights(modes, cut, reach)
        if heights.max() <= max(tol, 10 * _ROUGHLY):
            fine, error = search.checked(cut, modes.nodes, tol, modes)
            if _outer_heights(fine, cut, reach).max() <= 10 * tol:
                return fine, error, reach
        bound = int(np.count_nonzero(heights <= 10 * _BOUND))
        most, idle = max(most, bound), (idle + 1) * (bound <= most)
        shape = Curve(modes.nodes, np.zeros((1, 1, DEGREE)), np.zeros(0))
        nodes = merged(shape, modes.errors.max(axis=0), _ROUGHLY, kept)
        reach = Reach(2 * reach.length, reach.sides)
        cut = cut_off(system, reach)
        more = _screened(cut, search, tol)
        more = more[(more < modes.nodes[0]) | (more > modes.nodes[-1])]
        nodes, kept = (union(cut, cut.places[-1:], old, more) for old in (nodes, kept))
    reason = " The others belong to the continuum: their modes do not die out toward infinity."
    raise too_few(most, search.count, "discrete ", reason)
