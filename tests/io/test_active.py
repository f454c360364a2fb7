import bz2
import gzip
import json
import tracemalloc

import pytest
import torch

import torch_mbpp as mb
from torch_mbpp.io import _json_stream

RECORDS = [
    {"YoutubeID": "-dash", "title": 'a "]," {trap}', "topicIds": {}, "dailyViewcount": [9, 5, 3, 2],
     "numShare": [2, 1, 0, 0], "dailyTweets": [4, 2, "NA", "NA"]},
    {"YoutubeID": "NA", "dailyViewcount": ["7", "NA"], "numShare": [1, 3], "dailyTweets": {}},
]  # fmt: skip


def write(folder, records=RECORDS, name="videos.json"):
    (folder / name).write_text(json.dumps(records))
    return folder / name


@pytest.mark.parametrize(
    "encode",
    [
        str.encode,
        lambda text: bz2.compress(text.encode()),
        lambda text: gzip.compress(text.encode()),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
    ],
)
def test_every_encoding_and_chunking_gives_the_same_videos(tmp_path, monkeypatch, encode):
    monkeypatch.setattr(_json_stream, "_CHUNK", 7)
    (tmp_path / "v.json").write_bytes(encode(json.dumps(RECORDS, indent=1)))
    panel = mb.read_active(tmp_path / "v.json")
    assert panel.ids == ["-dash", "NA"]
    assert panel.batch().counts.tolist() == [[9, 5, 3, 2], [7, 0, 0, 0]]
    assert panel.batch().mask.tolist() == [[True] * 4, [True, False, False, False]]
    assert panel.batch().drivers["shares"].counts.tolist() == [[2, 1, 0, 0], [1, 3, 0, 0]]


def test_na_tweets_are_filled_and_a_video_without_any_has_no_data(tmp_path):
    panel = mb.read_active(write(tmp_path), "tweets")
    assert panel.batch().drivers["tweets"].counts[0].tolist() == [4, 2, 3, 3]
    with pytest.warns(mb.DataWarning, match="2 missing driver values"):
        result = mb.fit(mb.MBPP(mb.ExponentialKernel(), mb.Augmented(["tweets"])), panel)
    assert result.status[0] in ("converged", "at_bound")
    assert result.status[1] == "no_data"


@pytest.mark.parametrize("compress", [bytes, bz2.compress, gzip.compress])
@pytest.mark.parametrize("lost", [1, 30, 120])
def test_a_truncated_file_is_refused(tmp_path, compress, lost):
    (tmp_path / "v.json").write_bytes(compress(json.dumps(RECORDS).encode())[:-lost])
    with pytest.raises(mb.InputError, match="v.json is cut short or damaged"):
        mb.read_active(tmp_path / "v.json")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dailyViewcount": [3, -4]}, "got -4 at position 1 of series 'NA'"),
        ({"dailyViewcount": [3, "many"]}, "'many' on day 2"),
        ({"YoutubeID": "-dash"}, "'-dash' comes 2 times"),
        ({"YoutubeID": None}, "Record 2 .* has no YoutubeID"),
    ],
)
def test_a_bad_record_is_named(tmp_path, change, message):
    with pytest.raises(mb.InputError, match=message):
        mb.read_active(write(tmp_path, [RECORDS[0], RECORDS[1] | change]))


def test_an_unknown_driver_lists_the_known_ones(tmp_path):
    with pytest.raises(mb.InputError, match="no driver 'likes'.*shares.*tweets"):
        mb.read_active(write(tmp_path), "likes")


def test_unused_fields_are_not_held(tmp_path):
    records = [RECORDS[0] | {"YoutubeID": str(n), "description": "x" * 100_000} for n in range(300)]
    path = write(tmp_path, records)
    tracemalloc.start()
    panel = mb.read_active(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(panel) == 300
    assert peak < path.stat().st_size / 3


def test_original_records_match_a_plain_parse(shared):
    path = shared / "data/active/original-records.json"
    batch = mb.read_active(path, ["shares", "tweets"]).batch(train=118)
    for row, record in enumerate(json.loads(path.read_text())):
        assert torch.equal(batch.counts[row], torch.tensor(record["dailyViewcount"][:118]).double())
        assert batch.drivers["tweets"].counts[row].tolist() == record["dailyTweets"][:118]
