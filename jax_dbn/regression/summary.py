"""A fit as a regression table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..runtime.words import plural
from ..splines.network import in_words
from .estimates import Estimates

# Residuals are called correlated past this many standard errors of white noise, and this size.
_SIGNIFICANT, _NOTABLE = 3.0, 0.3
# With fewer rows on a segment, the linearised intervals of its breakpoints are too narrow.
_FEW_ROWS = 5


class _Text(str):
    """Text that a notebook shows as it is, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def _number(value: Any, error: float = np.inf) -> str:
    """Six digits, and more if they are needed to show the standard error."""
    if isinstance(value, np.datetime64):
        in_days = error >= 1 or value == value.astype("datetime64[D]")
        unit = "D" if in_days else "s" if error > 1e-5 else "us"
        rounded = value + np.timedelta64(12 if unit == "D" else 0, "h")
        return str(rounded.astype(f"datetime64[{unit}]"))
    needed = np.log10(abs(value) / error) + 2 if 0 < error < abs(value) < np.inf else 0
    return f"{value + 0.0:.{int(np.clip(needed, 6, 12))}g}"


def _row(
    name: str, value: Any, error: float, interval: Any, fixed: bool, p_value: float = np.nan
) -> list[str]:
    if fixed:
        return [name, _number(value, 0), "fixed", "", ""]
    if not np.isfinite(error):
        return [name, _number(value), "undetermined", "", ""]
    chance = "" if np.isnan(p_value) else "<1e-15" if p_value < 1e-15 else f"{p_value:.2g}"
    low, high = (_number(end, error) for end in interval)
    return [name, _number(value, error), f"{error:.3g}", f"{low} to {high}", chance]


def _listed(kind: str, chosen: np.ndarray) -> str:
    numbers = ", ".join(str(index + 1) for index in np.flatnonzero(chosen))
    return f"{plural(kind, int(chosen.sum()))} {numbers}"


def _correlation(fit: Estimates) -> float | None:
    """That of neighbouring residuals, if it is more than chance."""
    scaled = np.asarray(fit.residuals) * np.sqrt(np.asarray(fit.data.weights))
    scaled = scaled[np.argsort(np.asarray(fit.data.x), kind="stable")]
    if fit.is_exact or not scaled.any():
        return None
    correlation = np.dot(scaled[1:], scaled[:-1]) / np.dot(scaled, scaled)
    return correlation if correlation > max(_SIGNIFICANT / np.sqrt(scaled.size), _NOTABLE) else None


def _notes(fit: Estimates) -> Iterator[str]:
    slopes, breakpoints = np.asarray(fit.slope_errors), np.asarray(fit.breakpoint_errors)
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
    if correlation := _correlation(fit):
        finding = f"Neighbouring residuals are correlated ({correlation:.2f})"
        yield f"{finding}, so the standard errors are too small."
    if len(counts := np.asarray(fit.candidates)[:, 0]):
        choice = f"BIC chose the count, from {counts[0]:.0f} to {counts[-1]:.0f}."
        at_limit = fit.segments == counts[-1] and not fit.is_exact
        yield f"{choice} That is the most tried." if at_limit else choice
    if fit.calendar is not None:
        yield "Slopes are per day, and the errors of breakpoints are in days."
    yield "Errors, and p for a slope of 0, assume this count and independent noise."


def _rows(fit: Estimates, level: float) -> Iterator[list[str]]:
    yield ["", "estimate", "std. error", f"{100 * level:g}% interval", "p"]
    errors, intervals = fit.breakpoint_errors.tolist(), fit.breakpoint_intervals(level)
    for i, place in enumerate(fit.breakpoints):
        yield _row(f"breakpoint {i + 1}", place, errors[i], intervals[i], fit.uncertainty.held[i])
    name = "slope" if fit.network.degree == 1 else "mean slope"
    errors, intervals = fit.slope_errors.tolist(), fit.slope_intervals(level)
    fixed, p_values = ~np.isnan(fit.fixed_slopes), np.where(fit.is_exact, np.nan, fit.p_values)
    for i, slope in enumerate(fit.slopes):
        yield _row(f"{name} {i + 1}", slope, errors[i], intervals[i], fixed[i], p_values[i])


def _aligned(rows: list[list[str]]) -> Iterator[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *cells in rows:
        yield "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()


def summarise(fit: Estimates, level: float) -> str:
    if fit.ssr.ndim:
        raise ValueError(
            "This is a batch of fits. Take one with jax.tree.map(lambda leaf: leaf[0], fits)."
        )
    freedom = max(int(fit.degrees_of_freedom), 0)
    heading = [
        f"{in_words(fit.network)} fitted to {int(fit.rows_used):,} rows",
        f"sum of squares {fit.ssr:.8g}, R² {fit.r_squared:.6g}, BIC {fit.bic:.6g}",
        f"residual s.d. {fit.sigma:.4g} on {freedom:,} degrees of freedom",
    ]
    table = _aligned(list(_rows(fit, level)))
    return _Text("\n".join([*heading, "", *table, "", *_notes(fit)]))
