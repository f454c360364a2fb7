"""What a coupled model promises, however its streams are seen."""

import numpy as np
import pandas as pd
import pytest
import torch

import torch_mbpp as mb
from tests.components import assert_close, driver_counts, uneven_edges
from tests.test_contract import passes_gradcheck, reloaded, with_rows
from torch_mbpp.data.fingerprint import fingerprint
from torch_mbpp.fitting.setup import make_task

LENGTHS = [4, 12, 8]


def counts(width=1, seed=0, **options):
    values = [driver_counts(length // width, seed + length) - 1 for length in LENGTHS]
    values[1][1] = np.nan
    return mb.Panel(values, width * np.arange(13), **options)


def times(seed=0, **options):
    rows = [uneven_edges(length, seed + length)[1:] * 0.7 for length in LENGTHS]
    return mb.Panel.from_events(rows, LENGTHS, **options)


MARKS = [driver_counts(length) for length in LENGTHS]
DRIVER = {"x": driver_counts(12)}
#: The loss, streams a and b, and further parts of the model.
CASES = {
    "mean": (mb.ICLLLoss, counts(), counts(seed=1, drivers=DRIVER), {"exogenous": {"b": mb.Augmented(["x"])}}),
    "own_intervals": (lambda: mb.ConditionalLoss(dispersion=True), counts(), counts(2, 1), {}),
    "mixed": (mb.ConditionalLoss, times(marks=MARKS), counts(), {"marks": {"a": mb.Marks()}}),
    "times": (mb.PPLLLoss, times(marks=MARKS), times(1), {"marks": {"a": mb.Marks()}}),
}


def case(name):
    loss, a, b, parts = CASES[name]
    model = mb.Coupled(mb.KernelMatrix(["a", "b"], [[0.4, 0.1], [0.3, 0.2]], shape_by="source"), **parts)
    panel = mb.Panel.from_streams({"a": a, "b": b})
    task = make_task(model, loss(), panel, "cpu")
    return with_rows(task.model), task.loss, panel


@pytest.mark.parametrize("name", CASES)
class TestCoupled:
    def test_the_objective_passes_gradcheck(self, name):
        model, loss, panel = case(name)
        assert passes_gradcheck(model, lambda view: loss.objective(view, panel.batch()))

    @torch.no_grad()
    def test_a_series_alone_equals_itself_in_a_padded_shuffled_batch(self, name):
        model, loss, panel = case(name)
        alone = [loss.objective(model.given(rows=[row]), panel.batch([row])) for row in (2, 0, 1)]
        assert_close(loss.objective(model.given(rows=[2, 0, 1]), panel.batch([2, 0, 1])), torch.cat(alone))

    @torch.no_grad()
    def test_the_order_of_the_data_s_streams_does_not_matter(self, name):
        model, loss, panel = case(name)
        turned = mb.Panel.from_streams({stream: panel.stream(stream) for stream in "ba"})
        assert_close(loss.objective(model, turned.batch()), loss.objective(model, panel.batch()))

    @torch.no_grad()
    def test_float32_agrees_with_float64(self, name):
        model, loss, panel = case(name)
        exact, single = loss.objective(model, panel.batch()), loss.float().objective(model.float(), panel.batch())
        assert single.dtype == torch.float32
        assert_close(single, exact, 1e-4)

    @torch.no_grad()
    def test_a_state_dict_reloads(self, name):
        (model, loss, panel), fresh = case(name), case(name)[0].set(ratio_a_to_b=0.9, theta_from_b=3.0)
        fresh.load_state_dict(reloaded(model))
        assert torch.equal(loss.objective(fresh, panel.batch()), loss.objective(model, panel.batch()))

    def test_a_result_is_saved_with_all_its_streams(self, name, tmp_path):
        model, loss, panel = case(name)
        result = mb.fit(model, panel, loss, starts=1, max_iterations=1)
        mb.save_result(result, tmp_path)
        opened = mb.load_result(tmp_path)
        assert type(opened) is type(result)
        assert fingerprint(opened.data) == fingerprint(panel)
        pd.testing.assert_frame_equal(opened.to_frame(False), result.to_frame(False), rtol=1e-12, atol=0)
        assert_close(opened.criterion.objective(opened.model, opened.data.batch()), result.loss)
