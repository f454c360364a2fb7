import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from torch_mbpp.errors import DataWarning, InputError
from torch_mbpp.io.tables import read_table


def counts(panel):
    batch = panel.batch()
    return np.where(batch.mask, batch.counts, np.nan)


STAMPS = ["03/{}/2024 01:30:00 PM", "Mar {}, 2024 13:30", "{} March 2024", "2024-03-{}T13:30:00+01:00", "{}.5"]


@pytest.mark.parametrize("stamp", STAMPS)
@pytest.mark.parametrize(("row", "time"), [('"{}",fire', 1), ('fire,"{}",NA', 2)])
@pytest.mark.parametrize(("title", "hint"), [("", {}), ("Calls|", {"skip_rows": 1})])
def test_a_first_event_is_not_taken_for_the_header(read, stamp, row, time, title, hint):
    text = title + "|".join(row.format(stamp.format(day)) for day in (14, 15, 17))
    with pytest.raises(InputError, match=f"Give --no-header{' --skip-rows 1' * bool(hint)} and"):
        read(text, events=True)
    assert "list of 3 events" in read(text, events=True, no_header=True, time=time, **hint).description


@pytest.mark.parametrize("stamp", STAMPS)
@pytest.mark.parametrize("header", ["", "when|"])
def test_a_lone_column_of_events_needs_no_header(read, stamp, header):
    panel = read(header + "|".join(stamp.format(day) for day in (14, 15, 17)), events=True)
    assert np.diff(panel.storage.events.values).tolist() == [1, 2]


def test_a_first_count_is_not_taken_for_the_header(read):
    with pytest.raises(InputError, match="is data, not a header"):
        read("north,14 Mar 2024,5|north,15 Mar 2024,3")


@pytest.mark.parametrize(
    "text",
    [
        "date,cases|Total,8|2024-01-01,5|2024-01-02,3",
        "date,cases|2024-01-01,5|Subtotal,5|2024-01-02,3|Total (2024),8|Average,4",
        "day,cases|Gesamt,8|1,5|2,3",
        "id,date,cases|Total,,8|a,2024-01-01,5|a,2024-01-02,3|a,All,8",
        "date,cases|#date,#affected +infected|2024-01-01,5|2024-01-02,3",
        "date,cases,note|#date+start,#affected,|,(people),|2024-01-01,5,|2024-01-02,3,",
        "#date,#affected|day,cases|1,5|2,3",
    ],
)
def test_totals_and_tags_are_no_data(read, text):
    assert counts(read(text)).tolist() == [[5, 3]]


def test_totals_are_left_out_of_wide_tables_and_events(read):
    assert counts(read("date,a,b|Total,8,3|2024-01-01,5,1|2024-01-02,3,2", wide=True)).tolist() == [[5, 3], [1, 2]]
    assert read("time,size|Total,9|1,4|3,5", events=True).storage.events.values.tolist() == [1, 3]


def test_ids_in_two_unicode_forms_are_one_series(read):
    panel = read("id,t,y|Zu\u0308rich,1,5|Z\u00fcrich,2,3")
    assert panel.ids == ["Zu\u0308rich"]
    assert counts(panel).tolist() == [[5, 3]]


@pytest.mark.parametrize("ids", [("North", "north"), ("Łódź", "ŁÓDŹ"), ("a b", "a\u00a0b"), ("a b", "a  b")])
def test_ids_that_look_alike_stay_apart_with_a_warning(read, ids):
    with pytest.warns(DataWarning, match="letter case"):
        assert read("id,t,y|{},1,5|{},2,3".format(*ids)).ids == list(ids)


@pytest.mark.parametrize(
    "times",
    [(1, 2, 3, 4), ("2024-W01", "2024-W02", "2024-W03", "2024-W04"), ("2024-01", "2024-02", "2024-03", "2024-04")],
)
def test_absent_zeros_run_to_the_last_count_of_the_table(read, times):
    text = "id,t,y|a,{0},5|a,{1},3|a,{2},4|a,{3},|b,{0},2".format(*times)
    panel = read(text, absent_rows="zero")
    assert counts(panel).tolist() == [[5, 3, 4], [2, 0, 0]]
    assert_array_equal(*np.broadcast_to(panel.batch().edges, (2, 4)))
    assert read(text).lengths.tolist() == [3, 1]


@pytest.mark.parametrize("text", ["t,y|1,0.35|2,0.3", "t,cases_7day_avg|1,5|2,3", "t,Cases per 100k|1,5|2,3"])
def test_rates_and_means_get_a_warning(read, text):
    with pytest.warns(DataWarning, match="whole number"):
        read(text)


def test_a_driver_need_not_be_whole(read):
    assert "Warning" not in read("t,y,rate|1,5.0,0.5|2,3.0,0.25", exogenous="rate").description


@pytest.mark.parametrize("cell", ["<1", "< 1", "<1.0", "<0.5", "&lt;1", "\uff1c1", "Less than 1"])
def test_a_count_below_one_is_zero(read, cell):
    assert counts(read(f"t,y|1,5|2,{cell}|3,4")).tolist() == [[5, 0, 4]]


@pytest.mark.parametrize("cell", ["<5", "<10", "≤1", "<=4", "1-4", ">100", "100+"])
def test_another_bound_is_left_to_the_user(read, cell):
    text = f"t,y|1,5|2,{cell}|3,4"
    with pytest.raises(InputError, match="is a range") as refusal:
        read(text)
    assert f"--missing-values '{cell}'" in str(refusal.value)
    assert_array_equal(counts(read(text, missing_values=cell)), [[5, np.nan, 4]])


def test_counts_may_be_the_sum_of_several_columns():
    frame = pd.DataFrame({"t": [1, 2, 3], "home": [5, 3, 4], "work": [1, 0, 2], "other": [1, None, 0], "abroad": 1})
    assert counts(read_table(frame, count="home", add_counts="work", immigrants="abroad")).tolist() == [[6, 3, 6]]
    with pytest.warns(DataWarning, match="in 1 row only some"):
        assert_array_equal(counts(read_table(frame, count="home", add_counts=["work", "other"])), [[7, np.nan, 6]])
    with pytest.raises(InputError, match="two roles"):
        read_table(frame, count="home", add_counts="home")


def test_a_side_file_may_have_its_ids_in_another_unicode_form(read, write):
    side = write("id,time\nZ\u00fcrich,0.5\n", "side.csv")
    assert "immigrants' times in side.csv" in read("id,t,y|Zu\u0308rich,1,5", immigrant_times=side).description


def test_serial_dates_under_another_name_get_a_warning(read):
    text = "time|45299.25|45300.5"
    with pytest.warns(DataWarning, match="--date-numbers excel"):
        read(text, events=True)
    assert read(text, events=True, date_numbers="excel").timeline.origins[0] == np.datetime64("2024-01-08T06:00")
