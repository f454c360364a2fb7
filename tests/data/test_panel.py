from math import nan

import numpy as np
import pytest
import torch

import torch_mbpp as mb
from torch_mbpp.data.batching import plan_batches


def driver_of(batch):
    return batch.drivers["x"].counts.tolist()


@pytest.mark.parametrize("form", [list, tuple, np.array, torch.tensor, lambda rows: [torch.tensor(r) for r in rows]])
def test_counts_come_in_any_usual_form(form):
    batch = mb.Panel(form([[1, 2], [3, 4]])).batch()
    assert (batch.counts.tolist(), batch.counts.dtype) == ([[1, 2], [3, 4]], torch.float64)


def test_padding_and_missing_counts_are_masked():
    batch = mb.Panel([np.ma.array([1, 2, 3], mask=[0, 1, 0]), [0], [nan, 5]]).batch([2, 0, 1])
    assert batch.counts.tolist() == [[0, 5, 0], [1, 0, 3], [0, 0, 0]]
    assert batch.mask.int().tolist() == [[0, 1, 0], [1, 0, 1], [1, 0, 0]]
    assert (batch.lengths.tolist(), batch.rows.tolist()) == ([2, 3, 1], [2, 0, 1])


def test_the_horizon_follows_each_series_own_training_window():
    panel = mb.Panel([[1, 2, 3, 4], [5]], [[0, 1, 2, 4, 7], [0, 2]], drivers={"x": [[1, 2, 3, 4], [7, 8, 9]]})
    batch = panel.batch(train=2, horizon=2)
    assert (batch.counts.tolist(), driver_of(batch)) == ([[1, 2], [5, 0]], [[1, 2], [7, 0]])
    assert batch.future.observed.nan_to_num(-1).tolist() == [[3, 4], [-1, -1]]
    assert batch.future.edges.tolist() == [[2, 4, 7], [2, 4, 6]]
    assert driver_of(batch.future) == [[1, 2, 3, 4], [7, 8, 9, 0]]


@pytest.mark.parametrize(("policy", "expected"), [("recent_mean", [2, 2, 4, 6, 5]), ("zero", [0, 2, 4, 0, 5])])
def test_missing_drivers_follow_the_policy_and_are_counted(policy, expected):
    panel = mb.Panel([1] * 5, [0, 1, 2, 3, 5, 6], drivers={"x": [nan, 2, 4, nan, 5]}, missing_drivers=policy)
    assert (driver_of(panel.batch()), panel.batch().filled.tolist()) == ([expected], [2])


def test_the_recent_mean_looks_back_seven_observed_intervals():
    batch = mb.Panel([1] * 9, drivers={"x": [99, 1, 2, 3, nan, 4, 5, 6, 7]}).batch(horizon=1)
    assert (driver_of(batch.future)[0][-1], batch.future.filled.tolist()) == (4, [1])


def test_a_selection_keeps_everything_with_its_series():
    drivers = {"x": [[7], [8, 9]], "y": mb.MultiImpulse([[0.5], [1.5]])}
    panel = mb.Panel([[1], [2, 3]], [[0, 1], [0, 2, 5]], drivers=drivers, ids=["a", "b"], weights=[[1], [4, 5]])
    panel.description = "Two series."
    part = panel.select([1])
    assert (part.ids, part.description) == (["b"], "Two series.")
    for batch in (part.batch(), panel.batch().take(torch.tensor([1]))):
        assert (batch.counts.tolist(), batch.edges.tolist()) == ([[2, 3]], [[0, 2, 5]])
        assert (driver_of(batch), batch.weights.tolist()) == ([[8, 9]], [[4, 5]])
        assert batch.drivers["y"].times.tolist() == [[1.5]]


def test_a_batch_moves_as_a_whole_and_keeps_its_masks_and_indices():
    batch = mb.Panel([[1, 2], [3]], drivers={"x": [1, 2, 3]}).batch(horizon=1).to("meta", torch.float32)
    floats = [batch.counts, batch.edges, batch.drivers["x"].counts, batch.future.observed]
    assert {(tensor.device.type, tensor.dtype) for tensor in floats} == {("meta", torch.float32)}
    assert (batch.mask.dtype, batch.future.steps.dtype) == (torch.bool, torch.int64)


def test_event_times_are_sorted_and_counted():
    panel = mb.Panel.from_events([[3.0, 1.0], [], [0.5]], end=[4, 5, 6])
    batch = panel.batch()
    assert panel.has_event_times
    assert (batch.counts.tolist(), batch.edges[:, 1].tolist()) == ([[2], [0], [1]], [4, 5, 6])
    assert batch.events.times[0].tolist() == [1, 3]


def test_a_plan_holds_each_series_once_and_keeps_a_long_one_apart():
    plan = plan_batches(np.array([90, 5000, 80, 100, 0, 70, 95]), most=3)
    assert sorted(np.concatenate(plan)) == list(range(7))
    assert max(map(len, plan)) <= 3
    assert [1] in [part.tolist() for part in plan]


def test_weights_beside_event_times_are_reported_as_unused():
    with pytest.warns(mb.DataWarning, match="no effect on event times"):
        mb.Panel.from_events([1.0, 2.0], end=3, weights=[5, 1])
