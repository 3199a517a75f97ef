"""Read a table, and then apply what shows only in the values of its columns."""

import dataclasses
import re
from collections.abc import Iterator

import numpy as np

from ...results.writing import Where
from . import missing, zones
from .cells import tidy
from .date_forms import CLOCK
from .grid import cell_at
from .header import COUNTER_NAME
from .hidden_dates import hidden_dates
from .options import TableOptions
from .rows import GAP, second_table
from .sampling import Sampling
from .series import Series
from .spellings import CellColumn
from .table import OpenTable, open_table
from .units import is_unit

_DATE_NAME = re.compile("date|day|datum", re.IGNORECASE)
# A spreadsheet counts the days from 1950 to 2100 in this range.
_SERIALS = (18_264, 73_051)
# Dates such as 190131, 2019031 and 31012019 are in this range.
_PACKED = (10_100, 31_129_999)


def _end_at_second_table(table: OpenTable, series: Series) -> None:
    line = second_table(series.columns["x"], series.lines, table.rows.seams) or table.rows.heading
    if line is None:
        return
    if table.options.header is None:
        raise ValueError(
            f"{table.name} has a second table, from line {line}. Keep one table to a file, or give "
            "--header the line of the names of the one to read."
        )
    series.keep(series.lines < line)
    above = {reason: [n for n in lines if n < line] for reason, lines in series.skipped.items()}
    series.skipped = {reason: lines for reason, lines in above.items() if lines}
    series.notes.append(f"Another table starts on line {line}, and was not read.")


def _skip_numbers(series: Series, marks: list[float], roles: list[str]) -> None:
    is_gone = np.zeros(series.lines.size, bool)
    for role in roles:
        is_gone |= np.isin(series.columns[role], marks)
    if is_gone.any():
        series.skipped[GAP] = sorted(series.skipped.get(GAP, []) + series.lines[is_gone].tolist())
        series.keep(~is_gone)
    if not series.lines.size:
        raise ValueError("Every row of the table has a mark for a missing value.")


def _skip_declared(series: Series, declared: dict[float, int], roles: list[str]) -> None:
    """`declared` has the line on which the file gives each of its marks."""
    if not declared:
        return
    found = {role: missing.marks_in(series.columns[role], list(declared)) for role in roles}
    for mark, line in declared.items():
        # An x may well start at 0, whatever marks a missing reading.
        holding = [role for role in roles if mark in found[role] and (role, mark) != ("x", 0)]
        if holding:
            _skip_numbers(series, [mark], holding)
            note = f"{missing.spelt(mark)} marks a missing value, as line {line} says."
            series.notes.append(note)


def _drop_marks(table: OpenTable, series: Series) -> None:
    """Skip the marks that the user or the file gives, and look for others."""
    roles = [role for role in series.numbers() if table.choice.columns[role]]
    if given := missing.as_numbers(table.marks):
        _skip_numbers(series, given, roles)
    if "none" in table.marks:
        return
    declared = missing.declared(table.layout.preamble())
    _skip_declared(series, declared, roles)
    for role in roles:
        values = series.columns[role]
        with series.naming_faults(role):
            missing.check_for_marks(values, any_size=role not in ("x", "weights"))
        others = [series.columns[other] for other in roles if other != role]
        doubtful = set(missing.doubtful(values, others))
        if role != "x":
            doubtful |= {mark for mark in declared if mark in values}
        series.note(role, *(missing.doubt(values, mark) for mark in sorted(doubtful)))


def _steps_by_one(x: np.ndarray, lines: np.ndarray) -> bool:
    """Whether x goes up by one from row to row. Rows that were skipped leave gaps."""
    if x.size < 2:
        return False
    line_steps = np.diff(lines)
    return bool(np.all(np.diff(x)[line_steps == line_steps.min()] == 1))


def _sample_at(series: Series, sampling: Sampling, first: int, counted: str) -> None:
    """Turn an x that counts samples from `first` into their places."""
    assert sampling.increment is not None
    start = sampling.start or 0.0
    series.columns["x"] = start + (series.columns["x"] - first) * sampling.increment
    series.units["x"] = sampling.unit
    formula = f"{start:.10g} + {sampling.increment:.10g} * {'(n - 1)' if first else 'n'}"
    series.note("x", f"was read as {formula} for {counted}, since {sampling.source}")


