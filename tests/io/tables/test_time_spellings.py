import re
import warnings

import numpy as np
import pandas as pd
import pytest

from torch_mbpp.errors import DataWarning, InputError
from torch_mbpp.io.tables import read_table

pytestmark = pytest.mark.filterwarnings("error::torch_mbpp.errors.DataWarning")


def column(name, cells):
    return f"{name},n|" + "|".join(f"{cell},{3 + row % 2}" for row, cell in enumerate(cells.split(";")))


def stamps(panel):
    edges = panel.batch().edges.numpy().reshape(1, -1)[:, : panel.lengths[0] + 1]
    return [pd.Timestamp(stamp) for stamp in panel.timeline.stamps(np.arange(1), edges)[0]]


def counts(panel):
    return panel.storage.counts.values.tolist()


def daily(values, start="2023-01-02"):
    return pd.DataFrame({"date": pd.date_range(start, periods=len(values)), "n": values})


@pytest.mark.parametrize(
    ("name", "cells", "options", "first", "last"),
    [
        ("timestamp", "2023013122;2023013123;2023020100", {}, "2023-01-31 22:00", "2023-02-01"),
        ("timestamp", "202301312330;202302010000", {}, "2023-01-31 23:30", "2023-02-01"),
        ("timestamp", "20230131235959;20230201000000", {"unit": "second"}, "2023-01-31 23:59:59", "2023-02-01"),
        ("date", "20230131;20230201", {"unit": "day"}, "2023-01-31", "2023-02-01"),
        ("date", "20230131T2300Z;20230201T0000Z", {}, "2023-01-31 23:00Z", "2023-02-01 00:00Z"),
        ("date", "2023-01-31 1730;2023-01-31 18h30", {}, "2023-01-31 17:30", "2023-01-31 18:30"),
        ("date", "1/31/2023 11 AM;1/31/2023 12 PM", {}, "2023-01-31 11:00", "2023-01-31 12:00"),
        ("date", "31JAN2023:17:00:00;31JAN2023:18:00:00", {}, "2023-01-31 17:00", "2023-01-31 18:00"),
        ("year_week", "2021-01;2021-02", {}, "2021-01-04", "2021-01-11"),
        ("period", "2021-01;2021-02", {}, "2021-01-01", "2021-02-01"),
        ("period", "2021-01;2021-02", {"date_numbers": "yyyyww"}, "2021-01-04", "2021-01-11"),
        ("period", "2022-51;2022-52;2023-01", {}, "2022-12-19", "2023-01-02"),
        ("period", "202251;202252;202301", {}, "2022-12-19", "2023-01-02"),
        ("period", "202211;202212;202301", {}, "2022-11-01", "2023-01-01"),
        ("yearweek", "202240;202241", {}, "2022-10-03", "2022-10-10"),
        ("epiweek", "202240;202241", {}, "2022-10-02", "2022-10-09"),
        ("week", "2022.40;2022.41", {}, "2022-10-03", "2022-10-10"),
        ("week", "2022.39;2022.4;2022.41", {}, "2022-09-26", "2022-10-10"),
        ("week", "2022.9;2022.10", {}, "2022-02-28", "2022-03-07"),
        ("when", "KW 40/2022;KW 41/2022", {}, "2022-10-03", "2022-10-10"),
        ("week", "2025-W52;2025-W53;2026-W01", {}, "2025-12-21", "2026-01-04"),
        ("week", "2023-W01;2023-W02;2023-W03", {"weeks": "mmwr", "origin": "2023-W02"}, "2023-01-08", "2023-01-15"),
        ("when", "Dec-20;Jan-21", {}, "2020-12-01", "2021-01-01"),
        ("when", "20-Dec;21-Jan", {}, "2020-12-01", "2021-01-01"),
        ("when", "2020M12;2021M01", {}, "2020-12-01", "2021-01-01"),
        ("when", "2022-10-03 - 2022-10-09;2022-10-10 - 2022-10-16", {}, "2022-10-03", "2022-10-10"),
        ("when", "2022-10-03/2022-10-09;2022-10-10/2022-10-16", {}, "2022-10-03", "2022-10-10"),
        ("week", "03/10/2022 to 09/10/2022;10/10/2022 to 16/10/2022", {}, "2022-10-03", "2022-10-10"),
        ("week", '"Dec 26 - Jan 1, 2023";"Jan 2-8, 2023"', {}, "2022-12-26", "2023-01-02"),
        ("date", "19373;19374", {"date_numbers": "unix"}, "2023-01-16", "2023-01-17"),
        ("date", "19373;19374", {"date_numbers": "excel"}, "1953-01-14", "1953-01-15"),
        ("date", "43480;43481", {"date_numbers": "excel1904"}, "2023-01-16", "2023-01-17"),
        ("t", "1673827200;1673913600", {"unit": "second"}, "2023-01-16 00:00Z", "2023-01-17 00:00Z"),
        ("t", "1673827200;1673913600", {"date_numbers": "unix"}, "2023-01-16 00:00Z", "2023-01-17 00:00Z"),
        *(
            ("timestamp", f"1673827200{zeros};1673913600{zeros}", options, "2023-01-16 00:00Z", "2023-01-17 00:00Z")
            for zeros, unit in (("", "s"), ("000", "ms"), ("000000", "µs"), ("000000000", "ns"))
            for options in ({}, {"unit": unit})
        ),
        ("ds", "2023-03-12 01:00 EST;2023-03-12 03:00 EDT", {}, "2023-03-12 06:00Z", "2023-03-12 07:00Z"),
        (
            "ds",
            "2023-01-10 05:30 IST;2023-01-10 06:30 IST",
            {"timezone": "Asia/Kolkata"},
            "2023-01-10 00:00Z",
            "2023-01-10 01:00Z",
        ),
        ("ds", "2023-01-10 18:00;2023-01-11 17:00;2023-01-12 17:20", {"interval": "1 day"}, "2023-01-10", "2023-01-12"),
    ],
)
def test_a_spelling_gives_its_dates(read, name, cells, options, first, last):
    found = stamps(read(column(name, cells), **options))
    assert (found[0], found[-1]) == (pd.Timestamp(first), pd.Timestamp(last))
    assert len(found) == cells.count(";") + 1 - ("origin" in options)


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize(
    ("names", "cells", "first", "last"),
    [
        ("YEAR,WEEK", "2022,52;2023,1", "2022-12-26", "2023-01-02"),
        ("week,year", "52,2022;1,2023", "2022-12-26", "2023-01-02"),
        ("MMWR Year,MMWR Week", "2022,52;2023,1", "2022-12-25", "2023-01-01"),
        ("year,month", "2022,December;2023,Jan", "2022-12-01", "2023-01-01"),
        ("year,quarter", "2022,Q4;2023,Q1", "2022-10-01", "2023-01-01"),
        ("day,month,year", "31,12,2022;1,1,2023", "2022-12-31", "2023-01-01"),
        ("year,month,day,hour", "2022,12,31,23;2023,1,1,0", "2022-12-31 23:00", "2023-01-01"),
        ("date,hour", "2023-01-10,9;2023-01-10,10", "2023-01-10 09:00", "2023-01-10 10:00"),
        ("date,time", "01/16/2023 12:00:00 AM,37;01/16/2023 12:00:00 AM,137", "2023-01-16 00:37", "2023-01-16 01:37"),
        (
            "date,time",
            "2023-01-16T00:00:00.000,9:00;2023-01-16T00:00:00.000,10:00",
            "2023-01-16 09:00",
            "2023-01-16 10:00",
        ),
    ],
)
def test_parts_in_several_columns_make_one_time(read, names, cells, first, last, named):
    panel = read(column(names, cells), time=names.split(",") if named else None)
    assert stamps(panel) == [pd.Timestamp(first), pd.Timestamp(last)]


