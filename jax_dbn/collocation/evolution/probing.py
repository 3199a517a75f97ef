"""Steps and meshes that resolve the derivatives of a solution too.

Those of the solution need not. At u = 0, a wall that is about to be heated has no layer yet, and a
source that is about to be switched on no shape. So the parameters that are being differentiated are
nudged until the solution changes visibly. If its own steps no longer do for that, those of the
nudged problem are taken. What resolves both resolves their difference.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...problems.equations import Equations
from ...results.evolution import Evolution
from ...results.status import Result, SolveError
from ...runtime.concrete import Nudge
from .asked import Asked
from .eager import marched, replayed

# The nudge is to change the solution by this part of its size, and no parameter by more than this.
_CHANGE = 0.03
_MOST_NUDGE = 0.05
# It is first tried at this size. A parameter that is zero has none, so there it is searched for.
_FIRST_NUDGE = 1e-5
_SEARCH = 1e8
_MOST_TRIES = 5
# A smaller change than this is rounding.
_LEAST_CHANGE = 1e-11
# The steps for the nudged problem are so many times more accurate, to leave room for the true one.
_ROOM = 4.0


def _nudge(relative: float, of_zeros: float) -> Nudge:
    """In a direction that is random, and yet the same each time."""

    def nudged(value: np.ndarray, name: str) -> np.ndarray:
        random = np.random.default_rng([value.size, *name.encode()])
        direction = random.choice([-1, 1], value.shape) * random.uniform(0.5, 1, value.shape)
        size = abs(value).max(initial=0)
        return value + (relative * size * direction if size else of_zeros * abs(direction))

    return nudged


def _change(found: Evolution, other: Evolution) -> float:
    """The largest, relative to the solution. One that is zero everywhere changes just enough."""
    if not other.success:
        return np.inf
    count = len(found.model.in_space)
    of_time = len(found.model.functions) - count
    before, after = (
        [*s.patches.fields[:count], *s.patches.constants[:of_time]] for s in (found, other)
    )
    sizes = np.array([abs(own).max() for own in before])
    gaps = np.array([abs(own - new).max() for own, new in zip(before, after, strict=True)])
    return float(np.where(sizes > 0, gaps / sizes, _CHANGE * (gaps > 0)).max())


def _calibrated(change_at: Callable[[float], float], most: float) -> float:
    """The nudge that makes the wanted change. If these steps show none, it is 1, or the `most`."""
    nudge = _FIRST_NUDGE
    for _ in range(_MOST_TRIES):
        change = change_at(nudge)
        if _LEAST_CHANGE < change < 10 * _CHANGE:
            return min(nudge * _CHANGE / change, most)
        if change <= _LEAST_CHANGE and nudge * _SEARCH > most:
            break
        nudge *= _SEARCH if change <= _LEAST_CHANGE else _SEARCH**-0.7
    return min(1.0, most)


def resolving_derivatives(
    with_nudge: Callable[[Nudge | None], Equations], asked: Asked, found: Evolution
) -> Evolution:
    """That solution, or the same on other steps. `with_nudge` gives the problem."""
    unchecked = asked._replace(tol=np.asarray(np.inf))
    sizes = []

    def noting_sizes(value: np.ndarray, name: str) -> np.ndarray:
        sizes.append(abs(value).max(initial=0))
        return value

    def change_at(relative: float, of_zeros: float) -> float:
        return _change(same, replayed(with_nudge(_nudge(relative, of_zeros)), unchecked, found))

    # Newton's method goes further in a replay, and that must not count as a change.
    same = replayed(with_nudge(noting_sizes), unchecked, found)
    if not sizes:
        return found
    relative = _calibrated(lambda v: change_at(v, 0), _MOST_NUDGE) if any(sizes) else 0.0
    of_zeros = _calibrated(lambda v: change_at(0, v), np.inf) if not all(sizes) else 0.0
    nudged = with_nudge(_nudge(relative, of_zeros))
    if (
        replayed(nudged, asked._replace(tol=_ROOM * asked.tol), found).result
        != Result.steps_too_coarse
    ):
        return found
    guide = marched(nudged, asked._replace(tol=asked.tol / _ROOM))
    own = replayed(with_nudge(None), asked, guide) if guide.success else guide
    if not own.success:
        raise SolveError(
            "The solution was found, but no steps were found that resolve its derivatives too. "
            f"With the parameters changed a little, this is what happens: {own.message}"
        )
    return own
