"""Files as instruments, agencies and spreadsheets write them."""

import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pytest

pytestmark = pytest.mark.everywhere

Y = [0.5 * (row % 5) + 1.25 for row in range(12)]
STEPS = np.arange(12)
HOURS = np.datetime64("2021-03-13") + STEPS.astype("timedelta64[h]")


def rows(form):
    """`n` counts from 0 and `m` from 1, and `t` is n / 2."""
    return "".join(
        form.format(n=n, m=n + 1, far=n + 100, t=n / 2, y=y) + "\n" for n, y in enumerate(Y)
    )


def labview(x):
    return (
        "LabVIEW Measurement\t\nSeparator\tTab\nDate\t2020/01/02\n***End_of_Header***\n\n"
        "Channels\t2\nSamples\t12\t12\nDate\t2020/01/02\t2020/01/02\nTime\t10:11:12\t10:11:12\n"
        "X_Dimension\tTime\tTime\n"
        "Y_Unit_Label\tAmps\tVolts\nX0\t0.0E+0\t0.0E+0\nDelta_X\t0.5\t0.5\n***End_of_Header***\n"
        "X_Value\tI\tU\tComment\n" + rows(x + "\t7.5\t{y}")
    )


def beside(remarks, form):
    lines = rows(form).splitlines()
    filled = remarks + [","] * (len(lines) - len(remarks))
    return "".join(
        line.replace("@", remark) + "\n" for line, remark in zip(lines, filled, strict=True)
    )


