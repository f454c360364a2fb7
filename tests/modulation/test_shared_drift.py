from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torch_mbpp as mb
from torch_mbpp.forecasting.continuation import continued
from torch_mbpp.processes.filter import Filter, recursion
from torch_mbpp.processes.filter.common import gather

OWN, COMMON, KEPT = 0.004, 0.02, 0.7


def renewal(**drift):
    factor = mb.Drift(OWN, 0.0, reverting=True, shared=True, frozen=["bend"])
    factor.set(**{"shared_wander": COMMON, "reversion": -np.log(KEPT), "shared_reversion": -np.log(KEPT)} | drift)
    return mb.MBPP(mb.LagKernel([1.0], kappa=0.5), mb.Constant(rate=5000.0), branching=factor).double()


def simulated(series, length, seed=0):
    """A plain loop. Returns the counts and each series' log r."""
    generator, own, common, counts, logs = np.random.default_rng(seed), np.zeros(series), 0.0, [np.zeros(series)], []
    for _ in range(length):
        own = KEPT * own + generator.normal(0, OWN**0.5, series)
        common = KEPT * common + generator.normal(0, COMMON**0.5)
        logs.append(own + common)
        counts.append(generator.poisson(5000 + 0.5 * np.exp(logs[-1]) * counts[-1]))
    return np.stack(counts[1:], axis=1), np.stack(logs, axis=1)


def test_the_compiled_filter_is_the_torch_one():
    run = Filter(renewal(), mb.Panel([row[: 40 + 9 * k] for k, row in enumerate(simulated(4, 70)[0])]).batch())
    with torch.no_grad():
        system = run.system()
        both = gather(replace(system, evidence=None), run.batch)[1], torch.stack(recursion.moments(system))
    compiled, in_torch = (moments * run.batch.mask for moments in both)
    assert compiled.numpy() == pytest.approx(in_torch.numpy(), rel=1e-8)


def test_paths_of_different_series_move_together_as_simulated_ones_do():
    panel = mb.Panel(simulated(6, 30)[0])
    paths = continued(Filter(renewal(), panel.batch(horizon=25)), 3000, 0)[..., -1].log().numpy()
    truth = np.log(simulated(6, 20_000)[0][:, 20:])
    assert np.corrcoef(paths)[0, 1:] == pytest.approx(np.corrcoef(truth)[0, 1:], abs=0.04)
    assert paths.std(1) == pytest.approx(truth.std(1), rel=0.12)


@pytest.mark.parametrize("joint", [True, False])
def test_a_fit_tells_the_common_walk_from_each_series_own(joint, tmp_path):
    counts, logs = simulated(6, 90)
    model = renewal().freeze("kappa", "rate", "reversion")
    result = mb.fit(model, counts, mb.ConditionalLoss(), joint=joint, starts=1, tolerance=1e-6)
    assert result.parameters["shared_wander"][0].item() == pytest.approx(COMMON, rel=0.3)
    # Apart, a series has only the dynamics to tell its own walk by.
    assert result.parameters["wander"].mean().item() == pytest.approx(OWN, rel=0.3 if joint else 0.6)
    assert any("first estimate of the shared drift" in text for text in result.warnings[0]) != joint
    ratios = result.trajectory()["branching_ratio"].to_numpy().reshape(logs.shape)
    assert np.abs(np.log(ratios / 0.5) - logs)[:, 1:].mean() < 0.03
    mb.save_result(result, tmp_path)
    assert torch.allclose(mb.load_result(tmp_path).forecast(2, "paths"), result.forecast(2, "paths"), rtol=1e-3)


def test_recent_depletion_brakes_by_the_root_of_the_last_count():
    model = mb.MBPP(mb.LagKernel([1.0], kappa=1.5), mb.Constant(rate=10.0), branching=mb.Depletion(0.2, recent=True))
    counts = np.array([400.0, 900.0, 100.0, 50.0])
    batch = mb.Panel([counts], covariates={"population": [[2e6] * 4]}).batch()
    expected = 10 + 1.5 * counts[:-1] * np.exp(-0.2 * (counts[:-1] / 20) ** 0.5)
    assert model.double().predict(batch, conditional=True).mean[0, 1:].detach().numpy() == pytest.approx(expected, 1e-4)


@pytest.mark.parametrize(("later", "is_warned"), [(3, True), (12, False)])
def test_harmonics_shared_by_series_out_of_step_are_warned_of(later, is_warned):
    rows = [(name, start + t, 5 + t % 3) for name, start in (("a", 0), ("b", later)) for t in range(30)]
    model = mb.MBPP(mb.ExponentialKernel(0.0, frozen=["kappa", "theta"]), mb.Constant(), background=mb.Harmonics(12))
    result = mb.fit(model, pd.DataFrame(rows, columns=["id", "time", "count"]), joint=True, starts=1)
    assert any("different points of the cycle" in text for text in result.warnings[0]) == is_warned
