"""Self-excitation against its rivals."""

import re

import numpy as np
import pandas as pd
import pytest
import yaml

import torch_mbpp as mb
from experiments import rivals as simulators
from torch_mbpp import workflows
from torch_mbpp.config.options import ModelOptions
from torch_mbpp.config.recipes import resolve
from torch_mbpp.config.settings import gather
from torch_mbpp.errors import MBPPWarning
from torch_mbpp.inference.profile import Profile
from torch_mbpp.modulation.change_point import ChangePoint

STEP = np.random.default_rng(0).poisson(np.repeat([15, 30], 60))
HAWKES = simulators.hawkes(np.random.default_rng(0), 200, 0.6, 0.8)


def first_sentence(folder):
    return re.search(r'class="lead">(.*?)</p>', (folder / "report.html").read_text())[1].split(". ")[0]


def test_each_rival_is_named_and_true_excitation_stands():
    rng = np.random.default_rng(1)
    counts = [simulators.slow_wave(rng, 200), simulators.weekend_batching(rng, 70), HAWKES, np.zeros(30)]
    result = mb.fit(mb.ExponentialKernel(), mb.Panel(counts), "auto", starts=3)
    ratio = result.estimates["branching_ratio"]
    assert result.rival == [("drift",), ("weekly",), (), ()]
    assert "drifting background" in result.warnings[0][0]
    assert "weekly pattern" in result.warnings[1][0]
    assert ratio.low[:2].tolist() == [0, 0]
    assert 0.1 < ratio.low[2] < 0.6 < ratio.high[2] < 1
    assert ratio.value[2] == result.model.kernel.kappa[2]
    assert ratio.value[3].isnan()


def test_a_run_tells_one_story_of_a_step_and_keeps_it(tmp_path):
    pd.DataFrame({"time": range(1, 121), "count": STEP}).to_csv(tmp_path / "step.csv", index=False)
    run = workflows.fit(tmp_path / "step.csv", out=tmp_path / "run", starts=3)
    row = pd.read_csv(tmp_path / "run/parameters.csv").iloc[0]
    assert run.result.model.kernel.kappa > 0.7
    assert row.branching_ratio_low == row.kappa_low == 0
    assert row.branching_ratio == row.kappa < 0.3
    assert row.nu / (1 - row.kappa) == pytest.approx(15, rel=0.15)
    assert "step" in row.warnings
    assert "step" in first_sentence(tmp_path / "run")
    assert yaml.safe_load((tmp_path / "run/config.yaml").read_text())["rivals"] == "on"
    opened = mb.load_result(tmp_path / "run", tmp_path / "step.csv")
    pd.testing.assert_frame_equal(opened.to_frame(), run.result.to_frame())
    assert opened.trajectory()["branching_ratio"].to_numpy() == pytest.approx(row.kappa)


def test_the_profile_agrees_with_fits_whose_ratio_is_frozen():
    """At the interval's ends, a fit with the ratio frozen is 1.92 behind the best."""
    panel = mb.Panel(HAWKES)
    best = mb.fit(mb.ExponentialKernel(), panel, mb.ConditionalLoss(), starts=2)
    profile = Profile.fitted(best.task, panel.batch(), [best.parameters])
    profile.scan((0, np.inf))
    ends = profile.interval((best.loss + 1.92).expand(2, 1), (0, np.inf))[:, 0]
    held = mb.fit(mb.ExponentialKernel(ends, frozen=["kappa"]), mb.Panel([HAWKES] * 2), mb.ConditionalLoss(), starts=2)
    assert (held.loss - best.loss).tolist() == pytest.approx([1.92, 1.92], abs=0.1)

    other = mb.fit(mb.RayleighKernel(), panel, mb.ConditionalLoss(), starts=1, max_iterations=3)
    profile = Profile.fitted(other.task, panel.batch(), [other.parameters])
    profile.scan((0, 0.9))
    reached = other.task.at({name: value[:, 0] for name, value in profile.values.items()}).model.branching_ratio
    assert reached[1:].tolist() == pytest.approx([0, 0.3, 0.6, 0.9, 0.9], abs=1e-6)


@pytest.mark.parametrize(
    ("options", "horizon", "expected"),
    [
        ({}, 0, "on"),
        ({}, 5, "off"),
        ({"loss": "conditional"}, 0, "off"),
        ({"loss": "conditional", "rivals": "on"}, 0, "on"),
        ({"drift": "branching"}, 0, "off"),
        ({"drift": "background"}, 0, "on"),
    ],
)
def test_auto_tries_rivals_only_for_a_constant_ratio_under_the_automatic_loss(options, horizon, expected):
    assert resolve(ModelOptions(**options), mb.Panel(STEP), horizon)[0].rivals == expected


def test_a_config_may_say_on_without_quotes(tmp_path):
    (tmp_path / "config.yaml").write_text("rivals: on")
    assert gather("fit", tmp_path / "config.yaml", {})["rivals"] == "on"


def test_a_named_loss_warns_where_dispersion_hides_the_kernel():
    panel = mb.Panel([simulators.hawkes(np.random.default_rng(0), 200, 0.6, 5.0), HAWKES])
    brief, resolved = mb.fit(mb.ExponentialKernel(), panel, mb.ConditionalLoss(dispersion=True), starts=2).warnings
    assert any("look like dispersion" in message for message in brief)
    assert not resolved


def test_a_fit_that_cannot_take_rivals_says_so():
    joint = mb.fit(mb.ExponentialKernel(), mb.Panel([STEP[:30], STEP[30:60]]), "auto", joint=True, starts=1)
    assert any("not set against its rivals" in message for message in joint.warnings[0])
    with pytest.warns(MBPPWarning, match="rivals"):
        mb.fit(mb.ExponentialKernel(), STEP, "icll", rivals="on", starts=1)


def test_a_fit_for_forecasts_states_no_branching_ratio(tmp_path):
    run = workflows.fit(mb.Panel(STEP[:40]), horizon=3, out=tmp_path / "run", starts=1)
    assert "tuned for forecasts" in first_sentence(tmp_path / "run")
    assert "directly triggers about" not in (tmp_path / "run/report.html").read_text()
    assert "branching_ratio" not in run.result.summary()


def test_a_change_point_multiplies_the_background_after_it():
    model = mb.MBPP(mb.ExponentialKernel(0.0), mb.Constant(3.0), background=ChangePoint(2.0, np.log(2)))
    assert model(range(5)).tolist() == pytest.approx([3, 3, 6, 6])
