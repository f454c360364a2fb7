import numpy as np
import pandas as pd
import pytest
import torch

import torch_mbpp as mb
from torch_mbpp import workflows
from torch_mbpp.config import model_and_loss
from torch_mbpp.forecasting.streams import StreamsAhead
from torch_mbpp.kernels.delay import mean_delay

RATIOS = np.array([[0.4, 0.0], [0.5, 0.2]])


def truth():
    matrix = mb.KernelMatrix(["a", "b"], RATIOS, mb.ExponentialKernel(theta=1.5), zero=[("b", "a")])
    return mb.Coupled(matrix, {"a": mb.Constant(6.0), "b": mb.Constant(2.0)}).double()


def unseen(horizon, width=1):
    streams = {"a": mb.Panel([np.nan] * width), "b": mb.Panel([np.nan], [0, width])}
    return mb.Panel.from_streams(streams).batch(horizon=horizon)


def test_paths_have_the_joint_moments_of_simulated_events():
    paths = StreamsAhead(truth(), unseen(3)).paths(8000, 0)
    drawn = torch.cat([paths["a"], paths["b"]], dim=2)[:, 0]
    simulated = mb.simulate(truth(), 4.0, series=8000, seed=1).counts(range(1, 5)).flatten(1).double()
    np.testing.assert_allclose(drawn.mean(0), simulated.mean(0), rtol=0.03)
    np.testing.assert_allclose(drawn.std(0), simulated.std(0), rtol=0.05)
    np.testing.assert_allclose(drawn.T.corrcoef(), simulated.T.corrcoef(), atol=0.05)


@pytest.mark.parametrize("width", [1, 2])
def test_a_what_if_brings_each_stream_its_share_of_the_cascade(width):
    batch = unseen(20, width)
    plain, changed = (StreamsAhead(truth(), batch, extra=extra).means() for extra in ({}, {"a": {width + 1: 100}}))
    gained = [(changed[name] - plain[name]).sum().item() for name in "ab"]
    np.testing.assert_allclose(gained, np.linalg.solve(np.eye(2) - RATIOS, [100, 0]), rtol=1e-3)
    paths = StreamsAhead(truth(), batch, extra={"a": {width + 1: 100}}).paths(400, 0)
    assert paths["b"].mean(0).sum().item() == pytest.approx(changed["b"].sum().item(), rel=0.02)


def test_mean_delays_agree_with_their_formulas():
    kernels = mb.ExponentialKernel(theta=0.7), mb.PowerLawKernel(theta=1.2, c=2.0), mb.PowerLawKernel(theta=0.9)
    np.testing.assert_allclose([mean_delay(k.double()).item() for k in kernels], [1 / 0.7, 2 / 0.2, np.inf], rtol=1e-4)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, seen = tmp_path_factory.mktemp("streams"), mb.simulate(truth(), 120.0, seed=0)
    pd.DataFrame({"t": range(1, 121), "a": seen.counts(range(121))[0, 0]}).to_csv(folder / "a.csv", index=False)
    seen.stream("b").to_frame()[["time"]].to_csv(folder / "b.csv", index=False)
    return folder


def test_counts_and_event_times_go_from_files_to_a_run_folder_and_on(files):
    thetas = {"theta_a_to_a": 1.5, "theta_to_b": 1.5}
    known = {"stream_options": {"zero": [["b", "a"]]}, "parameters": thetas, "frozen": list(thetas)}
    window = {"train": 116, "horizon": 4, "starts": 1, "out": files / "run", "background": "constant"}
    run = workflows.fit(files / "a.csv", streams=["a", "b"], stream_times=files / "b.csv", **known, **window)
    links = run.table("excitation").set_index(["source", "target"])
    assert 0 < links.branching_ratio_low["a", "b"] < 0.5 < links.branching_ratio_high["a", "b"]
    assert (links.branching_ratio["b", "a"], links.mean_delay["a", "b"]) == (0, pytest.approx(1 / 1.5))
    assert "“a” drives “b”" in (files / "run" / "report.html").read_text("utf-8")

    split, totals = run.table("split").set_index("stream"), run.table("fitted").groupby("stream").sum(numeric_only=True)
    np.testing.assert_allclose(totals.fitted, totals.observed, rtol=0.03)
    np.testing.assert_allclose(run.result.fitted()[0], run.table("fitted").query("stream == 'a'").fitted)
    from_a = links.branching_ratio["a", "b"] * totals.observed["a"] / totals.observed["b"]
    assert (split.others["a"], split.others["b"]) == (0, pytest.approx(from_a, rel=0.03))

    first, one_step = run.table("forecast").query("step == 1"), run.table("one_step").query("time == 117")
    np.testing.assert_allclose(first[["forecast", "observed"]], one_step[["mean", "observed"]])
    np.testing.assert_allclose(run.result.forecast(4, "paths").flatten(), run.table("forecast").forecast)
    changed = workflows.forecast(files / "run", what_if={"a": {118: 50}}).table("forecast")
    gains = (changed.forecast - run.table("forecast").forecast)[changed.stream == "b"]
    assert (gains > 1).tolist() == [False, True, True, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drift": "both"}, "--drift is for one stream"),
        ({"stream_options": {"zero": ["a", "b"]}}, "lists pairs"),
        ({"stream_options": {"per_stream": {"c": {}}}}, "gives options by name"),
        ({"stream_options": {"per_stream": {"a": {"kernel": "gamma"}}}}, "its own background"),
        ({"horizon": 2, "forecast": "robust"}, "for one stream"),
        ({"horizon": 2, "what_if": {"c": {5: 1}}}, "streams and drivers are"),
        ({"horizon": 2, "what_if": {"b": {9: 1}}}, "intervals 5 to 6"),
        ({"horizon": 2, "what_if": {"b": {5: -1}}}, "only add"),
    ],
)
def test_what_streams_cannot_do_is_refused_before_the_fit(options, message):
    with pytest.raises(mb.InputError, match=message):
        workflows.fit(
            pd.DataFrame({"t": range(4), "a": [3, 1, 4, 1], "b": [2, 7, 1, 8]}), streams=["a", "b"], **options
        )


def test_a_stream_may_have_options_of_its_own():
    panel = mb.Panel.from_streams({"a": mb.Panel([3, 1, 4]), "b": mb.Panel([2, 7, 1])})
    model, _ = model_and_loss(panel, stream_options={"per_stream": {"b": {"harmonics": [7]}}})
    assert {name[-2:] for name in model.values() if "sin" in name} == {"_b"}
