import numpy as np
import pandas as pd
import pytest

import torch_mbpp as mb
from torch_mbpp.io.sources import as_panel

DAYS = pd.to_datetime(["2024-03-01", "2024-03-02", "2024-03-04"])
GAPPED = [5, 3, None, 4]


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (pd.Series([5, 3, 4], DAYS, name="anything"), GAPPED),
        (pd.Series([4, 3, 5], DAYS[::-1].to_period("D")), GAPPED),
        (pd.Series([5, 3, 4], pd.Index([1990, 1991, 1993], name="season")), GAPPED),
        (pd.Series([5, 3, None, 4], dtype="Int64"), GAPPED),
        (pd.Series([5, 3, 4], [7, 2, 9]), [5, 3, 4]),
        (pd.Series([5, 3, 4], pd.MultiIndex.from_product([["a"], DAYS])), GAPPED),
        (pd.DataFrame({"cases": [5, 3, 4]}, DAYS), GAPPED),
    ],
)
def test_the_index_gives_the_times(data, expected):
    batch = as_panel(data).batch()
    assert np.where(batch.mask, batch.counts, None).tolist() == [expected]


def test_a_long_table_is_fitted_like_its_arrays():
    counts = [[30, 24, 17, 15, 9, 8], [7, 9, 8, 12, 11, 10]]
    frame = pd.DataFrame({"unique_id": np.repeat(["a", "b"], 6), "ds": [*range(1, 7)] * 2, "y": np.ravel(counts)})
    table, arrays = (mb.fit(mb.ExponentialKernel(), data, starts=1) for data in (frame, counts))
    assert table.ids == ["a", "b"]
    assert table.loss.tolist() == pytest.approx(arrays.loss.tolist())


def test_an_ambiguous_frame_points_to_the_reader():
    with pytest.raises(mb.InputError, match="--count.*read_table"):
        mb.fit(mb.ExponentialKernel(), pd.DataFrame({"date": DAYS, "cases": 5, "deaths": 1}))
