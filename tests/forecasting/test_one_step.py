import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torch_mbpp as mb
from torch_mbpp import workflows
from torch_mbpp.forecasting import count_scores, log_score, rps
from torch_mbpp.inference import forecasts
from torch_mbpp.observations import GeneralisedPoisson, NegativeBinomial, Poisson


def summed(below, observed):
    return ((below - (np.arange(len(below)) >= observed)) ** 2).sum()


@pytest.mark.parametrize(("mean", "tolerance"), [(1e-4, 1e-6), (0.7, 1e-6), (12.0, 1e-6), (400.0, 5e-3), (3e4, 5e-3)])
def test_scores_agree_with_plain_sums(mean, tolerance):
    counts, at = np.arange(int(30 * mean) + 200), torch.tensor(mean, dtype=torch.float64)
    observed = torch.tensor([0, round(mean), round(1.2 * mean) + 3, 10 * round(mean) + 90], dtype=torch.float64)
    for law, peer in [
        (Poisson(at), stats.poisson(mean)),
        (NegativeBinomial(at, at * 0 + 0.25), stats.nbinom(4, 4 / (4 + mean))),
    ]:
        below = peer.cdf(counts)
        np.testing.assert_allclose(rps(law, observed), [summed(below, y) for y in observed.tolist()], rtol=tolerance)
        np.testing.assert_allclose(log_score(law, observed), -peer.logpmf(observed), rtol=1e-6)


@pytest.mark.parametrize(("mean", "variance"), [(0.05, 1.0), (10.0, 1e4), (2000.0, 1e6)])
def test_rps_reaches_a_long_tail(mean, variance):
    law = GeneralisedPoisson(*torch.tensor([mean, variance], dtype=torch.float64))
    below = law.log_prob(torch.arange(100_000, dtype=torch.float64)).exp().cumsum(0).numpy()
    observed = torch.tensor([0, round(mean), 5 * round(mean) + 7, np.nan], dtype=torch.float64)
    expected = [*(summed(below, y) for y in observed[:3].tolist()), np.nan]
    np.testing.assert_allclose(rps(law, observed), expected, rtol=5e-3)


def test_the_compiled_rps_is_the_same(monkeypatch):
    mean, excess, miss = torch.rand(3, 20, 30, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    mean = (20 * mean - 6).exp()
    variance, observed = mean * (12 * excess - 2).exp().clamp_min(1), (4 * miss * mean).round()
    mean[0, :2], observed[1, 0] = torch.tensor([1e-250, torch.inf], dtype=torch.float64), torch.nan
    plain = rps(GeneralisedPoisson(mean, variance), observed)
    monkeypatch.setattr(count_scores, "_MANY_CELLS", 0)
    np.testing.assert_allclose(rps(GeneralisedPoisson(mean, variance), observed), plain, rtol=1e-7)


def counts():
    values = np.random.default_rng(0).poisson(6 + 5 * np.sin(np.arange(24) / 3), (2, 24)).astype(float)
    values[1, 21] = np.nan
    return values


@pytest.mark.parametrize("loss", [mb.ConditionalLoss(dispersion=True), mb.ICLLLoss()])
def test_a_count_is_predicted_from_earlier_ones_alone(loss):
    model = mb.MBPP(mb.ExponentialKernel(kappa=0.6, theta=0.8).freeze(), mb.Constant())
    changed = counts()
    changed[:, 22] += 30
    before, after = (mb.fit(model, mb.Panel(c), loss, train=20, starts=1).one_step() for c in (counts(), changed))
    assert before["time"].tolist() == [21, 22, 23, 24, 21, 23, 24]
    early = before["time"] <= 23
    np.testing.assert_allclose(before["mean"][early], after["mean"][early])
    assert (after["mean"][~early] > before["mean"][~early] + 5).all()


def test_a_run_holds_the_scores_that_the_likelihood_gains():
    table = pd.DataFrame({"t": range(24), "cases": counts()[0]})
    run = workflows.fit(table, train=20, loss="conditional", rivals="off", starts=1)
    fit = run.result
    with torch.no_grad():
        whole, part = (fit.criterion.log_likelihood(fit.model, fit.data.batch(train=n)).item() for n in (None, 20))
    assert run.table("one_step")["log_score"].sum() == pytest.approx(part - whole)
    assert run.metrics["one_step"]["log_score"] == pytest.approx((part - whole) / 4)


def test_without_held_out_counts_there_is_nothing_to_score():
    with pytest.raises(mb.InputError, match="Hold some out"):
        mb.fit(mb.MBPP(mb.ExponentialKernel(), mb.Constant()), mb.Panel(counts()), starts=1).one_step()


def test_a_table_made_in_parts_is_the_same(monkeypatch):
    panel = mb.Panel([*counts(), counts()[0, :19], counts()[1, :22]])
    whole = workflows.fit(panel, loss="icll", train=20, starts=1)
    monkeypatch.setattr(forecasts, "_SERIES_IN_A_PART", 1)
    parts = workflows.fit(panel, loss="icll", train=20, starts=1)
    pd.testing.assert_frame_equal(parts.table("one_step"), whole.table("one_step"))
    assert parts.metrics["one_step"] == pytest.approx(whole.metrics["one_step"])
    assert parts.metrics["one_step"]["rps"] == pytest.approx(whole.table("one_step")["rps"].mean())
