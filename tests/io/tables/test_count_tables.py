import re
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torch_mbpp.errors import DataWarning, InputError
from torch_mbpp.io.tables import read_table

nan = np.nan


def counts(panel, row=0):
    batch = panel.batch([row])
    return np.where(batch.mask, batch.counts, nan)[0]


def edges(panel, horizon=1):
    batch = panel.batch([0], horizon=horizon)
    return np.hstack([batch.edges, batch.future.edges[:, 1:]])


def stamps(panel, horizon=1):
    return panel.timeline.stamps(np.array([0]), edges(panel, horizon))[0]


def days(panel, horizon=1):
    return " ".join(stamps(panel, horizon).astype("datetime64[D]").astype(str))


@pytest.mark.parametrize(
    ("text", "options", "expected", "cuts"),
    [
        ("day,n|1,5|2,3|4,7", {}, [5, 3, nan, 7], [0, 1, 2, 3, 4, 5]),
        ("day,n|1,5|2,3|4,7", {"absent_rows": "zero"}, [5, 3, 0, 7], [0, 1, 2, 3, 4, 5]),
        ("t,n|0.3,7|0.1,5|0.2,3", {}, [5, 3, 7], [0, 0.1, 0.2, 0.3, 0.4]),
        ("t,n|1700003600,5|1700007200,3", {}, [5, 3], [0, 3600, 7200, 10800]),
        ("t,n|3,5|7,3|10,1|14,2", {}, [5, 3, 1, 2], [0, 3, 7, 10, 14, 18]),
        ("t,n|1,5|2,3|4,7", {"interval": "irregular"}, [5, 3, 7], [0, 1, 2, 4, 6]),
        ("t,n|0,5|3,3|7,1", {"stamp": "start", "end": 9}, [5, 3, 1], [0, 3, 7, 9, 11]),
        ("t,n|1,5|2,3|3,7|4,1", {"origin": 1, "end": 3}, [3, 7], [0, 1, 2, 3]),
        ("t,n|2,5|3,3", {"origin": 0, "end": 4, "absent_rows": "zero"}, [0, 5, 3, 0], [0, 1, 2, 3, 4, 5]),
        ("date,n|2024-01-01,5|2024-01-02,3|2024-01-03,1", {"end": "2024-01-02"}, [5, 3], [0, 1, 2, 3]),
        ("date,n|2024-01-01,5|2024-01-08,3", {"unit": "day"}, [5, 3], [0, 7, 14, 21]),
        ("n|5||7", {}, [5, nan, 7], [0, 1, 2, 3, 4]),
        ("t,n|1,5|2,|3,NA|4,21", {}, [5, nan, nan, 21], [0, 1, 2, 3, 4, 5]),
        ("t,n|1,5|2,|3,NA|4,21", {"accumulated": True}, [5, 21], [0, 1, 4, 5]),
        ("t,n|1,5|2,8|4,21", {"cumulative": True}, [5, 3, 13], [0, 1, 2, 4, 5]),
        ("t,n|1,5|2,8|3,21", {"cumulative": True, "origin": 1}, [3, 13], [0, 1, 2, 3]),
        ("t,n|1,5|2,-999|3,1", {"missing_values": "-999"}, [5, nan, 1], [0, 1, 2, 3, 4]),
        ("t,n,ok|1,5,yes|2,0,No|3,1,TRUE", {"reported": "ok"}, [5, nan, 1], [0, 1, 2, 3, 4]),
        ("t,n,i|1,5,2|2,3,3", {"immigrants": "i", "count_includes_immigrants": True}, [3, 0], [0, 1, 2, 3]),
        ("t,n|1,5|2,3|1,2", {"duplicates": "sum"}, [7, 3], [0, 1, 2, 3]),
        ("t,n|1,5|2,3|1,2", {"duplicates": "first"}, [5, 3], [0, 1, 2, 3]),
        ("t,n|1,5|2,3|1,2", {"duplicates": "last"}, [2, 3], [0, 1, 2, 3]),
    ],
)
def test_rows_become_counts_on_edges_from_zero(read, text, options, expected, cuts):
    panel = read(text, **options)
    assert_array_equal(counts(panel), expected)
    assert_allclose(edges(panel), [cuts])


@pytest.mark.parametrize(
    ("policy", "expected"), [("missing", [5, 4, nan, 4]), ("zero", [5, 4, 0, 4]), ("revise", [5, 1, 0, 4])]
)
def test_a_falling_total_follows_the_stated_policy(read, policy, expected):
    panel = read("t,n|1,5|2,9|3,6|4,10", cumulative=True, corrections=policy)
    assert_array_equal(counts(panel), expected)
    assert "1 downward correction" in panel.description


