"""From an xlsx workbook to lines of text, one for each row of a sheet."""

import contextlib
import csv
import dataclasses
import datetime
import io
import itertools
import math
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from ...runtime.progress import progress
from ...runtime.words import suggest
from .cells import holds_pair
from .text import MAX_BYTES, MAX_CELLS, SAMPLE_LINES

_MOST_UNPACKED = 5 * MAX_BYTES
_DAY = 86_400
_Time = datetime.datetime | datetime.time | datetime.timedelta
_MAY_BE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
# A spreadsheet keeps 15 digits of a time, and sums of times lose a few more.
_TIME_PRECISION = 1e-14
# A moment so soon after a workbook's day 0 is an elapsed time, if its column shows times of day.
_LONGEST_ELAPSED = datetime.timedelta(days=1000)


@dataclasses.dataclass
class Sheet:
    """The values of each row. `unsaved` names a cell of each column of formulas without values."""

    rows: list[list[Any]] = dataclasses.field(default_factory=list)
    unsaved: dict[int, str] = dataclasses.field(default_factory=dict)

    def is_table(self) -> bool:
        filled = itertools.islice(filter(None, self.rows), SAMPLE_LINES)
        return sum(holds_pair(map(_as_text, row)) for row in filled) >= 2 or bool(self.unsaved)

    def as_tsv(self, name: str) -> bytes:
        text = io.StringIO()
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        size = 0
        for row in self.rows:
            # A workbook stores a text once, however many cells repeat it.
            size += writer.writerow(map(_as_text, row))
            if size > _MOST_UNPACKED:
                raise ValueError(f"{name} holds more than {_MOST_UNPACKED / 1e6:g} MB of text.")
        return text.getvalue().encode(errors="replace")


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        # A workbook stores a day as its midnight.
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return _as_clock(value.total_seconds())
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # One more digit tells the reader that the point of 1.234 marks no thousands.
        return text + "0" if _MAY_BE_THOUSANDS.fullmatch(text) else text
    return "" if value is None else " ".join(str(value).split())


def _as_clock(seconds: float) -> str:
    whole, nanoseconds = divmod(round(abs(seconds) * 1e9), 10**9)
    clock = f"{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}.{nanoseconds:09}"
    sign = "-" if seconds < 0 else ""
    return sign + clock.rstrip("0").removesuffix(".")


def _filled(row: Sequence[Any]) -> list[Any]:
    """A row up to its last value. Empty cells with a style may follow by the thousand."""
    count = len(row) - row.count(None)
    places = (index for index, value in enumerate(row, 1) if value is not None)
    return list(row[: max(itertools.islice(places, count), default=0)])


def _load(data: bytes, *, data_only: bool = True) -> Any:
    import openpyxl

    workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
    for worksheet in workbook.worksheets:
        # Some programs state a wrong size, which would cut the table short.
        worksheet.reset_dimensions()
    return workbook


def _find_unsaved(sheet: Sheet, worksheet: Any, data: bytes) -> None:
    """Record the columns that are mostly formulas with no value, and let zeros hold their place."""
    from openpyxl.utils import get_column_letter

    if len({len(row) for row in sheet.rows if row}) < 2 and not any(None in r for r in sheet.rows):
        return
    empty = defaultdict(list)
    formulas = map(_filled, _load(data, data_only=False)[worksheet.title].values)
    for index, (row, written) in enumerate(zip(sheet.rows, formulas, strict=True)):
        for column, formula in enumerate(written):
            if formula is not None and (column >= len(row) or row[column] is None):
                empty[column].append(index)
    filled = sum(map(bool, sheet.rows))
    for column, indices in empty.items():
        if 2 * len(indices) < filled - 1 or _is_empty_text(worksheet, indices[0], column):
            continue
        sheet.unsaved[column] = f"{get_column_letter(column + 1)}{indices[0] + 1}"
        for row in (sheet.rows[index] for index in indices):
            row += [None] * (column + 1 - len(row))
            row[column] = 0


def _is_empty_text(worksheet: Any, index: int, column: int) -> bool:
    """A formula whose result is empty text is saved with the type of text, and with no value."""
    return worksheet.cell(index + 1, column + 1).data_type in ("str", "s", "inlineStr")


def _serials(data: bytes, title: str) -> list[list[Any]]:
    """A sheet's rows with times as the days that are stored, which openpyxl rounds.

    It takes a number for a time by its style, so this reads a copy that has no styles.
    """
    bare = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(data)) as source,
        zipfile.ZipFile(bare, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy,
    ):
        for name in source.namelist():
            if name != "xl/styles.xml":
                copy.writestr(name, source.read(name))
    return [_filled(row) for row in _load(bare.getvalue())[title].values]


def _in_seconds(time: _Time, epoch: datetime.datetime) -> float:
    from openpyxl.utils.datetime import to_excel

    return round(_DAY * to_excel(time, epoch), 3)


