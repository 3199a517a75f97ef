"""The default solver: equidistribute the error, then Newton on values and breakpoints together.

Neither half does alone. Newton from a uniform mesh sticks in a poor local minimum, and
equidistribution ends 5 to 30% above a good one. Newton cannot carry a node past an inflection
or an interface either, so a few relocations are tried before the last polish.
"""

import enum
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...matrices.thomas import Sweep
from ...results.status import Status
from ...runtime.control import switch, while_loop
from ...runtime.trees import record, select
from ...splines import mesh
from ...splines.network import Spline
from ..one_mesh.iterate import Iterate
from ..one_mesh.motion import hessian, kinks, levenberg_damping
from ..one_mesh.task import Task
from .base import Solver, Start, unevaluated

# A sweep narrows in on a layer by a factor of about n, so this many reach any width.
_MAX_SWEEPS = 24
# Sweeps end when perfect balance would leave this part of the error.
_BALANCED = 0.95
# A start that is balanced this well is taken to be warm, and goes straight to polishing.
_BALANCED_ENOUGH = 0.5
# No segment's share falls under this part of the mean, so flat stretches empty gradually.
_LEAST_SHARE = 0.02
# A symmetric mesh on a symmetric problem can be a saddle. This tilt of the shares leaves it.
_TILT = 1e-2
# One Newton step may take away this part of a segment.
_MOST_SHRINKAGE = 0.7
# The damping of a descent's first step. Its unit is a segment's mean error energy, so that it suits
# any problem.
_FIRST_DAMPING = 0.3
# Damping that must rise starts from at least this, since no factor would raise it from 0.
_LEAST_DAMPING = 0.01
# With more damping than this no node moves, so the descent has stalled.
_STIFFEST = 1e8
# The damping falls by this factor after a step that gains what the model promised.
_RELAXING = 0.15
# It rises by this factor after a rejected step.
_STIFFENING = 8.0
# A descent ends when a step would gain this part of the error. Only the polish goes further.
_ROUGHLY_CONVERGED = 1e-3
# A relocation must gain this part of the error, so that equal minima do not take turns.
_MARGIN = 2e-3
# One node changes the error by about 1/n², so relocations pay only at small n.
_MOST_SEGMENTS_TO_RELOCATE = 100
# Each relocation costs a descent, so they end after this many failures in a row.
_MAX_FAILURES = 2
_LEADING = -1


class _Stage(enum.IntEnum):
    """The phases of the search, in the order in which they come."""

    SWEEP = 0
    DESCEND = 1
    RELOCATE = 2
    POLISH = 3
    DONE = 4


@record
class _NewtonMemory:
    """`trial` is evaluated next. It replaces `current` if it is better, or if it is `forced`.

    Attributes:
        failures: Relocations in a row that did not pay, or `_LEADING` once this one has.
        expected: What the Newton step to `trial` should gain.
    """

    trial: Array
    forced: Array
    current: Iterate
    best: Iterate
    phase: Array
    trials: Array
    failures: Array
    damping: Array
    expected: Array
    warm: bool = eqx.field(static=True)

    @property
    def first(self) -> Array:
        return self.trials == 0

    @property
    def done(self) -> Array:
        return self.phase == _Stage.DONE


def _balance(iterate: Iterate) -> Array:
    """The part of the error that would remain if every segment held the same."""
    power = 2 * iterate.spline.degree + 1
    return jnp.mean((iterate.decreases / jnp.mean(iterate.decreases)) ** (1 / power)) ** power


def _sweep(task: Task, iterate: Iterate) -> Array:
    # Error energy goes as h^(2p + 1) where diffusion rules, and as h^(2p + 3) where mass does.
    shares = (iterate.decreases / jnp.max(iterate.decreases)) ** (1 / (2 * task.degree + 2))
    shares = jnp.maximum(shares, _LEAST_SHARE * jnp.mean(shares))
    shares *= 1 + _TILT * jnp.linspace(0, 1, shares.size, dtype=shares.dtype)
    # Where rounding stops the refinement, more nodes would be wasted.
    most_parts = task.energy.most_parts(iterate.nodes)
    return mesh.regrade(
        iterate.nodes, jnp.minimum(shares, most_parts * jnp.mean(shares)), task.fixed_points
    )


