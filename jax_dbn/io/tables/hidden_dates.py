"""Dates that are hidden in numbers, such as 20170131."""

import numpy as np

from .cells import MISSING_ADVICE, Unreadable
from .clocks import in_order
from .dates import calendar_days

# Each form, with what makes a whole number of it.
_HIDDEN_FORMS = {
    "YYYYMMDDhhmmss": 1,
    "YYYYMMDDhhmm": 1,
    "YYYYMMDDhh": 1,
    "YYYYMMDD": 1,
    "YYYYMM": 1,
    "YYYY.MM": 100,
    "YYYY.Q": 10,
}
# The form is judged from so many rows.
_SAMPLE_ROWS = 100
_FIRST_YEAR = 1800
_LAST_YEAR = 2199
# If this share of a column of whole numbers spells dates, the others are faults.
_NEARLY_ALL = 0.9


def _is_whole(scaled: np.ndarray) -> np.ndarray:
    return abs(scaled - np.rint(scaled)) < 1e-6


def _spelt_dates(digits: np.ndarray, form: str) -> np.ndarray:
    """The dates that whole numbers spell in a form, or NaT."""

    def field(letters: str, default: int) -> np.ndarray:
        _, found, after = form.replace(".", "").partition(letters)
        if not found:
            return np.array(default)
        leading = digits // 10 ** len(after)
        return leading if letters == "YYYY" else leading % 10 ** len(letters)

    years = field("YYYY", 0)
    months = 3 * field("Q", 0) - 2 if "Q" in form else field("MM", 1)
    hours, minutes, seconds = (field(letters, 0) for letters in ("hh", "mm", "ss"))
    is_valid = (years >= _FIRST_YEAR) & (years <= _LAST_YEAR)
    is_valid &= (hours <= 24) & (minutes < 60) & (seconds < 60)
    time = (3600 * hours + 60 * minutes + seconds).astype("timedelta64[s]")
    return calendar_days(np.where(is_valid, years, 0), months, field("DD", 1)) + time


def _is_telling(years: np.ndarray, rest: np.ndarray, form: str) -> bool:
    """Whether numbers that could be dates of this form are unlikely to be anything else."""
    if form == "YYYY.Q":
        return bool(rest.min() < rest.max() == 4 and np.ptp(years))
    return "DD" in form or bool(np.ptp(rest))


def _months_before_years(x: np.ndarray) -> np.ndarray | None:
    """Numbers such as 11.2019, 12.2019 and 01.2020, which are in order only as months."""
    if not 1 < x.min() <= x.max() < 13:
        return None
    scaled = x * 10**4
    months, years = np.divmod(np.rint(scaled).astype(np.int64), 10**4)
    is_valid = (years >= _FIRST_YEAR) & (years <= _LAST_YEAR) & _is_whole(scaled)
    if not is_valid.all() or in_order(x):
        return None
    dates = calendar_days(years, months, 1)
    return dates.astype("datetime64[us]") if in_order(dates) else None


def hidden_dates(x: np.ndarray) -> tuple[np.ndarray, str] | None:
    """Numbers such as 20170131, 201701 or 2017.01 as the dates that they spell, and their form."""
    if (months := _months_before_years(x)) is not None:
        return months, "MM.YYYY"
    some = np.sort(x[:: x.size // _SAMPLE_ROWS + 1])
    typical = float(some[some.size // 2])
    for form, scale in _HIDDEN_FORMS.items():
        per_year = 10 ** (len(form.replace(".", "")) - 4)
        if not _FIRST_YEAR <= typical / (per_year / scale) < _LAST_YEAR + 1:
            continue
        scaled = x.clip(0, 1e15) * scale
        digits = np.rint(scaled).astype(np.int64)
        dates = _spelt_dates(digits, form)
        is_valid = ~np.isnat(dates) & _is_whole(scaled)
        if scale == 1 and _NEARLY_ALL <= is_valid.mean() < 1:
            fault = (
                f"is no date, unlike the others of the form {form}. {MISSING_ADVICE}. "
                "If they are all numbers, pass --decimal ."
            )
            raise Unreadable(int(is_valid.argmin()), fault)
        if is_valid.all() and _is_telling(digits // per_year, digits % per_year, form):
            return dates.astype("datetime64[us]"), form
    return None
