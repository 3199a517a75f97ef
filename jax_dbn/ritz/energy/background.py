"""Resolve the data once, on a mesh of cells that owes nothing to the breakpoints.

Gauss points tied to the segments alone would miss a narrow source, and the optimiser would
learn to exploit their error. So fine sampling first detects where the data are rough. Then a march
from left to right takes each cell about as long as a polynomial can follow the data across it.
The march grades toward singularities, and bisects to an undeclared jump. Tables need none of that:
their rows are edges.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...results.status import Result, Status, check, first_failure
from ...runtime.control import while_loop
from ...runtime.floats import in_64_bit_mode, precision
from ...runtime.functions import Function, sample
from ...runtime.sorting import ascending
from ...runtime.trees import record, select
from ...splines import mesh
from ...splines.basis import lobatto
from ...splines.tables import Tabulated
from . import admissibility
from .functional import Energy
from .knots import grid_points_of, rows_of, with_knots

# A cell is resolved when the top two Chebyshev coefficients of its samples are negligible.
_POINTS = 16
_TOP_COEFFICIENTS = np.linalg.inv(
    np.polynomial.chebyshev.chebvander(2 * lobatto(_POINTS) - 1, _POINTS - 1)
)[-2:]
# Feature detection has this many fine cells for each that the background may use. At the default
# resolution it then leaves no gap over 1e-4 of the interval.
_FINE_CELLS_EACH = 8.5
# A resolution beyond this adds no cells to feature detection, which bounds its cost.
_MOST_DETECTION_CELLS = 512
# Samples keep this part of a cell away from an end, where x / (exp(x) - 1) and its like are noise.
_END_MARGIN = 1e-3
# When the cells run out, the tolerance is loosened by this factor.
_LOOSENING = 100.0
# Data that fail at this tolerance too are unresolved.
_LOOSEST = 1e-5
# A cell within this factor of the tolerance is near its longest, unless a jump ends it.
_NEAR_TOLERANCE = 1e3
# Top coefficients over this part of the data mean a jump or a singularity.
_JUMP = 1e-3
# After a cell near its longest, the next is first tried this much longer.
_SLOW_GROWTH = 1.5
# After any other cell there is more to gain, so the next is tried this much longer.
_FAST_GROWTH = 3.0
# A kink is so many times as rough in a cell of the march as in a short one around it.
_NEAR_A_KNOT = 30.0
# A cell that spans so few floating-point numbers counts as resolved.
_SHORTEST = 32
# So many undeclared jumps in a get a breakpoint of their own. Compiled code needs a fixed number.
_MAX_JUMPS = 8
# A jump of less than this part of a bends the solution too little to deserve a breakpoint.
_LEAST_JUMP = 1e-2


@record
class Background:
    """Cells on each of which the data are close to polynomials.

    Attributes:
        edges: The cells' edges, padded. `None` when all data are constant.
        jumps: Places where a was found to jump, padded with the right end.
        powers: Near each end the solution may go as this power of the distance. 1 is regular.
        least_r: The least value of r that was seen, the paper's r₀.
        status: Whether the problem is admissible.
    """

    edges: Float[Array, " cells+1"] | None
    jumps: Float[Array, " jumps"]
    powers: Float[Array, "2"]
    least_r: Float[Array, ""]
    status: Status

    def is_convex(self, energy: Energy) -> Array:
        """Whether no term of the energy can be negative."""
        return (self.least_r >= 0) & jnp.all(energy.stiffnesses >= 0) & (energy.reaction is None)

    def fixed_points(self, energy: Energy, segments: ArrayLike) -> Array:
        """What must be nodes: the ends, the interfaces, and jumps while segments are to spare."""
        if self.jumps.size == 0:
            return energy.joints
        spare = segments - 1 - energy.interfaces.size
        jumps = jnp.where(jnp.arange(self.jumps.size) < spare, self.jumps, energy.domain[1])
        return jnp.sort(jnp.concatenate([energy.joints, jumps]))


def _varying_data(energy: Energy, x: Array) -> dict[str, Array]:
    """Every function of x that the march must resolve, at x."""
    fields = energy.named_fields.items()
    data = {name: sample(field, x) for name, field in fields if isinstance(field, Function)}
    if "a" in data:
        # The solution follows 1/a, which can peak where a is smooth. The factor lets a vanish at
        # an end.
        t = (x - energy.domain[0]) / energy.length
        data["1/a"] = (t * (1 - t)) ** 2 / data["a"]
    if energy.reaction is not None and energy.reaction.program.reads(0):
        guess = jnp.max(energy.first_guess())
        # A second level, as the reaction may vanish at the first.
        raised = guess + 0.618 * (1 + jnp.abs(guess))
        for name, level in (("reaction", guess), ("raised reaction", raised)):
            rate = sample(energy.reaction, x, jnp.full_like(x, level))
            data[name] = jnp.where(jnp.isfinite(rate), rate, 0)
    return data


def _sample_points(energy: Energy, left: Array, right: Array) -> Float[Array, "points cells"]:
    """Points across each cell, kept just off its edges, where the data may jump."""
    width = right - left
    nudge = jnp.minimum(4 * precision(left) * (jnp.abs(left) + width), width / 4)
    margin = jnp.maximum(nudge, _END_MARGIN * width)
    low = left + jnp.where(left == energy.domain[0], margin, nudge)
    high = right - jnp.where(right == energy.domain[1], margin, nudge)
    t = jnp.asarray(lobatto(_POINTS), left.dtype)[:, None]
    return energy.inside(low[None] + t * (high - low)[None])


def _roughness(
    energy: Energy, data: dict[str, Array], typical: dict[str, Array], left: Array, right: Array
) -> Array:
    """How far the data are from polynomials on each cell, relative to their size."""
    values = jnp.stack(list(data.values()))
    floors = jnp.stack([jnp.zeros_like(v) if name == "a" else v for name, v in typical.items()])
    tail = jnp.sum(jnp.abs(jnp.asarray(_TOP_COEFFICIENTS, left.dtype)[None] @ values), axis=1)
    highest = jnp.max(values, axis=1)
    lowest = jnp.min(values, axis=1)
    size = jnp.maximum(jnp.maximum(highest, -lowest), floors[:, None])
    # Rounding x shakes a steep function, and no cell could resolve that.
    shake = (highest - lowest) * (4 * energy.spacing(left) / (right - left))[None]
    roughness = jnp.max(jnp.where(tail > shake, tail / size, 0), axis=0)
    # Short cells matter less to any integral. This also ends the grading toward a singularity.
    return roughness * jnp.sqrt((right - left) / energy.length)


@record
class _Features:
    """The cells of detection, and the knots of functions, each with the roughness there."""

    left: Array
    right: Array
    roughness: Array
    typical: dict[str, Array]
    least_r: Array
    grid_points: Array
    at_grid_points: Array


def _detect_features(energy: Energy) -> tuple[_Features, Status]:
    regions = energy.interfaces.size
    cells = min(energy.resolution, _MOST_DETECTION_CELLS)
    # An interface can stretch the cells beside it by half, so there are that many more.
    more = 8 * regions + cells if regions else 0
    fine = mesh.uniform(energy.joints, int(_FINE_CELLS_EACH * cells) + more)
    # These catch features that look smooth on a fine cell, yet could fall between the points of a
    # long one.
    coarse = mesh.uniform(energy.joints, cells + regions)
    left, right = jnp.concatenate([fine[:-1], coarse[:-1]]), jnp.concatenate([fine[1:], coarse[1:]])
    x = _sample_points(energy, left, right)
    data = _varying_data(energy, x)
    # A mean that a singularity at an end or on an edge cannot swamp.
    t = (x - energy.domain[0]) / energy.length
    typical = {name: jnp.mean((6 * t * (1 - t) * jnp.abs(v))[1:-1]) for name, v in data.items()}
    least_r = jnp.min(data["r"]) if "r" in data else _least(energy.r)
    roughness = _roughness(energy, data, typical, left, right)
    points = ascending(grid_points_of(energy))
    # Each gets a cell of its own, since one on the edge of a cell would show in none.
    width = fine[1] - fine[0]
    low, high = (energy.inside(points + part * width) for part in (-0.4, 0.6))
    near = _varying_data(energy, _sample_points(energy, low, high))
    at_points = _roughness(energy, near, typical, low, high)
    features = _Features(left, right, roughness, typical, least_r, points, at_points)
    return features, admissibility.check_values(energy, x, data)


def _least(field: Any) -> Array:
    """Of a number or a table."""
    return jnp.min(jnp.asarray(field.ys if isinstance(field, Tabulated) else field, float))


@record
class _March:
    """The search for the right edge of cell number `count`, between `good` and `bad`."""

    edges: Array
    count: Array
    left: Array
    good: Array
    bad: Array
    bad_roughness: Array
    width: Array
    tolerance: Array


def _roughest_knots(features: _Features) -> Array:
    """For each cell of detection, the greater roughness of its outermost knots, or 0."""
    points = features.grid_points
    if not points.size:
        return jnp.zeros_like(features.left)
    first, beyond = jnp.searchsorted(points, jnp.stack([features.left, features.right]))
    outer = features.at_grid_points.take(jnp.stack([first, beyond - 1]), mode="clip")
    return jnp.where(beyond > first, outer.max(axis=0), 0)


def _march(energy: Energy, features: _Features, tolerance: Array) -> _March:
    low, high = energy.domain
    capacity = energy.resolution + energy.interfaces.size + features.grid_points.size
    infinity = jnp.full_like(low, jnp.inf)

    at_knots = _roughest_knots(features)

    def begin(tolerance: Array) -> _March:
        edges = jnp.full(capacity + 1, high).at[0].set(low)
        count = jnp.zeros((), int)
        return _March(edges, count, low, low, infinity, infinity, energy.length, tolerance)

    def reach(left: Array, tolerance: Array) -> Array:
        """A cell stops at an interface or a rough knot. No other feature is shorter than it."""
        rough = (features.roughness > tolerance) & (features.right > left)
        limits = jnp.maximum(features.left, left + (features.right - features.left))
        joints = energy.joints
        joint = jnp.min(jnp.where(joints > left, joints, high))
        if features.grid_points.size:
            points = features.grid_points
            stops = (features.at_grid_points * _NEAR_A_KNOT > tolerance) & (
                points > left + 64 * energy.spacing(left)
            )
            knot = jnp.min(jnp.where(stops, points, high))
            joint = jnp.where(knot + 64 * energy.spacing(knot) < joint, knot, joint)
            rough &= ~(at_knots * _NEAR_A_KNOT > tolerance)
        limit = jnp.min(jnp.where(rough, limits, high))
        return jnp.where(limit + 64 * energy.spacing(limit) >= joint, joint, limit)

    def probe(state: _March) -> _March:
        left = state.left
        limit = reach(state.left, state.tolerance)
        # No sliver is left before the limit.
        grown = jnp.where(left + 1.1 * state.width < limit, left + state.width, limit)
        right = jnp.where(state.bad < infinity, (state.good + state.bad) / 2, grown)
        data = _varying_data(energy, _sample_points(energy, left[None], right[None]))
        roughness = _roughness(energy, data, features.typical, left[None], right[None])[0]
        roughness /= state.tolerance
        resolved = ~(roughness > 1) | (right - left <= _SHORTEST * energy.spacing(left))

        good = jnp.where(resolved, right, state.good)
        bad = jnp.where(resolved, state.bad, right)
        bad_roughness = jnp.where(resolved, state.bad_roughness, roughness)
        long_enough = resolved & (roughness * _NEAR_TOLERANCE > 1)
        bracketed = (bad_roughness < _NEAR_TOLERANCE) & (bad - good <= good - left)
        # In float32 a short cell passes this test with a jump inside, which is better bisected to.
        if not in_64_bit_mode():
            to_bad, to_right = (jnp.sqrt((x - left) / energy.length) for x in (bad, right))
            bracketed &= bad_roughness * state.tolerance < _JUMP * to_bad
            long_enough &= roughness * state.tolerance < _JUMP * to_right
        at_jump = bad - good <= 2 * precision(left) * (jnp.abs(good) + (good - left))
        found = (good > left) & ((good >= limit) | long_enough | bracketed | at_jump)

        width = (right - left) * jnp.where(long_enough, _SLOW_GROWTH, _FAST_GROWTH)
        return _March(
            edges=state.edges.at[state.count + 1].set(jnp.where(found, good, high)),
            count=state.count + found.astype(int),
            left=jnp.where(found, good, left),
            good=good,
            bad=jnp.where(found, infinity, bad),
            bad_roughness=jnp.where(found, infinity, bad_roughness),
            width=jnp.maximum(width, _SHORTEST * energy.spacing(good)),
            tolerance=state.tolerance,
        )

    def march(tolerance: Array) -> _March:
        return while_loop(lambda s: (s.left < high) & (s.count < capacity), probe, begin(tolerance))

    return while_loop(
        lambda state: (state.left < high) & (state.tolerance < jnp.maximum(_LOOSEST, tolerance)),
        lambda state: march(state.tolerance * _LOOSENING),
        begin(tolerance / _LOOSENING),
    )


def _find_jumps(energy: Energy, edges: Array | None) -> Array:
    """The edges across which a jumps, though no interface was declared there."""
    if edges is None or not callable(energy.a):
        return energy.domain[:0]
    inner = edges[1:-1]
    before = edges[1:-1] - edges[:-2]
    after = edges[2:] - edges[1:-1]
    step = 16 * precision(edges) * (jnp.abs(inner) + before)
    sides = sample(energy.a, energy.inside(jnp.stack([inner - step, inner + step])))
    jumps = jnp.abs(sides[1] - sides[0]) > _LEAST_JUMP * jnp.max(sides, axis=0)
    # Among cells as short as the step, a steep a would pass for a jump.
    jumps &= (jnp.minimum(before, after) > 16 * step) & ~mesh.is_fixed(inner, energy.joints)
    (index,) = jnp.nonzero(jumps, size=_MAX_JUMPS, fill_value=edges.size - 2)
    return edges[index + 1]


def resolve(energy: Energy, tolerance: ArrayLike = 0.0) -> Background:
    """Build the background mesh, and check on the way that the problem is admissible."""
    # Rounding in the data themselves sets the floor: about 1e-10 in float64, and 3e-5 in float32.
    finest = precision(energy.domain) ** 0.64
    tolerance = jnp.maximum(jnp.asarray(tolerance, energy.domain.dtype), finest)
    stated = admissibility.check_statement(energy)
    stated = first_failure(stated, admissibility.check_tables(energy))
    rows = rows_of(energy)
    point = energy.harmless_point[None]
    if not _varying_data(energy, point):
        at_ends, powers = admissibility.check_ends(energy, {}) if rows.size else (stated, None)
        status = first_failure(stated, admissibility.check_values(energy, point, {}), at_ends)
        edges = with_knots(energy, energy.joints, rows) if rows.size else None
        powers = jnp.ones_like(energy.domain) if powers is None else powers
        return Background(edges, _find_jumps(energy, edges), powers, _least(energy.r), status)

    features, sampled = _detect_features(energy)
    # Bad data would never be resolved, so they are passed at once.
    so_far = first_failure(stated, sampled)
    march = _march(energy, features, select(so_far.ok, tolerance, jnp.full_like(tolerance, 1e30)))
    edges = march.edges.at[-1].set(energy.domain[1])
    middles = jnp.where(edges[1:] > edges[:-1], energy.inside((edges[1:] + edges[:-1]) / 2), point)
    data = _varying_data(energy, middles)
    at_ends, powers = admissibility.check_ends(energy, features.typical)
    status = first_failure(
        so_far,
        at_ends,
        admissibility.check_poles(energy, edges, data, features.typical),
        check(march.left < energy.domain[1], Result.data_unresolved, march.left),
    )
    edges = with_knots(energy, edges, rows)
    jumps = _find_jumps(energy, edges)
    return Background(edges, jumps, powers, features.least_r, status)