@pytest.mark.parametrize(
    ("name", "cells", "hint"),
    [
        ("date", "Mar-06;Mar-13;Mar-20", "day without a year"),
        ("ds", "2023-01-10 05:00 CST;2023-01-10 06:00 CST", "--timezone"),
        ("week", "2022-W52;2022-W53", "no ISO week"),
        ("period", "2022-11;2022-12;2022-13", "--date-numbers yyyyww"),
        ("week", ";".join(map(str, [*range(1, 53), 1, 2])), "a year's column"),
    ],
)
def test_a_doubtful_time_is_refused_with_its_remedy(read, name, cells, hint):
    with pytest.raises(InputError, match=hint):
        read(column(name, cells))


def test_week_numbers_keep_their_order_over_new_year(read):
    panel = read("year,week,n|2023,1,7|2022,52,5|2022,51,9", time="week", count="n")
    assert (counts(panel), stamps(panel)[0]) == ([9, 5, 7], pd.Timestamp("2022-12-19"))
    for rows in ("week,n|51,9|52,5|1,7", "week,n|1,7|52,5|51,9", "id,Week 51,Week 52,Week 1|a,9,5,7"):
        with pytest.warns(DataWarning, match="New Year"):
            assert counts(read(rows)) == [9, 5, 7]
    assert counts(read("year,week,n|2022,1,9|2022,2,5|2023,3,7", time="week", count="n")) == [9, 5, 7]


def test_small_day_numbers_count_from_1970_with_a_warning(read):
    with pytest.warns(DataWarning, match="--date-numbers"):
        assert stamps(read(column("date", "19373;19374")))[0] == pd.Timestamp("2023-01-16")


