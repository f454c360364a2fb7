"""Shared, pooled and joint fits by command."""

from pathlib import Path

import pandas as pd
import pytest
import torch

import torch_mbpp as mb
from torch_mbpp import workflows
from torch_mbpp.io.tables import read_table
from torch_mbpp.training import MBPPModule

FIT = "counts.csv --background constant --starts 2"
ONLY_KAPPA = "--parameters.theta 0.8 --parameters.nu 3 --frozen theta nu"


@pytest.fixture
def panel(mbpp):
    run = workflows.simulate(parameters={"kappa": 0.6, "theta": 0.8, "nu": 3}, series=6, end=60, interval=1)
    run.table("counts")[["id", "time", "count"]].to_csv("counts.csv", index=False)
    return read_table("counts.csv")


def test_flags_and_keywords_declare_the_same_fit_and_the_report_tells_of_it(mbpp, panel):
    links = ["--shared", "kernel", "--pooled", "nu", "--priors", "{kappa: {beta: [2, 2]}}"]
    printed = mbpp(["fit", *FIT.split(), "--loss", "conditional", *links, "--out", "run"])
    fits = pd.read_parquet("run/parameters.parquet")
    assert fits[["kappa", "theta", "nu"]].nunique().tolist() == [1, 1, 6]
    assert fits["kappa_low"][0] < 0.6 < fits["kappa_high"][0]
    page = Path("run/report.html").read_text("utf-8")
    assert f"about {fits['kappa'][0]:.2f} others (95% interval" in page
    assert "the same in all 6 series" in page and "Pooled parameter" in page and "Shared kappa" in printed

    model = mb.MBPP(mb.ExponentialKernel(), mb.Augmented([], gamma=0.0, frozen=["gamma"]))
    prior = {"kappa": torch.distributions.Beta(2.0, 2.0)}
    result = mb.fit(model, panel, "conditional", shared=["kappa", "theta"], pooled="nu", priors=prior, starts=2)
    pd.testing.assert_frame_equal(result.to_frame(), fits, check_dtype=False, rtol=1e-4)
    assert not any(s.declaration.sharing or s.declaration.prior for s in model.parameter_slots().values())


@pytest.mark.parametrize("links", ["--joint", "--shared kernel"])
def test_an_interrupted_fit_resumes_and_forecasts(mbpp, panel, monkeypatch, links):
    line = f"fit {FIT} {ONLY_KAPPA} --loss icll --train 50 --horizon 5 --batch-size 3 {links}"
    step, steps = MBPPModule.training_step, []

    def interrupted(self, batch, index):
        steps.append(self.global_step)
        if len(steps) == 4:
            raise KeyboardInterrupt
        return step(self, batch, index)

    mbpp(f"{line} --out unbroken")
    monkeypatch.setattr(MBPPModule, "training_step", interrupted)
    mbpp(f"{line} --out run", 130)
    mbpp(f"{line} --out run --resume")
    assert steps[:5] == [0, 1, 2, 3, 3]
    expected = pd.read_parquet("unbroken/forecast.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet("run/forecast.parquet"), expected)
    pd.testing.assert_frame_equal(workflows.forecast("run").table("forecast"), expected)


@pytest.mark.parametrize("links", [{"joint": True}, {"shared": "kernel"}])
def test_a_backtest_scores_the_linked_fit(panel, links):
    model = {"background": "constant", "loss": "icll", "parameters": {"theta": 0.8, "nu": 3}, "frozen": ["theta", "nu"]}
    options = {**model, "starts": 1, **links}
    scores = workflows.backtest(panel, origins=50, horizon=10, baselines="last_week", **options).result.summary()
    template, loss = mb.config.model_and_loss(panel, **model)
    linked, separate = (
        mb.fit(template, panel, loss, train=50, starts=1, **how).score(10)["model"]["smape_mean"] for how in (links, {})
    )
    assert scores.loc["model", "smape"] == pytest.approx(linked, rel=1e-6) != separate


def test_a_wrong_or_idle_name_is_reported(mbpp, panel):
    assert "'kapa'" in mbpp(f"fit {FIT} --shared kapa --out run", 1)
    assert "both shared and pooled" in mbpp(f"fit {FIT} --shared nu --pooled nu --out run", 1)
    with pytest.warns(mb.MBPPWarning, match="shared has no effect"):
        mb.fit(mb.ExponentialKernel(), panel.select([0]), shared="kernel", starts=1)
