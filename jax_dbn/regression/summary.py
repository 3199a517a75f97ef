"""A fit as a regression table."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..runtime.arrays import Flag, Scalar
from ..runtime.words import counted
from ..splines.network import in_words
from .notes import notes

if TYPE_CHECKING:
    from .result import Fit


class _Verbatim(str):
    """Text that a notebook shows as it is, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def _number(value: Any, error: Scalar = np.inf) -> str:
    """Six digits, and more if they are needed to show the standard error."""
    if isinstance(value, np.datetime64):
        in_days = error >= 1 or value == value.astype("datetime64[D]")
        in_seconds = error > 1e-5 or value == value.astype("datetime64[s]")
        unit = "D" if in_days else "s" if in_seconds else "us"
        rounded = value + np.timedelta64(12 if unit == "D" else 0, "h")
        return str(rounded.astype(f"datetime64[{unit}]"))
    needed = np.log10(abs(value) / error) + 2 if 0 < error < abs(value) < np.inf else 0
    return f"{value + 0.0:.{int(np.clip(needed, 6, 12))}g}"


def _row(
    name: str, value: Any, error: Scalar, interval: Any, fixed: Flag | bool, p_value: float = np.nan
) -> list[str]:
    if fixed:
        return [name, _number(value, 0), "fixed", "", ""]
    if not np.isfinite(error):
        return [name, _number(value), "undetermined", "", ""]
    low, high = (_number(end, error) for end in interval)
    return [name, _number(value, error), f"{error:.3g}", f"{low} to {high}", _chance(p_value)]


def _chance(p_value: float) -> str:
    return "" if np.isnan(p_value) else "<1e-15" if p_value < 1e-15 else f"{p_value:.2g}"


def _further_rows(fit: Fit, level: float) -> Iterator[list[str]]:
    """A jump has no p: its place was chosen to make it large."""
    if fit.model.log and fit.model.degree:
        intervals = fit.as_percent(fit.slope_intervals(level))
        changes = fit.percent_change
        errors = (100 + changes) * np.log1p(fit.as_percent(fit.slope_errors) / 100)
        for i, change in enumerate(changes):
            yield _row(f"% change {i + 1}", change, errors[i], intervals[i], errors[i] == 0)
    if fit.model.jumps:
        errors = fit.jump_errors
        intervals = fit.jump_intervals(level)
        for i, jump in enumerate(fit.jumps):
            yield _row(f"jump {i + 1}", jump, errors[i], intervals[i], False)
    if fit.model.covariates:
        errors = fit.coefficient_errors
        intervals = fit._inference.coefficient_intervals(level)
        chances = fit._inference.coefficient_p_values()
        for i, name in enumerate(fit.model.covariates):
            yield _row(name, fit.coefficients[i], errors[i], intervals[i], False, chances[i])


def _level_rows(fit: Fit, level: float) -> Iterator[list[str]]:
    errors = fit._inference.errors.of_curve((fit.network.nodes[1:] + fit.network.nodes[:-1]) / 2)
    intervals = fit._inference.level_intervals(level)
    for i, height in enumerate(fit.intercepts):
        yield _row(f"level {i + 1}", height, errors[i], intervals[i], False)


def _slope_rows(fit: Fit, level: float) -> Iterator[list[str]]:
    name = "slope" if fit.model.degree == 1 else "mean slope"
    errors = fit.slope_errors
    intervals = fit.slope_intervals(level)
    fixed = ~np.isnan(fit.fixed_slopes)
    if fit.constraints.has_inequalities:
        # Format 2 saved no error for a slope that rests on a limit.
        level_error = fit.sigma / np.sqrt(fit.data.weights.sum())
        fixed |= errors * fit.network.widths < 1e-7 * level_error
    p_values = np.where(fit.is_exact, np.nan, fit.p_values)
    for i, slope in enumerate(fit.slopes):
        yield _row(f"{name} {i + 1}", slope, errors[i], intervals[i], fixed[i], p_values[i])


def _rows(fit: Fit, level: float) -> Iterator[list[str]]:
    yield ["", "estimate", "std. error", f"{100 * level:g}% interval", "p"]
    errors = fit.breakpoint_errors
    intervals = fit.breakpoint_intervals(level)
    for i, place in enumerate(fit.breakpoints):
        yield _row(f"breakpoint {i + 1}", place, errors[i], intervals[i], fit.uncertainty.held[i])
    yield from (_slope_rows if fit.model.degree else _level_rows)(fit, level)
    yield from _further_rows(fit, level)


def _aligned(rows: list[list[str]]) -> Iterator[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *cells in rows:
        yield "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()


def summarise(fit: Fit, level: float) -> str:
    if fit.ssr.ndim:
        raise ValueError(
            "This is a batch of fits. Take one with jax.tree.map(lambda leaf: leaf[0], fits)."
        )
    if fit.data.xp is not np:
        fit = jax.tree.map(lambda leaf: np.asarray(leaf)[()], fit)
    pieces = in_words(fit.network) if fit.model.degree else counted(fit.segments, "flat segment")
    freedom = max(int(fit.degrees_of_freedom), 0)
    heading = [
        f"{pieces} fitted to {int(fit.rows_used):,} rows",
        f"sum of squares {fit.ssr:.8g}, R² {fit.r_squared:.6g}, BIC {fit.bic:.6g}",
        f"residual s.d. {fit.sigma:.4g} on {freedom:,} degrees of freedom",
    ]
    if chance := _chance(float(fit.break_p_value)):
        heading.append(f"p for no breakpoint at all: {chance}")
    table = _aligned(list(_rows(fit, level)))
    return _Verbatim("\n".join([*heading, "", *table, "", *notes(fit)]))