@pytest.mark.parametrize(
    ("written", "options", "expected"),
    [
        ("2024-01-01 2024-01-08", {}, "2024-01-01 2024-01-08 2024-01-15 2024-01-22"),
        ("2024-01-07 2024-01-14", {"stamp": "end"}, "2024-01-07 2024-01-14 2024-01-21 2024-01-28"),
        ("2023-12 2024-01", {}, "2023-12-01 2024-01-01 2024-02-01 2024-03-01"),
        ("2023-12-31 2024-01-31", {}, "2023-12-31 2024-01-31 2024-02-29 2024-03-31"),
        ("2023-12-15 2024-01-15", {}, "2023-12-15 2024-01-15 2024-02-15 2024-03-15"),
        ("2023Q4 2024Q1", {}, "2023-10-01 2024-01-01 2024-04-01 2024-07-01"),
        ("2020-W52 2020-W53", {}, "2020-12-21 2020-12-28 2021-01-04 2021-01-11"),
        ("01/02/2024 02/02/2024", {"date_order": "dmy"}, "2024-02-01 2024-02-02 2024-02-03 2024-02-04"),
        ("45322 45323", {}, "2024-01-31 2024-02-01 2024-02-02 2024-02-03"),
    ],
)
def test_forecasts_get_real_dates(read, written, options, expected):
    panel = read("date,n|{},5|{},3".format(*written.split()), **options)
    assert days(panel, horizon=2) == expected


def test_months_are_as_long_as_the_calendar_says(read):
    assert_array_equal(np.diff(edges(read("month,n|2023-12,1|2024-01,2"), horizon=3)), [[31, 31, 29, 31, 30]])


@pytest.mark.parametrize(("frequency", "unit"), [("D", "day"), ("6h", "6-hour period")])
def test_summer_time_leaves_intervals_even_and_stamps_zoned(frequency, unit):
    dates = pd.date_range("2024-03-29", periods=13, freq=frequency, tz="Europe/Berlin")
    panel = read_table(pd.Series([3, 1] * 6, index=dates[:-1], name="n"))
    assert_array_equal(edges(panel), [np.arange(14)])
    assert list(stamps(panel)) == list(dates)
    assert panel.timeline.unit_name == unit


def test_written_offsets_are_converted_to_the_given_zone(read):
    panel = read("time,n|2024-03-31T01:00+01:00,1|2024-03-31T03:00+02:00,2", timezone="Europe/Berlin")
    assert stamps(panel)[-1] == datetime(2024, 3, 31, 4, tzinfo=ZoneInfo("Europe/Berlin"))


def test_each_series_starts_at_its_own_first_date(read):
    panel = read("unique_id,ds,y|007,2024-01-01,1|NA,2024-02-01,2|007,2024-01-02,3|'-x,2024-01-05,")
    assert panel.ids == ["007", "NA", "-x"]
    assert days(panel.select([1])) == "2024-02-01 2024-02-02"
    assert_array_equal(counts(panel, 2), [nan])


def test_rows_after_the_last_count_are_future_drivers(read):
    panel = read("t,n,x|1,5,1|2,3,2|3,,7|4,,9", exogenous="x")
    assert panel.lengths.tolist() == [2]
    assert panel.batch(horizon=2).future.drivers["x"].counts.tolist() == [[1, 2, 7, 9]]


def test_drivers_are_added_up_over_an_accumulated_count(read):
    panel = read("t,n,x|1,5,1|2,,2|3,9,4", exogenous="x", accumulated=True)
    assert panel.batch().drivers["x"].counts.tolist() == [[1, 6]]


def test_a_drivers_running_total_is_spread_over_its_gap(read):
    panel = read("t,n,x|1,5,1|2,2,|3,9,7", exogenous="x", cumulative_exogenous=True)
    assert panel.batch().drivers["x"].counts.tolist() == [[1, 3, 3]]


@pytest.mark.parametrize(
    ("text", "options", "ids"),
    [
        ("state,land,lat,1/30/20,1/31/20,2/1/20|,A,1.5,1,2,3|N,B,2.5,4,5,6", {"id": ["land", "state"]}, ["A", "B / N"]),
        ("name,1,2,3|A,1,2,3|B,4,5,6", {"wide": True}, ["A", "B"]),
        ("date,A,B|2020-01-30,1,4|2020-01-31,2,5|2020-02-01,3,6", {"wide": True}, ["A", "B"]),
    ],
)
def test_wide_tables(read, text, options, ids):
    panel = read(text, **options)
    assert panel.ids == ids
    assert panel.batch().counts.tolist() == [[1, 2, 3], [4, 5, 6]]


