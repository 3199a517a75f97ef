"""What is asked of `evolve` beside the problem, and the result that answers it."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from ...formulas.time_model import TimeModel
from ...problems.equations import Equations
from ...results.evolution import Evolution
from ...runtime.arrays import Scalar
from ...runtime.scalars import Scalars
from ...runtime.trees import assembled, with_array_leaves
from .marches import Found
from .replay import Replayed
from .stop import Stop

# Integrals of a result are held to its tol, or with `tol=inf` to this.
_LOOSEST = 1e-2


class Asked(NamedTuple):
    """With their numbers checked. There is an `init` only if it is to be replayed."""

    until: Any
    tol: Any
    stop: Stop | None
    init: Evolution | None
    max_steps: int | None
    max_segments: int | None


def time_model(problem: Equations) -> TimeModel:
    if not isinstance(problem, Equations):
        raise TypeError(f"evolve needs Equations, but the problem is a {type(problem).__name__}.")
    if not isinstance(problem.reading, TimeModel):
        raise ValueError(
            "These equations do not depend on time: no function in them takes a place and a time, "
            "as in u(x, 0) = 1. For a steady problem or an ordinary differential equation, use "
            "solve."
        )
    return problem.reading


def replayed_like(
    problem: Equations, init: Evolution, stop: Stop | None, is_checked: bool
) -> Replayed:
    scalars = Scalars.of(init.patches.fields)
    now, then = (Scalars.of(*jax.tree.leaves(own)) for own in (problem.parameters, init.parameters))
    if scalars is Scalars.REAL and now is not then:
        raise ValueError("With adapt=False, init must be complex if the problem is.")
    return Replayed(time_model(problem), scalars, init.slots, stop, is_checked)


def result_of(
    problem: Equations,
    parameters: dict[str, Any],
    asked: Asked,
    found: Found,
    origin: Scalar,
    slots: tuple[int, ...],
) -> Evolution:
    """For patches in the user's kind of number."""
    xp = found.patches.fields.__array_namespace__()
    until = xp.asarray(asked.until, float)
    numbers = {
        "start": origin,
        "end": xp.where(found.end < until - origin, origin + found.end, until),
        "until": until,
        "error_estimate": found.error,
        "tol": xp.where(asked.tol < np.inf, asked.tol, _LOOSEST),
    }
    return assembled(
        Evolution,
        **{name: xp.asarray(value, float)[()] for name, value in numbers.items()},
        status=found.status,
        stats=found.stats,
        patches=found.patches,
        plan=found.plan,
        given=with_array_leaves(parameters),
        model=problem.reading,
        slots=slots,
    )
