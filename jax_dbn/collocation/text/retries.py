"""Second tries for non-linear `Equations`, in a plain call. Each is judged like any other."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ...formulas.first_order import is_linear
from ...formulas.tree import Node, X, parts
from ...problems.equations import Equations
from ...problems.request import Request
from ...results.solution import Solution
from ...results.status import Result
from ...runtime.trees import replaced
from ...splines.network import outline
from ..run import collocate
from .answers import values_at
from .domains import mirrored
from .layout import layout_of
from .posing import pose_text
from .solution import finish

# Constant guesses, for conditions that fix no level.
# Newton's method comes down more surely than up.
_LEVELS = 10.0, 1e4, -10.0
_HOPEFUL = (
    Result.not_converged,
    Result.no_solution,
    Result.not_unique,
    Result.slope_not_finite,
    Result.conditions_not_finite,
    Result.pole_crossed,
    Result.precision_exhausted,
    Result.rounding_decides,
)


def _variants(problem: Equations, request: Request) -> Iterator[tuple[Equations, list[Node], bool]]:
    """Each with what must not be negative, and whether it is worth a continuation."""
    model = problem.model
    slopes, guarded = mirrored(model)
    if guarded:
        other = dataclasses.replace(model, slopes=tuple(slopes))
        yield replaced(problem, model=other), guarded, True
    if not problem.guess and request.init is None and not _is_linear(problem):
        for level in _LEVELS:
            yield replaced(problem, guess=dict.fromkeys(model.functions, level)), [], False


def _is_linear(problem: Equations) -> bool:
    model = problem.model
    values = [v for v in parts(model.conditions, "value") if v.value is not X]
    leaves = [*model.states, *model.constants, *values]
    return all(is_linear(root, leaves) for root in (*model.slopes, *model.conditions))


def retried(problem: Equations, request: Request, failure: Solution) -> Solution:
    """A solution from another start, or else the failure."""
    if failure.status.code not in _HOPEFUL:
        return failure
    for variant, guarded, patient in _variants(problem, request):
        posed = pose_text(variant, request.init, np)
        own = partial(finish, problem, layout_of(problem, np), posed.system.paired)
        found: Any = collocate(posed._replace(finish=own), request, patient)
        if found.status.code or (guarded and posed.system.paired):
            continue
        x = outline(found.states)
        slack = 10 * max(found.error_estimate, 1e-14)
        if all(v.min() >= -slack * abs(v).max() for v in values_at(found, guarded, x)):
            return found
    return failure
