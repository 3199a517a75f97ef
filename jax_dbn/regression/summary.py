"""A fit as a regression table."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..network import in_words

if TYPE_CHECKING:
    from .result import Fit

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
        unit = (
            "D"
            if error >= 1 or value == value.astype("datetime64[D]")
            else "s"
            if error > 1e-5
            else "us"
        )
        rounded = value + np.timedelta64(12 if unit == "D" else 0, "h")
        return str(rounded.astype(f"datetime64[{unit}]"))
    needed = np.log10(abs(value) / error) + 2 if 0 < error < abs(value) < np.inf else 0
    return f"{value + 0.0:.{int(np.clip(needed, 6, 12))}g}"


def _row(
    name: str, value: Any, error: float, interval: Any, fixed: bool, p_value: float = np.nan
) -> list[str]:
    if fixed or not np.isfinite(error):
        return [
            name,
            _number(value, 0 if fixed else np.inf),
            "fixed" if fixed else "undetermined",
            "",
            "",
        ]
    chance = "" if np.isnan(p_value) else "<1e-15" if p_value < 1e-15 else f"{p_value:.2g}"
    low, high = (_number(end, error) for end in interval)
    return [name, _number(value, error), f"{error:.3g}", f"{low} to {high}", chance]


def _listed(kind: str, chosen: np.ndarray) -> str:
    numbers = ", ".join(str(index + 1) for index in np.flatnonzero(chosen))
    return f"{kind}{'s' * (int(chosen.sum()) > 1)} {numbers}"


def _notes(fit: "Fit") -> list[str]:
    notes, nodes = [], np.asarray(fit.network.nodes)
    errors = {
        "slope": np.asarray(fit.slope_errors),
        "breakpoint": np.asarray(fit.breakpoint_errors),
    }
    if open_ := [
        _listed(kind, np.isinf(values)) for kind, values in errors.items() if np.isinf(values).any()
    ]:
        notes.append(f"The data do not determine {' or '.join(open_)}: other values fit as well.")
    if fit.is_exact:
        notes.append("The fit is exact, so its standard errors show only rounding.")
    if fit.degrees_of_freedom <= 0:
        notes.append("There are no more rows than parameters, so no error can be estimated.")
    rows = np.diff(np.searchsorted(np.asarray(fit.data.x), nodes, "right")) + (
        np.arange(fit.segments) == 0
    )
    if np.any(sparse := (rows < _FEW_ROWS) & np.isfinite(errors["slope"])) and np.any(
        errors["breakpoint"] > 1e-9 * np.ptp(nodes)
    ):
        notes.append(
            f"Few rows lie on {_listed('segment', sparse)}, so the intervals there may be too narrow."
        )
    scaled = np.asarray(fit.residuals) * np.sqrt(np.asarray(fit.data.weights))
    if not fit.is_exact and scaled.any():
        correlation = np.dot(scaled[1:], scaled[:-1]) / np.dot(scaled, scaled)
        if correlation > max(_SIGNIFICANT / np.sqrt(scaled.size), _NOTABLE):
            notes.append(
                f"Neighbouring residuals are correlated ({correlation:.2f}), so the standard errors are too small."
            )
    if len(counts := np.asarray(fit.candidates)[:, 0]):
        at_limit = fit.segments == counts[-1] and not fit.is_exact
        notes.append(
            f"BIC chose the count, from {counts[0]:.0f} to {counts[-1]:.0f}."
            + " That is the most tried." * bool(at_limit)
        )
    if fit.calendar is not None:
        notes.append("Slopes are per day, and the errors of breakpoints are in days.")
    return [
        *notes,
        "Errors, and p for a slope of 0, assume this count and independent noise.",
    ]


def summarise(fit: "Fit", level: float) -> str:
    if fit.ssr.ndim:
        raise ValueError(
            "This is a batch of fits. Take one with jax.tree.map(lambda leaf: leaf[0], fits)."
        )
    degree = fit.network.degree
    breakpoints = zip(
        fit.breakpoints,
        fit.breakpoint_errors.tolist(),
        fit.breakpoint_intervals(level),
        fit.uncertainty.held,
        strict=True,
    )
    slopes = zip(
        fit.slopes,
        fit.slope_errors.tolist(),
        fit.slope_intervals(level),
        ~np.isnan(fit.fixed_slopes),
        np.where(fit.is_exact, np.nan, fit.p_values),
        strict=True,
    )
    rows = [["", "estimate", "std. error", f"{100 * level:g}% interval", "p"]]
    rows += [_row(f"breakpoint {number}", *entry) for number, entry in enumerate(breakpoints, 1)]
    rows += [
        _row(f"{'mean ' * (degree > 1)}slope {number}", *entry)
        for number, entry in enumerate(slopes, 1)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = [
        (
            row[0].ljust(widths[0])
            + "".join(
                cell.rjust(width + 2) for cell, width in zip(row[1:], widths[1:], strict=True)
            )
        ).rstrip()
        for row in rows
    ]
    freedom = max(int(fit.degrees_of_freedom), 0)
    heading = [
        f"{in_words(fit.network)} fitted to {int(fit.rows_used):,} rows",
        f"sum of squares {fit.ssr:.8g}, R² {fit.r_squared:.6g}, BIC {fit.bic:.6g}",
        f"residual s.d. {fit.sigma:.4g} on {freedom:,} degrees of freedom",
    ]
    return _Text("\n".join([*heading, "", *table, "", *_notes(fit)]))
