import numpy as np
import pandas as pd
import pytest
import torch

import torch_mbpp as mb
from torch_mbpp.io.tables import large_parquet, read_table


@pytest.fixture
def frame():
    lengths = [9, 30, 4, 12, 7]
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": np.repeat(list("vwxyz"), lengths),
            "date": np.concatenate([pd.date_range(f"2024-03-0{k + 1}", periods=n) for k, n in enumerate(lengths)]),
            "y": rng.poisson(5, 62) + np.eye(62)[40] * (2**24 + 0.5),
            "shares": rng.poisson(2, 62),
        }
    )


def in_parts(path, monkeypatch):
    monkeypatch.setattr(large_parquet, "LARGE_ROWS", 20)
    monkeypatch.setattr(large_parquet, "ROWS_AT_ONCE", 11)
    return read_table(path, exogenous="shares")


@pytest.mark.filterwarnings("ignore:.*is not a whole number")
def test_a_file_read_in_parts_equals_the_file_read_whole(frame, tmp_path, monkeypatch):
    frame.drop(index=15).to_parquet(path := tmp_path / "large.parquet", index=False)
    whole, parts = read_table(path, exogenous="shares"), in_parts(path, monkeypatch)
    assert parts.ids == whole.ids
    assert (parts.timeline.origins == whole.timeline.origins).all()
    one, other = whole.batch(horizon=2), parts.batch(horizon=2)
    for name in ("counts", "mask", "edges"):
        assert torch.equal(getattr(one, name), getattr(other, name))
    assert torch.equal(one.future.drivers["shares"].counts, other.future.drivers["shares"].counts)


@pytest.mark.filterwarnings("ignore:.*is not a whole number")
def test_scattered_rows_and_bad_cells_are_named(frame, tmp_path, monkeypatch):
    pd.concat([frame[4:], frame[:4]]).to_parquet(path := tmp_path / "large.parquet", index=False)
    with pytest.raises(mb.InputError, match="those of 'v' do not. Sort"):
        in_parts(path, monkeypatch)
    frame.assign(shares=frame["shares"].mask(frame.index == 50, -3)).to_parquet(path, index=False)
    with pytest.raises(mb.InputError, match="row 51, column 'shares'"):
        in_parts(path, monkeypatch)


def test_a_name_with_a_colon_is_no_address(frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "day-01:43.parquet").write_bytes(frame.round({"y": 0}).to_parquet())
    assert in_parts("day-01:43.parquet", monkeypatch).lengths.tolist() == [9, 30, 4, 12, 7]
