"""Choose the count of segments, allowing for few rows, outliers, and correlated or uneven noise."""

import dataclasses
import functools

import numpy as np

from ..runtime.progress import progress
from ..runtime.trees import replaced
from .constraints import SLACK
from .correlation import likeliest_correlation
from .fitter import Contradiction, Fitter
from .noise_levels import NoiseLevels
from .outliers import suspects
from .result import Fit

# The choice stops after this many counts in a row that do not improve on the best.
_PATIENCE = 3
# It goes on while the residuals' correlation is over this, which may be a shape not yet fitted.
_STRONG = 0.65
# The outliers are judged again, against the chosen fit, at most so often.
_REVISIONS = 3
# No stretch counts as quieter than this part of the usual, or any slight bend in it would tell.
_QUIETEST = 0.4


def _counts(fitter: Fitter, max_segments: int) -> range:
    x = fitter.data.x
    stated = fitter.stated
    model = fitter.model
    # With more parameters than half the rows, any criterion would choose to interpolate.
    honest = (x.size + 1) // (2 * (model.degree + 1 + model.jumps))
    most = min(max_segments, honest, (fitter.distinct - 1) // model.piece_degree)
    if stated.min_length:
        most = min(most, int((x[-1] - x[0]) / stated.min_length * (1 + SLACK)))
    # Each pin beyond two may need a breakpoint of its own.
    fewest = stated.fewest_segments
    return range(fewest, max(most, fewest + max(stated.equations - 2, 0)) + 1)


def _score(fit: Fit, levels: NoiseLevels | None) -> tuple[float, float]:
    """-2 log L under AR(1) noise plus a penalty, and that noise's correlation. Rows are sorted."""
    if fit.is_exact:
        return -np.inf, 0.0
    parameters = int(fit.uncertainty.parameters)
    scaled = np.sqrt(fit.data.weights) * fit.residuals
    rows = scaled.size
    if levels is not None:
        # This takes the evening out of the weights again. Silent rows tell nothing of the noise.
        scaled *= levels.deviations[levels.stretch]
        rows = max(int(levels.noisy_rows.sum()), 2)
    correlation, misfit = likeliest_correlation(scaled, levels)
    # A searched breakpoint gains more by chance than its two parameters would: it counts as three.
    penalty = (1.5 * parameters - 1) * np.log(rows) * rows / max(rows - parameters + 1, 1)
    return misfit + penalty, correlation


def _best(
    fitter: Fitter, levels: NoiseLevels | None, max_segments: int
) -> tuple[Fit, float, np.ndarray]:
    """The fit of least score, its correlation, and the BIC of each count tried."""
    best = None
    least = (np.inf, 0.0)
    tried = []
    refusal = None
    for count in progress(_counts(fitter, max_segments), "Choosing the count"):
        try:
            candidate = fitter.fit(count)
        except ValueError as error:
            refusal = refusal or error
            if isinstance(error, Contradiction):
                continue
            break
        tried.append((count, float(candidate.bic)))
        if (score := _score(candidate, levels)) < least or best is None:
            best = candidate
            least = score
        # Strong correlation may be a shape that only many more segments will reveal.
        if best.is_exact or (count >= best.segments + _PATIENCE and least[1] < _STRONG):
            break
    if best is None:
        raise refusal or ValueError("There is no count of segments to try.")
    return best, least[1], np.array(tried, float)


def _without(fitter: Fitter, aside: np.ndarray) -> tuple[Fitter, NoiseLevels | None]:
    """Least squares on the sorted rows that are not set aside, with their noise made even."""
    model = dataclasses.replace(fitter.model, noise=None)
    rows = fitter.data.take(~aside) if aside.any() else fitter.data
    levels = None if fitter.levels is None else fitter.levels.at_least(_QUIETEST).take(~aside)
    rows = rows if levels is None else levels.evened(rows)
    return Fitter(rows, dataclasses.replace(fitter.stated, model=model)), levels


def _best_without(
    fitter: Fitter, aside: np.ndarray, max_segments: int
) -> tuple[Fit, float, np.ndarray, np.ndarray]:
    """As `_best`, and the rows that it could do without."""
    try:
        return *_best(*_without(fitter, aside), max_segments), aside
    except ValueError:
        if not aside.any():
            raise
    # The constraints may need the very rows that were set aside.
    return _best_without(fitter, np.zeros_like(aside), max_segments)


def choose(fitter: Fitter, max_segments: int) -> Fit:
    """The fit at the chosen count. Outliers are set aside only to choose it."""
    data = fitter.data
    fitter.check_size(1)
    aside = suspects(fitter.plain, fitter.levels)
    # The last is often asked for twice: for its outliers, and as the result.
    fit_at = functools.lru_cache(1)(fitter.fit)
    for revision in range(_REVISIONS):
        best, correlation, candidates, used = _best_without(fitter, aside, max_segments)
        if used is not aside:
            aside = used
            break
        if fitter.model.noise == "outliers":
            revised = np.asarray(fit_at(best.segments).outliers)[fitter.order]
        else:
            revised = aside & fitter.outliers_among(best.curve.residuals(data), best.network.nodes)
        # A few rows among thousands cannot change the count.
        if np.count_nonzero(revised != aside) <= data.x.size // 500 or revision == _REVISIONS - 1:
            break
        aside = revised
    if aside.any() or fitter.model.noise or fitter.levels is not None:
        count = best.segments
        del best  # It holds a copy of the rows, which may be millions.
        best = fit_at(count)
    terms = dataclasses.replace(best.terms, allowed_for=np.array([correlation, aside.sum()]))
    return replaced(best, data=fitter.given, candidates=candidates, terms=terms)
