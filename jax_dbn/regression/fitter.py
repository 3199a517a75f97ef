"""The best fit of any model at one count of segments.

The global search knows only plain weighted rows. So every model takes the same turns round it:

1. The search places the nodes for a stand-in: y less the covariates' part, without the outliers.
2. Unless the stand-in is the model itself, an `Exchange` improves them on the exact sum of squares.
3. The fit on those nodes gives new coefficients, a new correlation, and new outliers.

A plain model is done after the first step.
"""

import dataclasses
from functools import cached_property

import numpy as np

from ..runtime.arguments import as_count
from ..runtime.arrays import AnyArray, capacity_for, certainly, nan_unless
from ..runtime.trees import assembled, is_traced, without_derivatives
from ..runtime.words import counted
from ..splines.network import as_network
from . import outliers
from .constraints import SEARCH_SLACK, Constraints, StatedConstraints
from .correlation import restricted_correlation
from .data import Data
from .final_fit import best_curve, settle
from .model import MAX_COEFFICIENTS
from .noise_levels import NoiseLevels, noise_levels
from .result import Fit, Terms
from .search.binning import tempered
from .search.coarse_to_fine import MAX_SEARCHED_SEGMENTS, Placer
from .search.exchange import Exchange
from .search.several_pins import best_attempt
from .statistics import negligible_squares, uncertainty

_TURNS = 8
# A fit through pins is beyond doubt if it costs at most this part more than one without them.
_DOUBT = 0.05


class Contradiction(ValueError):
    """The constraints cannot hold with this count of segments."""


