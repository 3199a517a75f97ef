"""`fit`: piecewise regression with free breakpoints."""

import dataclasses
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..runtime.arguments import as_count
from ..runtime.arrays import Vector, certainly, nan_unless, room_for
from ..runtime.progress import progress
from ..runtime.trees import is_traced
from ..runtime.words import counted
from ..splines.network import as_network
from .constraints import SEARCH_SLACK, SLACK, Constraints, StatedConstraints
from .data import Data, as_data
from .dates import Calendar
from .final_fit import best_spline, settle
from .normal_equations import normal_equations
from .read_constraints import read_constraints
from .result import Fit
from .search.binning import tempered
from .search.coarse_to_fine import MAX_SEARCHED_SEGMENTS, Placer
from .search.several_pins import best_attempt
from .statistics import uncertainty

MAX_DEGREE = 5
# With fixed breakpoints there is no search, but the final solve is dense.
MAX_COEFFICIENTS = 2000
# BIC stops after this many counts in a row that do not improve on the best.
_PATIENCE = 3


class Contradiction(ValueError):
    """The constraints cannot hold with this count of segments."""


@dataclasses.dataclass
class _Fitter:
    given: Data
    data: Data
    calendar: Calendar | None
    stated: StatedConstraints
    degree: int

    @cached_property
    def placer(self) -> Placer:
        return Placer(self.searched, self.degree)

    @cached_property
    def searched(self) -> Data:
        return tempered(self.data)

    @cached_property
    def distinct(self) -> Vector:
        """The number of distinct x."""
        x = self.data.x
        return 1 + self.data.xp.count_nonzero(x[1:] > x[:-1])

    def fit(self, segments: int) -> Fit:
        data, degree, xp = self.data, self.degree, self.data.xp
        self._check_size(segments)
        constraints = self.stated.at(segments, degree, data)
        searches = segments > 1 and not self.stated.fixes_breakpoints
        nodes = self._search(constraints) if searches else constraints.low
        system = normal_equations(data, nodes, constraints, degree)
        spline, met = best_spline(system)
        ssr = data.squares(data.y - spline(data.x))
        if certainly(~xp.isfinite(ssr)):
            raise ValueError(
                "The sum of squares overflows. Choose units that bring y and the weights "
                "nearer to 1."
            )
        if certainly(~met):
            verdict = (
                "Either they contradict each other, or the search needs bounds on the breakpoints."
                if searches
                else "They contradict each other."
            )
            raise Contradiction(
                f"No fit with {counted(segments, 'segment')} was found that meets those points and "
                f"slopes. {verdict}"
            )
        if is_traced(ssr):
            # Nothing can be raised here, so what known data would be refused for gives NaN.
            spline, ssr = nan_unless(met & xp.isfinite(ssr) & self._is_sound(nodes), (spline, ssr))
        errors = uncertainty(system, data.weights.sum())
        slopes = xp.asarray(constraints.slopes, nodes.dtype)
        candidates = xp.zeros((0, 2), nodes.dtype)
        return Fit(as_network(spline), ssr, self.given, errors, slopes, candidates, self.calendar)

    def _search(self, constraints: Constraints) -> Vector:
        if len(constraints.pins) > 1:
            nodes = best_attempt(self.placer, self.searched, constraints)
        else:
            nodes = self.placer.nodes(constraints)
        # An attempt has been settled once already, but without derivatives.
        return settle(self.searched, nodes, constraints, self.degree)

    def _is_sound(self, nodes: Vector) -> Vector:
        """Whether traced data pass the checks that known data get beforehand."""
        data, xp = self.data, self.data.xp
        enough = self.distinct >= self._needed(nodes.size - 1)
        roomy = xp.diff(nodes) > self.stated.min_length * (1 - SEARCH_SLACK)
        return enough & xp.all(data.weights >= 0) & xp.all(roomy)

    def _needed(self, segments: int) -> int:
        return max(segments * self.degree + 1 - self.stated.equations, 2)

    def _check_size(self, segments: int) -> None:
        distinct = room_for(self.distinct, self.data.x.size)
        if distinct == 1:
            raise ValueError("There is only a single x, and a line needs two.")
        if distinct < (needed := self._needed(segments)):
            raise ValueError(
                f"There are too few distinct x: {segments} segments need at least {needed}, "
                f"but there are {distinct}."
            )
        searches = not self.stated.fixes_breakpoints
        most = MAX_SEARCHED_SEGMENTS if searches else MAX_COEFFICIENTS // (self.degree + 1)
        as_count("segments", segments, 1, most)

    def _counts(self, max_segments: int) -> range:
        """The counts among which BIC chooses."""
        x, stated = self.data.x, self.stated
        # With more parameters than half the rows, BIC would choose to interpolate.
        honest = (x.size + 1) // (2 * (self.degree + 1))
        most = min(max_segments, honest, (self.distinct - 1) // self.degree)
        if stated.min_length:
            most = min(most, int((x[-1] - x[0]) / stated.min_length * (1 + SLACK)))
        # Each pin beyond two may need a breakpoint of its own.
        fewest = stated.fewest_segments
        return range(fewest, max(most, fewest + max(stated.equations - 2, 0)) + 1)

    def choose(self, max_segments: int) -> Fit:
        """The fit of least BIC."""
        if is_traced(self.data):
            raise TypeError(
                "Under jit, vmap or grad the count cannot be chosen from the data. Pass segments."
            )
        best, scores, refusal = None, {}, None
        for count in progress(self._counts(max_segments), "Choosing the count"):
            try:
                candidate = self.fit(count)
            except ValueError as error:
                refusal = refusal or error
                if isinstance(error, Contradiction):
                    continue
                break
            scores[count] = float(candidate.bic)
            if best is None or scores[count] < scores[best.segments]:
                best = candidate
            if count >= best.segments + _PATIENCE or best.is_exact:
                break
        if best is None:
            raise refusal or ValueError("There is no count of segments to try.")
        return dataclasses.replace(best, candidates=np.array(list(scores.items()), float))


def fit(
    x: Any,
    y: Any,
    segments: int | None = None,
    *,
    weights: Any = None,
    degree: int = 1,
    breakpoints: Any = None,
    through: Iterable[tuple[Any, float]] = (),
    slopes: Mapping[int, float] | None = None,
    bounds: Iterable[tuple[Any, Any]] | None = None,
    min_length: Any = None,
    max_segments: int = 16,
    drop_missing: bool = False,
) -> Fit:
    """Fit a continuous piecewise polynomial by least squares, searching globally for breakpoints.

    Args:
        x: Numbers or dates (also as ISO text), in any order: a list, an array, or a pandas or
            Polars column.
        y: The same number of values.
        segments: The number of pieces. Without it, BIC chooses. With it, `fit` works under `jit`,
            `vmap` and `grad`, where bad data give NaN.
        weights: They multiply the squared residuals.
        degree: The degree of the pieces.
        breakpoints: Fix the breakpoints here.
        through: Points (x, y) that the fit must meet.
        slopes: Fixed slopes by segment, counted from 0, as in `{0: 0.0}`.
        bounds: One pair (low, high) for each breakpoint.
        min_length: No segment is shorter than this.
        max_segments: The most that BIC may choose.
        drop_missing: Leave out rows with NaN or infinity, which are otherwise refused.

    >>> trend = fit([0, 1, 2, 3, 4, 5], [1, 1, 1, 2, 4, 6], segments=2)
    >>> trend.breakpoints.round(6).tolist(), round(float(trend.slopes[1]), 6)
    ([2.5], 2.0)
    """
    degree = as_count("degree", degree, 1, MAX_DEGREE)
    count = None if segments is None else as_count("segments", segments, 1)
    given, data, calendar = as_data(x, y, weights, drop_missing)
    stated = read_constraints(calendar, degree, breakpoints, through, slopes, bounds, min_length)
    if stated.bounds is not None:
        if count not in (None, len(stated.bounds) + 1):
            name = "bounds" if breakpoints is None else "breakpoints"
            raise ValueError(
                f"{count} segments have {count - 1} breakpoints, but {name} holds "
                f"{len(stated.bounds)}."
            )
        count = len(stated.bounds) + 1
    fitter = _Fitter(given, data, calendar, stated, degree)
    if count is not None:
        return fitter.fit(count)
    return fitter.choose(as_count("max_segments", max_segments, 1, MAX_SEARCHED_SEGMENTS))
