import numpy as np
import pandas as pd
import pytest
import torch

import torch_mbpp as mb
from torch_mbpp import workflows
from torch_mbpp.errors import InputError
from torch_mbpp.forecasting.continuation import continued
from torch_mbpp.processes.filter import Filter


def steady(process=mb.MBPP):
    return process(mb.ExponentialKernel(kappa=0.6, theta=0.8), mb.Constant(rate=3.0)).double()


def counts_of(series, length, seed=0):
    return mb.simulate(steady(mb.Hawkes), length, series, seed=seed).counts(torch.arange(length + 1.0)).double()


def drawn(model, panel, horizon, paths, seed=0, rows=None):
    return continued(Filter(model, panel.batch(rows, horizon=horizon)), paths, seed)


@pytest.fixture(scope="module")
def result():
    return mb.fit(steady(), counts_of(150, 46), mb.ConditionalLoss(), train=40, starts=2)


def test_paths_have_the_moments_and_tails_of_simulated_events():
    paths, truth = drawn(steady(), mb.Panel([[np.nan] * 3]), 6, 20_000)[0], counts_of(20_000, 9)[:, 3:]
    assert paths.mean(0).numpy() == pytest.approx(truth.mean(0).numpy(), rel=0.02)
    assert paths.T.cov().numpy() == pytest.approx(truth.T.cov().numpy(), abs=0.9)
    levels = torch.tensor([0.025, 0.5, 0.975]).double()
    assert paths.sum(1).quantile(levels).numpy() == pytest.approx(truth.sum(1).quantile(levels).numpy(), abs=2)


def test_paths_go_on_from_each_series_own_end_whatever_its_batch():
    panel = mb.Panel([[2, 30, 40], [5, 4, 6, 7, 1, 0, 0]])
    together = drawn(steady(), panel, 4, 4000)
    assert torch.equal(together[1:], drawn(steady(), panel, 4, 4000, rows=[1]))
    assert not torch.equal(together, drawn(steady(), panel, 4, 4000, seed=1))
    expected = steady().predict(panel.batch(horizon=4).through_horizon(), conditional=True).mean.detach()
    assert together.mean(1).numpy() == pytest.approx(torch.stack([expected[0, 3:7], expected[1, 7:]]).numpy(), rel=0.04)


def test_a_fits_intervals_hold_their_share_and_carry_the_doubt_about_parameters(result):
    paths, observed = result.predictive(6, paths=400), counts_of(150, 46)[:, 40:].sum(1)
    low, high = paths.total_quantiles([0.1, 0.9]).T
    assert 0.72 < ((low <= observed) & (observed <= high)).double().mean() < 0.88
    known = continued(Filter(result.model, result.data.batch(train=40, horizon=6)), 400, 0)
    assert 1.03 < (paths.counts.sum(2).var(1) / known.sum(2).var(1)).median() < 1.5


def test_a_mean_loss_takes_its_noise_from_the_counts():
    counts = np.random.default_rng(0).negative_binomial(10, 0.1, size=(1, 300))
    model = mb.MBPP(mb.ExponentialKernel(kappa=0.0, frozen=["kappa", "theta"]), mb.Constant())
    paths = mb.fit(model, counts, starts=1).predictive(3).counts
    assert paths.var().item() == pytest.approx(counts.var(), rel=0.15)


def test_summaries_are_those_of_the_paths():
    counts = torch.poisson(torch.tensor([0.05, 2.0, 300.0]).double()[:, None, None].expand(3, 1000, 5))
    paths, plain = mb.SamplePaths(counts), counts.numpy()
    assert paths.quantiles([0.1, 0.5]).numpy() == pytest.approx(
        np.moveaxis(np.quantile(plain, [0.1, 0.5], axis=1, method="inverted_cdf"), 0, 2)
    )
    assert paths.peaks().chance_above([0, 3, 330])[:, 0].numpy() == pytest.approx(
        (plain > np.array([0, 3, 330])[:, None, None]).any(2).mean(1)
    )
    assert torch.equal(paths.summed([0, 2]).counts[0], counts[0] + counts[2])
    low, high = paths.total_quantiles([0.25, 0.75]).T
    assert ((low - 1e-9 <= paths.forecast().sum(1)) & (paths.forecast().sum(1) <= high + 1e-9)).all()


def test_a_run_repeats_its_paths_from_the_saved_fit(tmp_path):
    table = pd.DataFrame({"t": np.arange(60), "count": counts_of(1, 60)[0].numpy()})
    table.to_csv(tmp_path / "counts.csv", index=False)
    options = {"loss": "conditional", "forecast": "paths", "paths": 300, "seed": 3, "horizon": 5, "starts": 2}
    run = workflows.fit(tmp_path / "counts.csv", out=tmp_path / "run", **options)
    paths = run.result.predictive(5, paths=300, seed=3)
    assert run.table("forecast")["q90"].tolist() == paths.quantiles([0.9]).flatten().tolist()
    pd.testing.assert_frame_equal(workflows.forecast(tmp_path / "run").table("forecast"), run.table("forecast"))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda result: result.predictive(3, paths=0), "paths must be a whole number"),
        (lambda result: result.predictive(0), "horizon must be"),
        (lambda result: result.calibration(3, "paths"), "no calibration"),
        (lambda _: mb.SamplePaths(torch.ones(2, 3, 4)).chance_above([1, 2, 3]), "one for each of the 2 series"),
        (lambda _: mb.SamplePaths(torch.ones(2, 3, 4)).quantiles([0, 1]), "between 0 and 1"),
        (lambda _: drawn(mb.MBPP(mb.PowerLawKernel(), mb.Constant(), "hip"), mb.Panel([[1]]), 1, 1), "exact process"),
    ],
)
def test_what_cannot_be_drawn_is_refused(result, call, cause):
    with pytest.raises(InputError, match=cause):
        call(result)
