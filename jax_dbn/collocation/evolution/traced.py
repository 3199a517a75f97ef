"""A replay in JAX: under `jit` or `vmap`, or to give an eager result its derivatives."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...problems.equations import Equations
from ...results.evolution import Evolution
from ...results.schedule import Schedule
from ...results.status import Result
from ...runtime.arrays import Flag, Scalar, nan_unless, numpy_rules
from ...runtime.compiling import compiled
from ...runtime.trees import replaced
from ...splines.patches import Patches, PatchGrid
from ..forms.text.result import lasting_parameters
from .asked import Asked, replayed_like, result_of
from .marches import Found
from .places import has_moving_jump
from .posing import passed_places
from .replay import Numbers, Replayed, replay

# Derivatives are compiled for at least so many steps and segments, and for larger powers of two.
_LEAST_STEPS = 128
_LEAST_SEGMENTS = 8


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Unchanging:
    replayed: Replayed


@compiled
def _replay(fixed: _Unchanging, *arrays: Any) -> tuple[Scalar, Found]:
    with numpy_rules():
        return replay(jnp, fixed.replayed, *arrays)


@jax.custom_jvp
def _without_a_derivative(numbers: Numbers) -> Numbers:
    return numbers


@_without_a_derivative.defjvp
def _refuse(*_: Any) -> Any:
    raise ValueError(
        "The equations have a jump whose place moves with the solution or with time, so no node "
        "lies on it, and a derivative would miss its motion. Smooth it, as with tanh, or write a "
        "kink with max, min or abs."
    )


def traced(problem: Equations, asked: Asked, init: Evolution, is_checked: bool) -> Evolution:
    fixed = replayed_like(problem, init, asked.stop, is_checked)
    parameters = lasting_parameters(problem, fixed.scalars)
    numbers = Numbers(parameters, passed_places(problem), asked.until)
    # An unchecked replay must not compile again for the sizes of a march that it leaves out.
    plan = init.plan if is_checked else init.plan._replace(coarse=init.plan.fine)
    arrays = jax.tree.map(_with_a_firm_type, (numbers, plan, init.patches, asked.tol))
    if has_moving_jump(fixed.model):
        arrays = _without_a_derivative(arrays[0]), *arrays[1:]
    origin, found = _replay(_Unchanging(fixed), *arrays)
    found = found._replace(stats=init.stats, plan=init.plan)
    return result_of(problem, parameters, asked, found, origin, init.slots)


def _with_a_firm_type(leaf: Any) -> jax.Array:
    """A Python number and an array of it then share one program."""
    return jnp.asarray(leaf, jnp.result_type(leaf))


def spoiled_unless(is_sound: Flag, s: Evolution) -> Evolution:
    """Compiled code cannot raise. Where it would, the solution and its derivatives are NaN."""
    patches = s.patches
    fields, constants, end = nan_unless(is_sound, (patches.fields, patches.constants, s.end))
    return replaced(s, patches=Patches(patches.grid, fields, constants), end=end)


def differentiable(problem: Equations, asked: Asked, found: Evolution) -> Evolution:
    """An eager result, with its derivatives. A replay keeps the shapes of its `init`."""
    s = traced(problem, asked, found if asked.init else _padded(found), is_checked=False)
    s = spoiled_unless(s.status.code != np.int32(Result.replay_failed), s)
    return replaced(s, error_estimate=found.error_estimate, status=found.status)


def _spare(count: int, least: int) -> tuple[int, int]:
    return 0, max(1 << (count - 1).bit_length(), least) - count


def _padded_schedule(schedule: Schedule) -> Schedule:
    steps = _spare(schedule.grid.starts.size, _LEAST_STEPS)
    segments = _spare(schedule.grid.nodes.shape[2] - 1, _LEAST_SEGMENTS)
    longer = jax.tree.map(lambda v: np.pad(v, [steps] + [(0, 0)] * (v.ndim - 1), "edge"), schedule)
    starts = np.pad(schedule.grid.starts, steps, constant_values=np.inf)
    nodes = np.pad(longer.grid.nodes, [(0, 0), (0, 0), segments], "edge")
    return longer._replace(grid=PatchGrid(starts, longer.grid.lengths, nodes))


def _padded(s: Evolution) -> Evolution:
    """To sizes that recur, so that a loop of gradients seldom compiles."""
    fine = _padded_schedule(s.plan.fine)
    steps, segments = (
        np.minimum(np.arange(new), old - 1)
        for new, old in zip(
            (fine.grid.starts.size, fine.grid.nodes.shape[2] - 1),
            s.patches.fields.shape[1:3],
            strict=True,
        )
    )
    patches = Patches(
        fine.grid, s.patches.fields[:, steps][:, :, segments], s.patches.constants[:, steps]
    )
    return replaced(s, plan=s.plan._replace(fine=fine), patches=patches)
