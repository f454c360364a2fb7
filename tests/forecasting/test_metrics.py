from math import inf, nan

import pytest
import torch

import torch_mbpp as mb
from torch_mbpp.forecasting import ape, last_week, score, smape


def test_ape_ranks_totals_among_the_true_ones_with_mid_ranks():
    observed = [[10], [20], [20], [40], [nan]]
    errors = ape([[10], [30], [5], [100], [1]], observed)
    assert errors.tolist() == pytest.approx([0, 25, 50, 12.5, nan], nan_ok=True)


def test_smape_by_hand():
    errors = smape([[0, 3, 1], [2, 0, 9], [inf, 1, 1], [1, 1, 1]], [[0, 1, 1], [0, 5, nan], [1, 1, 1], [nan] * 3])
    assert errors.tolist() == pytest.approx([100 / 3, 200, 200 / 3, nan], nan_ok=True)


def test_forecasts_are_scored_on_the_same_series():
    scores = score({"a": torch.tensor([[3.0], [nan]]), "b": torch.tensor([[1.0], [9.0]])}, torch.ones(2, 1))
    assert [(s["smape_mean"], s["smape_series"], s["ape_mean"]) for s in scores.values()] == [
        (100, 1, None),
        (0, 1, None),
    ]


def test_last_week_repeats_the_last_seven_observed_counts():
    batch = mb.Panel([[99, 1, 2, 3, nan, 4, 5, 6, 7], [2, 4], [nan]]).batch(horizon=2)
    assert last_week(batch).flatten().tolist() == pytest.approx([4, 4, 3, 3, nan, nan], nan_ok=True)


def test_last_week_repeats_a_rate_on_uneven_intervals():
    assert last_week(mb.Panel([2, 10], [0, 1, 4, 6, 6.5]).batch(horizon=2)).tolist() == [[6, 1.5]]
