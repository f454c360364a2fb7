"""The model for regions, against plain loops and dense matrices."""

import math

import numpy as np
import pytest
import torch

import torch_mbpp as mb

IDS = ["a", "b", "c", "d"]
LINKS = [("a", "b", 2.0), ("b", "a", 1.0), ("b", "c", 0.5), ("c", "b", 1.0), ("c", "d", 3.0)]
#: Borders crossed and the weakest link, from a source to a target. From a to d is beyond the reach of 2.
WAYS = {"ab": (1, 2), "ac": (2, 0.5), "ba": (1, 1), "bc": (1, 0.5), "bd": (2, 0.5)}
WAYS |= {"cb": (1, 1), "ca": (2, 1), "cd": (1, 3)}


def test_the_loss_is_that_of_a_plain_loop():
    rng, people, lags = np.random.default_rng(0), np.array([1e4, 5e4, 2e4, 9e4]), 4
    counts, rain = rng.poisson(3, (4, 11)).astype(float), rng.normal(size=(4, 11))
    panel = mb.Panel(counts, ids=IDS, covariates={"people": people[:, None].repeat(11, 1), "rain": rain})
    kernel, wet = mb.ExponentialKernel(kappa=0.4, theta=0.7), mb.Covariates(["rain"], centres=[0.0], prefix="r")
    model = mb.Regions(IDS, LINKS, kernel, reach=2, lags=lags, population="people", branching=wet).double()
    model.set(kappa=0.4, theta=0.7, nu=1.5, spread=0.3, dispersion=0.6, event_noise_square=0.1)
    model.set(distance_power=1.3, population_power=0.8, r_rain=0.2)

    by_lag = np.diff([0, *(1 - math.exp(-0.7 * (lag + 0.5)) for lag in range(1, lags + 1))])
    pull = np.zeros((4, 4))
    for (source, target), (borders, weight) in WAYS.items():
        pull[IDS.index(target), IDS.index(source)] = weight * borders**-1.3 * people[IDS.index(target)] ** 0.8
    ratios, loss = 0.4 * np.eye(4) + 0.3 * pull / pull.sum(0).clip(1e-9), 0.0
    for t in range(1, 11):
        earlier = sum(by_lag[lag - 1] * counts[:, max(t - lag, 0)] for lag in range(1, lags + 1)) / by_lag.sum()
        for mean, count in zip(1.5 + np.exp(0.2 * rain[:, t]) * (ratios @ earlier), counts[:, t], strict=True):
            # Consul's form: a mean of start / (1 - ratio), and a variance of start / (1 - ratio)³.
            ratio = 1 - (1.6 + 0.1 * mean) ** -0.5
            start = mean * (1 - ratio)
            total = start + ratio * count
            loss -= math.log(start * total ** (count - 1) * math.exp(-total) / math.factorial(int(count)))
    assert model.loss(panel.batch()).item() == pytest.approx(loss, rel=1e-8)


def test_a_missing_count_passes_on_its_mean_and_its_variance():
    kernel = mb.LagKernel([1.0], kappa=0.5)
    model = mb.Regions(["a", "b"], [("a", "b")], kernel, nu=1.0, spread=0.25, dispersion=1.0, event_noise_square=0.0)
    found = model(mb.Panel([[8, math.nan, 0], [0, 4, 0]]).batch())
    # The unseen count of a has a mean of 5 and a variance of 10.
    assert found.mean[:, 2].tolist() == pytest.approx([1 + 0.5 * 5, 1 + 0.5 * 4 + 0.25 * 5])
    assert found.variance[0, 2].item() == pytest.approx(2 * 3.5 + 0.5**2 * 10)


def test_the_filter_through_gaps_is_the_convolution_before_the_first_one():
    counts = torch.poisson(torch.full((4, 40), 3.0), torch.Generator().manual_seed(0)).double()
    model, gappy = mb.Regions(IDS, LINKS).double(), counts.clone()
    gappy[1, 30] = math.nan
    whole, broken = (model(mb.Panel(one).batch()).mean for one in (counts, gappy))
    torch.testing.assert_close(broken[:, :31], whole[:, :31])


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ([("a", "z")], "'z', which the data lack"),
        ([("a", "a")], "linked to itself"),
        ([("a", "b", -1)], "weight of 0 or more"),
        ([("a", "b", 1), ("a", "b", 2)], "given twice"),
        ([], "no link"),
    ],
)
def test_a_bad_link_is_named(links, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Regions(IDS, links)


def test_what_regions_would_ignore_is_refused():
    with pytest.raises(mb.InputError, match="recent events"):
        mb.Regions(IDS, LINKS, branching=mb.Depletion(recent=True))
    with pytest.raises(mb.InputError, match="the data's past"):
        mb.fit_regions(mb.Regions(IDS, LINKS), mb.Panel(np.ones((4, 20)), past=np.ones((4, 3)), ids=IDS))