# The file, the options, x, and the labels of x and y.
FILES = {
    "RDB": (
        "# A gauge\n#\nagency\tsite\tdatetime\ttz_cd\t11_65\t11_65_cd\n5s\t15s\t20d\t6s\t14n\t10s\n"
        + rows("USGS\t001\t2021-03-13 {n:02}:00\tEST\t{y}\tA"),
        {"x": "datetime", "y": "11_65"},
        HOURS,
        "datetime (EST)|11_65",
    ),
    "a buoy": (
        "#YY  MM DD hh mm WDIR WTMP\n#yr  mo dy hr mn degT degC\n"
        + rows("2021 03 13 {n:02} 00  120 {y}").replace("120", " MM", 1),
        {"x": "YY,MM,DD,hh,mm", "y": "WTMP"},
        HOURS,
        "YY, MM, DD, hh, mm|WTMP (degC)",
    ),
    "TOA5": (
        '"TOA5","Hill","CR1000","1234"\n"TIMESTAMP","RECORD","AirTC_Avg"\n"TS","RN","Deg C"\n'
        '"","","Avg"\n' + rows('"2021-03-13 {n:02}:00:00",{far},{y}'),
        {},
        HOURS,
        "TIMESTAMP|AirTC_Avg (Deg C)",
    ),
    "a logger with # for a name": (
        '"Plot Title: 1"\n"#","Date Time, GMT-05:00","Temp, °F (S/N: 1)","End Of File"\n'
        + rows("{m},03/13/21 {n:02}:00:00,{y},"),
        {"x": "Date Time", "y": "Temp"},
        HOURS,
        "Date Time, GMT-05:00|Temp, °F (S/N: 1)",
    ),
    "start and increment as columns": (
        "X,CH1,Start,Increment,\nSequence,Volt,-2.0e-05,1.0e-06\n" + rows("{n},{y},"),
        {},
        -2e-5 + 1e-6 * STEPS,
        "X (s)|CH1 (Volt)",
    ),
    "start and increment as comments": (
        "# t0 = 2 ms\n# dt = 10 us\nindex,CH1\n" + rows("{m},{y}"),
        {},
        2e-3 + 1e-5 * STEPS,
        "index (s)|CH1",
    ),
    "start and increment among the names": (
        "CH1(V),CH2(V),t0 = -6.0e-03, tInc = 1.0e-08,\n" + rows("0.1,{y},,"),
        {"y": "CH2"},
        -6e-3 + 1e-8 * STEPS,
        "time (s)|CH2(V)",
    ),
    "one column under its settings": (
        "Start:,0\nXInc:,1e-9\nXOrg:,-5e-7\nXUnits:,second\nYUnits:,Volt\nCH1\n" + rows("{y}"),
        {},
        -5e-7 + 1e-9 * STEPS,
        "time (s)|CH1 (Volt)",
    ),
    "channels named by number": (
        "x-axis,1\nsecond,Volt\n" + rows("{t:+.3E},{y:+.3E}"),
        {},
        STEPS / 2,
        "x-axis (second)|1 (Volt)",
    ),
    "LabVIEW": (labview("{t}"), {"x": "X_Value", "y": "U"}, STEPS / 2, "X_Value|U (Volts)"),
    "LabVIEW with no x": (
        labview("").replace(".", ","),
        {"y": "U"},
        STEPS / 2,
        "time (s)|U (Volts)",
    ),
    "settings to the left": (
        beside(
            ["Record Length,12", "Interval,0.5", "Source,CH1", "Vertical Units,V", "Scale,2"],
            "@,,{t},{y},",
        ),
        {},
        STEPS / 2,
        "column 4|column 5 (V)",
    ),
    "remarks to the right": (
        "time,load,,Operator,Bo\n" + beside(["Area,12.5", "Steel,mild", "Speed,5"], "{t},{y},,@"),
        {},
        STEPS / 2,
        "time|load",
    ),
    "an unnamed counter": (
        "        Time     Temperature     Length change\n          s          C             um\n"
        + rows("  {far}      {t:5.2f}     600.00      {y:.3f}"),
        {"x": "Time", "y": "Length change"},
        STEPS / 2,
        "Time (s)|Length change (um)",
    ),
    "names of several words": (
        "Nr.  Run time  Change in length\n     [s]       [mm]\n" + rows("{m:<5}{t:<10}{y}"),
        {},
        STEPS / 2,
        "Run time (s)|Change in length (mm)",
    ),
    "two names over a date": (
        "Date Time T P\n" + rows("2021-03-13 {n:02}:00 {y} 1013"),
        {"x": "Date,Time", "y": "T"},
        HOURS,
        "Date Time|T",
    ),
    "units in spaced names": ("t (s) F (N)\n" + rows("{t} {y}"), {}, STEPS / 2, "t (s)|F (N)"),
    "a format for a unit": (
        "time,VCO2\nhh:mm:ss,l/min\n" + rows("{t},{y}"),
        {},
        STEPS / 2,
        "time|VCO2 (l/min)",
    ),
    "units under a given header": (
        "time,load\ns,N\n" + rows("{t},{y}"),
        {"header": 1},
        STEPS / 2,
        "time (s)|load (N)",
    ),
    "units in the cells": ("t,m\n" + rows("{t}ms,{y} kg"), {}, STEPS / 2, "t (ms)|m (kg)"),
    "kelvins": ("t,T (K)\n" + rows("{t},{y}K"), {}, STEPS / 2, "t|T (K)"),
    "a column of units": ("t,c,unit\n" + rows("{t},{y},mg/L"), {}, STEPS / 2, "t|c (mg/L)"),
    "x as the name of y": ("t,x\n" + rows("{t},{y}"), {}, STEPS / 2, "t|x"),
    "names like units": ("Sample,A\nt,V\n" + rows("{t},{y}"), {}, STEPS / 2, "t|V"),
    "y before x": ("y,x\n" + rows("{y},{t}"), {}, STEPS / 2, "x|y"),
    "a long preamble": ("a remark\n" * 900 + "t,y\n" + rows("{t},{y}"), {}, STEPS / 2, "t|y"),
}


@pytest.mark.parametrize("name", FILES)
def test_files(read, name):
    content, options, x, labels = FILES[name]
    series = read(content, **options)
    np.testing.assert_array_equal(series.columns["x"], x)
    assert series.columns["y"].tolist() == Y
    assert f"{series.label('x')}|{series.label('y')}" == labels
    assert series.skipped == {}


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("Time\tLength\n" + rows("{far}\t{t}\t{y}"), {"x": "Time"}, "may only count the rows"),
        ("Time Oven heat Load\n" + rows("{t} 600 {y}"), {"y": "Load"}, "do not line up"),
        ("t,U\n" + rows("{t},{y} V") + "7,3 mV\n", {}, "Line 14.*'3 mV' has another unit"),
        ("t,U,unit\n" + rows("{t},{y},V") + "7,3,mV\n", {}, "Line 14.*'mV' is another unit"),
        ("t\ty\n" + rows("day {m} of 2020\t{y}"), {}, "'day 6 of 2020' is neither"),
        ("t,y\n" + rows("{t},{y}"), {"y": "load"}, "--header"),
        ("t,y\n" + rows("{t},{y}"), {"clock": "ss"}, "clock must be 'hh:mm' or 'mm:ss'"),
    ],
)
def test_refusals(read, content, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("Sample rate: 1000 Hz\nindex,y\n" + rows("{m},{y}"), "may count samples.*1000 Hz"),
        ("Interval,5 min\nNo.,y\n" + rows("{m},{y}"), "may count samples.*5 min"),
        ("t,y\n" + rows("{m},{t},{y}"), "Column 1 only counts the rows"),
        ("t,y\n" + rows("{t},{y}") + "7,999\n", "999 in 1 row.*--missing 999"),
        ("# no data: -77\nt,y\n" + rows("{t},{y}") + "7,-77\n", "-77 marks a missing value"),
    ],
)
def test_notes(read, content, note):
    (found,) = read(content).notes
    assert re.search(note, found)


