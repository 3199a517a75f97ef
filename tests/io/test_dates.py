"""Dates, times and time zones, as people write them."""

import numpy as np
import pytest

from jax_dbn.io.tables import Unreadable, dates_from_texts

pytestmark = pytest.mark.everywhere

# The night on which the clocks of New York went back, in local time and in UTC.
NIGHT = [f"2021-11-07 {time}" for time in ("00:30", "01:00", "01:30", "01:00", "01:30", "02:00")]
IN_UTC = np.datetime64("2021-11-07T04:30") + np.arange(6) * np.timedelta64(30, "m")


def table(cells, header="time\ty"):
    return header + "\n" + "".join(f"{cell}\t{row}\n" for row, cell in enumerate(cells))


def night(summer, winter, between=" "):
    return [
        time + between + zone for time, zone in zip(NIGHT, [summer] * 3 + [winter] * 3, strict=True)
    ]


@pytest.mark.parametrize(
    ("cell", "order", "moment"),
    [
        ("Jan 10,2019", None, "2019-01-10"),
        ("Sept. 3rd, 2019 at 2 pm", None, "2019-09-03T14"),
        ("15Mar19,14:30:05", None, "2019-03-15T14:30:05"),
        ("15MAR2019:14:30:05", None, "2019-03-15T14:30:05"),
        ("19 Mar 15", "ymd", "2019-03-15"),
        ("19 Mar 15", "dmy", "2015-03-19"),
        ("19 Mar 15", "mdy", "2015-03-19"),
        ("99-Mar-15", None, "1999-03-15"),
        ("Mar 15, 19", "ymd", "2019-03-15"),
        ("Thu Jan 10 14:30:05 UTC 2019", None, "2019-01-10T14:30:05"),
        ("10/Oct/2000:13:55:36 -0700", None, "2000-10-10T20:55:36"),
        ("Thu Jan 10 2019 14:30:05 GMT+0100 (Central Time)", None, "2019-01-10T13:30:05"),
        ("20190315T143005Z", None, "2019-03-15T14:30:05"),
        ("201903151430", None, "2019-03-15T14:30"),
        ("14:30 15/03/2019", None, "2019-03-15T14:30"),
        ("15. März 2019 14:30:05,25", None, "2019-03-15T14:30:05.25"),
        ("2019年3月15日", None, "2019-03-15"),
        ("2019-03-15 24:00", None, "2019-03-16"),
        ("3/15/2019 12:05 AM", None, "2019-03-15T00:05"),
    ],
)
def test_spellings(read, cell, order, moment):
    assert read(table([cell] * 2), date_order=order).columns["x"][0] == np.datetime64(moment)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["19 Mar 30", "19 Mar 31", "19 Apr 01"], "--date-order dmy or --date-order ymd"),
        (["19 Mar 15", "19 Mar 16", "19 Mar 17"], "--date-order dmy or --date-order ymd"),
        (["2019-02-28", "2019-02-29"], "Line 3.*not a valid date"),
        (["2019-02-28 10:00", "2019-02-28 25:00"], "Line 3.*not a valid date"),
        (["2019-W52", "2019-W53"], "Line 3.*not a valid date"),
        ([*range(20190101, 20190132), 2019021], "Line 33.*YYYYMMDD"),
        (night("IST", "PKT"), "'IST', which is unknown or ambiguous"),
        (night("EDT", ""), "Line 5.*has no time zone"),
        (["2021-03-14 02:30 America/New_York"] * 2, "the clocks skipped it"),
        (["2021-03-14 02:30 America/Nowhere"] * 2, "America/Nowhere, which is unknown"),
        (["10:00", "10:61"], "Line 3.*not a valid time"),
    ],
)
def test_refusals(read, cells, cause):
    with pytest.raises(ValueError, match=cause):
        read(table(cells))


