"""The default solver: equidistribute the error, then Newton on values and breakpoints together.

Neither half does alone. Newton from a uniform mesh sticks in a poor local minimum, and
equidistribution ends 5 to 30% above a good one. Newton cannot carry a node past an inflection
or an interface either, so a few relocations are tried before the last polish.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .. import mesh
from ..control import select, switch, while_loop
from ..ritz.iterate import Iterate
from ..ritz.motion import hessian, kinks, springs
from ..ritz.task import Task
from .base import Solver, Start, unevaluated

_SWEEP, _DESCEND, _RELOCATE, _POLISH, _DONE = range(5)

# A sweep narrows in on a layer by a factor of about n, so this many reach any width.
_MAX_SWEEPS = 24
# Sweeps end when perfect balance would leave this part of the error. A warm start needs less.
_BALANCED, _BALANCED_ENOUGH = 0.95, 0.5
# No segment's share falls under this part of the mean, so flat stretches empty gradually.
_LEAST_SHARE = 0.02
# A symmetric mesh on a symmetric problem can be a saddle. This tilt of the shares leaves it.
_TILT = 1e-2
# One Newton step may take away this part of a segment.
_MOST_SHRINKAGE = 0.7
_FIRST_DAMPING, _STIFFEST = 0.3, 1e8
# A descent ends when a step would gain this part of the error. Only the polish goes further.
_ROUGHLY_CONVERGED = 1e-3
# A relocation must gain this part of the error, so that equal minima do not take turns.
_MARGIN = 2e-3
# One node changes the error by about 1/n², so relocations pay only at small n.
_MOST_SEGMENTS_TO_RELOCATE, _MAX_FAILURES = 100, 2


class _Search(eqx.Module):
    """`trial` is evaluated next. It replaces `current` if it is better, or if it is `forced`."""

    trial: Array
    forced: Array
    current: Iterate
    best: Iterate
    phase: Array
    sweeps: Array
    failures: Array
    damping: Array
    expected: Array
    warm: bool = eqx.field(static=True)

    @property
    def done(self) -> Array:
        return self.phase == _DONE


def _balance(iterate: Iterate) -> Array:
    """The part of the error that would remain if every segment held the same."""
    power = 2 * iterate.spline.degree + 1
    return jnp.mean((iterate.gains / jnp.mean(iterate.gains)) ** (1 / power)) ** power


def _sweep(task: Task, iterate: Iterate) -> Array:
    # Error energy goes as h^(2p + 1) where diffusion rules, and as h^(2p + 3) where mass does.
    shares = (iterate.gains / jnp.max(iterate.gains)) ** (1 / (2 * task.degree + 2))
    shares = jnp.maximum(shares, _LEAST_SHARE * jnp.mean(shares))
    shares *= 1 + _TILT * jnp.linspace(0, 1, shares.size, dtype=shares.dtype)
    # Where rounding stops the refinement, more nodes would be wasted.
    room = iterate.spline.widths / (16 * task.energy.spacing(iterate.nodes[1:]))
    return mesh.regrade(iterate.nodes, jnp.minimum(shares, room * jnp.mean(shares)), task.anchors)


def _newton(task: Task, iterate: Iterate, damping: Array) -> tuple[Array, Array, Array]:
    """The next nodes, the damping that made the Hessian definite, and the gain to expect."""
    nodes, free = iterate.nodes, task.movable(iterate.nodes)
    at = kinks(task.energy, iterate, free)
    curvature = hessian(task.energy, iterate, at)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sweep = curvature.solve(at.gradient, free, springs(iterate, state[0]))
        return (
            jnp.where(sweep.definite, state[0], jnp.maximum(4 * state[0], 0.01)),
            sweep.solution,
            sweep.definite,
        )

    damping, shift, definite = while_loop(
        lambda state: ~state[2] & (state[0] < _STIFFEST),
        attempt,
        (damping, jnp.zeros_like(nodes), jnp.array(False)),
    )
    shift = jnp.where(definite & free, shift, 0)
    shrinkage = jnp.max(-jnp.diff(shift) / iterate.spline.widths)
    length = _MOST_SHRINKAGE / jnp.maximum(shrinkage, _MOST_SHRINKAGE)
    return nodes + length * shift, damping, -jnp.sum(at.gradient * shift) / 2


def _relocate(task: Task, iterate: Iterate, attempt: Array) -> Array:
    """Take a node from where the error is least, and put it where the error is greatest."""
    nodes, gains = iterate.nodes, iterate.gains
    index = jnp.arange(nodes.size)
    crowding = jnp.where(task.movable(nodes), jnp.pad(gains[1:] + gains[:-1], 1), jnp.inf)
    source = jnp.argmin(crowding)
    needs = jnp.where((index[:-1] == source) | (index[1:] == source), -1, gains)
    # After a failure, the neediest segment away from the first choice.
    needs = jnp.where((attempt > 0) & (jnp.abs(index[:-1] - jnp.argmax(needs)) <= 1), -1, needs)
    target = jnp.argmax(needs)
    moved = nodes.at[source].set((nodes[target] + nodes[target + 1]) / 2)
    return jnp.where(jnp.isfinite(crowding[source]), jnp.sort(moved), nodes)


class JointNewton(Solver[_Search]):
    """The default solver. It finds the best breakpoints known, at any degree, in tens of steps."""

    default_steps: ClassVar[int] = 300
    linear_only: ClassVar[bool] = False

    def begin(self, task: Task, start: Start) -> _Search:
        blank, zero, real = unevaluated(task, start), jnp.array(0), jnp.zeros_like(start.nodes[0])
        return _Search(
            start.nodes,
            jnp.array(True),
            blank,
            blank,
            zero + _SWEEP,
            zero,
            zero,
            real + _FIRST_DAMPING,
            real,
            start.warm,
        )

    def best(self, task: Task, memory: _Search) -> Iterate:
        return memory.best

    def advance(self, task: Task, memory: _Search) -> _Search:
        phase, first = memory.phase, memory.sweeps == 0
        new = task.solve_on(memory.trial, memory.current.spline)
        excess = new.excess_over(memory.current)
        accepted = first | (new.status.ok & (memory.forced | (excess <= new.noise)))
        current = select(accepted, new, memory.current)
        error, noise = jnp.sum(current.gains), current.noise

        lead = -current.excess_over(memory.best)
        # Under the rounding of J, only the estimate can still tell two meshes apart.
        leads = (lead > noise) | ((lead >= -noise) & (error < jnp.sum(memory.best.gains)))
        on_trial = (phase == _RELOCATE) & (memory.failures >= 0)
        leads = jnp.where(on_trial, lead > _MARGIN * error + noise, leads | (phase == _POLISH))
        best = select(first | leads, current, memory.best)

        agreement = -excess / memory.expected
        factor = jnp.where(
            accepted, jnp.where((agreement > 0.5) | (memory.expected < 16 * noise), 0.15, 1.0), 8.0
        )
        damping = jnp.where(accepted, memory.damping, jnp.maximum(memory.damping, 0.01)) * factor
        damping = jnp.where(memory.forced, _FIRST_DAMPING, damping)

        # A trial that rounding has left in disorder was replaced by the current nodes.
        stalled = jnp.all(memory.trial == memory.current.nodes) | (damping > _STIFFEST)
        enough = jnp.where(phase == _POLISH, noise, _ROUGHLY_CONVERGED * error + noise)
        converged = ~memory.forced & (stalled | (accepted & (memory.expected <= enough)))
        balance = _balance(current)
        swept = ~(balance < _BALANCED) | (memory.sweeps >= _MAX_SWEEPS) | ~accepted
        hopeless = (phase == _RELOCATE) & (converged | ~accepted & memory.forced)
        failures = jnp.where(
            phase == _RELOCATE, jnp.where(leads, -1, memory.failures), 0
        ) + hopeless.astype(int)
        relocates = task.degree == 1 and 2 < memory.trial.size - 1 <= _MOST_SEGMENTS_TO_RELOCATE

        ended = jnp.where(phase == _SWEEP, swept, converged | hopeless)
        after_descent = jnp.where(relocates & (failures < _MAX_FAILURES), _RELOCATE, _POLISH)
        following = jnp.where(
            phase == _SWEEP, _DESCEND, jnp.where(phase == _POLISH, _DONE, after_descent)
        )
        phase = jnp.where(ended, following, phase)
        if memory.warm:
            settled = first & (balance > _BALANCED_ENOUGH)
            phase, damping = jnp.where(settled, _POLISH, phase), jnp.where(settled, 0, damping)
        blind = (phase != _SWEEP) & (jnp.sum(best.gains) <= best.noise)
        phase = jnp.where(blind | ~best.status.ok, _DONE, phase)
        current = select(ended, best, current)

        sweeping, moving = phase == _SWEEP, ended & (phase == _RELOCATE)
        proposals = [
            lambda: _newton(task, current, damping),
            lambda: (_sweep(task, current), damping, error),
        ]
        if relocates:
            proposals.append(lambda: (_relocate(task, current, failures), damping, error))
        trial, damping, expected = switch(
            jnp.where(sweeping, 1, jnp.where(moving, 2, 0)), *proposals
        )
        trial = jnp.where(task.is_ordered(trial), trial, current.nodes)
        return _Search(
            trial,
            sweeping | moving,
            current,
            best,
            phase,
            memory.sweeps + 1,
            failures,
            damping,
            expected,
            memory.warm,
        )