def _newton(task: Task, iterate: Iterate, damping: Array) -> tuple[Array, Array, Array]:
    """The next nodes, the damping that made the Hessian definite, and the gain to expect."""
    nodes = iterate.nodes
    free = task.movable(iterate.nodes)
    at = kinks(task.energy, iterate, free)
    curvature = hessian(task.energy, iterate, at)

    def attempt(state: tuple[Array, Sweep]) -> tuple[Array, Sweep]:
        damping, _ = state
        sweep = curvature.solve(at.gradient, free, levenberg_damping(iterate, damping))
        return jnp.where(sweep.definite, damping, jnp.maximum(4 * damping, _LEAST_DAMPING)), sweep

    def indefinite(state: tuple[Array, Sweep]) -> Array:
        damping, sweep = state
        return ~sweep.definite & (damping < _STIFFEST)

    unsolved = Sweep(jnp.zeros_like(nodes), jnp.array(False))
    damping, sweep = while_loop(indefinite, attempt, (damping, unsolved))
    shift = jnp.where(sweep.definite & free, sweep.solution, 0)
    shrinkage = jnp.max(-jnp.diff(shift) / iterate.spline.widths)
    length = _MOST_SHRINKAGE / jnp.maximum(shrinkage, _MOST_SHRINKAGE)
    return nodes + length * shift, damping, -jnp.sum(at.gradient * shift) / 2


def _relocate(task: Task, iterate: Iterate, attempt: Array) -> Array:
    """Take a node from where the error is least, and put it where the error is greatest."""
    nodes = iterate.nodes
    decreases = iterate.decreases
    index = jnp.arange(nodes.size)
    crowding = jnp.where(task.movable(nodes), jnp.pad(decreases[1:] + decreases[:-1], 1), jnp.inf)
    source = jnp.argmin(crowding)
    needs = jnp.where((index[:-1] == source) | (index[1:] == source), -1, decreases)
    # After a failure, the neediest segment away from the first choice.
    needs = jnp.where((attempt > 0) & (jnp.abs(index[:-1] - jnp.argmax(needs)) <= 1), -1, needs)
    target = jnp.argmax(needs)
    moved = nodes.at[source].set((nodes[target] + nodes[target + 1]) / 2)
    return jnp.where(jnp.isfinite(crowding[source]), jnp.sort(moved), nodes)


def _leads(memory: _NewtonMemory, current: Iterate) -> Array:
    """Whether the current iterate replaces the best."""
    lead = -current.excess_over(memory.best)
    error = jnp.sum(current.decreases)
    noise = current.noise
    # Under the rounding of J, only the estimate can still tell two meshes apart.
    lower = (lead > noise) | ((lead >= -noise) & (error < jnp.sum(memory.best.decreases)))
    on_trial = (memory.phase == _Stage.RELOCATE) & (memory.failures != _LEADING)
    return jnp.where(
        on_trial, lead > _MARGIN * error + noise, lower | (memory.phase == _Stage.POLISH)
    )


def _next_damping(memory: _NewtonMemory, accepted: Array, gained: Array, noise: Array) -> Array:
    """Levenberg's rule: less after a step that did as it promised, more after one that failed."""
    as_promised = (gained > memory.expected / 2) | (memory.expected < 16 * noise)
    relaxed = jnp.where(as_promised, _RELAXING * memory.damping, memory.damping)
    stiffened = _STIFFENING * jnp.maximum(memory.damping, _LEAST_DAMPING)
    return jnp.where(memory.forced, _FIRST_DAMPING, jnp.where(accepted, relaxed, stiffened))


