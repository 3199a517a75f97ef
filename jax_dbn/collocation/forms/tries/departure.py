"""How far a solution has ended from its guess. A non-linear problem may have others nearer."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....results.status import ALL_ZERO, Remark
from ....runtime.arrays import AnyArray
from ....runtime.floats import divisor
from ....runtime.trees import replaced
from ....splines.network import by_component, outline
from ...adaptive.initial_mesh import Guess
from ...adaptive.outcome import Outcome

# A function is far from its guess if it differs by this part of the guess's size.
FAR = 0.7
# A constant is, if the two differ by this factor.
FAR_FACTOR = 3.0
# A function has changed its sign if it has this part of its size on each side of zero.
_CLEAR_OF_ZERO = 1e-2


def departure(guess: Guess, outcome: Outcome, guessed: Sequence[int]) -> float:
    """The largest difference in those components, over the size of their guess."""
    spline = outcome.solution.spline
    x = guess.spline.nodes
    stated = guess.spline.values.T[list(guessed)]
    found = by_component(spline, x.clip(spline.nodes[0], spline.nodes[-1]))[list(guessed)]
    sizes = abs(stated).max(axis=1)
    return float((abs(found - stated).max(axis=1) * (sizes > 0) / divisor(sizes)).max(initial=0))


def with_remark(guess: Guess, outcome: Outcome, is_far: bool, constants: int) -> Outcome:
    """With the first remark that applies. The user gave a guess for so many constants."""

    def saying(remark: Remark, x: float = 0.0) -> Outcome:
        status = replaced(outcome.status, x=np.asarray(x, float), value=np.asarray(remark.value))
        return outcome._replace(status=status)

    if outcome.status.value == ALL_ZERO:
        return outcome
    if is_far:
        return saying(Remark.far_from_guess)
    if constants and _has_new_zero(guess, outcome):
        return saying(Remark.new_zero)
    ratios = outcome.solution.constants[:constants] / guess.constants[:constants]
    has_moved = np.isfinite(ratios) & ((ratios > FAR_FACTOR) | (ratios < 1 / FAR_FACTOR))
    return saying(Remark.constant_moved, int(has_moved.argmax())) if has_moved.any() else outcome


def _has_new_zero(guess: Guess, outcome: Outcome) -> bool:
    """Whether the first component changes its sign, though its guess never does."""

    def sides(samples: AnyArray) -> np.ndarray:
        values = np.asarray(samples)
        return np.sign(values) * (abs(values) > _CLEAR_OF_ZERO * abs(values).max())

    spline = outcome.solution.spline
    found = sides(spline(outline(spline, 4))[:, 0])
    return bool(np.ptp(found) == 2 and np.ptp(sides(guess.spline.values[:, 0])) < 2)
