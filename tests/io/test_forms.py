"""Periods, marks and second tables."""

import io

import numpy as np
import openpyxl
import pytest

pytestmark = pytest.mark.everywhere


def table(x=range(1, 100), y=range(1, 100)):
    return "x;y\n" + "".join(f"{a};{b}\n" for a, b in zip(x, y, strict=False))


@pytest.mark.parametrize(
    ("cells", "dates"),
    [
        ("Q4 1952|Q1 1953", "1952-10|1953-01"),
        ("1955 Q1|1955-Q2|1955Q3 (p)", "1955-01|1955-04|1955-07"),
        ("2020M01|2020M12", "2020-01|2020-12"),
        ("2020-W05|2020-W53", "2020-01-27|2020-12-28"),
        ("2020H1|2020-S2", "2020-01|2020-07"),
        ("Nov-17|Dec-17|Jan-18", "2017-11|2017-12|2018-01"),
        ("201711|201712|201801", "2017-11|2017-12|2018-01"),
        ("2017.09|2017.1|2017.12|2018.01", "2017-09|2017-10|2017-12|2018-01"),
        ("31/12/73|31/12/76|31/12/79", "1973-12-31|1976-12-31|1979-12-31"),
        ("31/12/99|31/12/32", "1999-12-31|2032-12-31"),
        ("2020-01-01 03:00 GMT+0200|2020-01-01 05:00 UTC+02", "2020-01-01T01|2020-01-01T03"),
    ],
)
def test_periods(read, cells, dates):
    found = read(table(cells.split("|")), date_order="dmy" if "/" in cells else None).columns["x"]
    assert np.array_equal(found, np.array(dates.split("|"), "datetime64[us]"))


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        ("1985-86|1999-00|2001-02", [1985, 1999, 2001]),
        ("2021|2022 (provisional)|2023*", [2021, 2022, 2023]),
        ("1.5 p|2.5 ep|3.5 E", [1.5, 2.5, 3.5]),
        ("156.12K|1.5M|2B", [156_120, 1.5e6, 2e9]),
        ("8.5-|3.5", [-8.5, 3.5]),
        ("23:00|23:40|00:20", [82_800, 85_200, 87_600]),
        ("2017.04|2017.13|2017.21", [2017.04, 2017.13, 2017.21]),
    ],
)
def test_numbers(read, cells, numbers):
    assert read(table(cells.split("|"))).columns["x"] == pytest.approx(numbers)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (table(["3-Jan", "4-Jan"]), "Line 2, 'x': '3-Jan'.*--date-order dmy"),
        (table(y=[2, "<1", 3]), "Line 3, 'y': '<1'.*--missing '<1'"),
        (table(y=[12, 13, -200, 14, 12.5]), "Line 4.*--missing -200"),
        (table(y=[12, 4321, 13, 14, 4321, 12.5]), "Line 3.*--missing 4321"),
        (table(y=[12, 13, "9.9E+37", 14]), "Line 4.*--missing 9.9e"),
        (table(["one", "two", "three"]), "Line 3, column 1: 'two'"),
        (table(range(9)) + "\nTotals\n" + table([2019, 2020]), "second table, from line 12"),
    ],
)
def test_a_refusal_names_its_cell(read, content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


def test_the_flags_settle_them(read):
    days = read(table(["31-Dec", "1-Jan"]), date_order="dmy").columns["x"]
    assert np.diff(days) == np.timedelta64(1, "D")
    assert read(table(y=[1, 2, "99e36", 3]), missing=("9.9E+37",)).skipped == {
        "a missing value": [4]
    }
    assert read(table(range(9)) + "\nTotals\n" + table([2019, 2020]), header=1).lines.size == 9
    assert read(table(range(9)) + "\nPage 2\n" + table(range(9, 12))).lines.size == 12


@pytest.mark.parametrize(
    ("rows", "x", "first"),
    [
        ("year,month,y\n2019,7,1\n2019,8,2\n", "year,month", "2019-07"),
        ("year,month,y\n2019,July,1\n2019,Aug,2\n", "year,month", "2019-07"),
        ("year,quarter,y\n2019,3,1\n2019,4,2\n", "year,quarter", "2019-07"),
        ("a,b,c,d,y\n2019,7,2,6,1\n2019,7,2,7,2\n", "1,2,3,4", "2019-07-02T06"),
        ("date,time,y\n25/07/2019,06:30,1\n26/07/2019,06:30,2\n", "date,time", "2019-07-25T06:30"),
    ],
)
def test_a_date_in_several_columns(read, rows, x, first):
    assert read(rows, x=x, y="y").columns["x"][0] == np.datetime64(first)


def test_spaced_text_with_units_and_marks(read):
    rows = "".join(
        f" {1990 + i} 7 2{i}.0{'*' * (i == 2)} 5{' Provisional' * (i > 3)}\n" for i in range(6)
    )
    series = read("Station\n year mm high rain\n  degC mm\n" + rows, x="year", y="high")
    assert series.columns["y"].tolist() == [*range(20, 26)]
    assert "*" in series.notes[0]


def test_workbooks_with_formulas_and_far_styles(read):
    def saved(third):
        book, buffer = openpyxl.Workbook(), io.BytesIO()
        for row in [
            ["x", "y", "z"],
            *([i, 2 * i, third] for i in range(4000 if third is None else 5)),
        ]:
            book.active.append(row)
        for row in range(1, book.active.max_row):
            book.active.cell(row, 16_384).number_format = "0.0"
        book.save(buffer)
        return buffer.getvalue()

    assert read(saved(None)).lines.size == 4000
    with pytest.raises(ValueError, match="Cell C2.*formulas"):
        read(saved("=A2*B2"))
    assert read(saved("=A2*B2"), x="x", y="y").lines.size == 5


@pytest.mark.parametrize("row", ["1,2,3\n", "1 2  3\n"])
def test_too_many_cells(read, monkeypatch, row):
    monkeypatch.setattr("jax_dbn.io.tables.text.MAX_CELLS", 100)
    with pytest.raises(ValueError, match="limit of 100 cells"):
        read(row * 34)
