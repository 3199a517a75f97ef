"""The other placings of a breakpoint that the data allow, and the fit at each.

An estimate ± its error holds only near the breakpoints that were found. Where one is vague, or is
a jump, an interval must also hold what each other place would give. If the squares there have
risen by the share s of what the test of that place allows, that is its own estimate
± √(1 - s) of its own half-width. The union of these is the interval of the profile likelihood.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .final_fit import FittedCurve, best_curve
from .profile import Profile
from .statistics import Uncertainty, uncertainty

# So many places of a breakpoint are fitted.
_PLACES = 10
# In large data each costs a pass over the rows.
_FEW_PLACES = 4
# The profile of a jump is rough, so this many gaps between rows are looked at to find them.
_GAPS = 96
# In large data, so many.
_FEW_GAPS = 6


@dataclasses.dataclass(frozen=True)
class Alternative:
    """A fit, its uncertainty, and the share of the allowed rise in squares that it has `spent`."""

    curve: FittedCurve
    uncertainty: Uncertainty
    spent: float


def _count(profile: Profile) -> int:
    return _FEW_PLACES if profile.large else _PLACES


def _evenly(items: np.ndarray, most: int) -> np.ndarray:
    """At most so many of them, with the first and the last."""
    indices = np.linspace(0, len(items) - 1, min(most, len(items)))
    return items[indices.round().astype(int)]


def _places_of_a_jump(profile: Profile, node: int, span: np.ndarray, rise: float) -> np.ndarray:
    """Both ends of some gaps between rows: a jump's size depends on where in its gap it is."""
    x = profile.distinct_x
    every = np.stack([np.nextafter(x[:-1], np.inf), x[1:]], axis=1)
    own = every[np.searchsorted(x[1:-1], profile.nodes[node])].clip(*span)
    gaps = every[(every[:, 1] > span[0]) & (every[:, 0] < span[1])].clip(*span)
    if not len(gaps):
        return own
    gaps = _evenly(gaps, _FEW_GAPS if profile.large else _GAPS)
    allowed = gaps[profile.at(node, gaps.mean(axis=1), rise)[1] < rise]
    return np.union1d(own, _evenly(allowed, _count(profile)))


def _fewest_rows(profile: Profile, nodes: np.ndarray) -> np.ndarray:
    """Each segment's distinct x, up to as many as determine its piece."""
    x = profile.distinct_x
    counts = np.diff([0, *x.searchsorted(nodes[1:-1]), x.size])
    return np.minimum(counts, profile.constraints.model.degree + 1)


def alternatives(
    profile: Profile, node: int, interval: np.ndarray, rise: float
) -> Iterator[Alternative]:
    """Fits with this node at places across its interval, whose squares rise by under `rise`."""
    data = profile.data
    rules = profile.constraints
    span = interval.clip(*profile.limits[node - 1])
    if rules.model.jumps:
        places = _places_of_a_jump(profile, node, span, rise)
    else:
        places = np.linspace(span[0], span[1], _count(profile) + 1)
        places = (places[1:] + places[:-1]) / 2
    is_held = np.arange(profile.nodes.size) == node
    rows = _fewest_rows(profile, profile.nodes)
    for nodes, risen in zip(*profile.at(node, places, rise), strict=True):
        # A piece that is squeezed off its rows could be anything, and tells nothing.
        if risen > rise or np.any(_fewest_rows(profile, nodes) < rows):
            continue
        low, high = (np.where(is_held, nodes, side) for side in (rules.low, rules.high))
        curve, system, _ = best_curve(data, nodes, dataclasses.replace(rules, low=low, high=high))
        yield Alternative(curve, uncertainty(system, data.weights.sum()), max(risen, 0) / rise)
