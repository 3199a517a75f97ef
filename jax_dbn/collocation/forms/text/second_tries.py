"""Other ways to pose `Equations` after an eager solve has failed."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ....formulas.model import model_of
from ....formulas.tree import Node, parts
from ....problems.equations import Equations
from ....results.queries import values_at
from ....results.solution import SystemSolution
from ....results.status import Result
from ....results.text_solution import TextSolution
from ....runtime.trees import replaced
from ....splines.network import outline
from ...adaptive.options import Effort
from ..tries.order import HOPEFUL
from .interfaces import thresholds_of
from .one_sided import mirrored

# Constant guesses, for conditions that fix no level. Newton's method descends the more surely.
_LEVELS = 10.0, 1e4, -10.0
# What must not be negative may be so by this many times the estimated error.
_SLACK = 10.0
# The failures that an unbounded slope at an end may cause.
_OF_A_SINGULAR_END = (
    Result.tolerance_not_met,
    Result.size_limit,
    Result.precision_exhausted,
    Result.rounding_decides,
    Result.not_unique,
    Result.no_solution,
    Result.not_converged,
)
# An end is suspected of that if its segment has shrunk to this part of the domain.
_SHRUNK = 1e-7


class Variant(NamedTuple):
    """Its solution solves the stated problem if no formula in `positive` is negative.

    Attributes:
        holds_places: Whether the jumps stay nodes, which a free boundary cannot pass.
    """

    problem: Equations
    effort: Effort = Effort.FULL
    positive: Sequence[Node] = ()
    holds_places: bool = True


def variants(problem: Equations, has_init: bool, failure: TextSolution) -> Iterator[Variant]:
    model = problem.model
    if failure.result in _OF_A_SINGULAR_END:
        widths = failure.states.widths
        left, right = (bool(width < _SHRUNK * widths.sum()) for width in widths[[0, -1]])
        if (left or right) and not any(failure.sides) and not parts(model.points, "constant"):
            yield from _reduced_otherwise(problem, singular_ends=(left, right))
        if left or right or (model.is_linear and failure.result is Result.not_converged):
            # Where u = x and its flux x² u' both vanish, they leave the end segment undetermined.
            yield from _reduced_otherwise(problem, keeps_brackets=False)
    if failure.result not in HOPEFUL:
        return
    yield from _reduced_otherwise(problem, merges=False)
    rhs, positive = mirrored(model)
    if positive:
        other = replaced(problem, reading=dataclasses.replace(model, slopes=tuple(rhs)))
        yield Variant(other, positive=positive)
    own = thresholds_of(model)
    if own.unknown or (parts(model.points, "constant") and (own.stated or own.sought or own.kinks)):
        # A free point may have met a jump, or passed one that lay beyond its guess.
        reached = dict(zip(problem.unknown, failure.unknown, strict=True))
        yield Variant(replaced(problem, unknown=reached))
        yield Variant(problem, holds_places=False)
    if not problem.guess and not has_init and not model.is_linear:
        for level in _LEVELS:
            other = replaced(problem, guess=dict.fromkeys(model.functions, level))
            yield Variant(other, Effort.WITHOUT_HOMOTOPY)


def _reduced_otherwise(problem: Equations, **changes: Any) -> Iterator[Variant]:
    """With other rules, if they make another system."""
    model = problem.model
    with contextlib.suppress(ValueError):
        other = model_of(model.source, model.names, model.rules._replace(**changes))
        if other.slopes != model.slopes:
            yield Variant(replaced(problem, reading=other))


def keeps_signs(positive: Sequence[Node], solution: SystemSolution) -> bool:
    assert isinstance(solution, TextSolution)
    if positive and np.iscomplexobj(solution.states.values):
        return False
    slack = _SLACK * max(float(solution.error_estimate), 1e-14)
    values = values_at(solution, [*positive], outline(solution.states))
    return all(each.min() >= -slack * np.abs(each).max() for each in values)
