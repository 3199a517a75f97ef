"""Intervals of breakpoints, from the F test on the profile of the sum of squares.

An interval spans all the places that the test does not reject. Unlike an estimate ± its standard
error, that holds for a weak kink, for few rows, and for a jump.
"""

import numpy as np

from .profile import Profile

# The first look at a side tries so many even places, and as many that close in on the breakpoint.
_PLACES = 12
# The profile of a jump is rough, and needs more.
_PLACES_OF_A_JUMP = 24
# In large data each costs a pass over the rows.
_FEW_PLACES = 6
# Each look narrows the bracket of an interval's end, or opens it again. There are at most so many.
_LOOKS = 7
# Interpolation is enough once the squares change by this part of the allowed rise across it.
_SMOOTH = 0.2
# So is a bracket of this part of the end's distance, where they change abruptly.
_NARROW = 1e-4
# In large data a wider one must do.
_NARROW_IF_LARGE = 0.05
# In large data, a linearised interval this short beside its segments is as good as the profile's.
_SHORT = 0.05


def _end(profile: Profile, node: int, limit: float, rise: float, reach: float) -> float:
    """The farthest place toward `limit` where the squares rise by at most `rise`.

    `reach` is a guess of its distance.
    """
    jumps = profile.constraints.model.jumps
    count = _FEW_PLACES if profile.large else _PLACES_OF_A_JUMP if jumps else _PLACES
    narrow = _NARROW_IF_LARGE if profile.large else _NARROW
    own = inside = profile.nodes[node]
    nearest = np.clip(reach / 2 / max(abs(limit - own), 1e-300), 1e-7, 1 / count)
    shares = widely = np.union1d(np.geomspace(nearest, 1, count), np.linspace(0, 1, count))
    outside = limit
    start = profile.nodes
    for _ in range(_LOOKS):
        places = inside + shares * (outside - inside)
        nodes, risen = profile.at(node, places, rise, start)
        last = np.flatnonzero(risen <= rise).max(initial=0)
        start = nodes[last]
        if last == places.size - 1 and outside == limit:
            return limit
        if last == places.size - 1:
            # From a nearer start, the followers have done better than they did before.
            inside, outside, shares = outside, limit, widely
            continue
        inside, outside = places[last : last + 2]
        below, above = risen[last : last + 2]
        shares = np.linspace(0, 1, count // 2 + 1)
        if jumps and np.ptp(profile.distinct_x.searchsorted([inside, outside])) <= 1:
            break
        if not jumps and above - below < _SMOOTH * rise:
            share = np.nan_to_num((rise - below) / (above - below)).clip(0, 1)
            return inside + share * (outside - inside)
        if abs(outside - inside) < narrow * abs(inside - own):
            break
    if jumps:
        # The squares change only at an x, so the interval reaches to the next one.
        x = profile.distinct_x
        return float(x[x.searchsorted(inside) - (limit < inside)])
    return inside


def _beyond(profile: Profile, node: int, reached: float, limit: float, rise: float) -> float:
    """The end of an interval that has `reached` a neighbour. A jump goes all the way."""
    own = profile.nodes[node]
    if profile.constraints.model.jumps or not abs(reached - own) < abs(limit - own) < np.inf:
        return limit
    found = _end(profile, node, limit, rise, abs(reached - own))
    return max(found, reached, key=lambda end: abs(end - own))


def profiled(profile: Profile, rises: np.ndarray, linearised: np.ndarray) -> np.ndarray:
    """One row (low, high) a breakpoint, where the sum of squares has risen by its `rises`."""
    nodes = profile.nodes
    rules = profile.constraints
    room = profile.room
    ends = linearised.copy()
    for i in np.flatnonzero(profile.free).tolist():
        width = np.ptp(linearised[i])
        if profile.large and width < _SHORT * np.diff(nodes)[i : i + 2].min():
            continue
        reach = width / 2 if np.isfinite(width) else np.ptp(nodes) / profile.data.x.size
        ends[i] = [_end(profile, i + 1, limit, rises[i], reach) for limit in profile.limits[i]]
    # A breakpoint that can reach its neighbour may push it, at most as far as that one can go.
    for i in range(1, len(ends)):
        if ends[i, 0] <= nodes[i] + room:
            limit = max(ends[i - 1, 0] + room, float(rules.low[i + 1]))
            ends[i, 0] = _beyond(profile, i + 1, ends[i, 0], limit, rises[i])
    for i in reversed(range(len(ends) - 1)):
        if ends[i, 1] >= nodes[i + 2] - room:
            limit = min(ends[i + 1, 1] - room, float(rules.high[i + 1]))
            ends[i, 1] = _beyond(profile, i + 1, ends[i, 1], limit, rises[i])
    return ends
