"""Tables that are easy to read wrongly: each is read rightly, or has a note, or stops."""

import datetime
import io

import numpy as np
import openpyxl
import pytest

pytestmark = pytest.mark.everywhere

Y = [10.5 + 1.25 * row for row in range(8)]
T = [row / 2 for row in range(8)]
DAYS = [datetime.datetime(2019, 1, 13) + datetime.timedelta(days=row) for row in range(8)]
MOMENTS = [day.replace(hour=14, minute=30) for day in DAYS]
BY_NAME = {"x": "time", "y": "load"}


def rows(form, others=T):
    """`n` counts from 0, `t` is n / 2, and `other` goes through `others` again and again."""
    lines = (form.format(n=n, t=T[n], y=Y[n], other=others[n % len(others)]) for n in range(8))
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    ("form", "expected"),
    [
        ("%Y-%m-%d %a", DAYS),
        ("%d/%m/%Y (%a)", DAYS),
        ("%A the %d %B %Y", DAYS),
        ("%Y_%m_%d", DAYS),
        ("%Y-%m-%d UTC", DAYS),
        ("%Y-%m-%d+01:00", DAYS),
        ("%Y-%m-%d %H:%M %a", MOMENTS),
        ("%Y-%m-%d %H:%Mh", MOMENTS),
        ("%Y-%m-%d %Hh%Mm%Ss", MOMENTS),
        ("%Y-%m-%d %H%MZ", MOMENTS),
        ("%Y-%m-%d %H:%M, UTC", MOMENTS),
        ("%b %d, %Y @ %H:%M", MOMENTS),
    ],
)
def test_spellings_of_dates(read, form, expected):
    series = read("date\tv\n" + rows("{other:" + form + "}\t{y}", MOMENTS))
    assert series.columns["x"].tolist() == expected


def test_months_before_years_are_dates(read):
    series = read("month;v\n11.2019;1\n12.2019;2\n01.2020;4\n")
    assert np.datetime_as_string(series.columns["x"], "M").tolist() == [
        "2019-11",
        "2019-12",
        "2020-01",
    ]


@pytest.mark.parametrize("zones", [["Europe/Oslo"], ["WET"] * 7 + ["DRY"]])
@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y%m%d"])
def test_no_zone_moves_a_whole_day(read, form, zones):
    cells = [f"{day:{form}},{zones[row % len(zones)]}" for row, day in enumerate(DAYS)]
    assert read("date,c,v\n" + rows("{other},{y}", cells)).columns["x"].tolist() == DAYS


@pytest.mark.parametrize("zone", ["HST", "HKT", "SAST", "MST"])
def test_a_zone_is_not_taken_for_a_weekday_or_an_hour(read, zone):
    series = read("time,v\n" + rows("2021-11-01 0{n}:00 " + zone + ",{y}"))
    assert series.units["x"] == zone


def test_zones_that_are_written_out(read):
    series = read(
        "time,zone,v\n2021-11-07 01:00,Eastern Daylight Time,1\n"
        "2021-11-07 01:00,Eastern Standard Time,2\n"
    )
    assert [moment.hour for moment in series.columns["x"].tolist()] == [5, 6]


@pytest.mark.parametrize(
    ("day", "hours", "is_noted"),
    [
        ("2021-11-07", [0, 1, 1, 2, 3, 4, 5, 6], True),
        ("2021-03-14", [0, 1, 3, 4, 5, 6, 7, 8], True),
        ("2021-03-15", [0, 1, 3, 4, 5, 6, 7, 8], False),
    ],
)
def test_a_change_of_clocks_with_no_zone(read, day, hours, is_noted):
    series = read("time,v\n" + rows(day + " {other:02}:00,{y}", hours))
    assert any("out of step from line 4" in note for note in series.notes) == is_noted


@pytest.mark.parametrize(
    ("names", "form"),
    [("date,time", "%Y-%m-%d 00:00:00,%H:%M"), ("year,day,hour,minute", "%Y,%j,%H,%M")],
)
def test_parts_of_dates(read, names, form):
    series = read(f"{names},v\n" + rows("{other:" + form + "},{y}", MOMENTS), x=names, y="v")
    assert series.columns["x"].tolist() == MOMENTS


def test_a_workbook_with_days_and_times(read):
    workbook = openpyxl.Workbook()
    workbook.active.append(["date", "time", "v"])
    for moment, y in zip(MOMENTS, Y, strict=True):
        workbook.active.append([moment.date(), moment.time(), y])
    saved = io.BytesIO()
    workbook.save(saved)
    assert read(saved.getvalue(), x="date,time").columns["x"].tolist() == MOMENTS


