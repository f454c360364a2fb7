"""Fits to coupled streams of event times."""

import numpy as np
import pytest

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


def test_the_effect_of_marks_is_recovered():
    panel = mb.simulate(truth(marks={"a": mb.Marks("magnitude", 1.2, [0.0, 0.5, 1.0, 2.5])}), 800).observe()
    assert [panel.stream(name).has_marks for name in NAMES] == [True, False]
    found = mb.fit(mb.Coupled(mb.KernelMatrix(NAMES), marks={"a": mb.Marks("magnitude")}), panel, starts=1).estimates
    for name, value in (("beta_a", 1.2), ("ratio_a_to_b", 0.4)):
        assert (found[name].value - value).abs() < 3 * found[name].se < value / 2
    with pytest.raises(mb.InputError, match="marks for stream 'b'"):
        mb.fit(truth(marks={"a": mb.Marks("magnitude"), "b": mb.Marks()}), panel)
