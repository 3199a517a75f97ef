"""What to try after a round that failed, and what to report if nothing helps."""

from functools import partial
from typing import Any

import numpy as np

from ..results.status import Result
from ..runtime.arrays import choose, in_use
from ..runtime.control import switch
from ..runtime.floats import precision
from ..splines.mesh import count_segments
from .continuation import nudged, plain_rows
from .curve import Curve
from .newton import Outcome
from .state import Goal, State
from .system import System
from .verdict import SENSITIVE, SINGULAR, largest_at


def _undefined(system: System, curve: Curve) -> tuple[Any, Any, Any]:
    """Whether the slope or the conditions are not finite on the curve, where, and in which row."""
    xp, (x, y, _) = system.xp, curve.collocated()
    x, y = in_use(curve.widths, x, y)
    slopes = ~xp.isfinite(system.slopes(x, y, curve.constants)).reshape(len(y), -1)
    misses, point = ~xp.isfinite(system.misses(curve)), slopes.any(axis=0).argmax()
    cause = choose(misses.any(), Result.conditions_not_finite, Result.successful)
    row = choose(slopes.any(), slopes[:, point].argmax(), misses.argmax())
    return choose(slopes.any(), Result.slope_not_finite, cause), x.ravel()[point], row * 1.0


def recovered(system: System, goal: Goal, state: State, solved: Outcome) -> State:
    """Go back to the last good curve: with care, a better Jacobian, a nudge, or less strength."""
    xp, path, good, response = system.xp, state.path, state.good, solved.response[0]
    sharpen = ~state.precise & ~(response < SENSITIVE) & ~state.dared
    again = sharpen | state.dared
    at_once = (path.strength == 1) & (path.reached == 0) & ~again
    singular = at_once & ~(precision(solved.scales) * response < SINGULAR)
    nudge = singular & (state.singular == 0)
    good = switch(nudge, lambda: good, partial(nudged, system, good, state.good_scales))
    plain = switch(
        at_once, lambda: state.plain, partial(plain_rows, system, good, state.good_scales)
    )
    path = switch(again | nudge, partial(path.after_failure, xp), lambda: path)
    # A singular Jacobian makes the step explode, unless the equations can be met in spite of it.
    kind = choose(
        solved.leap < precision(solved.scales) ** -0.4, Result.not_unique, Result.no_solution
    )
    diagnosis = choose(singular & (state.singular > 0), kind, state.diagnosis)
    start = state.good.on(solved.curve.nodes)
    cause, place, row = _undefined(system, start)
    undefined = cause != Result.successful
    return state._replace(
        curve=good,
        nodes=good.nodes,
        count=count_segments(good.nodes),
        good=good,
        scales=state.good_scales,
        plain=plain,
        path=path,
        judging=np.False_,
        precise=state.precise | sharpen,
        bold=np.False_,
        dared=np.False_,
        unresolved=0,
        singular=state.singular + singular,
        result=choose(undefined, cause, diagnosis),
        diagnosis=diagnosis,
        error=choose(undefined, row, np.inf),
        x=choose(undefined, place, largest_at(solved.curve.plus(start, -1), solved.scales)),
        done=undefined | path.lost | (~again & (not goal.patient)),
    )