def _phase_ended(memory: _NewtonMemory, current: Iterate, accepted: Array, damping: Array) -> Array:
    swept = ~(_balance(current) < _BALANCED) | (memory.trials >= _MAX_SWEEPS) | ~accepted
    # A trial that rounding has left in disorder was replaced by the current nodes.
    stalled = jnp.all(memory.trial == memory.current.nodes) | (damping > _STIFFEST)
    rough = jnp.where(
        memory.phase == _Stage.POLISH, 0, _ROUGHLY_CONVERGED * jnp.sum(current.decreases)
    )
    converged = stalled | (accepted & (memory.expected <= rough + current.noise))
    return jnp.where(
        memory.phase == _Stage.SWEEP, swept, jnp.where(memory.forced, ~accepted, converged)
    )


def _following(phase: Array, relocate: Array) -> Array:
    after_descent = jnp.where(relocate, _Stage.RELOCATE, _Stage.POLISH)
    return jnp.where(
        phase == _Stage.SWEEP,
        _Stage.DESCEND,
        jnp.where(phase == _Stage.POLISH, _Stage.DONE, after_descent),
    )


class JointNewton(Solver[_NewtonMemory]):
    """The default solver. It finds the best breakpoints known, at any degree, in tens of steps."""

    default_steps: ClassVar[int] = 300
    linear_only: ClassVar[bool] = False

    def begin(self, task: Task, start: Start) -> _NewtonMemory:
        blank = unevaluated(task, start)
        real = jnp.zeros_like(start.nodes[0])
        return _NewtonMemory(
            trial=start.nodes,
            forced=jnp.array(True),
            current=blank,
            best=blank,
            phase=jnp.array(_Stage.SWEEP.value),
            trials=jnp.array(0),
            failures=jnp.array(0),
            damping=real + _FIRST_DAMPING,
            expected=real,
            warm=start.warm,
        )

    def best(self, task: Task, memory: _NewtonMemory) -> Iterate:
        return memory.best

    def last(self, task: Task, memory: _NewtonMemory) -> tuple[Spline, Status]:
        return memory.current.spline, memory.current.status

    def advance(self, task: Task, memory: _NewtonMemory) -> _NewtonMemory:
        new = task.solve_on(memory.trial, memory.current.spline)
        excess = new.excess_over(memory.current)
        accepted = memory.first | (new.status.ok & (memory.forced | (excess <= new.noise)))
        current = select(accepted, new, memory.current)
        leads = _leads(memory, current)
        best = select(memory.first | leads, current, memory.best)
        damping = _next_damping(memory, accepted, -excess, current.noise)

        ended = _phase_ended(memory, current, accepted, damping)
        failures = jnp.where(leads, _LEADING, memory.failures) + ended.astype(int)
        failures = jnp.where(memory.phase == _Stage.RELOCATE, failures, 0)
        relocates = task.degree == 1 and 2 < current.spline.segments <= _MOST_SEGMENTS_TO_RELOCATE
        following = _following(memory.phase, relocates & (failures < _MAX_FAILURES))
        phase = jnp.where(ended, following, memory.phase)
        if memory.warm:
            settled = memory.first & (_balance(current) > _BALANCED_ENOUGH)
            phase = jnp.where(settled, _Stage.POLISH, phase)
            damping = jnp.where(settled, 0, damping)
        # Newton's method cannot see an error under the rounding of J.
        blind = (phase != _Stage.SWEEP) & (jnp.sum(best.decreases) <= best.noise)
        phase = jnp.where(blind | ~best.status.ok, _Stage.DONE, phase)
        current = select(ended, best, current)

        sweeping = phase == _Stage.SWEEP
        moving = ended & (phase == _Stage.RELOCATE)
        error = jnp.sum(current.decreases)
        proposals = [
            lambda: _newton(task, current, damping),
            lambda: (_sweep(task, current), damping, error),
        ]
        if relocates:
            proposals.append(lambda: (_relocate(task, current, failures), damping, error))
        choice = jnp.where(sweeping, 1, jnp.where(moving, 2, 0))
        trial, damping, expected = switch(choice, *proposals)
        return _NewtonMemory(
            trial=jnp.where(task.is_ordered(trial), trial, current.nodes),
            forced=sweeping | moving,
            current=current,
            best=best,
            phase=phase,
            trials=memory.trials + 1,
            failures=failures,
            damping=damping,
            expected=expected,
            warm=memory.warm,
        )