@pytest.mark.parametrize(
    ("content", "options", "x"),
    [
        ("time load air temp\n" + rows("{t} {y} 20"), BY_NAME, T),
        ("time load temp wind rain\n" + rows("{n} {y} 20"), BY_NAME, range(8)),
        ("time, load, temp\n" + rows("{t} {y} 20"), BY_NAME, T),
        ("#Fields: time load temp\n" + rows("{t} {y} 20"), BY_NAME, T),
        ("time,load\n" + rows("{n},{y},ok"), BY_NAME, range(8)),
        ("time  load   flag  temp\n" + rows("{t}   {y:<7}{other}     20", "E  "), BY_NAME, T),
        ("y_value,x_value\n" + rows("{y},{t}"), {}, T),
        ("y,t\n" + rows("{y},{t}"), {}, T),
        ("t,x\n" + rows("{t},{y}"), {}, T),
        ("t,v\n" + rows("{n}-00:00:00,{y}"), {}, range(0, 8 * 86_400, 86_400)),
        ("t,v\n" + rows("00:00:0{n}:500,{y}"), {}, np.arange(8) + 0.5),
        ("Start,0\nInterval,2\nX,v\n" + rows("{other},{y}", range(0, 16, 2)), {}, range(0, 16, 2)),
        ("Start,0\nInterval,2 min\nSample,v\n" + rows("{n},{y}"), {}, range(0, 960, 120)),
        ("t,v\n" + rows("{t},{y}") + "8,-1.#IND\n9,1.#QNAN\n", {}, T),
        ("# missing values: -7, -8\nt,v\n" + rows("{t},{y}") + "8,-7\n9,-8\n", {}, T),
        ("# missing_value = 0\nt,v\n" + rows("{t},{y}") + "8,0\n", {}, T),
        ("# -1 = missing\nt,v\n" + rows("{t},{y}") + "8,-1\n", {}, T),
        ("# missing value: -9,9\nt;v\n" + rows("{t};{y}").replace(".", ",") + "8;-9,9\n", {}, T),
        ("# missing values: 0\nt,v\n" + rows("{t},{y}"), {}, T),
    ],
)
def test_the_right_values(read, content, options, x):
    series = read(content, **options)
    np.testing.assert_allclose(series.columns["x"], x)
    np.testing.assert_array_equal(series.columns["y"], Y)


def test_a_row_of_types_is_not_the_names(read):
    assert read("time,load\nfloat,float\n" + rows("{t},{y}")).names == BY_NAME


@pytest.mark.parametrize("labels", [["1A", "1B"], ["2", "3+"], ["+", "-"]])
def test_codes_are_words(read, labels):
    series = read("t,v,g\n" + rows("{t},{y},{other}", labels), x="t", y="v", covariates=("g",))
    assert series.columns["covariate 1"].tolist() == labels * 4


def test_marks_and_repeated_names_make_no_words_of_numbers(read):
    page = "t,v,g1\n" + rows("{other},{y},1", [0]) + "0,1,9x\n"
    series = read(3 * page, x="t", y="v", covariates=("g1",), missing=("9x",))
    assert series.columns["covariate 1"].tolist() == [1.0] * 24


@pytest.mark.parametrize(
    ("content", "options", "note"),
    [
        ("time load air temp\n" + rows("{t} {y} 20"), BY_NAME, "only 'time', 'load' could be"),
        ("# missing value: 12\nt,v\n" + rows("{t},{y}") + "8,12\n", {}, "--missing 12"),
        ("date,v\n" + rows("{other:%d%m%Y},{y}", DAYS), {}, "If their digits spell dates"),
        ("time (hhmm),v\n" + rows("1{n}30,{y}"), {}, "holds plain numbers"),
    ],
)
def test_notes(read, content, options, note):
    assert note in " ".join(read(content, **options).notes)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("time  rain  load   temp\n" + rows("{t}   {other}     {y:<7}20", "2  "), BY_NAME, "blank"),
        ("time  flag  load   temp\n" + rows("{t}   {other}     {y:<7}20", "E  "), BY_NAME, "blank"),
        ("time air temp load\n" + rows("{t} 20 {y}"), BY_NAME, "do not line up"),
        ("year,month,hour,v\n" + rows("2019,3,1{n},{y}"), {"x": "1,2,3"}, "make no date"),
        ("year,day,month,v\n" + rows("2019,1,3,{y}"), {"x": "1,2,3"}, "make no date"),
        ("date,minute,v\n" + rows("2019-03-01,{n},{y}"), {"x": "1,2"}, "make no date"),
        ("t (dd:hh:mm),v\n" + rows("0{n}:04:00,{y}"), {}, "starts with days"),
        (rows("{t} {y} {other}", ["mV", "V"]), {}, "another unit"),
        ("t,v,MeasureUnitCode\n" + rows("{t},{y},{other}", ["mg/l", "ug/l"]), {}, "another unit"),
    ],
)
def test_stops(read, content, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, **options)