def test_a_heading_may_give_the_order(read):
    series = read(table(["01/02/2020", "02/02/2020"], "Date (dd/mm/yyyy)\ty"))
    assert series.columns["x"][0] == np.datetime64("2020-02-01")
    assert series.label("x") == "Date"


@pytest.mark.parametrize(
    ("names", "cells", "moment"),
    [
        ("YY,MM,DD,hh", "98,01,02,03", "1998-01-02T03"),
        ("day,month,year", "1,2,2020", "2020-02-01"),
        ("year,doy,time", "2020,60,930", "2020-02-29T09:30"),
        ("date,time", "20200229,0930", "2020-02-29T09:30"),
        ("date,hour", "2020-02-29,9", "2020-02-29T09"),
    ],
)
def test_parts(read, names, cells, moment):
    series = read(f"{names},v\n{cells},1.5\n{cells},2.5\n", x=names, y="v")
    assert series.columns["x"][0] == np.datetime64(moment)


def test_columns_that_follow_a_time_are_used(read):
    content = "day,time,half,y\n25/02/2020,11:30,AM,1\n25/02/2020,1:30,PM,2\n"
    assert read(content, x="day,time", y="y").columns["x"][1] == np.datetime64("2020-02-25T13:30")
    assert read(content, x="time", y="y").columns["x"].tolist() == [41_400, 48_600]
    cells = [cell.replace(" ", "\t") for cell in night("EDT", "EST")]
    series = read(table(cells, "date\ttime\ttz\ty"), x="date,time,tz", y="y")
    np.testing.assert_array_equal(series.columns["x"], IN_UTC)


def test_a_column_named_day_does_not_settle_the_order(read):
    with pytest.raises(ValueError, match="ambiguous date"):
        read("day,time,y\n01/02/2020,10:00,1\n01/03/2020,10:00,2\n", x="day,time", y="y")


@pytest.mark.parametrize(
    "content",
    [
        table(night("EDT", "EST")),
        table(night("(EDT)", "(EST)")),
        table(night("-04:00", "-0500", "")),
        table(night("America/New_York", "America/New_York")),
        table(night("EDT", "EST"), "time y").replace("\t", " "),
        table(night("EDT", "EST", "\t"), "time\tcode\ty"),
        table(night("-4", "-5", "\t"), "time\tutc_offset\ty"),
        table(night("US/Eastern", "US/Eastern", "\t"), "time\tplace\ty"),
        table(NIGHT, "time (America/New_York)\ty"),
        table(NIGHT, "time\ty\nAmerica/New_York\tft"),
    ],
)
def test_zones_are_used(read, content):
    series = read(content)
    np.testing.assert_array_equal(series.columns["x"], IN_UTC)
    assert series.label("x") == "time (UTC)"
    assert "turned into UTC" in series.notes[0]


def on_days(times, days=2):
    """These times on each of so many days."""
    dates = np.datetime64("2024-01-15") + np.arange(days, dtype="timedelta64[D]")
    return [f"{date} {time}" for date in dates for time in times.split()]


MORNING = "06:00-07:00 07:00-08:00 08:00-09:00"


@pytest.mark.parametrize(
    "cells",
    [
        on_days(MORNING),
        on_days(MORNING, days=20_000),
        [*on_days(MORNING), "NA"],
        [f"{cell} CET" for cell in on_days(MORNING)],
        on_days("8:00-10:00 10:00-12:00"),
        on_days("09:00-09:45 10:00-11:30 11:40-12:00"),
        on_days("22:00-02:00 02:00-06:00"),
        on_days("00:00-12:00 12:00-24:00"),
        on_days("06:00-09:00 09:00-18:00 18:00-00:00"),
    ],
    ids=lambda cells: f"{len(cells)} rows to {cells[-1]}",
)
def test_the_end_of_a_span_is_no_offset(read, cells):
    with pytest.raises(ValueError, match=r"Line 2.*looks like a span of time"):
        read(table(cells))


