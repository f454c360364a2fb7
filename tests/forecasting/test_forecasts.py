import numpy as np
import pytest
import torch

import torch_mbpp as mb
from tests.components import METHODS, REFINING, UNIT_INTERVALS_ONLY, assert_close, build, driver_counts, uneven_edges
from torch_mbpp.forecasting import forecast

MODELS = [("exponential" if method == "closed_form" else "power_law", "augmented", method) for method in METHODS]
MODELS.append(("density_only", "augmented", "volterra"))
SPACINGS = {"even": np.arange(13.0), "uneven": uneven_edges(12), "late": np.arange(3.0, 16)}


def test_the_paper_s_rule_equals_a_plain_loop():
    inputs, counts = driver_counts(12), list(driver_counts(8, 1) * 9)
    batch = mb.Panel(counts, drivers={"x": inputs}).batch(horizon=4)
    for i in range(8, 12):
        children = sum(counts[j] * 0.6 * (np.exp(-0.8 * (i - j - 1)) - np.exp(-0.8 * (i - j))) for j in range(i))
        counts.append(1.0 + 2.0 * inputs[i] + children)
    assert_close(forecast(build(), batch, "paper")[0], counts[8:])


def test_under_the_paper_s_rule_past_immigrants_have_offspring_in_the_horizon():
    immigrants, offspring = driver_counts(12) * 5, list(driver_counts(8, 1))
    batch = mb.Panel(offspring, immigrants=immigrants).batch(horizon=4)
    for i in range(8, 12):
        shares = [0.6 * (np.exp(-0.8 * (i - j - 1)) - np.exp(-0.8 * (i - j))) for j in range(i)]
        offspring.append(np.dot(shares, offspring + immigrants[:i]))
    model = mb.MBPP(mb.ExponentialKernel(0.6, 0.8), mb.Driver())
    assert_close(forecast(model, batch, "paper", endogenous=True)[0], offspring[8:])


def test_a_hundred_more_immigrants_give_the_known_figures_under_each_rule():
    # The figures are whole numbers, on top of about five events a day, which one immigrant a day keeps up.
    model = mb.MBPP(mb.ExponentialKernel(0.8, 5.0), mb.Driver("x"))
    history = model(range(31), drivers={"x": [1] * 30}).detach()
    batch = mb.Panel(history, drivers={"x": [1] * 30 + [101, 1, 1]}).batch(horizon=3)
    assert forecast(model, batch, "model")[0].tolist() == pytest.approx([252, 165, 64], abs=1)
    assert forecast(model, batch, "paper")[0].tolist() == pytest.approx([105, 85, 69], abs=1)


@pytest.mark.parametrize("endogenous", [False, True])
@pytest.mark.parametrize(
    ("parts", "spacing"), [(p, s) for p in MODELS for s in SPACINGS if s != "uneven" or p[2] not in UNIT_INTERVALS_ONLY]
)
@torch.no_grad()
def test_given_the_model_s_own_means_as_history_it_returns_them(parts, spacing, endogenous):
    model, edges, drivers = build(*parts), SPACINGS[spacing], {"x": driver_counts(12)}
    means = model(edges, endogenous, drivers=drivers)
    batch = mb.Panel(means[:8], edges, drivers=drivers).batch(horizon=4)
    assert_close(forecast(model, batch, endogenous=endogenous)[0], means[8:], 1e-9)


@pytest.mark.parametrize("theta", [0.3, 5.0])
def test_the_closed_form_and_volterra_carry_a_surplus_over_alike(theta):
    batch = mb.Panel(driver_counts(8, 1) * 20, uneven_edges(12), drivers={"x": driver_counts(12)}).batch(horizon=4)
    exact, numerical = (forecast(build(method=m).set(theta=theta), batch) for m in ("closed_form", "volterra"))
    assert_close(numerical, exact, 1e-3)


def test_a_surplus_has_the_descendants_that_the_formula_gives():
    batch = mb.Panel([0, 10]).batch(horizon=3)
    excitation = 10 * 0.6 * -np.expm1(-0.8)
    expected = excitation / 0.32 * -np.diff(np.exp(-0.32 * np.arange(4)))
    assert_close(forecast(mb.MBPP(mb.ExponentialKernel(0.6, 0.8), mb.Constant(0.0)), batch)[0], expected)