def test_a_dated_immigrant_belongs_to_its_own_day_and_series(read, write):
    times = write("id,date\nb,2024-01-06\na,2024-01-01\nb,2024-01-06 12:00\n", "times.csv")
    text = "id,date,n|a,2024-01-01,1|a,2024-01-02,2|b,2024-01-05,3|b,2024-01-06,4"
    batch = read(text, immigrant_times=times).batch()
    assert batch.drivers["immigrants"].masses(batch.grid).tolist() == [[1, 0], [0, 2]]


def test_running_totals_are_pointed_out(read):
    with pytest.warns(DataWarning, match="--cumulative"):
        read("t,n|" + "|".join(f"{t},{t * t}" for t in range(15)))


def test_an_assumed_last_edge_is_pointed_out(read):
    with pytest.warns(DataWarning, match="--end"):
        panel = read("date,n|2024-01-01,1|2024-01-04,2|2024-01-08,3")
    assert_array_equal(edges(panel), [[0, 3, 7, 11, 15]])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("date,a,b|2024-01-01,1,2", {}, "--count one of: 'a', 'b'"),
        ("t,n|1,5|2,3||1,2", {}, "row 5, column 't': '1' repeats the time of row 2…--id…--duplicates"),
        ("date,n|01/02/2024,1|02/02/2024,2", {}, "row 2, column 'date': '01/02/2024'…--date-order dmy"),
        ("date,n|24-01-13,1|24-01-14,2", {}, "--date-order ymd"),
        ("date,n|2024-02-28,1|2024-02-30,2", {}, "row 3, column 'date': '2024-02-30' is not a date"),
        ("t;n|1;987|2;1.234", {}, "row 3, column 'n': '1.234'…--decimal"),
        ("t,n|1,5|2,<5", {}, "row 3, column 'n': '<5'…--missing-values"),
        ("t,n|1,5|2,1²", {}, "row 3, column 'n': '1²' is not a number"),
        ("t,n|1,5|2,-1", {}, "row 3, column 'n': '-1' is negative…--corrections"),
        ("id,1,2,3|a,1,2,3|b,4,3,5", {"wide": True, "cumulative": True}, "row 3, column '2': '3'…--corrections"),
        ("t,n,i|1,1,2", {"immigrants": "i", "count_includes_immigrants": True}, "row 2, column 'i'…--corrections"),
        ("date,n|2024-01-01,1|2024-01-02,1|2204-01-03,1", {}, "row 4, column 'date': '2204-01-03'…mistyped"),
        ("date,n|2024-01-01,1|2014-01-02,1|2024-01-03,1|2024-01-04,1", {}, "row 3, column 'date'…mistyped"),
        ("t,n|1,1|2,1|3000000000,1", {"interval": 1}, "row 4…limit"),
        ("t,n|1,1|2,1", {"end": 1e12}, "limits"),
        ("t,n|7,1|14,1|21,1|28,1|36,1", {}, "row 6…--interval"),
        ("id,t,n|a,1,1|a,2,1|a,3,1|a,4,1|b,7,1|b,14,1|b,21,1|b,28,1", {}, "row 7…--interval"),
        ("t,n|202305,1|202306,1|202401,1", {}, "--date-numbers yyyyww"),
        ("t,n|1,5|2,1,234", {}, "row 3 has 3 cells"),
        ('t,n,note|1,5,"a|2,3,b', {}, "row 2 opens a quote"),
        ("1,5|2,3", {}, "--no-header"),
        ("a,2024-01-01,5|a,2024-01-02,3", {}, "--no-header"),
        ("t,n|1,5", {"count": "m"}, "no column 'm'…'t', 'n'"),
        ("t,n|1,5", {"origin": "2024-01-01"}, "--origin must be a number"),
        ("t,n|1,5", {"cumulativ": True}, "Did you mean 'cumulative'"),
        ("t,n|1,5", {"stamp": "middle"}, "--stamp must be one of start, end"),
        ("t,n|1,5", {"events": True, "cumulative": True}, "--cumulative is only for tables of counts"),
        ("time,n|2024-10-27 01:00,1|2024-10-27 02:00,1", {"timezone": "Europe/Berlin"}, "row 3…occurs twice"),
    ],
)
def test_a_refusal_names_the_place_and_the_flag(read, text, options, message):
    with pytest.raises(InputError, match=".*".join(map(re.escape, message.split("…")))):
        read(text, **options)