def _is_elapsed(times: list[_Time], epoch: datetime.datetime) -> bool:
    """Past 24 hours, a time in the format of a clock comes as a date just after day 0."""
    moments = [time for time in times if isinstance(time, datetime.datetime)]
    if any(moment - epoch > _LONGEST_ELAPSED for moment in moments):
        return False
    return len(moments) < len(times) or any(moment.time() != datetime.time() for moment in moments)


def _time_columns(sheet: Sheet) -> dict[int, list[int]]:
    """For each column that holds times, the indices of the rows that do."""
    found = defaultdict(list)
    for index, row in enumerate(sheet.rows):
        for column, value in enumerate(row):
            if isinstance(value, _Time):
                found[column].append(index)
    return found


def _may_be_finer(rounded: list[float]) -> bool:
    """Whole days, and whole seconds that all differ, were not meant to have a fraction."""
    if any(rounded) and all(seconds % _DAY == 0 for seconds in rounded):
        return False
    are_whole = all(seconds.is_integer() for seconds in rounded)
    return not are_whole or any(a == b for a, b in itertools.pairwise(rounded))


def _exact_seconds(stored: list[Any], rounded: list[float]) -> list[float]:
    """The stored days in seconds, unless the rounded ones differ from them only by noise."""
    if not all(isinstance(days, int | float) for days in stored):
        return rounded
    exact = [_DAY * float(days) for days in stored]
    pairs = zip(exact, rounded, strict=True)
    return rounded if all(math.isclose(*pair, rel_tol=_TIME_PRECISION) for pair in pairs) else exact


def _restore_times(sheet: Sheet, data: bytes, title: str, epoch: datetime.datetime) -> None:
    """Give elapsed times one form, and all times the digits that they have below a millisecond."""
    serials = None
    for column, indices in _time_columns(sheet).items():
        times = [sheet.rows[index][column] for index in indices]
        rounded = [_in_seconds(time, epoch) for time in times]
        exact = rounded
        if _may_be_finer(rounded):
            serials = serials or _serials(data, title)
            exact = _exact_seconds([serials[index][column] for index in indices], rounded)
        is_elapsed = _is_elapsed(times, epoch)
        for index, time, near, seconds in zip(indices, times, rounded, exact, strict=True):
            if is_elapsed:
                sheet.rows[index][column] = _as_clock(seconds)
            elif isinstance(time, datetime.datetime):
                sheet.rows[index][column] = time + datetime.timedelta(seconds=seconds - near)


def _read(worksheet: Any, data: bytes, most_cells: int) -> Sheet:
    sheet = Sheet()
    cells = 0
    for row in progress(map(_filled, worksheet.values), "Reading"):
        cells += len(row)
        if cells > most_cells:
            raise ValueError(f"it has more than the limit of {MAX_CELLS:,} cells")
        sheet.rows.append(row)
    _find_unsaved(sheet, worksheet, data)
    return sheet


@contextlib.contextmanager
def _as_one_message(name: str) -> Iterator[None]:
    """Damage can surface in zipfile, the XML parser or openpyxl as almost any kind of error."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise ValueError(f"{name} cannot be read as an xlsx workbook: {error}") from None


def _asked_for(worksheets: list[Any], name: str, wanted: str) -> Any:
    by_name = {str(number): worksheet for number, worksheet in enumerate(worksheets, 1)}
    by_name |= {worksheet.title.casefold(): worksheet for worksheet in worksheets}
    if wanted.casefold() not in by_name:
        titles = [worksheet.title for worksheet in worksheets]
        raise ValueError(f"{name} has no sheet '{wanted}'. {suggest(wanted, titles)}")
    return by_name[wanted.casefold()]


def _tables(worksheets: list[Any], data: bytes) -> dict[str, Sheet]:
    """The sheets that hold a table, by title."""
    tables = {}
    cells_left = MAX_CELLS
    for worksheet in worksheets:
        sheet = _read(worksheet, data, cells_left)
        cells_left -= sum(map(len, sheet.rows))
        if sheet.is_table():
            tables[worksheet.title] = sheet
    return tables


def read_sheet(data: bytes, name: str, wanted: str | None) -> Sheet:
    """The sheet that is `wanted`, or the only one with a table. Hidden ones come last."""
    with _as_one_message(name):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MOST_UNPACKED:
                raise ValueError(
                    f"it unpacks to more than the limit of {_MOST_UNPACKED / 1e6:g} MB"
                )
        workbook = _load(data)
    asked = None if wanted is None else _asked_for(workbook.worksheets, name, wanted)
    visible = [sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible"]
    hidden = [sheet for sheet in workbook.worksheets if sheet not in visible]
    with _as_one_message(name):
        if asked is None:
            tables = _tables(visible, data) or _tables(hidden, data)
        else:
            tables = {asked.title: _read(asked, data, MAX_CELLS)}
        if len(tables) == 1:
            ((title, sheet),) = tables.items()
            _restore_times(sheet, data, title, workbook.epoch)
            return sheet
    if tables:
        raise ValueError(
            f"{name} has data on several sheets: {', '.join(tables)}. Choose one with --sheet."
        )
    return Sheet()
