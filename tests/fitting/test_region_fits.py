"""Fits to regions, against the simulator's values, dense algebra and SciPy."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torch_mbpp as mb
from experiments.regions import TRUTH, simulated
from torch_mbpp.fitting.regions import RegionSpace, Ridge
from torch_mbpp.forecasting import FutureDrivers


@pytest.fixture(scope="module")
def lattice():
    panel, links, ratios = simulated(25, 304, seed=0)
    return mb.fit_regions(mb.Regions(panel.ids, links), panel, train=300), ratios


def dense(result):
    return result.excitation().astype({"source": int, "target": int}).pivot_table("branching_ratio", "target", "source")


def test_the_simulated_parameters_are_recovered(lattice):
    result, ratios = lattice
    assert (result.status, result.warnings) == ("converged", [])
    for name, value in TRUTH.items():
        found = result.common[name]
        assert abs(found.value - value) < 3 * found.se < 0.7 * value, name
    assert result.pooling["nu"].spread_low < 0.5 < result.pooling["nu"].spread_high
    np.testing.assert_allclose(dense(result).fillna(0), ratios, atol=0.04)


def test_the_spectral_radius_is_that_of_the_dense_matrix(lattice):
    radius = abs(np.linalg.eigvals(dense(lattice[0]).fillna(0))).max()
    assert float(lattice[0].spectral_radius.value) == pytest.approx(radius, rel=1e-6)


def test_a_what_if_brings_all_generations_of_offspring(lattice):
    result = lattice[0]
    change = result.forecast(200, drivers=FutureDrivers(extra={"3": {301: 10}})) - result.forecast(200)
    np.testing.assert_allclose(change.sum(1), 10 * np.linalg.inv(np.eye(25) - dense(result).fillna(0))[:, 3], rtol=1e-5)


def test_paths_and_one_step_scores_agree_with_the_forecast(lattice):
    result = lattice[0]
    expected = result.forecast(4)
    torch.testing.assert_close(result.paths(4, 2000).mean(0), expected, rtol=0.08, atol=0)
    np.testing.assert_allclose(
        result.one_step().groupby("id", sort=False, observed=True)["mean"].first(), expected[:, 0]
    )


def test_without_pools_the_estimate_is_scipys():
    panel, links, _ = simulated(9, 200, seed=1)
    model = mb.Regions(panel.ids, links, frozen=["theta", "distance_power", "event_noise_square"]).double()
    result, names = mb.fit_regions(model, panel, shared=["nu", "spread"]), ["nu", "kappa", "spread", "dispersion"]
    batch = panel.batch()

    def loss(logs):
        return model.set(**dict(zip(names, np.exp(logs), strict=True))).loss(batch).item()

    best = optimize.minimize(loss, np.full(4, -1.0), method="L-BFGS-B")
    np.testing.assert_allclose([result.common[name].value for name in names], np.exp(best.x), rtol=0.02)


def test_independent_poisson_counts_get_no_spread_and_poisson_forecasts():
    _, links, _ = simulated(9, 1, seed=0)
    panel = mb.Panel(np.random.default_rng(0).poisson(5, (9, 100)))
    result = mb.fit_regions(mb.Regions(panel.ids, links), panel)
    assert result.common["spread"].low == result.common["kappa"].low == 0
    found = np.quantile(result.paths(1), [0.05, 0.95])
    np.testing.assert_allclose(found, stats.poisson(5).ppf([0.05, 0.95]), atol=1)


def test_a_common_cause_is_warned_of_until_it_is_modelled():
    _, links, _ = simulated(9, 1, seed=0)
    rng = np.random.default_rng(0)
    heat = rng.normal(size=100)[None].repeat(9, 0)
    panel = mb.Panel(rng.poisson(10 * np.exp(0.4 * heat)), covariates={"heat": heat})
    assert "common cause" in " ".join(mb.fit_regions(mb.Regions(panel.ids, links), panel).warnings)
    result = mb.fit_regions(mb.Regions(panel.ids, links, background=mb.Covariates(["heat"], prefix="b")), panel)
    assert not result.warnings
    assert result.common["b_heat"].value == pytest.approx(0.4, abs=0.05)


def test_two_pools_that_explain_the_same_differences_settle():
    panel, links, _ = simulated(25, 154, seed=8)
    assert mb.fit_regions(mb.Regions(panel.ids, links), panel, train=150, max_iterations=25).status == "converged"


def test_a_move_along_the_ridge_keeps_kappa_times_r():
    frozen = ["nu", "spread", "dispersion", "event_noise_square", "theta"]
    space = RegionSpace(mb.Regions("ab", [("a", "b")], branching=mb.Covariates(["x"], prefix="r"), frozen=frozen))
    assert list(space.slots) == ["kappa", "r_x"]
    # All events come where x is 2, so r is exp(2·r_x). To first order this move leaves kappa·r at 0.001.
    ridge, start, move = Ridge(space, torch.tensor([0.0, 2.0])), torch.tensor([1e-3, 0]), torch.tensor([-1e-3, 0.5])
    kappa, effect = moved = ridge.moved(start, move)
    assert float(kappa * (2 * effect).exp()) == pytest.approx(1e-3, rel=1e-4)
    torch.testing.assert_close(ridge.between(start, moved), move)
