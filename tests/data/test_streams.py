import numpy as np
import pytest
import torch

import torch_mbpp as mb
from torch_mbpp.data.fingerprint import fingerprint
from torch_mbpp.data.timeline import Timeline

TIMES = [[0.5, 2.5, 3.0, 3.2, 4.5, 5.9], [1.0]]


def streams(times=TIMES):
    return {
        "tweets": mb.Panel.from_events(times, 6.0),
        "views": mb.Panel([[1, 2, 3, 4, 5, 6], [7, 8]]),
        "shares": mb.Panel([[10, 20, 30], [40, 50]], [0, 2, 4, 6]),
        "likes": mb.Panel([np.arange(12), np.arange(4)], np.arange(13) / 2),
    }


def test_the_first_stream_of_counts_leads_and_without_a_window_nothing_is_cut():
    panel = mb.Panel.from_streams(streams())
    batch = panel.batch()
    assert list(batch.streams) == panel.stream_names == ["tweets", "views", "shares", "likes"]
    assert torch.equal(batch.counts, streams()["views"].batch().counts)
    for name, alone in streams().items():
        assert torch.equal(batch.streams[name].counts, alone.batch().counts)
        assert torch.equal(batch.streams[name].edges, alone.batch().edges)


def test_all_streams_are_cut_at_one_time():
    cut = mb.Panel.from_streams(streams()).batch([0], train=3, horizon=2).streams
    assert cut["tweets"].events.times.tolist() == [[0.5, 2.5, 3.0]]
    assert cut["tweets"].edges.tolist() == [[0, 3]]
    assert cut["tweets"].ahead.observed.tolist() == [[1, 1]]
    assert cut["shares"].counts.tolist() == [[10]]
    assert cut["shares"].ahead.edges.tolist() == [[2, 4, 6]]
    assert cut["likes"].lengths.tolist() == [6]
    assert cut["likes"].ahead.observed.tolist() == [[6, 7, 8, 9]]


def test_events_after_the_end_of_observation_are_unknown_and_not_none():
    future = mb.Panel.from_streams(streams()).batch([0], train=5, horizon=2).streams["tweets"].ahead
    np.testing.assert_array_equal(future.observed, [[1, np.nan]])


def test_selecting_series_selects_them_in_every_stream():
    panel = mb.Panel.from_streams(streams())
    for batch in (panel.select([1]).batch(), panel.batch([1]), panel.batch().take(torch.tensor([1]))):
        assert batch.streams["shares"].counts.sum() == 90
        assert batch.streams["tweets"].events.sizes.sum() == 1
    assert panel.batch([1]).to("cpu", torch.float32).streams["tweets"].events.times.dtype == torch.float32
    assert panel.batch([1]).streams["tweets"].rows.tolist() == [1]


def test_the_fingerprint_covers_every_stream():
    panels = [mb.Panel.from_streams(streams(times)) for times in (TIMES, TIMES, [TIMES[0], [1.5]])]
    assert fingerprint(panels[0]) == fingerprint(panels[1]) != fingerprint(panels[2])


def test_streams_that_do_not_belong_together_are_refused():
    def dated(origin):
        return mb.Panel([1, 2], timeline=Timeline(np.array([origin], "datetime64[us]"), np.timedelta64(1, "D")))

    with pytest.raises(mb.InputError, match="series 'y' where 'a' has 'x'"):
        mb.Panel.from_streams({"a": mb.Panel([1], ids=["x"]), "b": mb.Panel([1], ids=["y"])})
    with pytest.raises(mb.InputError, match="different origins"):
        mb.Panel.from_streams({"a": dated("2020-01-01"), "b": dated("2020-01-02")})
    with pytest.raises(mb.InputError, match="'b' has immigrants apart"):
        mb.Panel.from_streams({"a": mb.Panel([1]), "b": mb.Panel([1], immigrants=[1])})
    with pytest.raises(mb.InputError, match="name to a Panel"):
        mb.Panel.from_streams({"a": [1, 2]})
