"""What a fit's summary says in words: its assumptions, and where the data speak against them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..runtime.words import counted, plural
from .outliers import outliers_among

if TYPE_CHECKING:
    from .result import Fit

# Residuals are called correlated only past this many standard errors of white noise.
_SIGNIFICANT = 2.0
# A weaker correlation gets no note, though a long series may make it significant.
_NOTABLE = 0.2
# With fewer rows on a segment, the intervals of its slope are too narrow.
_FEW_ROWS = 5
# The test speaks for a breakpoint under this p.
_STRONG_EVIDENCE = 0.01
# It does not speak for one over this.
_NO_EVIDENCE = 0.05


def _listed(kind: str, chosen: np.ndarray) -> str:
    numbers = ", ".join(str(index + 1) for index in np.flatnonzero(chosen))
    return f"{plural(kind, int(chosen.sum()))} {numbers}"


def _is_notable(correlation: float, rows: int) -> bool:
    return correlation > max(_SIGNIFICANT / np.sqrt(rows), _NOTABLE)


def doubt(fit: Fit) -> str:
    return (
        f"This may not be the best fit through the pins: its sum of squares is {fit.ssr:.4g}, and "
        f"that without them is {fit.terms.doubt:.4g}. Bounds on the breakpoints narrow the search."
    )


def _on_determination(fit: Fit) -> Iterator[str]:
    slopes = np.asarray(fit.slope_errors)
    breakpoints = np.asarray(fit.breakpoint_errors)
    unknown = {"slope": np.isinf(slopes), "breakpoint": np.isinf(breakpoints)}
    if names := [_listed(kind, which) for kind, which in unknown.items() if which.any()]:
        yield f"The data do not determine {' or '.join(names)}: other values fit as well."
    if fit.is_exact:
        yield "The fit is exact, so its standard errors show only rounding."
    if fit.degrees_of_freedom <= 0:
        yield "There are no more rows than parameters, so no error can be estimated."
    nodes = np.asarray(fit.network.nodes)
    rows = np.diff(np.searchsorted(np.sort(fit.data.x), nodes, "right"))
    rows[0] += 1
    sparse = (rows < _FEW_ROWS) & np.isfinite(slopes)
    if sparse.any() and np.any(breakpoints > 1e-9 * np.ptp(nodes)):
        where = _listed("segment", sparse)
        yield f"Few rows lie on {where}, so the intervals there may be too narrow."
    if fit.terms.doubt is not None:
        yield doubt(fit)


def _on_noise(fit: Fit) -> Iterator[str]:
    if fit.model.noise == "correlated":
        yield f"The noise is AR(1) in the order of x, with a correlation of {fit.correlation:.3f}."
    if fit.model.noise == "outliers":
        yield f"The fit leaves out {counted(int(fit.outliers.sum()), 'outlier')}."
    if fit.is_exact or fit.degrees_of_freedom <= 0:
        return
    parameters = int(fit.uncertainty.parameters)
    residuals = np.asarray(fit.residuals)
    noise = fit._inference.errors.noise
    if noise.differs:
        deviations = fit.sigma * np.sqrt(noise.variances)
        # Rounding is no noise.
        shown = np.where(deviations > 1e-7 * deviations.max(), deviations, 0)
        yield (
            "The noise differs between segments, and the errors allow for that. Its s.d. is "
            f"{', '.join(f'{deviation:.3g}' for deviation in shown)}."
        )
    far = outliers_among(fit.data, residuals, parameters, fit.network.nodes, not noise.differs)
    # Normal noise puts one row in two thousand that far out.
    if fit.model.noise != "outliers" and far.sum() > far.size // 500:
        rows = counted(int(far.sum()), "row")
        yield f'The fit is far from {rows}. Use noise="outliers" to leave such rows out.'
    order = fit.data.order(shuffle_ties=True)
    scaled = (residuals * np.sqrt(fit.data.weights))[order][~fit.outliers[order]]
    # A fit makes its residuals less alike than the noise is.
    alike = (scaled[1:] @ scaled[:-1]) / (scaled @ scaled or 1) + parameters / scaled.size
    if fit.model.noise != "correlated" and _is_notable(alike, scaled.size):
        yield (
            f"Neighbouring residuals are correlated ({min(alike, 1):.2f}), so errors and p are too "
            'small. Use noise="correlated".'
        )


def _on_count(fit: Fit) -> Iterator[str]:
    if not len(counts := np.asarray(fit.candidates)[:, 0]):
        return
    tried = f"from {counts[0]:.0f} to {counts[-1]:.0f}"
    if fit.terms.allowed_for is None:
        choice = f"BIC chose the count, {tried}."
    else:
        correlation, outliers = fit.terms.allowed_for
        choice = (
            f"The count was chosen {tried}, allowing for {fit.data.x.size:,} rows, "
            f"a correlation of {correlation:.2f} and {counted(int(outliers), 'outlier')}."
        )
    at_limit = fit.segments == counts[-1] and not fit.is_exact
    yield f"{choice} That is the most tried." if at_limit else choice


def _on_disagreement(fit: Fit) -> Iterator[str]:
    """Why the count and the test of a breakpoint seem to say different things."""
    if fit.terms.allowed_for is None:
        return
    p_value = fit.break_p_value
    if fit.segments > 1 and p_value > _NO_EVIDENCE and not fit.is_exact:
        yield (
            "The count finds a break, and the test does not. The test looks for one breakpoint, "
            "with every row and no constraint, and can miss several that cancel out."
        )
    if fit.segments > 1 or not p_value < _STRONG_EVIDENCE:
        return
    correlation, outliers = fit.terms.allowed_for
    cause = "it asks for stronger evidence"
    if _is_notable(correlation, fit.data.x.size) and fit.model.noise != "correlated":
        cause = (
            f"noise that drifts, with a correlation of {correlation:.2f}, explains the data as "
            "well as more segments do, while the test takes the noise as independent"
        )
    elif outliers and fit.model.noise != "outliers":
        cause = "it sets outliers aside, and the test does not"
    elif len(fit.candidates) == 1:
        cause = "the rows or the constraints left no room for more"
    yield (
        f"The test finds a break, and the count does not: {cause}. If you know that there are "
        "breaks, give the number of segments."
    )


def _on_model(fit: Fit) -> Iterator[str]:
    model = fit.model
    if model.log:
        period = "a unit of x" if fit.calendar is None else "a year"
        yield f"Slopes and residuals are in log y. Changes in % are for {period}."
    if model.shape:
        yield f"The curve is held {' and '.join(model.shape)}."
    if fit.constraints.has_inequalities:
        yield "An interval ends where it meets a limit."
    stated = ~np.isnan(fit.fixed_slopes) | np.isfinite(fit.constraints.ranges).any(axis=1)
    if model.degree and stated.any():
        first = int(np.argmax(stated))
        yield (
            f"Slope {first + 1} here is number {first} in the argument for slopes, which counts "
            "from 0."
        )
    for name, words in model.categories:
        yield f"The effects of {name} are measured from '{words[0]}'."
    if fit.calendar is not None:
        yield "Slopes are per day, and the errors of breakpoints are in days."
    noise = "that correlation" if model.noise == "correlated" else "independent noise"
    yield f"Errors and p assume this count and {noise}."


def notes(fit: Fit) -> Iterator[str]:
    yield from _on_determination(fit)
    yield from _on_noise(fit)
    yield from _on_count(fit)
    yield from _on_disagreement(fit)
    yield from _on_model(fit)
