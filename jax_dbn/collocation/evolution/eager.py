"""A march or a replay on NumPy, of a problem that holds no tracer."""

from typing import Any

import jax
import numpy as np

from ...problems.equations import Equations
from ...results.evolution import Evolution
from ...runtime.arrays import AnyArray
from .asked import Asked, replayed_like, result_of, time_model
from .course import in_users_numbers
from .marches import MarchLimits, march_until_agreement
from .posing import passed_places, pose
from .replay import Numbers, replay

# The steps of one march, beyond so many for each corner of the data in time.
_USUAL_STEPS = 10_000
_STEPS_A_CORNER = 50
# The segments of one mesh, beyond so many for each fixed point.
_USUAL_SEGMENTS = 1000
_SEGMENTS_A_POINT = 4


def marched(problem: Equations, asked: Asked) -> Evolution:
    tol = float(asked.tol)
    course, places = pose(problem, time_model(problem), float(asked.until), tol)
    in_space, in_time, _ = places
    limits = MarchLimits(
        asked.max_steps or _USUAL_STEPS + _STEPS_A_CORNER * (in_time.values.size - 2),
        asked.max_segments or _USUAL_SEGMENTS + _SEGMENTS_A_POINT * (in_space.values.size - 2),
    )
    if (regions := in_space.values.size - 1) > limits.max_segments:
        raise ValueError(
            f"max_segments must be at least {regions}, for a node on every fixed point."
        )
    found = march_until_agreement(course, places, tol, asked.stop, limits)
    found = found._replace(patches=in_users_numbers(found.patches, course.system.scalars))
    return result_of(problem, problem.parameters, asked, found, course.origin, course.slots)


def _in_doubles(tree: Any) -> Any:
    def doubled(leaf: AnyArray) -> np.ndarray:
        return np.asarray(leaf, np.result_type(leaf, float) if leaf.dtype.kind in "fc" else None)

    return jax.tree.map(doubled, tree)


def replayed(problem: Equations, asked: Asked, init: Evolution) -> Evolution:
    fixed = replayed_like(problem, init, asked.stop, is_checked=bool(asked.tol < np.inf))
    numbers = Numbers(problem.parameters, *_in_doubles((passed_places(problem), asked.until)))
    origin, found = replay(np, fixed, numbers, *_in_doubles((init.plan, init.patches, asked.tol)))
    found = found._replace(stats=init.stats)
    return result_of(problem, problem.parameters, asked, found, origin, init.slots)
