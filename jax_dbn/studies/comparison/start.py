"""What all the optimisers of one repeat share: the resolved problem, and the first breakpoints."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ...problems.variational import Problem
from ...ritz.energy.functional import energy_of
from ...ritz.one_mesh.task import Task
from ...ritz.run import resolving
from ...ritz.solvers.base import Start, make_task
from ...runtime.compiling import compiled
from ...runtime.stopwatch import timed
from ...splines import mesh

# A seed moves each breakpoint by up to this part of a segment, so that they keep their order.
_JITTER = 0.25


@dataclasses.dataclass(frozen=True)
class Repeat:
    """One start of a comparison.

    Attributes:
        seed: `None` for the uniform start, on which a random solver keeps its own key.
        key: For an optimiser that draws random numbers.
        seconds: What it took to resolve the data. Every run's clock starts there.
    """

    problem: Problem
    task: Task
    start: Start
    seed: int | None
    key: PRNGKeyArray
    seconds: float

    @property
    def segments(self) -> int:
        return self.start.nodes.size - 1


def resolved_task(problem: Problem, segments: int) -> Task:
    attempt = partial(_resolved, problem, segments)
    return resolving(problem, attempt, lambda found: found[0].background.status)[0]


def repeats_of(problem: Problem, segments: int, task: Task, seeds: int | None) -> list[Repeat]:
    """One for each seed, or the uniform one. The problem is resolved once more, to time that."""
    (task, nodes), seconds = timed(_resolved, problem, segments, task.energy.resolution)
    if seeds is None:
        return [Repeat(problem, task, Start(nodes, None, False), None, jax.random.key(0), seconds)]
    repeats = []
    for seed in range(seeds):
        moved, key = _jittered(task, nodes, jax.random.key(seed))
        repeats.append(Repeat(problem, task, Start(moved, None, False), seed, key, seconds))
    return repeats


@compiled
def _resolved(problem: Problem, segments: int, resolution: int) -> tuple[Task, Array]:
    task = make_task(energy_of(problem, resolution), segments, 1)
    return task, mesh.uniform(task.fixed_points, segments)


@compiled
def _jittered(task: Task, nodes: Array, key: PRNGKeyArray) -> tuple[Array, PRNGKeyArray]:
    draw, onward = jax.random.split(key)
    reach = _JITTER * mesh.lesser_side(jnp.diff(nodes))
    shifts = reach * jax.random.uniform(draw, nodes.shape, nodes.dtype, -1, 1)
    return jnp.where(task.movable(nodes), nodes + shifts, nodes), onward
