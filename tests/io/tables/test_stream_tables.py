import json

import pandas as pd
import pytest

import torch_mbpp as mb
from torch_mbpp.io.tables import read_table

DAYS = pd.date_range("2024-03-04", periods=14)
TABLE = pd.DataFrame({"date": DAYS, "views": [9, 4] * 7, "shares": [2, None] * 7})


def written(folder, name, **columns):
    pd.DataFrame(columns).to_csv(folder / name, index=False)
    return folder / name


def test_columns_become_streams_with_gaps_of_their_own():
    streams = read_table(TABLE, streams=["shares", "views"]).batch().streams
    assert list(streams) == ["shares", "views"]
    assert streams["views"].counts.tolist() == [[9, 4] * 7]
    assert streams["shares"].mask[0, :4].tolist() == [True, False, True, False]


def test_a_file_of_times_holds_the_last_stream(tmp_path):
    path = written(tmp_path, "t.csv", time=["2024-03-05 12:00", "2024-03-04 06:00", "2024-04-01 00:00"])
    with pytest.warns(mb.DataWarning, match="1 event outside"):
        tweets = read_table(TABLE, streams=["views", "tweets"], stream_times=path).batch().streams["tweets"]
    assert (tweets.events.times.tolist(), tweets.edges.tolist()) == ([[0.25, 1.5]], [[0, 14]])


def test_a_file_of_times_may_name_each_events_stream(tmp_path):
    path = written(tmp_path, "t.csv", when=DAYS[[1, 2, 3]], stream=["posts", "Tweets", "posts"])
    streams = read_table(TABLE, streams=["tweets", "views", "posts"], stream_times=path).batch().streams
    assert [streams[name].events.times.tolist() for name in ("tweets", "posts")] == [[[2]], [[1, 3]]]


def test_a_stray_name_of_a_stream_is_pointed_out(tmp_path):
    path = written(tmp_path, "t.csv", when=DAYS[1:6], stream=["posts", "posts.", "posts", "likes", "likes"])
    with pytest.warns(mb.DataWarning, match=r"3 events of \['likes', 'posts.'\] left out"):
        read_table(TABLE, streams=["views", "posts"], stream_times=path)
    with pytest.warns(mb.DataWarning, match=r"\['posts.'\] have one event each"):
        read_table(path, events=True, streams="stream")


def test_an_empty_column_is_no_stream():
    with pytest.raises(mb.InputError, match="'shares' has no counts"):
        read_table(TABLE.assign(shares=None), streams=["views", "shares"])


def test_a_file_of_counts_keeps_its_own_intervals(tmp_path):
    path = written(tmp_path, "w.csv", date=DAYS[[2, 5, 8, 11]], mentions=[5, 6, 7, 8])
    panel = read_table(TABLE, streams=["views", "mentions"], stream_counts=path)
    mentions = panel.batch().streams["mentions"]
    assert (mentions.counts.tolist(), mentions.edges.tolist()) == ([[5, 6, 7, 8]], [[2, 5, 8, 11, 14]])
    with pytest.raises(mb.InputError, match="before"):
        read_table(TABLE[3:], streams=["views", "mentions"], stream_counts=path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"streams": ["views"]}, "two or more"),
        ({"streams": ["views", "Views"]}, "twice"),
        ({"streams": ["views", "likes"]}, "no column 'likes'. Give --streams"),
        ({"streams": ["views", "shares"], "count": "views"}, "--count does not go"),
        ({"streams": ["views", "shares"], "exogenous": "shares"}, "two roles"),
        ({"stream_times": "t.csv"}, "Name every stream"),
    ],
)
def test_what_cannot_be_meant_is_refused(options, message):
    with pytest.raises(mb.InputError, match=message):
        read_table(TABLE, **options)


def test_a_stream_of_active_is_no_driver(tmp_path):
    path = tmp_path / "active.json"
    path.write_text(json.dumps([{"YoutubeID": "a", "dailyViewcount": [5, 3], "numShare": [1, 0]}]))
    panel = mb.read_active(path, streams=["views", "shares"])
    assert (panel.driver_names, panel.batch().streams["shares"].counts.tolist()) == ([], [[1, 0]])


def test_a_column_says_which_stream_an_event_is_in():
    table = pd.DataFrame({"time": [0.5, 3.5, 1.5, 4.0], "kind": ["sell", "buy", "Buy ", "sell"], "size": [1, 2, 3, 4]})
    buy = read_table(table, events=True, streams="kind", marks="size").batch().streams["buy"]
    assert (buy.events.times.tolist(), buy.events.marks.tolist()) == ([[1.5, 3.5]], [[3, 2]])
    assert buy.edges.tolist() == [[0, 4]]
    counted = read_table(table, events=True, streams="kind", interval=1, origin=0, end=4).batch().streams
    assert {name: own.counts.tolist() for name, own in counted.items()} == {
        "buy": [[0, 1, 0, 1]],
        "sell": [[1, 0, 0, 1]],
    }
