"""One table reads alike in every layout, at every size, and by either way of cutting its lines."""

import dataclasses
import datetime
import functools
import re
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jax_dbn.io.tables import body, quick

SMALL = 40
# Well beyond the lines from which the layout is judged.
LARGE = 1200
START = datetime.datetime(1999, 12, 20)
# Each form, with its step. Those that could mean two things come with their order.
DATES = {
    "%Y-%m-%d": 24,
    "%Y%m%d": 24,
    "%d.%m.%Y": 24,
    "%m/%d/%Y %I:%M %p": 7,
    "%d/%m/%y %H:%M": 7,
    "%Y-%m-%dT%H:%M:%SZ": 7,
    "%Y-%m-%d %H:%M:%S.%f": 7,
    "%d-%b-%Y": 24,
    "%b %d,%Y": 24,
    "%A, %B %d, %Y": 24,
    "%d%b%y,%H:%M:%S": 7,
}
NAMES = {
    "utf-8": "伸び",
    "utf-8-sig": "Größe",
    "utf-16": "Größe",
    "cp1252": "Coût€",
    "gb18030": "温度",
    "cp1251": "Сила",
}
ODD_CELLS = [
    *("", "NA", "broken", "-999", "19320927", "1932", "2001-02-30", "2001-02", "1e999", "1_000"),
    *("0x10", "inf", "12 kg", "<1", "7*", "1,5", "1.5", "１２", "12:30", " 8 ", "+.5e1", "9" * 70),
]


@dataclasses.dataclass(frozen=True)
class Style:
    separator: str
    decimal: str
    quotes_all: bool
    above: str
    has_units: bool
    line_end: str
    encoding: str
    date_form: str | None
    number_form: str


styles = st.builds(
    Style,
    separator=st.sampled_from([",", ", ", ";", "\t", "|", "   "]),
    decimal=st.sampled_from(".,"),
    quotes_all=st.booleans(),
    above=st.sampled_from(["", "Run 7\n\n", "# made in 2020, 5 runs\n", "Size{0}10{0}big\n\n"]),
    has_units=st.booleans(),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(list(NAMES)),
    date_form=st.none() | st.sampled_from(list(DATES)),
    number_form=st.sampled_from(["{}", "{:.4f}", "{:+.6e}", "{:.18e}"]),
)


@functools.cache
def x_column(date_form, size):
    """The clean values, and their cells."""
    if date_form is None:
        return np.arange(size) / 4, [str(row / 4) for row in range(size)]
    dates = [START + datetime.timedelta(hours=DATES[date_form] * row) for row in range(size)]
    return np.array(dates, "datetime64[us]"), [f"{date:{date_form}}" for date in dates]


def y_values(size):
    return (np.arange(size) * 37 % 101 - 50) / 16


def written(style, size, odd=None):
    """The file, and the line of its first row. `odd` is a row, a column and a cell."""

    def line(cells):
        barred = (style.separator.strip() or " \t") + ","
        quoted = [style.quotes_all or not cell or any(s in cell for s in barred) for cell in cells]
        return style.separator.join(
            f'"{c}"' if q else c for c, q in zip(cells, quoted, strict=True)
        )

    x = x_column(style.date_form, size)[1]
    x = x if style.date_form else [cell.replace(".", style.decimal) for cell in x]
    y = [style.number_form.format(v).replace(".", style.decimal) for v in y_values(size).tolist()]
    rows = [list(row) for row in zip(x, y, strict=True)]
    if odd:
        rows[odd[0]][odd[1]] = odd[2]
    header = [["time", NAMES[style.encoding]]] + [["(s)", "(N)"]] * style.has_units
    top = style.above.format(style.separator) + "".join(line(row) + "\n" for row in header)
    text = top + "".join(line(row) + "\n" for row in rows)
    return text.replace("\n", style.line_end).encode(style.encoding, "replace"), top.count("\n") + 1


def options(style):
    return {"date_order": "dmy"} if (style.date_form or "").startswith("%d/%m/%y") else {}


def check_clean(read, style, size):
    series = read(written(style, size)[0], **options(style))
    np.testing.assert_array_equal(series.columns["x"], x_column(style.date_form, size)[0])
    np.testing.assert_array_equal(series.columns["y"], y_values(size))
    assert series.names == {"x": "time", "y": NAMES[style.encoding]}
    assert series.units["y"] == "N" * style.has_units
    assert series.skipped == {}


