import datetime
import io

import numpy as np
import openpyxl
import pytest

pytestmark = pytest.mark.everywhere

X, Y = [0.5, 1.0, 2.25, 3.0, 4.5], [-1.5, 1200.25, 3.0, 0.125, 5.0]
CLEAN = "time,load\n" + "".join(f"{x},{y}\n" for x, y in zip(X, Y, strict=True))
BODY = CLEAN.partition("\n")[2]
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")


def workbook(*sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


SAVED_AS = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")
    },
    "Western code page": f"Température à 20 °C\n{CLEAN}".encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    **{f"separator {s!r}": CLEAN.replace(",", s) for s in ("\t", ";", "|", "   ", ", ")},
    "decimal commas": CONTINENTAL,
    "decimal commas and spaces": CONTINENTAL.replace(";", " "),
    "quoted decimal commas": '"' + CONTINENTAL.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "continental thousands": CONTINENTAL.replace("1200", "1.200"),
    "typeset": CLEAN.replace("-", "−").replace("1200", "1\u202f200"),
    "declared separator": "sep=;\n" + CONTINENTAL,
    "preamble": f"Test 7\nSize,10,20\nOperator,B\n\n{CLEAN}",
    "comments": "# made 2020, 5\n" + CLEAN.replace("3.0,", "# 9,9\n3.0,"),
    "commented names": "# time load\n" + BODY.replace(",", " "),
    "units": f"time,load\n(s),(N)\n{BODY}",
    "empty rows and columns": CLEAN.replace("\n", ",,\n,,,\n"),
    "upper case": CLEAN.upper(),
    "a footer": CLEAN + "Total,1207\nSource: ours, 2020\n",
    "row names": "time,load\n"
    + "".join(f'"{n}",{line}\n' for n, line in enumerate(BODY.split(), 1)),
    "an index": ",time,load\n" + "".join(f"{n},{line}\n" for n, line in enumerate(BODY.split())),
    "xlsx": workbook(
        [["Title"], [], [None, "time", "load"], *([None, x, y] for x, y in zip(X, Y, strict=True))]
    ),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_form_gives_the_clean_result(read, form):
    for options in ({}, {"x": "Time", "y": "load"}):
        series = read(SAVED_AS[form], **options)
        assert series.columns["x"].tolist() == X
        assert series.columns["y"].tolist() == Y
        assert series.names["y"].lower() == "load"


def test_a_fault_in_the_first_row_is_not_taken_for_a_header(read):
    series = read("time,load\nbroken,7\n" + BODY)
    assert series.names["x"] == "time"
    assert series.skipped == {"text in place of a value": [2]}
    assert read("time,2019\n" + BODY, y="2019").columns["y"].tolist() == Y


def test_dates_are_x_wherever_they_stand(read):
    assert read("level,day\n5,2020-01-02\n6,2020-01-03\n").names == {"x": "day", "y": "level"}
    assert "spreadsheet's dates" in read("day,level\n43831,5\n43832,6\n").notes[0]


def test_no_header(read):
    assert read(BODY, x="2", y="1").columns["x"].tolist() == Y


def test_skipped_rows_are_counted_with_their_reason(read):
    series = read(
        "time,load\n0.1,NA\n" + BODY + "5,\n6,***\n7,broken\ntime,load\n8,-999\n",
        missing=("-999.0",),
    )
    assert series.columns["y"].tolist() == Y
    assert series.skipped == {
        "a missing value": [2, 8, 9, 12],
        "text in place of a value": [10],
        "the names again": [11],
    }


@pytest.mark.parametrize(
    ("form", "options"),
    [
        *(
            (form, {})
            for form in (
                "%Y-%m-%d",
                "%Y/%m/%d",
                "%d.%m.%Y",
                "%m/%d/%Y",
                "%d-%b-%y",
                '"%B %d, %Y"',
                "%Y%m%d",
                "%Y-%m-%dT01:00+01:00",
                "%d/%m/%Y 12:00 AM",
            )
        ),
        ("%d/%m/%y", {"date_order": "dmy"}),
    ],
)
def test_dates(read, form, options):
    days = [datetime.date(2020, 1, 2), datetime.date(2020, 3, 14), datetime.date(2021, 12, 1)]
    series = read(
        "day,level\n" + "".join(f"{day:{form}},{n}\n" for n, day in enumerate(days)), **options
    )
    np.testing.assert_array_equal(series.columns["x"], np.array(days, "datetime64[us]"))


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("d,y\n01/02/2020,1\n03/02/2020,2\n", {}, "--date-order dmy or --date-order mdy"),
        ("d,y\n13/02/2020,1\n02/13/2020,2\n", {}, "no one order"),
        ('x,y\n1,"1,234"\n2,"2,345"\n', {}, "--decimal"),
        ("a,b,c\n1,2,3\n4,5,6\n", {}, "--x and --y.*1 'a', 2 'b', 3 'c'"),
        (CLEAN, {"y": "force"}, "no column 'force'.*1 'time', 2 'load'"),
        ("a,b,b\n1,2,3\n4,5,6\n", {"x": "a", "y": "b"}, "Several columns"),
        (CLEAN + "5,-9999\n", {}, "Line 7.*--missing -9999"),
        (CLEAN + "5,12 kg\n", {}, "Line 7, 'load': '12 kg'"),
        (CLEAN + "5,1,200\n", {}, "Line 7 has 3 cells"),
        (CLEAN.replace(".", ","), {}, "decimal marks too"),
        ("t,y\n0,1,5\n1,2,5\n2,3,25\n", {}, "decimal marks too"),
        ("t,y\n0,900.5\n1,1,000.5\n2,1,050.5\n", {}, "mark thousands too"),
        ("t,y\n0.5,1,200,000\n1.5,1,300,000\n", {}, "mark thousands too"),
        (CLEAN + "depth,heat\n" + BODY, {}, "second table"),
        (CLEAN.replace("1.0,", '"1.0,'), {}, "Line 3.*quote"),
        (workbook(*[list(zip(X, Y, strict=True))] * 2), {}, "--sheet"),
        (b"PK\x03\x04 cut short", {}, "xlsx"),
        (bytes(range(256)), {}, "not a text file"),
        ("", {}, "no rows"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused(read, content, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, **options)


def test_a_file_past_the_limit(read, monkeypatch):
    monkeypatch.setattr("jax_dbn.io.tables.table.MAX_BYTES", 20)
    with pytest.raises(ValueError, match="larger than the limit"):
        read(CLEAN)


@pytest.mark.parametrize(
    ("times", "hours", "note"),
    [
        ("01 14 23", [1, 14, 23], "as seconds"),
        ("22 23 00 11 22 01", [22, 23, 24, 35, 46, 49], "past midnight"),
        ("01 00 23", [25, 24, 23], "past midnight"),
        ("09 17 09 17", [9, 17, 9, 17], "add their dates"),
    ],
)
def test_clock_times(read, times, hours, note):
    series = read("time,y\n" + "".join(f"{hour}:00:00,1\n" for hour in times.split()))
    assert (series.columns["x"] / 3600).tolist() == hours
    assert series.notes[0].endswith(note)
