"""Time zones: in a date's cell, in a column of their own, or in a heading.

Times are turned into UTC if their cells give offsets, if their zone is a region whose clocks
change, or if the rows are in several zones. Under one fixed zone they stay as they are written.
"""

import datetime
import re
import zoneinfo
from typing import NamedTuple

import numpy as np

from ...runtime.words import first_few
from .cells import Unreadable
from .date_forms import OFFSET, REGION
from .spellings import CellColumn

# The abbreviations that have one usual meaning, by their hours ahead of UTC.
_ABBREVIATIONS = {
    -11: "SST",
    -10: "HST HAST",
    -9: "AKST HDT HADT",
    -8: "AKDT PST",
    -7: "MST PDT",
    -6: "MDT",
    -5: "CDT EST",
    -4: "EDT",
    -3.5: "NST",
    -3: "ADT BRT",
    -2.5: "NDT",
    -2: "BRST",
    0: "UTC UT GMT Z WET",
    1: "CET MET MEZ WEST WAT",
    2: "CEST MEST MESZ EET SAST CAT",
    3: "EEST MSK EAT IDT",
    5: "PKT",
    7: "WIB ICT",
    8: "AWST HKT SGT",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
_HOURS = {name: hours for hours, names in _ABBREVIATIONS.items() for name in names.split()}
# Those that mean different things in different places, by the other zone that settles it.
_HOURS_BESIDE = {
    "CST": {"CDT": -6, "EST": -6, "EDT": -6, "MST": -6, "MDT": -6},
    "AST": {"ADT": -4},
    "BST": {"GMT": 1},
    "IST": {"GMT": 1, "IDT": 2},
}
_WRITTEN_OUT = re.compile(r"(eastern|central|mountain|pacific) (standard|daylight) time", re.I)
_STANDARD_HOURS = {"eastern": -5, "central": -6, "mountain": -7, "pacific": -8}
_NAMES = "|".join([*_HOURS, *_HOURS_BESIDE])
_SIGNED = re.compile(r"(?:Z|UTC|GMT)? ?([+-])(\d\d?)(?::?(\d\d))?", re.IGNORECASE)
_REGION = re.compile(REGION, re.IGNORECASE)
_ZONE = re.compile(
    rf"(?i:(?:UTC|GMT) ?{OFFSET}|{REGION}|{_WRITTEN_OUT.pattern})|[+-]\d\d:\d\d|{_NAMES}"
)
# In a heading, a lone Z or UT is more likely something else, and "_utc" is common.
_IN_HEADING = re.compile(
    rf"(?<![^\W_])(?:(?i:(?:UTC|GMT) ?{OFFSET}|{REGION}|UTC|GMT)|[+-]\d\d:\d\d"
    rf"|(?=[A-Z]{{3}})(?:{_NAMES}|LST|LDT)"
    r"|(?i:(?:eastern|central|mountain|pacific)(?: standard| daylight)? time)|[ECMP]T)(?![^\W_])"
)
ZONE_NAME = re.compile(r"(.*[ _])?(tz|time.?zone|zeitzone|(utc|gmt|tz).?offset)([ _(].*)?", re.I)
_SPEAKS_OF_ZONE = re.compile(r"time.?zone|zeitzone|\btz\b|(utc|gmt).?offset", re.IGNORECASE)
_SPEAKS_OF_TIMES = re.compile(r"\b(times|timestamps|dates)\b", re.IGNORECASE)
# No zone is farther from UTC.
_MOST_HOURS = 14
# Clocks are changed on a quarter of an hour, so all times within one have the same offset.
_QUARTER = "datetime64[15m]"
_ZONES_SHOWN = 4
_HOUR = np.timedelta64(1, "h")
_MINUTES_A_DAY = 24 * 60
# Clocks are changed in these months, early on a Sunday.
_CHANGE_MONTHS = (3, 4, 9, 10, 11)
_LATEST_CHANGE_HOUR = 4
_SUNDAY = 6
# A series with more steps of an odd hour is irregular, and they say nothing.
_MOST_CHANGES = 100
# The pace of a series is the median of so many steps.
_PACE_ROWS = 100


class ZonedDates(NamedTuple):
    """The `moments`, the `zone` that they are now in if any is known, and `notes`."""

    moments: np.ndarray
    zone: str
    notes: list[str]


def is_zone(cell: str) -> bool:
    return bool(_ZONE.fullmatch(cell))


def zone_in(heading: str) -> str:
    match = _IN_HEADING.search(heading)
    return match[0] if match else ""


def without_zone(name: str) -> str:
    """A column's name, less the zone that it states."""
    if not zone_in(name):
        return name
    return re.sub(r"[(\[] ?[)\]]", "", _IN_HEADING.sub("", name)).strip(" ,_") or name


def zone_in_preamble(lines: dict[int, str]) -> str:
    """A note on the first of these lines that speaks of a zone, if one does."""
    for number, line in lines.items():
        if _SPEAKS_OF_ZONE.search(line) or (_SPEAKS_OF_TIMES.search(line) and zone_in(line)):
            shown = " ".join(line.split())[:80]
            return f"was read as it is written. Line {number} may give its time zone: {shown}"
    return ""


def clock_change(moments: np.ndarray) -> int | None:
    """The first row that is an hour off an even pace, at a time when clocks are changed."""
    if moments.size < 4:
        return None
    steps = np.diff(moments)
    first_steps = np.sort(steps[:_PACE_ROWS])
    pace = first_steps[first_steps.size // 2]
    if not np.timedelta64(0, "s") < abs(pace) <= _HOUR:
        return None
    odd = np.flatnonzero(steps != pace)
    odd = odd[abs(steps[odd] - pace) == _HOUR]
    if odd.size > _MOST_CHANGES:
        return None
    for row in (odd + 1).tolist():
        clock = moments[row].item()
        is_sunday = clock.month in _CHANGE_MONTHS and clock.weekday() == _SUNDAY
        if is_sunday and clock.hour <= _LATEST_CHANGE_HOUR:
            return int(row)
    return None


def _minutes_of(offset: re.Match[str]) -> int:
    """The size of a match of `_SIGNED`, without its sign."""
    return 60 * int(offset[2]) + int(offset[3] or 0)


def _hours_ahead(zone: str, others: set[str]) -> float | None:
    """The offset of a fixed zone, or `None` if it is unknown or may be one of several."""
    if match := _SIGNED.fullmatch(zone):
        hours = _minutes_of(match) / 60
        signed = -hours if match[1] == "-" else hours
        return signed if hours <= _MOST_HOURS and int(match[3] or 0) < 60 else None
    if re.fullmatch(r"[+-]?\d\d?(\.\d+)?", zone) and abs(float(zone)) <= _MOST_HOURS:
        return float(zone)
    if match := _WRITTEN_OUT.fullmatch(zone):
        return _STANDARD_HOURS[match[1].lower()] + (match[2].lower() == "daylight")
    beside = _HOURS_BESIDE.get(zone.upper(), {})
    meanings = {hours for other, hours in beside.items() if other in others}
    return meanings.pop() if len(meanings) == 1 else _HOURS.get(zone.upper())


def _second_pass(moments: np.ndarray, is_repeated: np.ndarray) -> tuple[np.ndarray, bool]:
    """Which rows come after the clocks went back, and whether the rows' order always told."""
    is_later = np.zeros(moments.size, bool)
    is_settled = True
    rows = np.flatnonzero(is_repeated)
    if moments[-1] < moments[0]:
        rows = rows[::-1]
    for night in np.split(rows, np.flatnonzero(abs(np.diff(rows)) > 1) + 1):
        steps = np.diff(moments[night]).astype(np.int64)
        turns = np.flatnonzero(steps < 0 if np.any(steps < 0) else steps == 0)
        if turns.size == 1:
            is_later[night[turns[0] + 1 :]] = True
        elif night.size:
            is_settled = False
    return is_later, is_settled


def _region_offsets(moments: np.ndarray, rows: np.ndarray, name: str) -> tuple[np.ndarray, bool]:
    """The seconds ahead of UTC of these rows in a region, and whether all are certain."""
    try:
        region = zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise Unreadable(int(rows[0]), f"is in the time zone {name}, which is unknown") from None
    quarters, inverse = np.unique(moments[rows].astype(_QUARTER), return_inverse=True)
    clocks = quarters.clip(None, np.datetime64("9999-12-31", "m")).astype("datetime64[s]").tolist()

    def offsets(fold: int) -> np.ndarray:
        ahead = [region.utcoffset(clock.replace(fold=fold)) for clock in clocks]
        return np.array([(lead or datetime.timedelta()).total_seconds() for lead in ahead])[inverse]

    before = offsets(0)
    after = offsets(1)
    if np.any(before < after):
        fault = f"is no time in {name}, where the clocks skipped it. Give the times in UTC"
        raise Unreadable(int(rows[np.argmax(before < after)]), fault)
    is_later, is_settled = _second_pass(moments[rows], before > after)
    return np.where(is_later, after, before), is_settled


def to_utc(moments: np.ndarray, zones: list[str], by_row: np.ndarray) -> ZonedDates:
    """Row r is in the zone `zones[by_row[r]]`."""
    others = {zone.upper() for zone in zones}
    seconds = np.zeros(moments.size)
    meanings = []
    notes = []
    for number, zone in enumerate(zones):
        rows = np.flatnonzero(by_row == number)
        hours = _hours_ahead(zone, others)
        if hours is not None:
            seconds[rows] = 3600 * hours
            meanings.append(f"{zone} (UTC{hours:+g})" if zone.isalpha() and hours else zone)
        elif _REGION.fullmatch(zone):
            seconds[rows], is_settled = _region_offsets(moments, rows, zone)
            meanings.append(zone)
            if not is_settled:
                notes.append(f"has times that came twice in {zone}, taken as the first of the two")
        elif zone:
            advice = "Write its offset instead, such as +05:30"
            fault = f"is in the time zone '{zone}', which is unknown or ambiguous. {advice}"
            raise Unreadable(int(rows[0]), fault)
        else:
            raise Unreadable(int(rows[0]), "has no time zone, unlike other rows. Give it one")
    note = f"was turned into UTC from {first_few(sorted(meanings), _ZONES_SHOWN)}"
    return ZonedDates(moments - np.rint(seconds).astype("timedelta64[s]"), "UTC", [note, *notes])


def _refuse_spans(moments: np.ndarray, zones: list[str], by_row: np.ndarray) -> None:
    """The end of a span such as 08:00-09:00 is written as an offset is, but follows the clock."""
    matches = [_SIGNED.fullmatch(zone) if zone.startswith("-") else None for zone in zones]
    minutes = [_minutes_of(match) for match in matches if match]
    if len(minutes) < len(zones) or len(set(minutes)) < 2:
        return
    ends = np.array([minute or _MINUTES_A_DAY for minute in minutes])[by_row]
    starts = moments.astype("datetime64[m]").astype(np.int64) % _MINUTES_A_DAY
    are_equally_long = np.ptp((ends - starts) % _MINUTES_A_DAY) == 0
    # One place has two offsets, and its rows may all be from the small hours.
    are_many = len(set(minutes)) > 2 and np.unique(starts).size > 2
    if are_equally_long or (are_many and np.all(ends > starts)):
        advice = "Keep only its start or its end, or write an offset as in UTC-05:00"
        raise Unreadable(0, f"looks like a span of time. {advice}")


def apply_zones(
    moments: np.ndarray, in_cells: CellColumn, in_column: CellColumn | None, heading: str
) -> ZonedDates:
    """A zone in the cell comes first, then one of UTC in the heading, a column, and the heading."""
    stated = zone_in(heading)
    if in_cells.spellings:
        zones, by_row = in_cells.labels()
        _refuse_spans(moments, zones, by_row)
    elif in_column is not None and _hours_ahead(stated, set()) != 0:
        zones, by_row = in_column.labels()
    else:
        zones = [stated]
        by_row = np.zeros(moments.size, np.int32)
    named = [zone for zone in zones if zone]
    if not named:
        return ZonedDates(moments, "", [])
    if all(_hours_ahead(zone, set()) == 0 for zone in named):
        return ZonedDates(moments, "UTC", [])
    has_offsets = bool(in_cells.spellings) and _SIGNED.fullmatch(named[0])
    # A column of zones may name its one zone in only some rows.
    is_one = len(zones if in_cells.spellings else named) == 1
    if is_one and not has_offsets and not _REGION.fullmatch(named[0]):
        note = f"is in the time zone {named[0]}, and was read as it is written"
        return ZonedDates(moments, named[0], [note])
    return to_utc(moments, zones, by_row)
