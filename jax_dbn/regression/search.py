"""The global search for breakpoints.

A round threads a grid over the whole range, and reads off the best fit along with rivals that
differ from it in one breakpoint. All of them then descend, by threading ever closer candidates.
Steps and spikes, which need two breakpoints to move at once, take no special care.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..compiling import compiled
from ..control import switch, while_loop
from ..floats import precision
from .cells import Cells
from .costs import Costs, Form, Outlook, Rules
from .programme import follow, sweep

# Fits that descend in each round, and how many cells apart the successive kinds of rival must be.
_FITS = 24
_FIRST_DISTANCE, _DISTANCE_GROWTH, _TIERS = 0.6, 2.5, 6
# A descent offers these multiples of its reach, and the nearest x of the data, where the cost has a kink.
_OFFSETS = (0.0, -1.0, -0.25, 0.25, 1.0)
# The reach grows after a move of its full length, and otherwise falls to the next offset.
_STRETCH, _SHRINK = 1.3, 0.25
# Every fit takes the least number of steps. After that only the leader must settle.
_LEAST_STEPS, _MOST_STEPS, _SETTLED = 8, 60, 1e-5
# Another round follows one that has gained this part of the sum of squares.
_WORTHWHILE = 1e-5
# The first sweep knows nothing of the other side. With more segments than this, that needs mending.
_FEW_SEGMENTS = 6
_GOLDEN = 0.6180339887498949


def _fits(nodes: Array) -> int:
    """The given fit, the grid's best, and at least one rival for each breakpoint."""
    return max(_FITS, nodes.size)


def _grid(cells: Cells, round_: Array) -> Array:
    """Every centre, and as many places between them as the padding leaves room for."""
    index, gaps = jnp.arange(cells.centres.size), cells.count - 1
    layer, gap = jnp.divmod(
        jnp.maximum(index - cells.count, 0) + round_ * (index.size - cells.count), gaps
    )
    fraction = (0.5 + _GOLDEN * layer.astype(cells.centres.dtype)) % 1
    between = cells.centres[gap] + fraction * (cells.centres[gap + 1] - cells.centres[gap])
    return jnp.where(index < cells.count, cells.centres, between)