def _apply_sampling(table: OpenTable, series: Series) -> None:
    """Use the header's start and increment if x surely counts samples. If it may, say so."""
    layout = table.layout
    sampling = layout.sampling
    x = series.columns["x"]
    if sampling is None or x.dtype.kind != "f":
        return
    if not table.choice.columns["x"]:
        _sample_at(series, sampling, 0, "the rows n = 0, 1, 2 and so on")
        return
    column = table.choice.columns["x"][0]
    name = layout.name(column)
    # So some oscilloscopes head their count of samples, which starts at 0.
    is_sequence = layout.unit(column).casefold() == "sequence"
    is_named = is_sequence or name == "X" or COUNTER_NAME.fullmatch(name)
    is_counter = is_named and not np.any(x % 1)
    steps_by_one = _steps_by_one(x, series.lines)
    if x[0] == sampling.start and np.all(np.diff(x[:2]) == sampling.increment):
        # The header only describes the column.
        return
    is_usable = sampling.start is not None and sampling.increment is not None
    is_sure = is_counter and (is_sequence or steps_by_one) and not is_unit(series.units["x"])
    if is_sure and is_usable:
        from_one = not is_sequence and tidy(cell_at(layout.first_rows[0], column)) == "1"
        sampling = dataclasses.replace(sampling, unit="s") if is_sequence else sampling
        _sample_at(series, sampling, int(from_one), "each number n in its column")
    elif is_counter or (steps_by_one and x[0] in (0, 1) and sampling.increment != 1):
        series.note("x", f"may count samples, and was read as it is: {sampling.source}")


def _find_hidden_dates(table: OpenTable, series: Series) -> None:
    x = series.columns["x"]
    if x.dtype.kind != "f" or table.options.decimal or not table.choice.columns["x"]:
        return
    with series.naming_faults("x"):
        found = hidden_dates(x)
        if found is None:
            return
        moments, form = found
        zoned = zones.ZonedDates(moments, "", [])
        if "hh" in form:
            in_column = table.zones_on(series.lines)
            heading = f"{series.names['x']} {series.units['x']}"
            zoned = zones.apply_zones(moments, CellColumn([], x.size), in_column, heading)
    series.columns["x"] = zoned.moments
    series.units["x"] = zoned.zone
    series.note("x", f"was read as dates, {form}. For numbers, pass --decimal .", *zoned.notes)


def _cautions_on_numbers(series: Series) -> Iterator[str]:
    """An x of numbers under the name of dates may be dates in a form that was not known."""
    x = series.columns["x"]
    if not _DATE_NAME.search(series.names["x"]):
        return
    if _SERIALS[0] < x.min() < x.max() < _SERIALS[1]:
        yield "was read as numbers. If they are a spreadsheet's dates, format them so."
    elif _PACKED[0] < x.min() < x.max() < _PACKED[1] and not np.any(x % 1):
        yield "was read as numbers. If their digits spell dates, write them as in 2020-01-31."


def _cautions_on_dates(table: OpenTable, series: Series) -> Iterator[str]:
    """What may bear on the dates of x, but was not used."""
    layout = table.layout
    columns = table.choice.columns["x"]
    x = series.columns["x"]
    if not series.units["x"] and (note := zones.zone_in_preamble(layout.preamble())):
        yield note
    if series.units["x"] != "UTC" and (row := zones.clock_change(x)) is not None:
        yield (
            f"is an hour out of step from line {series.lines[row]}, as when clocks are changed. "
            "If they were, add the region to its name, as in 'time (Europe/Oslo)'"
        )
    following = columns[-1] + 1
    has_times = CLOCK.fullmatch(tidy(cell_at(layout.first_rows[0], following)))
    if has_times and following not in table.choice.every and np.all(x == x.astype("datetime64[D]")):
        numbers = ",".join(str(column + 1) for column in [*columns, following])
        yield f"was read without the times in the next column. To add them, pass --x {numbers}"


def read_series(path: Where, options: TableOptions) -> Series:
    """Read the columns from CSV, TSV, spaced text or xlsx. "-" is standard input."""
    table = open_table(path, options)
    series = table.series()
    _end_at_second_table(table, series)
    _drop_marks(table, series)
    _find_hidden_dates(table, series)
    _apply_sampling(table, series)
    if series.columns["x"].dtype.kind == "f":
        series.note("x", *_cautions_on_numbers(series))
    else:
        series.note("x", *_cautions_on_dates(table, series))
    series.notes += table.layout.header.all_notes() + table.choice.notes
    return series
