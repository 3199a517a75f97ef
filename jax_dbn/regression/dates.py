"""Dates as x. A fit counts in days from the midnight before its first date."""

import dataclasses
import datetime
import re
from typing import Any

import numpy as np

_Date = datetime.date | np.datetime64
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_DAY = np.timedelta64(86_400, "s")


def in_utc(moment: datetime.datetime) -> datetime.datetime:
    """The same moment without a time zone. One that has none is left as it is."""
    return moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment


def is_gap(entry: Any) -> bool:
    """Whether an entry of a column is missing: `None`, NaN, NaT, or pandas' own mark."""
    return entry is None or type(entry).__name__ == "NAType" or bool(entry != entry)


def _is_date(value: Any) -> bool:
    return bool(_ISO_DAY.match(value)) if isinstance(value, str) else isinstance(value, _Date)


def as_dates(values: Any) -> np.ndarray | None:
    """The values as `datetime64`, in UTC if they have a zone, or `None` if they are no dates."""
    if str(getattr(values, "dtype", "")).startswith("period"):
        # pandas periods, such as months, stand for their first moment.
        values = getattr(values, "dt", values).to_timestamp()
    try:
        array = np.asarray(values)
    except ValueError:
        return None
    if array.dtype.kind == "M":
        return array.astype("datetime64[D]") if np.datetime_data(array.dtype)[0] in "YMW" else array
    if array.dtype.kind not in "OU" or not any(map(_is_date, array.flat)):
        return None

    def convert(value: Any) -> np.datetime64:
        if is_gap(value):
            return np.datetime64("NaT", "us")
        if not _is_date(value):
            raise TypeError(f"x mixes dates with other values, such as {value!r}.")
        if isinstance(value, str):
            try:
                value = datetime.datetime.fromisoformat(value)
            except ValueError as error:
                raise ValueError(f"'{value}' is not an ISO date: {error}") from None
        moment: Any = in_utc(value) if isinstance(value, datetime.datetime) else value
        return np.datetime64(moment, "us")

    return np.array([convert(value) for value in array.flat]).reshape(array.shape)


@dataclasses.dataclass(frozen=True)
class Calendar:
    """Converts between dates and days since `origin`, an ISO date."""

    origin: str

    @classmethod
    def starting(cls, dates: np.ndarray) -> "Calendar":
        known = dates[~np.isnat(dates)]
        return cls(str(known.min().astype("datetime64[D]")) if known.size else "1970-01-01")

    def to_days(self, values: Any) -> Any:
        """Dates, or ISO text, as days. Numbers are days already."""
        dates = as_dates(values)
        if dates is None and np.asarray(values).dtype.kind == "U":
            dates = np.asarray(values, "datetime64[us]")
        return values if dates is None else (dates - np.datetime64(self.origin)) / _DAY

    def to_dates(self, days: Any) -> np.ndarray:
        """Days as dates, to the microsecond. A day out of any calendar's range is NaT."""
        ticks = np.round(np.asarray(days, float) * 86_400e6)
        known = np.abs(ticks) < 2.0**62
        elapsed = np.where(known, ticks, 0).astype("timedelta64[us]")
        return np.where(known, np.datetime64(self.origin) + elapsed, np.datetime64("NaT", "us"))


def show(x: Any, calendar: Calendar | None) -> str:
    """A place, for a message: a number, or a date if x holds dates."""
    if calendar is None:
        return f"{x:.10g}"
    return str(np.datetime_as_string(calendar.to_dates(x), "auto"))


def duration_in_days(value: Any) -> Any:
    """A `timedelta` in days. Anything else is returned as it is."""
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(days=1)
    return value / _DAY if isinstance(value, np.timedelta64) else value