def test_serial_dates_follow_the_workbooks_day_0(tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    for row in (["date", "n"], [43480, 2], [43481, 1]):
        book.active.append(row)
    book.save(tmp_path / "mac.xlsx")
    assert stamps(read_table(tmp_path / "mac.xlsx"))[0] == pd.Timestamp("2023-01-16")


@pytest.mark.parametrize(
    "header", ["Day 1,Day 2,Day 3", "d_1,d_2,d_3", "X1.16.23,X1.17.23,X1.18.23", "Nov-20,Dec-20,Jan-21"]
)
@pytest.mark.parametrize("options", [{}, {"wide": True, "id": "region"}])
def test_wide_headers_may_have_a_prefix(read, header, options):
    panel = read(f"region,{header}|a,3,1,2|b,6,4,5", **options)
    assert (panel.ids, counts(panel)) == (["a", "b"], [3, 1, 2, 6, 4, 5])


def test_numbered_names_beside_a_time_column_stay_series(read):
    assert read("date,d1,d2,d3|2024-01-01,3,1,2|2024-01-02,1,1,1", wide=True).ids == ["d1", "d2", "d3"]


@pytest.mark.parametrize(("day", "hours"), [("2023-03-26", 23), ("2023-10-29", 25)])
def test_an_end_date_includes_just_its_own_day(day, hours):
    frame = pd.DataFrame({"ds": pd.date_range(day, periods=30, freq="h", tz="Europe/Berlin"), "y": 1})
    assert len(counts(read_table(frame, end=day))) == hours


@pytest.mark.parametrize(("zone", "start"), [("America/Santiago", "2023-09-02"), ("Africa/Cairo", "2023-04-27")])
def test_days_are_whole_where_the_clocks_skip_midnight(zone, start):
    frame = daily([4, 2, 3, 1], start)
    days = frame.date.dt.tz_localize(zone, nonexistent="shift_forward")
    for panel in (read_table(frame.assign(date=days)), read_table(frame, timezone=zone)):
        assert (counts(panel), stamps(panel)) == ([4, 2, 3, 1], list(days))


@pytest.mark.parametrize("options", [{"count": "n"}, {"events": True}])
def test_a_mistyped_year_is_refused_though_the_interval_is_given(read, options):
    rows = column("date", "2023-01-01;2023-01-02;0202-01-03;2023-01-04")
    with pytest.raises(InputError, match=r"row 4.*mistyped.*--origin"):
        read(rows, interval="1 day", **options)
    assert len(counts(read(rows, interval="1 day", origin="2023-01-01", **options))) == 4


def test_a_part_day_is_pointed_out_and_the_hint_leaves_it_out():
    frame = pd.DataFrame({"time": pd.date_range("2023-05-01", periods=5 * 24 + 4, freq="h", tz="Asia/Tokyo")})
    with pytest.warns(DataWarning, match="partly observed") as caught:
        read_table(frame, events=True, interval="1 day")
    end = re.search(r"--end (\S+)", str(caught[0].message))[1]
    assert counts(read_table(frame, events=True, interval="1 day", end=end)) == [24] * 5
    office = frame[frame.time.dt.hour.between(9, 16)]
    assert counts(read_table(office, events=True, interval="1 day")) == [8] * 5


@pytest.mark.parametrize(("filler", "more"), [(np.nan, {}), (0, {"missing_values": 0})])
def test_weekly_totals_among_days_are_pointed_out(filler, more):
    frame = daily([20, 22, 19, 21] + ([filler] * 6 + [140]) * 4)
    with pytest.warns(DataWarning, match="--accumulated"):
        read_table(frame)
    assert counts(read_table(frame, accumulated=True, **more)) == [20, 22, 19, 21] + [140] * 4


def test_missing_weekends_are_not_taken_for_totals():
    with warnings.catch_warnings(action="error"):
        assert len(counts(read_table(daily([20, 22, 19, 21, 20, np.nan, np.nan] * 5 + [20])))) == 36


@pytest.mark.parametrize(("options", "expected"), [({}, [3, 4]), ({"events": True, "interval": "1 day"}, [1, 1])])
def test_undated_rows_are_skipped_on_request(read, options, expected):
    rows = column("date", "2023-01-01;;NA;2023-01-02")
    with pytest.raises(InputError, match=r"--undated skip.*2 such rows"):
        read(rows, **options)
    panel = read(rows, undated="skip", **options)
    assert counts(panel) == expected
    assert "2 rows without a time" in panel.description


def test_a_category_marks_the_imports_of_a_line_list(read):
    rows = "onset,source|2023-01-01,Travel|2023-01-01,local|2023-01-02,ship|2023-01-02,|2023-01-02,local"
    options = {"events": True, "interval": "1 day", "immigrants": "source"}
    panel = read(rows, immigrant_value=["travel", "ship"], **options)
    assert counts(panel) == [1, 2]
    assert "2 immigrants" in panel.description
    for values in (None, "abroad"):
        with pytest.raises(InputError, match=r"--immigrant-value.*'Travel'"):
            read(rows, immigrant_value=values, **options)