def test_hip_continues_its_own_recursion_from_the_observed_counts():
    inputs, counts = driver_counts(7), [9.0, 30.0, 12.0, 5.0]
    batch = mb.Panel(counts, drivers={"x": inputs}).batch(horizon=3)
    for i in range(4, 7):
        counts.append(1 + 2 * inputs[i] + sum(counts[j] * 0.48 * np.exp(-0.8 * (i - j)) for j in range(i)))
    for rule in ("model", "paper"):
        assert_close(forecast(build(method="hip"), batch, rule)[0], counts[4:])


@pytest.mark.parametrize("rule", ["model", "paper"])
@pytest.mark.parametrize(
    ("parts", "even"), [(p, e) for p in MODELS for e in (True, False) if e or p[2] not in UNIT_INTERVALS_ONLY]
)
@torch.no_grad()
def test_a_series_is_forecast_alone_as_in_a_ragged_batch(parts, even, rule):
    model = build(*parts).set(kappa=[0.3, 0.5, 0.4])
    edges = None if even else [uneven_edges(12, 1), uneven_edges(12, 2) + 2, np.arange(13.0)]
    counts = [driver_counts(length, length) * 9 for length in (3, 9, 6)]
    panel = mb.Panel(counts, edges, drivers={"x": driver_counts(12)})
    together, *alone = (
        forecast(model.given(rows=rows), panel.batch(rows, horizon=3), rule) for rows in ([2, 0, 1], [2], [0], [1])
    )
    # A fixed number of cells controls no error, and an even series has other cells beside uneven ones.
    assert_close(
        together, torch.cat(alone), (dict.fromkeys(REFINING, 1e-5) | {"volterra_cells": 1e-4}).get(parts[2], 1e-10)
    )


@pytest.mark.parametrize("rule", ["model", "paper"])
def test_the_fitted_count_stands_in_for_a_missing_one(rule):
    model = build(exogenous="constant")
    batch = mb.Panel([[9, np.nan, 4], [9, model(range(3))[1].item(), 4]]).batch(horizon=2)
    missing, filled = forecast(model, batch, rule)
    assert_close(missing, filled)


@pytest.mark.parametrize("rule", ["model", "paper"])
@pytest.mark.parametrize("method", ["closed_form", "volterra", "hip"])
def test_a_forecast_passes_gradcheck(method, rule):
    model, batch = build(exogenous="constant", method=method), mb.Panel([[9, 3, 4], [5, 8]]).batch(horizon=2)
    theta = torch.tensor([0.7, 1.1], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda x: forecast(model.given(parameters={"theta": x}), batch, rule), theta, fast_mode=True
    )


def test_filled_drivers_are_reported_by_the_fit_and_by_the_forecast():
    panel = mb.Panel([5, 3, 4, 6], drivers={"x": [1, np.nan, 2, 3]})
    with pytest.warns(mb.DataWarning, match="1 missing driver values in the training window.*'recent_mean'"):
        result = mb.fit(build(), panel, starts=1, max_iterations=2)
    with pytest.warns(mb.DataWarning, match="3 missing driver values over the horizon"):
        result.forecast(3)


def test_a_forecast_past_the_end_of_the_model_s_own_driver_warns():
    result = mb.fit(build(exogenous="lhpp"), driver_counts(8), starts=1, max_iterations=2)
    with pytest.warns(mb.DataWarning, match="ends at time 9"):
        result.forecast(3)


def test_a_result_is_scored_beside_the_last_week():
    means = build(exogenous="constant").set(rate=[10.0, 50.0])(range(13)).detach()
    scores = mb.fit(build(exogenous="constant"), means, train=9, starts=2).score(3)
    week = means[:, 2:9].mean(1, keepdim=True)
    assert scores["model"]["smape_mean"] < 1e-4
    assert_close(scores["last_week"]["smape_mean"], (200 * (means[:, 9:] - week) / (means[:, 9:] + week)).mean())
