"""Fits to coupled streams of event times."""

import numpy as np
import pytest
from scipy.optimize import minimize

import torch_mbpp as mb
from tests.components import assert_close
from torch_mbpp._core import fused

NAMES = ["a", "b"]
RATIOS = [[0.5, 0.0], [0.4, 0.2]]


def truth(**parts):
    return mb.Coupled(mb.KernelMatrix(NAMES, RATIOS, mb.ExponentialKernel(theta=0.7)), **parts)


def test_one_stream_is_fitted_as_the_hawkes_process_is():
    panel = mb.simulate(mb.Hawkes(mb.ExponentialKernel(0.6, 0.8), mb.Constant()), 600).observe("A")
    single = mb.fit(mb.Hawkes(mb.ExponentialKernel(), mb.Constant()), panel, starts=1)
    joint = mb.fit(mb.Coupled(mb.KernelMatrix(["a"])), mb.Panel.from_streams({"a": panel}), starts=1)
    assert_close(joint.loss, single.loss, 1e-7)
    for ours, theirs in (("ratio_a_to_a", "kappa"), ("theta", "theta"), ("rate_a", "rate")):
        assert_close(joint.estimates[ours].value, single.estimates[theirs].value, 5e-3)
        assert_close(joint.estimates[ours].se, single.estimates[theirs].se, 0.15)


@pytest.mark.parametrize("frozen", [[], ["theta"]])
def test_the_compiled_loop_gives_the_same_fit_and_intervals(frozen, monkeypatch):
    panel, results = mb.simulate(truth(), [300, 150]).observe(), []
    for least in (np.inf, 0):
        monkeypatch.setattr(fused, "LEAST_WORK", least)
        results.append(mb.fit(mb.Coupled(mb.KernelMatrix(NAMES, frozen=frozen)), panel, starts=2))
        assert all(results[-1].estimates[name].high.isfinite().all() for name in ("ratio_a_to_b", "ratio_b_to_a"))
    plain, compiled = results
    assert_close(compiled.loss, mb.PPLLLoss().objective(plain.model, panel.batch()), 1e-7)
    for name in ("ratio_a_to_b", "ratio_b_to_a", "rate_b", "branching_ratio"):
        assert_close(compiled.estimates[name].high, plain.estimates[name].high, 1e-3)


def test_a_source_that_comes_too_late_or_never_explains_nothing():
    early, late = np.linspace(1, 40, 30), np.linspace(50, 60, 20)
    streams = {"a": mb.Panel.from_events([early, early], 99), "b": mb.Panel.from_events([late, []], 99)}
    result = mb.fit(mb.Coupled(mb.KernelMatrix(NAMES, frozen=["theta"])), mb.Panel.from_streams(streams), starts=1)
    assert result.parameters["ratio_b_to_a"].tolist() == [0, 0]
    assert result.parameters["rate_b"][1] == result.parameters["ratio_a_to_b"][1] == 0
    assert result.status == ["at_bound"] * 2
    assert [any("has no events" in text for text in own) for own in result.warnings] == [False, True]


@pytest.mark.parametrize("sparsity", [0, 8, 200])
def test_equal_and_penalised_ratios_minimise_a_plain_sum_over_pairs(sparsity, tmp_path):
    sample = mb.simulate(truth(), 120)
    times = [sample.stream(name).times[0].numpy() for name in NAMES]
    excited = [
        np.array([np.where(own[:, None] > x, np.exp(-np.abs(own[:, None] - x)), 0).sum(1) for x in times])
        for own in times
    ]
    masses = np.array([(1 - np.exp(x - 120)).sum() for x in times])

    def loss(x):
        rows = zip(x[:2], [x[[2, 4]], x[[4, 3]]], excited, strict=True)
        return sum(120 * s + r @ masses - np.log(s + r @ e).sum() for s, r, e in rows) + 2 * sparsity * x[4]

    wanted = minimize(loss, np.full(5, 0.3), bounds=[(1e-9, None)] * 5, tol=1e-14).x
    shape, both_ways = mb.ExponentialKernel(theta=1.0, frozen=["theta"]), [("a", "b"), ("b", "a")]
    matrix = mb.KernelMatrix(NAMES, kernel=shape, equal=[both_ways], sparsity=sparsity)
    mb.save_result(mb.fit(mb.Coupled(matrix), sample.observe(), starts=1), tmp_path)
    result = mb.load_result(tmp_path)
    assert_close(result.excitation().branching_ratio, wanted[[2, 4, 4, 3]], 0, 1e-3)
    assert ("shrunk" in result.warning_kinds[0][0]) == (sparsity > 0)


def test_the_effect_of_marks_is_recovered():
    panel = mb.simulate(truth(marks={"a": mb.Marks("magnitude", 1.2, [0.0, 0.5, 1.0, 2.5])}), 800).observe()
    assert [panel.stream(name).has_marks for name in NAMES] == [True, False]
    found = mb.fit(mb.Coupled(mb.KernelMatrix(NAMES), marks={"a": mb.Marks("magnitude")}), panel, starts=1).estimates
    for name, value in (("beta_a", 1.2), ("ratio_a_to_b", 0.4)):
        assert (found[name].value - value).abs() < 3 * found[name].se < value / 2
    with pytest.raises(mb.InputError, match="marks for stream 'b'"):
        mb.fit(truth(marks={"a": mb.Marks("magnitude"), "b": mb.Marks()}), panel)
