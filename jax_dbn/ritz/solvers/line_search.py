"""The length η of a dBN step: a search along b + η p, with the weights c fixed.

Breakpoints may cross or leave the interval on the way. J is then that of the network whose
breakpoints are clipped and sorted.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...runtime.control import fori_loop, while_loop
from ...runtime.trees import select
from ...splines.network import summed_neurons
from ..one_mesh.iterate import Iterate, segment_energies
from ..one_mesh.task import Task

# The change of J as a function of η.
Change = Callable[[Array], Array]

# Neurons in flat regions ask for steps of up to 1e10, so halving may have far to go.
_SHORTEST = 2.0**-40
# The scan for the least J starts at this many Newton steps.
_LONGEST = 2.0**6
# So many golden sections find η to five digits, and so the decrease of J to ten.
_SECTIONS = 24
_GOLDEN = (3 - math.sqrt(5)) / 2


def change_along(task: Task, iterate: Iterate, direction: Float[Array, " n+1"]) -> Change:
    energy = task.energy
    spline = iterate.spline
    weights = jnp.diff(jnp.where(spline.widths > 0, spline.slopes, 0), prepend=0)

    def change(length: Array) -> Array:
        breakpoints = (spline.nodes + length * direction)[1:-1]
        trial, _ = summed_neurons(spline.values[0], weights, breakpoints, energy.domain)
        excess = jnp.sum(segment_energies(task.on(trial.nodes), trial) - iterate.energies)
        if energy.right.pinned:
            # The flux is the multiplier of the end value, which a neuron that leaves would upset.
            excess -= iterate.flux(energy)[1] * (trial.values[-1] - spline.values[-1])
        return excess

    return change


def backtrack(change: Change, slope: Array, noise: Array) -> Array:
    """The first of 1, ½, ¼, … at which J falls, or 0. `slope` is that of J at η = 0."""

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        length = state[0] / 2
        return length, change(length) < 0

    def searching(state: tuple[Array, Array]) -> Array:
        length, found = state
        return ~found & (length > _SHORTEST) & (-length * slope > noise)

    length, found = while_loop(searching, halve, (jnp.full_like(slope, 2), jnp.array(False)))
    return jnp.where(found, length, 0)


class _Lowest(NamedTuple):
    """The η of least J so far, the change of J there, and the bounds on where to look."""

    length: Array
    change: Array
    low: Array
    high: Array


def minimise_along(change: Change, steepest: Array) -> Array:
    """The η > 0 of least J, even if J first rises. It is 0 if none lowers J.

    J can have several minima, so a scan over the powers of 2 picks one, and golden sections close
    in on it. `steepest` is Σ |pᵢ ∂J/∂bᵢ|: the scan ends where even that slope would gain less
    than the best so far.
    """

    def scan_on(lowest: _Lowest) -> _Lowest:
        length = lowest.low / 2
        found = _Lowest(length, change(length), length, lowest.high)
        return select(found.change < lowest.change, found, lowest._replace(low=length))

    def scanning(lowest: _Lowest) -> Array:
        return (lowest.low > _SHORTEST) & (lowest.low * steepest > -lowest.change)

    def section(_: Array, lowest: _Lowest) -> _Lowest:
        length, _, low, high = lowest
        is_above = high - length > length - low
        trial = length + _GOLDEN * (jnp.where(is_above, high, low) - length)
        at_trial = change(trial)
        kept = select(is_above, lowest._replace(high=trial), lowest._replace(low=trial))
        moved = select(
            is_above, _Lowest(trial, at_trial, length, high), _Lowest(trial, at_trial, low, length)
        )
        return select(at_trial < lowest.change, moved, kept)

    zero = jnp.zeros_like(steepest)
    beyond = zero + 2 * _LONGEST
    scanned = while_loop(scanning, scan_on, _Lowest(zero, zero, beyond, beyond))
    bracketed = scanned._replace(low=scanned.length / 2, high=2 * scanned.length)
    return fori_loop(_SECTIONS, section, bracketed).length
