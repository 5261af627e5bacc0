"""Dates, clock times and durations become the model's time."""

from datetime import date, datetime, time, timedelta

import pytest
from data_tools import notes, read, workbook

import fracdolfinx as fd

START = {"time_origin": "2023-07-14 22:00", "time_unit": "h"}
HOURS = {"time_unit": "h"}


def series(*cells, heading="time"):
    return f"{heading};outlet\n" + "".join(f"{cell};0.5\n" for cell in cells)


@pytest.mark.parametrize(
    "cells",
    [
        ("2023-07-14 22:30:00", "2023-07-15 01:00:00"),
        ("2023-07-14T22:30:00.000Z", "2023-07-15T01:00:00.000Z"),
        ("2023-07-14T22:30+02:00", "2023-07-15T00:00+01:00"),
        ("2023/7/14 22:30 CEST", "2023/7/15 1:00 CEST"),
        ("14.07.2023 22:30", "15.07.2023 01:00"),
        ("7/14/2023 10:30 PM", "7/15/2023 1:00 AM"),
        ("07/14/23 10:30:00 p.m.", "07/15/23 01:00:00 a.m."),
        ("14-Jul-23 22:30", "15-JUL-23 01:00"),
        ("Fri, July 14, 2023 22:30", "Sat, July 15, 2023 1 am"),
        ("14 juillet 2023 22:30", "15. Juli 2023, 01:00 Uhr"),
        ("2023年7月14日 22:30", "20230715T01:00"),
        ("22:30", "01:00"),
        ("10:30:00 PM", "1:00:00 AM"),
    ],
)
def test_stamps_count_from_the_origin(cells):
    data = read(series(*cells), **START)
    assert data.t.tolist() == [0.5, 3] and not data.doubts
    assert f"{cells[1]!r} is t = 3 h" in notes(data)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("Date,Time,outlet\n2023-07-14,22:30:00,1\n2023-07-15,01:00:00,2\n", {}),
        ("Datum;time;outlet\n14.07.2023;22:30;1\n;23:00;\n15.07.2023;01:00;2\n", {}),
        ("Date,Hora,outlet\n2023-07-14,22:30,1\n2023-07-15,01:00,2\n", {}),
        ("time outlet\n2023-07-14 22:30:00 1\n2023-07-15 01:00:00 2\n", {}),
        ("7/14/2023 10:30 PM 1\n7/15/2023 1:00 AM 2\n", {"columns": {"t": 2, "outlet": 3}}),
        ("2023-07-14 22:30,1\n2023-07-15 01:00,2\n", {"columns": {"t": 1, "outlet": 2}}),
        ('"Date Time, GMT+02:00",T (°C),outlet\n7/14/23 22:30,9,1\n7/15/23 1:00,8,2\n', {}),
        (
            "A,B,time,outlet\n2020-01-01,2023-07-14,22:30,1\n2020-01-01,2023-07-15,01:00,2\n",
            {"columns": {"date": "B"}},
        ),
        (
            '"TOA5","Site","CR300"\n"TIMESTAMP","RECORD","outlet"\n"TS","RN","mg/L"\n"","","Avg"\n'
            '"2023-07-14 22:30:00",0,1\n"2023-07-15 01:00:00",1,2\n',
            {},
        ),
        (
            workbook(
                [["t", "outlet"], [datetime(2023, 7, 14, 22, 30), 1], [datetime(2023, 7, 15, 1), 2]]
            ),
            {"time_origin": datetime(2023, 7, 14, 22)},
        ),
        (
            workbook(
                [
                    ["Date", "Time", "outlet"],
                    [date(2023, 7, 14), time(22, 30), 1],
                    [date(2023, 7, 15), time(1), 2],
                ]
            ),
            {},
        ),
        (workbook([["t", "outlet"], [time(22, 30), 1], [time(1), 2]]), {"time_origin": time(22)}),
    ],
)
def test_layouts(content, options):
    data = read(content, **START | options)
    assert (data.t.tolist(), data.value.tolist(), data.doubts) == ([0.5, 3], [1, 2], ())