def fate(read, style, size, place, column, cell):
    """What becomes of one odd cell. All other rows must be read as the clean ones."""
    row = round(place * (size - 1))
    content, first_line = written(style, size, (row, column, cell))
    try:
        series = read(content, **options(style))
    except ValueError as error:
        line, _, cause = str(error).partition(", ")
        assert line == f"Line {first_line + row}"
        return cause
    others = series.lines != first_line + row
    clean = x_column(style.date_form, size)[0], y_values(size)
    for found, values in zip(series.columns.values(), clean, strict=True):
        np.testing.assert_array_equal(found[others], np.delete(values, row))
    if others.all():
        ((reason, lines),) = series.skipped.items()
        assert lines == [first_line + row]
        return reason
    return series.columns["xy"[column]][row]


def seeded(examples):
    return settings(
        derandomize=True,
        deadline=None,
        database=None,
        report_multiple_bugs=False,
        max_examples=examples,
        suppress_health_check=list(HealthCheck),
    )


SIZES = [(LARGE, 50), pytest.param(LARGE, 500, marks=pytest.mark.slow)]
SIZES.append(pytest.param(60_000, 10, marks=pytest.mark.slow))


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(body, "_BLOCK", 2**13)


@pytest.mark.parametrize(("large", "examples"), SIZES)
def test_every_style_reads_as_the_clean_table(read, large, examples):
    @seeded(examples)
    @given(styles)
    def check(style):
        check_clean(read, style, SMALL)
        check_clean(read, style, large)

    check()


@pytest.mark.parametrize(("large", "examples"), SIZES)
def test_an_odd_cell_has_the_same_fate_at_any_size_and_place(read, large, examples):
    places = st.sampled_from([0, 1]) | st.floats(0, 1)

    @seeded(examples)
    @given(styles, places, places, st.sampled_from([0, 1]), st.sampled_from(ODD_CELLS))
    def check(style, here, there, column, cell):
        in_small = fate(read, style, SMALL, here, column, cell)
        assert fate(read, style, large, there, column, cell) == in_small

    check()


@pytest.mark.parametrize("cell", ["19320927", "-999"])
def test_a_number_among_thirty_thousand_dates(read, cell):
    days = np.datetime_as_string(np.datetime64("1900-01-01") + np.arange(30_000))
    days[12_000] = cell
    content = "day,y\n" + ",1.5\n".join(days) + ",1.5\n"
    with pytest.raises(ValueError, match=f"Line 12002, 'day': '{cell}' is not a valid date"):
        read(content)
    assert read(content, missing=(cell,)).skipped == {"a missing value": [12_002]}


PIECES = [
    "1",
    "2.5",
    "-3e1",
    "",
    " ",
    '"',
    '""',
    '"4"',
    '"a,b"',
    '"a\nb"',
    "#",
    "%",
    "NA",
    "é",
    "５",
]
PIECES += ["\t", "\xa0", "1:30", "Jan 5,2020", "'6", "7 # c", "8" * 70, "\x1c"]


@seeded(150)
@given(
    st.sampled_from(",;\t "),
    st.lists(st.lists(st.sampled_from(PIECES), min_size=1, max_size=4), min_size=1, max_size=3),
)
def test_lines_cut_in_bulk_give_what_they_give_one_by_one(read, separator, odd_rows):
    rows = [["x", "y"], *([str(row), f"{row}.5"] for row in range(12))]
    rows[6:6] = odd_rows
    content = "\n".join(map(separator.join, rows))

    class NothingPlain(quick.LineBlock):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.plain[:] = False

    def outcome(block):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(body, "LineBlock", block)
            try:
                series = read(content, x="1", y="2", separator=separator, header=1)
            except ValueError as error:
                assert re.search("[Ll]ine [0-9]", str(error))
                return str(error)
        columns = [column.tolist() for column in series.columns.values()]
        return columns, series.lines.tolist(), series.skipped, series.notes

    assert outcome(quick.LineBlock) == outcome(NothingPlain)


def test_numbers_are_the_nearest_floats(read):
    random = np.random.default_rng(0)
    values = (random.normal(size=500) * 10.0 ** random.integers(-35, 35, 500)).tolist()
    cells = [form.format(value) for value in values for form in ("{!r}", "{:.18e}", "{:g}", "{:f}")]
    # Near the middle between two floats, rounding twice goes wrong.
    for value in random.uniform(1, 1000, 2000).tolist():
        cells.append(f"{Decimal(value) + Decimal(np.spacing(value)) / 2:.18e}")
    cells += ["9007199254740993", "0.000000000000000000001234567890123456789", "4.9e-324"]
    content = "x,y\n" + "".join(f"{row},{cell}\n" for row, cell in enumerate(cells))
    assert read(content, missing=("none",)).columns["y"].tolist() == list(map(float, cells))
