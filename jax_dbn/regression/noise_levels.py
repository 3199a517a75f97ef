"""Stretches of x over which the noise is louder or quieter, found before any fit.

A row's distance from lines through its neighbours measures the noise alone, except at an outlier
and beside a kink or a jump (Gasser, Sroka and Jennen-Steinmetz, 1986). The wildest of those are
left out, and the rest are cut down to a multiple of the running median. The distances are then
split into levels by circular binary segmentation (Olshen et al., 2004): the run of rows whose own
variance adds most to the likelihood is split off, for as long as that gain is significant.
"""

import dataclasses
from itertools import pairwise

import numpy as np

from ..runtime.floats import divisor
from .data import Data

MEDIAN_TO_DEVIATION = 1.4826
# Each row is compared with three lines through pairs of this many neighbours.
NEIGHBOURS = 6
# A kink or a jump spoils four distances, which a median of nine ignores.
_WINDOW = 9
# A row is not measured if its distance is over so many of the deviations on each of its sides.
_WILD = 5.0
# Wild rows spoil their neighbours' distances, so those are found again without them, so often.
_WEEDINGS = 3
# A side has so many rows, with the row itself.
_SIDE = 11
# No distance counts for more than so many of the deviations that its running median shows.
_CUT = 2.0
# Neighbouring distances share rows, so it takes about this many to tell as much as one error.
_DEPENDENCE = 1.5
# No stretch has fewer rows.
_SHORTEST = 6
# Among more rows, only about so many are measured.
_MOST_MEASURED = 10_000
# A run starts and ends at one of so many places. Its parts are then searched more finely.
_PLACES = 100
# A run's noise must differ by this factor. Less would change no conclusion.
_LEAST_RATIO = 1.5
# A run has two edges, and each must earn this share of the critical gain by itself.
_EDGE_SHARE = 0.7
# A stretch is silent if its noise is under this part of the loudest.
_SILENT = 1e-3
# The louder side of an edge takes so many more rows, since a loud row would mislead a quiet side.
_MARGIN = 1


@dataclasses.dataclass(frozen=True)
class NoiseLevels:
    """The `stretch` of each sorted row, and each stretch's standard deviation at weight 1.

    Attributes:
        is_silent: Which stretches have no noise at all.
        floor: No deviation is taken to be less than this.
    """

    stretch: np.ndarray
    deviations: np.ndarray
    is_silent: np.ndarray
    floor: float

    @property
    def noisy_rows(self) -> np.ndarray:
        return ~self.is_silent[self.stretch]

    def take(self, rows: np.ndarray) -> "NoiseLevels":
        return dataclasses.replace(self, stretch=self.stretch[rows])

    def at_least(self, share: float) -> "NoiseLevels":
        """The same, with this share of a typical noisy row's deviation as the floor."""
        noisy = self.deviations[self.stretch[self.noisy_rows]]
        floor = max(share * float(np.median(noisy)), self.floor)
        return dataclasses.replace(self, deviations=np.maximum(self.deviations, floor), floor=floor)

    def evened(self, data: Data) -> Data:
        """The rows, with weights that make their noise alike."""
        return dataclasses.replace(data, weights=data.weights / self.deviations[self.stretch] ** 2)


def _from_chords(data: Data, rows: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Distances from the lines through pairs of other rows, scaled to the noise's variance."""
    x = data.x
    y = data.y
    weights = data.weights
    t = np.where(x[right] > x[left], (x[rows] - x[left]) / divisor(x[right] - x[left]), 0.5)
    variances = 1 / weights[rows] + (1 - t) ** 2 / weights[left] + t**2 / weights[right]
    return (y[rows] - (1 - t) * y[left] - t * y[right]) / np.sqrt(variances)


def surprise(data: Data, rows: np.ndarray) -> np.ndarray:
    """The median of these rows' distances from three lines through their neighbours."""
    first = np.clip(rows - NEIGHBOURS // 2, 0, data.x.size - NEIGHBOURS - 1)
    others = first + np.arange(NEIGHBOURS)[:, None]
    a, b, c = _from_chords(data, rows, *np.split(others + (others >= rows), 2))
    return np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))


def _roughness(data: Data) -> np.ndarray:
    """Each row's distance from the line through the two beside it. An end has its neighbour's."""
    rows = np.arange(data.x.size).clip(1, data.x.size - 2)
    return np.abs(_from_chords(data, rows, rows - 1, rows + 1))


def _resolution(data: Data) -> float:
    """The noise that rounding y may hide. All its second differences are multiples of a digit."""
    steps = np.diff(np.sort(np.abs(np.diff(data.y, 2))), prepend=0)
    blur = 1e-12 * np.abs(data.y).max()
    digit = steps.min(where=steps > blur, initial=steps.max())
    return float(np.sqrt(np.median(data.weights)) * max(digit / 3, blur))