@pytest.mark.parametrize(
    "content",
    [
        series("00:30:00", "27:00:00"),
        series("0:30", "27:00", heading="t (hh:mm)"),
        series("30:00", "1620:00", heading="t [mm:ss]"),
        series("30:00.0", "27:00:00,0"),
        series("0 days 00:30:00", "1 day, 3:00:00"),
        series("00:30:00", "1.03:00:00"),
        series("30 min", "1.125 d"),
        series("0h30", "1d 2h 60m"),
        series("PT30M", "P1DT3H"),
        series(1800, 97200, heading="t (s)"),
        series(30, 1620, heading="time_min"),
        "t,outlet\nmin,mg/L\n30,1\n1620,1\n",
        workbook([["t", "outlet"], [timedelta(minutes=30), 1], [timedelta(hours=27), 1]]),
        workbook([["t", "outlet"], [time(0, 30), 1], [datetime(1900, 1, 1, 3), 1]]),
    ],
)
def test_durations(content):
    data = read(content, **HOURS)
    assert data.t.tolist() == [0.5, 27] and not data.doubts


def test_numbers_count_from_a_number():
    data = read(series(45121.5, 45122, heading="t (d)"), time_origin=45121.25, **HOURS)
    assert data.t.tolist() == [6, 18]


@pytest.mark.parametrize(
    ("cells", "given", "text", "cure", "last"),
    [
        (["2023-07-15"], HOURS, 'time_origin .* "2023-07-15 00:00:00"', START, 2),
        (["00:00:00", "00:30:00"], {}, "set fit.time_unit", {"time_unit": "min"}, 30),
        (["08/07/2023"], START, "8 July 2023 or 7 August 2023", {"date_order": "mdy"}, 554),
        (["15.07.23"], START, "15 July 2023 or 23 July 2015", {"date_order": "dmy"}, 2),
        (
            ["00:00", "07:30"],
            HOURS,
            "line 2: .*duration_format",
            {"duration_format": "m:ss"},
            1 / 8,
        ),
        (["09:15:00", "09:45:00"], HOURS, "time of day", {"time_origin": "09:00"}, 0.75),
        (["09:15:00", "09:45:00"], HOURS, "time of day", {"time_origin": "00:00:00"}, 9.75),
        (["2023-07-14 22:00Z"], START | {"time_origin": "7/8/2023"}, "could be", START, 0),
    ],
)
def test_what_is_open_takes_a_key(cells, given, text, cure, last):
    with pytest.raises(fd.InputError, match=text):
        read(series(*cells), **given)
    assert read(series(*cells), **given | cure).t[-1] == last


def test_one_date_settles_the_order_of_all():
    assert read(series("08/07/2023", "08/13/2023"), **START).t.tolist() == [554, 698]


@pytest.mark.parametrize(
    ("cells", "options", "text"),
    [
        (["14/07/2023", "07/15/2023"], START, "line 3: .* order of the dates above"),
        (["2023-07-15", "2023-02-30"], START, "line 3: .* not a date"),
        (["2023-07-15", "45122"], START, "line 3: .* a plain number"),
        (["2023-07-15 01:00", "02:00"], START, "line 3: .* no date"),
        (["2023-07-15 01:00 CET", "2023-07-15 02:00 CEST"], START, "line 3: .* time zone"),
        (["2023-07-15"], START | {"time_origin": "2023-07-14 22:00Z"}, "time zone"),
        (["23:00", "01:00", "00:30"], START, "line 4: .* add a column of dates"),
        ([1, 2], START, "plain numbers"),
        ([1], {"time_unit": "m"}, "Known: ms, s, min"),
    ],
)
def test_refusals(cells, options, text):
    with pytest.raises(fd.InputError, match=text):
        read(series(*cells), **options)


def test_a_summary_under_dates_is_left_out():
    rows = "A1,2023-07-15 00:00,1\nA2,2023-07-16 00:00,2\n\nKvartiili,2023-07-15 06:00,1.25\n"
    data = read("id,t,outlet\n" + rows, **START)
    assert data.t.tolist() == [2, 26] and "line 5" in data.doubts[0]


def test_a_clock_that_goes_back_is_doubted():
    data = read(series("09:00", "15:00", "09:30"), time_origin="09:00", **HOURS)
    assert data.t.tolist() == [0, 6, 0.5] and "line 4" in data.doubts[0]