@pytest.mark.parametrize(
    ("times", "hours"),
    [
        ("00:00-05:00 00:00-04:00", [5, 4]),
        ("00:00-05:00 00:00-0500", [5, 5]),
        ("00:00-05:00 00:00-06:00 00:00-08:00", [5, 6, 8]),
        ("01:00-05:00 02:00-06:00 09:00-08:00", [6, 8, 17]),
        ("01:00UTC-02:00 02:00UTC-03:00 03:00UTC-04:00", [3, 5, 7]),
    ],
)
def test_offsets_are_not_taken_for_spans(read, times, hours):
    days = np.datetime64("2024-01-15") + np.arange(2, dtype="timedelta64[D]")
    expected = np.add.outer(days, np.array(hours, "timedelta64[h]")).ravel()
    np.testing.assert_array_equal(read(table(on_days(times))).columns["x"], expected)


def test_a_region_with_the_newest_row_first(read):
    series = read(table(NIGHT[::-1], "time (America/New_York)\ty"))
    np.testing.assert_array_equal(series.columns["x"], IN_UTC[::-1])


def test_a_summer_time_settles_an_ambiguous_zone(read):
    assert "CST (UTC-6)" in read(table(night("CDT", "CST"))).notes[0]


@pytest.mark.parametrize(
    ("content", "zone"),
    [
        (table(night("IST", "IST")), "IST"),
        (table(night("CST", "CST", "\t"), "time\ttz\ty"), "CST"),
        (table(NIGHT, "Date Time, GMT-05:00\ty"), "GMT-05:00"),
        (table(NIGHT, "time\ty\nPST\tm"), "PST"),
        (table(NIGHT, "# Time zone: Europe/Oslo\ntime\ty"), "Europe/Oslo"),
    ],
)
def test_one_fixed_zone_is_named_and_left(read, content, zone):
    series = read(content)
    np.testing.assert_array_equal(series.columns["x"], np.array(NIGHT, "datetime64[us]"))
    assert zone in series.notes[0]


def test_typed_dates_go_with_the_zone_of_x():
    assert dates_from_texts(["2021-11-07 01:00 EST"], None, "UTC") == IN_UTC[3]
    with pytest.raises(Unreadable, match="as a time in EDT"):
        dates_from_texts(["2021-11-07 01:00 EST"], None, "EDT")


@pytest.mark.parametrize(
    ("header", "cells", "clock", "seconds"),
    [
        ("Time\tVO2\nmin\tmL/min", "00:30|01:00", None, [30, 60]),
        ("Time\tVO2\nmin\tmL/min", "00:30|01:00", "hh:mm", [1800, 3600]),
        ("Time\tVO2\nhh:mm\tmL/min", "00:30|01:00", None, [1800, 3600]),
        ("Time [mm:ss]\ty", "00:30|75:00", None, [30, 4500]),
        ("Time (min)\ty", "00:30|01:00", None, [30, 60]),
        ("Time\ty", "00:30|01:00", "mm:ss", [30, 60]),
        ("Time\ty", "59:30.5|59:45.5|00:10.5", None, [3570.5, 3585.5, 3610.5]),
        ("Time\ty", "59:30|59:50|1:00:10", None, [3570, 3590, 3610]),
        ("Time\ty", "23:00:00|1 day, 1:00:00", None, [82_800, 90_000]),
    ],
)
def test_clocks(read, header, cells, clock, seconds):
    series = read(table(cells.split("|"), header), clock=clock)
    assert series.columns["x"].tolist() == seconds
    assert series.label("x") == "Time (s)"


def test_times_that_may_be_misread_get_a_note(read):
    assert "--clock mm:ss" in read(table(["00:30", "01:00"])).notes[0]
    content = "date,time,y\n2020-01-01,10:00,1\n2020-01-01,11:00,2\n"
    assert "--x 1,2" in read(content, x="date", y="y").notes[0]