class Fitter:
    """Fits one model to one data set, at any count."""

    def __init__(self, given: Data, stated: StatedConstraints, chooses: bool = False):
        self.given = given
        self.stated = stated
        self.model = stated.model
        self.order = given.order(shuffle_ties=chooses or self.model.noise is not None)
        self.data = given.take(self.order)

    @cached_property
    def distinct(self) -> AnyArray:
        """The number of distinct x."""
        x = self.data.x
        return 1 + self.data.xp.count_nonzero(x[1:] > x[:-1])

    @cached_property
    def plain(self) -> Data:
        """Plain rows, before there is any fit."""
        return self.stand_in(self.data)

    @cached_property
    def levels(self) -> NoiseLevels | None:
        """Those of the noise along x, unless it is even."""
        return noise_levels(self.plain)

    @cached_property
    def _placer(self) -> Placer:
        return Placer(tempered(self.data), self.model.piece_degree)

    def _search(self, data: Data, constraints: Constraints) -> AnyArray:
        """The best nodes for plain rows."""
        own = data is self.data
        data = tempered(data)
        placer = self._placer if own else Placer(data, self.model.piece_degree)
        if constraints.may_dictate:
            nodes = best_attempt(placer, data, constraints)
        else:
            nodes = placer.nodes(constraints)
        # An attempt has been settled once already, but without derivatives.
        return settle(data, nodes, constraints)

    def stand_in(self, data: Data, nodes: AnyArray | None = None) -> Data:
        """Plain rows. With no nodes yet, the covariates are judged beside a supple curve."""
        if data.covariates is None:
            return data if data.correlation is None else Data(data.x, data.y, data.weights)
        if nodes is None:
            count = int(np.clip(data.x.size // (6 * self.model.piece_degree), 1, 16))
            nodes = np.unique(np.quantile(data.x, np.linspace(0, 1, count + 1)))
        curve = best_curve(data, nodes, Constraints.none(nodes, self.model))[0]
        return Data(data.x, data.y - curve.effect_of(data.covariates), data.weights)

    def _place(
        self, data: Data, constraints: Constraints, earlier: AnyArray | None = None
    ) -> AnyArray:
        if constraints.segments == 1 or self.stated.fixes_breakpoints:
            return constraints.low
        plain = self.stand_in(data, earlier)
        nodes = self._search(plain, constraints)
        exact = plain is data and not (constraints.has_inequalities or constraints.may_dictate)
        if exact or is_traced(data):
            return nodes
        starts = [nodes] if earlier is None else [earlier, nodes]
        return Exchange(tempered(data), constraints).improve(*starts)

    def _parameters(self, segments: int) -> int:
        each = self.model.degree + 1 + self.model.jumps
        return segments * each - self.model.jumps + len(self.model.covariates)

    def _renewed(self, data: Data, nodes: AnyArray, constraints: Constraints) -> Data:
        """The rows, with the noise that the fit on these nodes shows."""
        if self.model.noise == "correlated":
            found = restricted_correlation(data, nodes, constraints)
            return dataclasses.replace(data, correlation=found)
        if self.model.noise == "outliers":
            sides = outliers.either_side(data, nodes, constraints) if self.model.jumps else [nodes]
            curves = (best_curve(data, side, constraints)[0] for side in sides)
            sizes = np.min([np.abs(curve.residuals(self.data)) for curve in curves], axis=0)
            return self._cleared(sizes, nodes)
        return data

    def outliers_among(self, residuals: AnyArray, nodes: AnyArray) -> np.ndarray:
        parameters = self._parameters(nodes.size - 1)
        return outliers.outliers_among(self.data, residuals, parameters, nodes, self.levels is None)

    def _cleared(self, residuals: AnyArray, nodes: AnyArray) -> Data:
        return self.data.without(self.outliers_among(residuals, nodes))

    def _alternate(self, data: Data, constraints: Constraints) -> tuple[Data, AnyArray]:
        nodes = self._place(data, constraints)
        for turn in range(_TURNS if self.model.noise or self.model.covariates else 0):
            earlier = nodes
            renewed = self._renewed(data, nodes, constraints)
            drift = abs(float(renewed.correlation or 0) - float(data.correlation or 0))
            same_noise = drift < 1e-3 and np.array_equal(renewed.weights, data.weights)
            if same_noise and not (self.model.covariates and turn == 0):
                return renewed, nodes
            data = renewed
            nodes = self._place(renewed, constraints, earlier)
        return data, nodes

    def _robustly(self, constraints: Constraints) -> tuple[Data, AnyArray]:
        """The better of two starts. One finds lone outliers, and the other finds runs of them."""
        data = self.data
        first = self._alternate(
            data.without(outliers.isolated(self.plain, self.levels)), constraints
        )
        rows, nodes = first
        runs = self._cleared(outliers.least_absolute_residuals(data, nodes, constraints), nodes)
        if np.array_equal(runs.weights, rows.weights):
            return first
        results = [first, self._alternate(runs, constraints)]
        parameters = self._parameters(constraints.segments)
        is_even = self.levels is None
        sizes = []
        bounds: np.ndarray | float = np.inf
        for rows, nodes in results:
            scaled = np.sqrt(data.weights) * best_curve(rows, nodes, constraints)[0].residuals(data)
            sizes.append(np.abs(scaled))
            own = outliers.outlier_bounds(data, scaled, parameters, nodes, is_even)
            bounds = np.minimum(bounds, own)
        losses = np.sum(np.minimum(sizes, bounds) ** 2, axis=1)
        return results[np.argmin(losses)]

    def fit(self, segments: int) -> Fit:
        self.check_size(segments)
        constraints = self.stated.at(segments, self.data)
        xp = self.data.xp
        robust = self.model.noise == "outliers"
        data, nodes = (
            self._robustly(constraints) if robust else self._alternate(self.data, constraints)
        )
        curve, system, met = best_curve(data, nodes, constraints)
        ssr = data.squares(curve.residuals(data))
        if certainly(~xp.isfinite(ssr)):
            raise ValueError(
                "The sum of squares overflows. Choose units that bring y and the weights "
                "nearer to 1."
            )
        if certainly(~met):
            raise Contradiction(self._none_found(segments))
        if is_traced(ssr):
            # Nothing can be raised here, so what known data would be refused for gives NaN.
            curve, ssr = nan_unless(met & xp.isfinite(ssr) & self._is_sound(nodes), (curve, ssr))
        terms = Terms(curve.jumps, curve.coefficients, data.correlation)
        if robust:
            terms = dataclasses.replace(terms, outliers=self.as_given(data.weights == 0))
        return assembled(
            Fit,
            network=as_network(curve.spline),
            ssr=ssr,
            data=self.given,
            uncertainty=uncertainty(system, data.weights.sum()),
            fixed_slopes=xp.asarray(constraints.slopes, nodes.dtype),
            candidates=xp.zeros((0, 2), nodes.dtype),
            calendar=self.stated.calendar,
            constraints=without_derivatives(constraints),
            terms=dataclasses.replace(terms, doubt=self._doubt(data, constraints, ssr)),
        )

    def as_given(self, column: AnyArray) -> np.ndarray:
        """A column of the sorted rows, in the order in which they were given."""
        restored = np.empty_like(column)
        restored[self.order] = column
        return restored

    def _doubt(self, data: Data, constraints: Constraints, ssr: AnyArray) -> AnyArray | None:
        """If the search through pins may have missed by far, the least that another could cost."""
        searched = constraints.segments > 1 and not self.stated.fixes_breakpoints
        if is_traced(ssr) or not (searched and constraints.may_dictate):
            return None
        if self.model.degree == 1 and Exchange(data, constraints).is_exhaustive:
            return None
        unpinned = dataclasses.replace(constraints, pins=constraints.pins[:0])
        curve = best_curve(data, self._place(data, unpinned), unpinned)[0]
        least = data.squares(curve.residuals(data))
        return least if ssr > (1 + _DOUBT) * least + negligible_squares(data) else None

    def _none_found(self, segments: int) -> str:
        asked = "those points and slopes" + (" with that shape" if self.model.shape else "")
        verdict = (
            "Either they contradict each other, or the search needs bounds on the breakpoints."
        )
        if segments == 1 or self.stated.fixes_breakpoints:
            verdict = "They contradict each other."
        return f"No fit with {counted(segments, 'segment')} was found that meets {asked}. {verdict}"

    def _is_sound(self, nodes: AnyArray) -> AnyArray:
        """Whether traced data pass the checks that known data get beforehand."""
        data = self.data
        xp = self.data.xp
        enough = self.distinct >= self._needed(nodes.size - 1)
        roomy = xp.diff(nodes) > self.stated.min_length * (1 - SEARCH_SLACK)
        return enough & xp.all(data.weights >= 0) & xp.all(roomy)

    def _needed(self, segments: int) -> int:
        values = segments if self.model.jumps else 1
        return max(segments * self.model.degree + values - self.stated.equations, 2)

    def check_size(self, segments: int) -> None:
        distinct = capacity_for(self.distinct, self.data.x.size)
        if distinct == 1:
            raise ValueError("There is only a single x, and a line needs two.")
        if distinct < (needed := self._needed(segments)):
            raise ValueError(
                f"There are too few distinct x: {segments} segments need at least {needed}, "
                f"but there are {distinct}."
            )
        fixed_most = MAX_COEFFICIENTS // (self.model.piece_degree + 1)
        most = fixed_most if self.stated.fixes_breakpoints else MAX_SEARCHED_SEGMENTS
        as_count("segments", segments, 1, most)