def _rivals(costs: Costs, nodes: Array, round_: Array) -> Float[Array, "nodes fits"]:
    """The best fit on a grid that includes the given nodes, and its rivals."""
    rules, count = costs.rules, costs.rules.count
    grid = jnp.concatenate([_grid(costs.cells, round_), nodes, jnp.clip(rules.pins[:, 0], 0, 1)])
    before = costs.cells_before(grid)
    forms = costs.form(
        grid[:, None, None], grid[None, :, None], before[:, None, None], before[None, :, None]
    )
    widths = jnp.abs(grid[:, None, None] - grid[None, :, None])
    allowed = (grid[None] >= rules.low[:, None]) & (grid[None] <= rules.high[:, None])
    barred = jnp.where(allowed, 0, jnp.inf).astype(grid.dtype)[:, :, None]

    def crossing(leftward: bool, other: Array) -> tuple[Array, Array]:
        # Only the breakpoints are compared, so a sweep does not need its last segment.
        return sweep(
            lambda j: costs.with_slope(forms, j, widths), count, count - 1, barred, other, leftward
        )

    def both_ways(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        ahead, right = crossing(True, state[0])
        behind, left = crossing(False, ahead)
        return behind, ahead, left, right

    blank = jnp.zeros((nodes.size, 3, grid.size, 1), grid.dtype)
    choices = jnp.zeros_like(barred, jnp.int32)
    passes = jnp.where(count > _FEW_SEGMENTS, 2, 1)
    behind, ahead, left, right = lax.fori_loop(
        0, passes, both_ways, (blank, blank, choices, choices)
    )
    totals = Outlook(*behind.swapaxes(0, 1)).joined(Outlook(*ahead.swapaxes(0, 1)))[..., 0]
    totals += barred[..., 0]
    totals = jnp.where(jnp.isnan(totals), jnp.inf, totals)

    # Rival number i moves breakpoint i mod (count - 1), and further with each pass through them.
    rank = jnp.arange(_fits(nodes)) - 2
    tier, node = jnp.divmod(rank + round_ * (rank.size - 2), count - 1)
    node += 1
    distance = _FIRST_DISTANCE * _DISTANCE_GROWTH ** (tier % _TIERS).astype(grid.dtype)
    apart = jnp.abs(before[None] - before[jnp.argmin(totals, axis=1)][node, None]).astype(
        grid.dtype
    )
    chosen = jnp.argmin(
        jnp.where((apart > distance[:, None]) | (rank < 0)[:, None], totals[node], jnp.inf), axis=1
    )
    path = jnp.broadcast_to(chosen.astype(jnp.int32), (nodes.size, chosen.size))
    path = follow(follow(path, left, count, node, True), right, count, node, False)
    return grid[path].at[:, 0].set(nodes)


def _descend(costs: Costs, fits: Float[Array, "nodes fits"]) -> tuple[Array, Array, Array]:
    """Carry each fit to a local minimum: the best one's nodes and cost, and the first one's cost."""
    rules, count, centres = costs.rules, costs.rules.count, costs.cells.centres
    offsets = jnp.array(_OFFSETS, fits.dtype)[None, :, None]

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        fits, cost, reach, steps = state
        above = jnp.clip(costs.cells_before(fits), 1, costs.cells.count - 1)
        below, above = centres[above - 1], centres[above]
        # Segments at their least length can only move together, and so by equal steps.
        unit = jnp.where(
            rules.min_length > 0, 1 / costs.cells.count.astype(fits.dtype), above - below
        )
        nearest = jnp.where(fits - below < above - fits, below, above)
        for pin in rules.pins[:, 0]:
            nearest = jnp.where(jnp.abs(pin - fits) < jnp.abs(nearest - fits), pin, nearest)
        places = jnp.concatenate(
            [fits[:, None] + offsets * (unit * reach[None])[:, None], nearest[:, None]], axis=1
        )
        places = jnp.clip(places, rules.low[:, None, None], rules.high[:, None, None])
        before = costs.cells_before(places)

        def leftward(j: Array) -> Form:
            start, end = places[j][:, None], places[j + 1][None]
            form = costs.form(start, end, before[j][:, None], before[j + 1][None])
            return costs.with_slope(form, j, end - start)

        def from_unmoved(j: Array, outlooks: Array) -> Array:
            """Judged against an unchanged left side, no choice can be worse than standing still."""
            form = costs.form(places[j, :1], places[j + 1], before[j, :1], before[j + 1])
            form = costs.with_slope(form, j, places[j + 1] - places[j, :1])
            return outlooks.at[j + 1].set(jnp.stack(Outlook(*outlooks[j, :, :1]).across(form)))

        behind = lax.fori_loop(
            0, count, from_unmoved, jnp.zeros((len(fits), 3, *places.shape[1:]), fits.dtype)
        )
        ahead, right = sweep(leftward, count, count, jnp.zeros_like(places), behind, True)
        path = follow(jnp.zeros_like(fits, jnp.int32), right, count, jnp.array(0), False)
        total = 1 + Outlook(*ahead[0, :, 0]).joined(Outlook(*behind[0, :, 0]))
        better = total < cost - 8 * precision(fits)
        stretched = better & jnp.any((path == 1) | (path == len(_OFFSETS) - 1), axis=0)
        fits = jnp.where(better[None], jnp.take_along_axis(places, path[:, None], 1)[:, 0], fits)
        return (
            fits,
            jnp.where(better, total, cost),
            reach * jnp.where(stretched, _STRETCH, _SHRINK).astype(fits.dtype),
            steps + 1,
        )

    def running(state: tuple[Array, Array, Array, Array]) -> Array:
        _, cost, reach, steps = state
        return (steps < _LEAST_STEPS) | (
            (reach[jnp.argmin(cost)] > _SETTLED) & (steps < _MOST_STEPS)
        )

    ones = jnp.ones_like(fits[0])
    fits, cost, _, _ = while_loop(running, step, (fits, ones * jnp.inf, ones, jnp.array(0)))
    return fits[:, jnp.argmin(cost)], jnp.min(cost), cost[0]


@jax.custom_batching.sequential_vmap
def _search(cells: Cells, rules: Rules, nodes: Array, rounds: Array) -> Array:
    # Series take turns under vmap: each has its own number of rounds, and tables that fill the cache.
    costs, eps = Costs.of(cells, rules), precision(nodes)

    # Without a gain, rounds go on until every kind of rival has had its turn.
    patience = 1 + (rules.count - 1) * _TIERS // (_FITS - 2)

    def round_(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        nodes, cost, number, last = state
        alone = jnp.broadcast_to(nodes[:, None], (nodes.size, _fits(nodes)))
        found, new, unchallenged = _descend(
            costs, switch(rounds > 0, lambda: alone, lambda: _rivals(costs, nodes, number))
        )
        gained = new < jnp.minimum(cost, unchallenged) * (1 - _WORTHWHILE) - 64 * eps
        last = jnp.where(gained, number + patience, last)
        return jnp.where(new < cost, found, nodes), jnp.minimum(new, cost), number + 1, last

    def running(state: tuple[Array, Array, Array, Array]) -> Array:
        _, cost, number, last = state
        return (number <= last) & (number < jnp.maximum(rounds, 1)) & (cost > 1e3 * eps)

    return while_loop(
        running, round_, (nodes, jnp.full_like(nodes[0], jnp.inf), jnp.array(0), patience - 1)
    )[0]


@compiled
def search(cells: Cells, rules: Rules, nodes: Array, rounds: Array) -> Array:
    """Improve on feasible nodes in at most so many rounds. With none, they only descend."""
    return _search(cells, rules, nodes, rounds)
