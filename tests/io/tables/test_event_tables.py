import numpy as np
import pytest

from torch_mbpp.errors import DataWarning, InputError


def times(panel, row=0):
    batch = panel.batch([row])
    return batch.events.times[0].tolist(), batch.edges[0, -1].item()


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("time|2.5|0.5|4", {}, ([0.5, 2.5, 4], 4)),
        ("2.5|0.5|4", {"end": 10}, ([0.5, 2.5, 4], 10)),
        ("time|0,5|2,25", {}, ([0.5, 2.25], 2.25)),
        ("time|1700000000|1700000060", {}, ([0, 60], 60)),
        ("time|1|2|3|9", {"origin": 1.5, "end": 4}, ([0.5, 1.5], 2.5)),
        ("date,time|2024-01-01,06:00|2024-01-02,6:00 PM", {}, ([0, 1.5], 1.5)),
        ("when|2024-01-01 06:00", {"origin": "2024-01-01", "end": "2024-01-01", "unit": "hour"}, ([6], 24)),
        ("when|Mon Jan 01 12:00:00 +0100 2024|Mon Jan 01 12:00:00 -0500 2024", {}, ([0, 0.25], 0.25)),
        ("2 0.5|0 90 |292 43 ", {"no_header": True, "skip_rows": 1, "time": 1}, ([0, 292], 292)),
    ],
)
def test_events_are_shifted_to_their_origin(read, text, options, expected):
    assert times(read(text, events=True, **options)) == expected


def test_each_series_has_its_own_window(read):
    panel = read("id,time,stop|a,1,5|b,2,9|a,3,5", events=True, end="stop")
    assert [times(panel, row) for row in (0, 1)] == [([1, 3], 5), ([2], 9)]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("time|0|1|1.5|4", {"interval": 1}, [2, 1, 0, 1]),
        ("time|0.1|0.2|0.3", {"interval": 0.1}, [1, 1, 1]),
        ("time|0|1|1.5|4", {"interval": 2, "end": 7}, [3, 1, 0]),
        ("time|10|3600|3601", {"interval": "1 hour", "unit": "seconds"}, [2, 1]),
        ("date|2024-01-01|2024-01-01|2024-01-03", {"interval": "day"}, [2, 0, 1]),
        ("date|2024-01-31|2024-02-01|2024-02-29|2024-04-02", {"interval": "month"}, [1, 2, 0, 1]),
    ],
)
def test_events_are_counted_into_intervals(read, text, options, expected):
    assert read(text, events=True, **options).batch().counts.tolist() == [expected]


MARKED = "time,outside|0.5,true|1,false|1.5,true|2.5,true|3,false"


def test_marked_immigrants_are_kept_apart(read):
    panel = read(MARKED, events=True, immigrants="outside")
    assert times(panel) == ([1, 3], 3)
    assert panel.batch().drivers["immigrants"].times.tolist() == [[0.5, 1.5, 2.5]]


def test_immigrants_are_counted_up_to_the_end(read):
    steps = read(MARKED, events=True, immigrants="outside", immigrant_interval=2).batch().drivers["immigrants"]
    assert (steps.edges.tolist(), steps.counts.tolist()) == ([[0, 2, 3]], [[2, 1]])


def test_a_file_of_immigrant_counts_sets_the_window(read, write):
    counts = write("date,n\n2024-01-01,2\n2024-01-08,1\n", "counts.csv")
    panel = read("time|2024-01-02 12:00|2024-01-09 00:00", events=True, immigrant_counts=counts)
    steps = panel.batch().drivers["immigrants"]
    assert times(panel) == ([1.5, 8], 14)
    assert (steps.edges.tolist(), steps.counts.tolist()) == ([[0, 7, 14]], [[2, 1]])


def test_an_earlier_immigrant_moves_the_origin(read, write):
    panel = read("time|1005|1010", events=True, immigrant_times=write("1000\n1007\n", "times.txt"))
    assert times(panel) == ([5, 10], 10)
    assert panel.timeline.origins == np.array([1000])


def test_a_side_file_of_another_kind_of_time_is_refused(read, write):
    with pytest.raises(InputError, match="times.csv, row 2.*is a date, but"):
        read("time|1|2", events=True, exogenous_times=write("time\n2024-01-01\n", "times.csv"))


def test_rounded_times_point_to_counting(read):
    with pytest.warns(DataWarning, match="--interval"):
        read("day|1|1|1|2|2|2|3|3", events=True)


def test_a_mistyped_year_is_pointed_out(read):
    with pytest.warns(DataWarning, match="row 21.*2204"):
        read("date|" + "|".join(f"2024-01-{day:02}" for day in range(1, 20)) + "|2204-01-20", events=True)
