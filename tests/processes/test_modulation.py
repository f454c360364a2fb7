"""Covariates, harmonics and population, against ODEs, quadrature and simulation."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp

import torch_mbpp as mb
from torch_mbpp import workflows
from torch_mbpp.config.modules import model_and_loss
from torch_mbpp.errors import InputError
from torch_mbpp.forecasting import FutureDrivers

KAPPA, THETA, RATE = 0.6, 0.8, 5.0
RAIN = np.sin(np.arange(30) * 1.3)
PEOPLE = np.full(30, 900.0)
COLUMNS = {"rain": RAIN, "population": PEOPLE}


def parts(kappa=KAPPA):
    return mb.ExponentialKernel(kappa, THETA), mb.Constant(RATE)


def factors(depletion=1.5):
    return {
        "branching": mb.Covariates(["rain"], [0.4]) * mb.Depletion(depletion),
        "background": mb.Harmonics(10, weights=[0.5, -0.3]) * mb.PopulationSize(per=450),
    }


def background_at(t):
    return 2 * RATE * np.exp(0.5 * np.cos(t * np.pi / 5) - 0.3 * np.sin(t * np.pi / 5))


@pytest.mark.parametrize("length", [12, 30])
def test_the_mean_solves_the_ode(length):
    state, totals = [0.0, 0.0], [0.0]
    for k in range(length):
        ratio, outside = np.exp(0.4 * RAIN[k] - 1.5 * totals[-1] / 900), background_at(k + 0.5)

        def slopes(_, y, ratio=ratio, outside=outside):
            return [KAPPA * THETA * (outside + ratio * y[0]) - THETA * y[0], outside + ratio * y[0]]

        state = solve_ivp(slopes, (0, 1), state, rtol=1e-9).y[:, -1]
        totals.append(state[1])
    with torch.no_grad():
        mean = mb.MBPP(*parts(), **factors())(range(length + 1), drivers={k: v[:length] for k, v in COLUMNS.items()})
    # The filter spreads the further offspring evenly over an interval.
    np.testing.assert_allclose(mean, np.diff(totals), rtol=0.01)


def test_depletion_follows_the_counts_that_were_seen():
    counts = np.array([40.0, 0, 90, 10, 30])
    panel = mb.Panel(counts, covariates={"population": PEOPLE[:5], "before": counts.cumsum() - counts})
    means = [
        mb.MBPP(*parts(), branching=factor).predict(panel.batch(), conditional=True).mean.detach()
        for factor in (mb.Depletion(4.5), mb.Covariates(["before"], [-4.5 / 900]))
    ]
    np.testing.assert_allclose(*means, rtol=1e-6)


@pytest.mark.parametrize("kernel", [mb.ExponentialKernel(KAPPA, THETA), mb.RayleighKernel(KAPPA, 1.5)])
def test_the_likelihood_of_event_times_is_that_by_quadrature(kernel):
    events = np.sort(np.random.default_rng(0).uniform(0, 30, 40))

    def intensity(t):
        lags = t[:, None] - events
        excited = (kernel.density(lags.clip(0).ravel()).detach().numpy().reshape(lags.shape) * (lags > 0)).sum(1)
        ratio = np.exp(0.4 * RAIN[t.astype(int)] - 1.5 * (lags > 0).sum(1) / 900)
        return background_at((t // (10 / 64) + 0.5) * 10 / 64) + ratio * excited

    times = (np.arange(19200) + 0.5) / 640
    model = mb.Hawkes(kernel, mb.Constant(RATE), **factors())
    batch = mb.Panel.from_events(events, 30, covariates={"rain": RAIN, "population": [900]}).batch()
    integral, view = intensity(times).cumsum() / 640, model.on(batch)
    expected = integral[-1] - np.log(intensity(events)).sum()
    assert mb.PPLLLoss().objective(model, batch).item() == pytest.approx(expected, abs=0.01)
    np.testing.assert_allclose(view.intensity(times[::999], events).detach(), intensity(times[::999]), rtol=1e-9)
    np.testing.assert_allclose(view.compensator([7.5, 20], events).detach(), integral[[4799, 12799]], atol=0.01)


@pytest.mark.parametrize(("process", "depletion"), [(mb.Hawkes, 1.5), (mb.Hawkes, 0.0), (mb.MBPP, 1.5)])
def test_simulated_counts_have_the_models_mean(process, depletion):
    counts = mb.simulate(process(*parts(), **factors(depletion)), 30, 100, drivers=COLUMNS).counts(range(0, 31, 5))
    fine = {name: values.repeat(10) for name, values in COLUMNS.items()}
    with torch.no_grad():
        mean = mb.MBPP(*parts(), **factors(depletion))(np.linspace(0, 30, 301), drivers=fine).reshape(6, -1).sum(1)
    assert ((counts.mean(0) - mean).abs() < 3.5 * counts.std(0) / 10).all()


def test_simulate_draws_a_drift_and_returns_it():
    sample = mb.simulate(mb.Hawkes(*parts(0.0), background=mb.Drift(0.02, 0.0)), 20, 400)
    logs = sample.factors.background.log()
    assert logs.diff().var().item() == pytest.approx(0.02, rel=0.06)
    mean = RATE * sample.factors.background
    assert ((sample.counts(range(21)) - mean) ** 2 / mean).mean().item() == pytest.approx(1, abs=0.06)


def test_the_intensity_of_an_mbpp_has_the_backgrounds_factor():
    model = mb.MBPP(*parts(), background=mb.Harmonics(10, weights=[0.5, -0.3]))
    excited = solve_ivp(
        lambda t, y: KAPPA * THETA * (background_at(t) / 2 + y) - THETA * y, (0, 15), [0.0], rtol=1e-9
    ).y[0, -1]
    expected = excited + background_at(15 - 5 / 64) / 2
    assert model.intensity(15.0).item() == pytest.approx(expected, rel=2e-3)


def test_columns_of_any_scale_give_the_same_fit():
    rain = np.random.default_rng(1).normal(size=200)
    truth = mb.Hawkes(*parts(), branching=mb.Covariates(["rain"], [0.3]))
    counts = mb.simulate(truth, 200, drivers={"rain": rain}).counts(range(201))
    found = []
    for scale, shift in ((1, 0), (1e9, 5e9), (1e-3, 2020)):
        panel = mb.Panel(counts, covariates={"rain": scale * rain + shift})
        model = mb.MBPP(*parts(), branching=mb.Covariates(["rain"]))
        found.append(mb.fit(model, panel, mb.ConditionalLoss(), starts=2).parameters["effect_rain"].item() * scale)
    assert found[0] == pytest.approx(0.3, abs=0.08)
    assert found == pytest.approx(found[:1] * 3, rel=1e-3)


def test_a_fit_recovers_harmonics_from_event_times():
    truth = mb.Hawkes(*parts(), background=mb.Harmonics(20, weights=[0.6, 0.0]))
    model = mb.Hawkes(*parts(), background=mb.Harmonics(20))
    found = mb.fit(model, mb.simulate(truth, 200).observe("A"), starts=2).parameters
    assert [found[name].item() for name in ("cos_1", "sin_1", "kappa")] == pytest.approx([0.6, 0, KAPPA], abs=0.2)


def test_covariates_in_the_horizon_are_neither_zeroed_nor_clamped():
    values = [-3.0] * 7 + [np.nan, -10.0, -20.0]
    panel = mb.Panel(np.ones(10), np.arange(11) * 7.0, covariates={"frost": values}, missing_drivers="zero")

    def ahead(drivers):
        return drivers.batch(panel, train=8, horizon=3).future.drivers["frost"].counts[0, 7:].tolist()

    assert ahead(FutureDrivers()) == pytest.approx([-3, -10, -20, -45 / 7])
    assert ahead(FutureDrivers("zero")) == ahead(FutureDrivers("recent_mean")) == pytest.approx([-3] * 4)
    assert ahead(FutureDrivers(extra={"frost": {9: -1}}))[1] == -11


def test_a_run_with_the_flags_is_saved_and_answers_a_what_if(tmp_path):
    rain = np.random.default_rng(2).normal(size=124)
    truth = mb.Hawkes(*parts(), branching=mb.Covariates(["rain"], [0.3]))
    counts = mb.simulate(truth, 124, drivers={"rain": rain}).counts(range(125))[0]
    table, run = tmp_path / "cases.csv", tmp_path / "run"
    pd.DataFrame({"time": range(124), "cases": counts, "rain": rain, "people": 1e5}).to_csv(table, index=False)
    columns = {"count": "cases", "covariates": ["rain"], "population": "people", "harmonics": [10]}
    options = {"modulation_options": {"covariates": "branching", "harmonics": "background"}, "starts": 2}
    workflows.fit(table, out=run, train=120, horizon=3, **columns, **options)
    found = pd.read_csv(run / "parameters.csv").iloc[0]
    assert found["branching_rain"] == pytest.approx(0.3, abs=0.1)
    assert {"depletion", "background_cos_1"} < set(found.index) and "background_rain" not in found

    workflows.forecast(run, out=tmp_path / "dry", what_if={"rain": {122: -5}})
    usual, dry = (pd.read_csv(folder / "forecast.csv")["forecast"] for folder in (run, tmp_path / "dry"))
    assert dry[0] == pytest.approx(usual[0]) and dry[1] < 0.7 * usual[1]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: mb.MBPP(*parts(), "hip", branching=mb.Harmonics(7)), "knows no moving"),
        (lambda: mb.MBPP(*parts(), background=mb.Depletion()), "lowers the branching"),
        (lambda: mb.MBPP(*parts(), background=mb.Harmonics(7)).compensator(3.0), "leaves out"),
        (lambda: mb.MBPP(*parts(), branching=mb.Harmonics(7)).intensity(3.0), "no intensity"),
        (lambda: mb.Hawkes(*parts(), branching=mb.Drift()).intensity(3.0, [1.0]), "--interval"),
        (lambda: mb.WhittleLoss()(mb.MBPP(*parts(), background=mb.Drift()), mb.Panel(PEOPLE).batch()), "stationary"),
        (lambda: model_and_loss(mb.Panel(PEOPLE), harmonics=[2]), "cannot show"),
        (lambda: model_and_loss(mb.Panel(PEOPLE, covariates={"population": RAIN})), "above 0"),
        (lambda: model_and_loss(mb.Panel(PEOPLE), modulation_options={"colour": 1}), "no key"),
    ],
)
def test_what_cannot_be_right_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
