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
from torch_mbpp.fitting.task import Task
from torch_mbpp.io import describe, rebuild
from torch_mbpp.io.saved_result import plain_panel, saved_panel

LENGTHS = [4, 12, 8]


def counts(width=1, seed=0, **options):
    values = [driver_counts(length // width, seed + length) - 1 for length in LENGTHS]
    values[1][1] = np.nan
    return mb.Panel(values, width * np.arange(13), **options)


def times(seed=0, **options):
    rows = [uneven_edges(length, seed + length)[1:] * 0.7 for length in LENGTHS]
    return mb.Panel.from_events(rows, LENGTHS, **options)


MARKS = [driver_counts(length) for length in LENGTHS]
DRIVER = {"x": driver_counts(13)}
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

    @torch.no_grad()
    def test_the_model_the_loss_and_the_data_are_saved(self, name):
        model, loss, panel = case(name)
        task, data = rebuild(describe(Task(model, loss))), saved_panel({"panel": plain_panel(panel)})
        assert fingerprint(data) == fingerprint(panel)
        assert_close(task.loss.objective(task.model, data.batch()), loss.objective(model, panel.batch()))


def test_a_result_opens_as_one_of_streams_also_on_other_data(tmp_path):
    model, loss, panel = case("mean")
    result = mb.fit(model, panel, loss, starts=1, max_iterations=1)
    mb.save_result(result, tmp_path)
    opened, fewer = mb.load_result(tmp_path), mb.load_result(tmp_path, panel.select([1]))
    pd.testing.assert_frame_equal(opened.split(), result.split(), rtol=1e-12, atol=0)
    assert_close(fewer.forecast(1), result.forecast(1)[1:2])
    with pytest.raises(mb.InputError, match="other data"):
        fewer.excitation()


def test_a_model_trained_elsewhere_gives_a_result_of_streams():
    panel = mb.simulate(mb.Coupled(mb.KernelMatrix(["a", "b"])), 60).observe()
    fitted = mb.fit(mb.Coupled(mb.KernelMatrix(["a", "b"], frozen=["theta"])), panel, starts=1)
    adopted = mb.result_of(fitted.model, panel)
    assert_close(adopted.excitation().branching_ratio_high, fitted.excitation().branching_ratio_high, 1e-6)
    assert adopted.warnings == fitted.warnings


def test_a_model_of_one_stream_refuses_a_batch_of_several():
    with pytest.raises(mb.InputError, match="Use Coupled"):
        mb.ICLLLoss().objective(mb.MBPP(mb.ExponentialKernel(), mb.Constant()), case("mean")[2].batch())