def _running_deviations(distances: np.ndarray, window: int) -> np.ndarray:
    """What the median shows of each run of so many rows, which is an odd number."""
    runs = np.lib.stride_tricks.sliding_window_view(distances, window)
    return MEDIAN_TO_DEVIATION * np.sort(runs, axis=1)[:, window // 2]


def _is_wild(data: Data, distances: np.ndarray) -> np.ndarray:
    """Whether a row stands out from both of its sides. The first of a loud stretch does not."""
    # Scattered outliers spoil fewer of the distances, and a run of them less of the roughness.
    of_each_side = np.minimum(
        _running_deviations(distances, _SIDE), _running_deviations(_roughness(data), _SIDE)
    )
    behind = np.pad(of_each_side, (_SIDE - 1, 0), mode="edge")
    ahead = np.pad(of_each_side, (0, _SIDE - 1), mode="edge")
    return distances > _WILD * np.maximum(behind, ahead)


def _weeded(data: Data, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """These rows without the wild ones, and their distances."""
    for weeding in range(_WEEDINGS + 1):
        measured = data.take(rows)
        distances = np.abs(surprise(measured, np.arange(rows.size)))
        tame = ~_is_wild(measured, distances)
        if tame.all() or tame.sum() < 2 * _SHORTEST or weeding == _WEEDINGS:
            break
        rows = rows[tame]
    return rows, distances


def _critical_gain(size: int) -> float:
    """Set by simulation, so that even normal noise reaches it in at most 2% of series."""
    return 4 + 3 * np.log(size)


def _gains(sums: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """2 log L gained by two variances in place of one, for pairs of sums of squares and counts."""
    logs = np.log(sums / rows)
    pooled = np.log(sums.sum(axis=0) / rows.sum(axis=0))
    gains = np.sum(rows * (pooled - logs), axis=0) / _DEPENDENCE
    return np.where(np.abs(logs[0] - logs[1]) < 2 * np.log(_LEAST_RATIO), 0, gains)


def _edges(squares: np.ndarray) -> list[int]:
    """Where the level may change, in ascending order."""
    size = squares.size
    if size < 2 * _SHORTEST:
        return []
    inner = np.linspace(_SHORTEST, size - _SHORTEST, _PLACES).round().astype(int)
    places = np.union1d(inner, [0, size])
    runs = places[np.stack(np.triu_indices(places.size, 1))]
    runs = runs[:, (runs[1] - runs[0] >= _SHORTEST) & (runs[1] - runs[0] < size)]
    before = np.r_[0, np.cumsum(squares)]
    inside = before[runs[1]] - before[runs[0]]
    rows = runs[1] - runs[0]
    gains = _gains(np.stack([inside, before[-1] - inside]), np.stack([rows, size - rows]))
    if gains.max() < _critical_gain(size):
        return []
    edges = []
    for start, stop in pairwise(np.union1d(runs[:, gains.argmax()], [0, size]).tolist()):
        edges += [start + edge for edge in [0, *_edges(squares[start:stop])]]
    return edges[1:]


def _pruned(squares: np.ndarray, edges: list[int]) -> list[int]:
    """Without those edges that only came along with the other end of their run."""
    edges = list(edges)
    while edges:
        sums = np.add.reduceat(squares, [0, *edges])
        rows = np.diff([0, *edges, squares.size])
        gains = _gains(np.stack([sums[:-1], sums[1:]]), np.stack([rows[:-1], rows[1:]]))
        if gains.min() >= _EDGE_SHARE * _critical_gain(squares.size):
            break
        del edges[gains.argmin()]
    return edges


def noise_levels(data: Data) -> NoiseLevels | None:
    """For sorted rows of positive weight. It is `None` if their noise is even."""
    size = data.x.size
    if size < 2 * _SHORTEST:
        return None
    step = -(-size // _MOST_MEASURED)
    rows, distances = _weeded(data, np.arange(0, size, step))
    local = np.pad(_running_deviations(distances, _WINDOW), _WINDOW // 2, mode="edge")
    floor = max(_SILENT * local.max(), _resolution(data.take(rows)))
    if local.max() <= floor:
        return None
    squares = np.maximum(np.minimum(distances, _CUT * local) / floor, 1) ** 2
    edges = _pruned(squares, _edges(squares))
    variances = [1 if np.median(part) == 1 else part.mean() for part in np.split(squares, edges)]
    if len(set(variances)) == 1:
        return None
    # Rows that were not measured may be loud, so those at an edge go to its louder side too.
    after = np.array(edges)
    margin = _MARGIN * step
    starts = np.where(np.diff(variances) > 0, rows[after - 1] + 1 - margin, rows[after] + margin)
    stretch = np.searchsorted(starts, np.arange(size), side="right")
    return NoiseLevels(stretch, floor * np.sqrt(variances), np.equal(variances, 1), floor)