@pytest.mark.parametrize("mark", [-200, -150])
def test_a_mark_in_both_columns(read, mark):
    table = np.random.default_rng(0).uniform([5, 10], [40, 85], (3000, 2)).round(1)
    table[::38] = mark
    content = "heat,damp\n" + "".join(f"{x},{y}\n" for x, y in table)
    assert f"'damp' is {mark} in 79 rows" in read(content).notes[1]
    assert read(content, missing=(str(mark),)).notes == []


def test_a_plateau_is_no_mark(read):
    assert read("t,y\n" + rows("{t},{y}") + "7,10\n8,10\n9,10\n").notes == []


def test_a_covariate_of_words(read):
    content = "x,y,g\n0,1,run #1\n1,2,none\n2,3,\n3,4,NA\n4,5,run #2\n5,6,run #1\n"
    series = read(content, covariates=("g",))
    assert series.columns["covariate 1"].tolist() == ["run #1", "none", "run #2", "run #1"]
    assert series.skipped == {"a missing value": [4, 5]}


def test_a_stray_word_leaves_a_covariate_numeric(read):
    series = read("x,y,g\n0,1,5\n1,2,6\n2,3,lost\n3,4,7\n", covariates=("g",))
    assert series.columns["covariate 1"].tolist() == [5, 6, 7]
    assert series.skipped == {"text in place of a value": [4]}


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", "t;€"),
        ("cp1252", "Année;Coût (k€)"),
        ("cp1252", "day;£"),
        ("cp1250", "Długość;Siła"),
        ("cp1251", "Год;Вес"),
        ("gb18030", "时间;温度"),
        ("gb18030", "t;电压"),
        ("gb18030", "日期;销售额(€)"),
        ("gb18030", "時間;溫度"),
        ("cp932", "日付;終値"),
        ("cp949", "시간;온도"),
        ("big5", "日期;收盤價"),
    ],
)
def test_code_pages(read, encoding, names):
    series = read(f"{names}\n1;2\n3;4\n".encode(encoding))
    assert list(series.names.values()) == names.split(";")


def saved(x, y=None, style=None, hides_another=False):
    book = openpyxl.Workbook()
    for row in [("t", "y"), *zip(x, y or range(len(x)), strict=True)]:
        book.active.append(row)
    for cell in book.active["A"][1:] if style else ():
        cell.number_format = style
    if hides_another:
        book.copy_worksheet(book.active).sheet_state = "hidden"
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("x", "style", "seconds"),
    [
        ([datetime.time(20), datetime.timedelta(hours=28)], None, [72_000, 100_800]),
        ([0.75, 1.25, 70.5], "h:mm", [64_800, 108_000, 6_091_200]),
        ([0, 1e-4 / 86_400, 2e-4 / 86_400], "h:mm:ss.000", [0, 1e-4, 2e-4]),
    ],
)
def test_elapsed_times_in_a_workbook(read, x, style, seconds):
    assert read(saved(x, style=style)).columns["x"].tolist() == seconds


@pytest.mark.parametrize(("step", "error"), [(250, 1), (100_000, 0)])
def test_moments_in_a_workbook(read, step, error):
    x = [datetime.datetime(2020, 1, 1, 1, 1, 1, step * row) for row in range(5)]
    found = read(saved(x)).columns["x"]
    assert abs(found - np.array(x, "datetime64[us]")).max() <= np.timedelta64(error, "us")


def test_a_hidden_sheet_is_passed_over(read):
    assert read(saved([1.125, 2.125], hides_another=True)).columns["x"].tolist() == [1.125, 2.125]


def test_formulas_with_empty_results_are_gaps(read):
    content = saved(range(9), [1, 2, 3] + ['=IF(A2>0,"",1)'] * 6)
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(buffer, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b'"><f>', b'" t="str"><f>'))
    assert read(buffer.getvalue()).skipped == {"a missing value": [5, 6, 7, 8, 9, 10]}
