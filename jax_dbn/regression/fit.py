"""`fit`: piecewise regression with free breakpoints."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from ..runtime.arguments import as_count
from ..runtime.arrays import numpy_rules
from ..runtime.trees import is_traced
from .constraints import StatedConstraints
from .count import choose
from .covariates import check_covariates, read_covariates, with_indicators
from .data import as_data
from .fitter import Fitter
from .model import MAX_COEFFICIENTS, read_model
from .notes import doubt
from .read_constraints import read_constraints
from .result import Fit
from .search.coarse_to_fine import MAX_SEARCHED_SEGMENTS

# The search is compiled with a term for each pin, and its time and memory grow faster than they do.
_MOST_SEARCHED_PINS = 32
# Each trial of a breakpoint solves for all the coefficients.
_MOST_SEARCHED_COVARIATES = 200


def _check_limits(stated: StatedConstraints, searches: bool) -> None:
    for what, count, most_searched in (
        ("points in through", len(stated.pins), _MOST_SEARCHED_PINS),
        ("covariates", len(stated.model.covariates), _MOST_SEARCHED_COVARIATES),
    ):
        if count > MAX_COEFFICIENTS:
            raise ValueError(f"There are {count:,} {what}, and the limit is {MAX_COEFFICIENTS:,}.")
        if searches and count > most_searched:
            raise ValueError(
                f"There are {count:,} {what}, and the search for breakpoints has a limit of "
                f"{most_searched}. Give fewer, or fix the breakpoints."
            )


def _check_traceable(stated: StatedConstraints, count: int | None) -> None:
    if count is None:
        raise TypeError(
            "Under jit, vmap or grad the count cannot be chosen from the data. Pass segments."
        )
    ranges = ["a range in slopes" for low, high in stated.slopes.values() if low < high]
    for name in stated.model.extras + ranges:
        raise TypeError(f"fit cannot take {name} under jit, vmap or grad. Call it on known data.")


def fit(
    x: Any,
    y: Any,
    segments: int | None = None,
    *,
    weights: Any = None,
    degree: int = 1,
    breakpoints: Any = None,
    through: Iterable[tuple[Any, float]] = (),
    slopes: Mapping[int, Any] | None = None,
    bounds: Iterable[tuple[Any, Any]] | None = None,
    min_length: Any = None,
    max_segments: int = 16,
    drop_missing: bool = False,
    noise: str | None = None,
    log: bool = False,
    jumps: bool = False,
    covariates: Any = None,
    shape: str | Iterable[str] | None = None,
) -> Fit:
    """Fit a piecewise polynomial by least squares, searching globally for breakpoints.

    Args:
        x: Numbers or dates (also as ISO text), in any order: a list, an array, or a pandas or
            Polars column.
        y: The same number of values.
        segments: The number of pieces. Without it, the data choose. With it, `fit` works under
            `jit`, `vmap` and `grad`, where bad data give NaN.
        weights: They multiply the squared residuals.
        degree: The degree of the pieces. With `jumps`, 0 makes them flat.
        breakpoints: Fix the breakpoints here.
        through: Points (x, y) that the fit must meet.
        slopes: Values or ranges by segment, counted from 0, as in `{0: 0.0, 1: (0, None)}`.
        bounds: One pair (low, high) for each breakpoint.
        min_length: No segment is shorter than this.
        max_segments: The most that may be chosen.
        drop_missing: Leave out rows with NaN or infinity, which are otherwise refused.
        noise: "correlated" for AR(1) noise in the order of x, or "outliers" for a robust loss.
        log: Fit the pieces to log y. Calling the fit still gives y.
        jumps: The pieces need not meet.
        covariates: Further linear terms: an array, a data frame or a mapping of columns. A column
            of words gets a coefficient for each word but the first in sorted order.
        shape: "increasing", "decreasing", "convex", "concave", or a pair of these.

    >>> trend = fit([0, 1, 2, 3, 4, 5], [1, 1, 1, 2, 4, 6], segments=2)
    >>> trend.breakpoints.round(6).tolist(), round(float(trend.slopes[1]), 6)
    ([2.5], 2.0)
    """
    terms = read_covariates(covariates)
    columns = {name: covariate.values for name, covariate in terms.items()}
    model = read_model(degree, noise, log, jumps, shape, tuple(columns))
    count = None if segments is None else as_count("segments", segments, 1)
    with numpy_rules():
        data, calendar = as_data(x, y, weights, columns, model.log, drop_missing)
        if not is_traced(data):
            data, model = with_indicators(data, model, terms)
        stated = read_constraints(calendar, model, breakpoints, through, slopes, bounds, min_length)
        if stated.bounds is not None:
            if count not in (None, len(stated.bounds) + 1):
                name = "bounds" if breakpoints is None else "breakpoints"
                raise ValueError(
                    f"{count} segments have {count - 1} breakpoints, but {name} holds "
                    f"{len(stated.bounds)}."
                )
            count = len(stated.bounds) + 1
        if is_traced(data):
            _check_traceable(stated, count)
        _check_limits(stated, searches=count != 1 and not stated.fixes_breakpoints)
        fitter = Fitter(data, stated, chooses=count is None)
        if columns and fitter.distinct > 1:
            check_covariates(data, model)
        if count is None:
            result = choose(
                fitter, as_count("max_segments", max_segments, 1, MAX_SEARCHED_SEGMENTS)
            )
        else:
            result = fitter.fit(count)
    if result.terms.doubt is not None:
        warnings.warn(doubt(result), stacklevel=2)
    return result
