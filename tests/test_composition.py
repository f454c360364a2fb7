"""Sums of kernels, products of exogenous functions, and functions of drivers."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
import torch
from scipy import integrate

import torch_mbpp as mb
from tests.components import Saturating, assert_close, driver_counts
from torch_mbpp._core import fused
from torch_mbpp.exogenous import Driven

EDGES = np.arange(13.0)
INPUTS = driver_counts(12)
RATES = {
    "constant": (lambda: mb.Constant(2.0), lambda t: 2.0),
    "driver": (lambda: mb.LHPP(counts=INPUTS), lambda t: INPUTS[int(t)]),
    "steps": (lambda: mb.Rectangle(0.5, 7.25, 3.0), lambda t: 3.0 * (0.5 < t <= 7.25)),
    "waves": (lambda: mb.Sinusoid(phase=0.3), lambda t: 2 + np.sin(t + 0.3)),
    "smooth": (lambda: mb.Function(lambda t: 1 + t / 5), lambda t: 1 + t / 5),
}


def by_ode(rate, kappa=0.6, theta=0.8):
    """Expected counts under the exponential kernel, solved piece by piece between the rates' jumps."""

    def change(t, state):
        total = rate(t) + state[0]
        return [theta * (kappa * total - state[0]), total]

    state, totals = [0.0, 0.0], [0.0]
    for start in np.arange(0, 12, 0.25):
        span = (start + 1e-12, start + 0.25 - 1e-12)
        state = integrate.solve_ivp(change, span, state, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
        totals.append(state[1])
    return np.diff(totals[::4])


@pytest.mark.parametrize("names", list(combinations_with_replacement(RATES, 2)), ids="-".join)
def test_a_product_of_rates_agrees_with_an_ode_solver(names):
    (first, a), (second, b) = (RATES[name] for name in names)
    model = mb.MBPP(mb.ExponentialKernel(0.6, 0.8), first() * second())
    is_exact = "smooth" not in names and set(names) not in ({"driver", "waves"}, {"steps", "waves"})
    assert_close(model(EDGES), by_ode(lambda t: a(t) * b(t)), 1e-8 if is_exact else 1e-4)


def test_an_impulse_is_scaled_by_the_rate_at_its_time():
    source = mb.Seasonal(period=2, rates=[5.0, 3.0]) * mb.MultiImpulse([0.0, 0.5, 1.5, 2.0])
    assert_close(source.counts([0, 1, 2, 3]), [10.0, 6.0, 0.0])
    with pytest.raises(mb.InputError, match="Both factors"):
        (mb.Impulse() * mb.Impulse()).counts([0, 1])


def test_a_fit_finds_a_season_that_multiplies_a_driver():
    drivers = {"x": driver_counts(40)}
    truth = mb.MBPP(mb.ExponentialKernel(0.6, 0.8), mb.Seasonal(3, [10.0, 40.0, 20.0]) * mb.Driver("x") + mb.Constant())
    result = mb.fit(truth, mb.Panel(truth(range(41), drivers=drivers).detach(), drivers=drivers))
    assert_close(torch.cat(list(result.parameters.values())), torch.stack(list(truth.values().values())), 1e-4)


@pytest.mark.parametrize("driver", [INPUTS, mb.LHPP([0, 0.5, 7.25, 12], [1, 27, 0])], ids=["counts", "own edges"])
def test_a_function_of_a_driver_agrees_with_an_ode_solver(driver):
    def rate(t):
        x = INPUTS[int(t)] if driver is INPUTS else 2.0 if t <= 0.5 else 4.0 * (t <= 7.25)
        return 9 * x / (2 + x)

    model = mb.MBPP(mb.ExponentialKernel(0.6, 0.8), Saturating(["x"], most=9.0, midpoint=2.0))
    assert model.method == "closed_form"
    assert_close(model(EDGES, drivers={"x": driver}), by_ode(rate), 1e-8)


def test_a_function_of_a_driver_is_fitted_and_follows_the_driver_into_the_horizon(monkeypatch):
    monkeypatch.setattr(fused, "LEAST_WORK", 0)
    drivers = {"x": driver_counts(40) ** 2}
    truth = mb.MBPP(mb.ExponentialKernel(0.6, 0.8), Saturating(["x"], most=90.0, midpoint=8.0))
    means = truth(range(41), drivers=drivers).detach()
    result = mb.fit(truth, mb.Panel(means, drivers=drivers), train=35)
    assert result.parameters["midpoint"].item() == pytest.approx(8, 1e-4)
    assert_close(result.forecast(5)[0], means[35:], 1e-5)


def test_a_function_of_a_driver_may_not_be_negative_or_read_event_times():
    class Falling(Driven):
        def _response(self, t, x):
            return 3 - x

    with pytest.raises(mb.InputError, match="must be 0 or more"):
        mb.MBPP(mb.ExponentialKernel(), Falling("x"))([0, 1, 2], drivers={"x": [1, 9]})
    with pytest.raises(mb.InputError, match="'x' is event times"):
        Falling("x").counts([0, 1], drivers={"x": mb.MultiImpulse([0.5])})


def test_added_exponentials_are_the_sum_of_exponentials():
    added = mb.ExponentialKernel([0.3, 0.1], 2.0) + mb.ExponentialKernel(0.4, 0.3)
    whole = mb.ExponentialSumKernel([[0.3, 0.1], 0.4], [2.0, 0.3])
    assert added.is_exponential_sum
    assert_close(*(mb.MBPP(k, mb.Constant() + mb.SteadyPast(k))(EDGES) for k in (added, whole)))
    events = mb.Panel.from_events([[1.0, 1.5, 4.0], [2.0]], 5).batch()
    assert_close(*(mb.PPLLLoss().objective(mb.Hawkes(k, mb.Constant()), events) for k in (added, whole)))
    counts = mb.Panel([INPUTS, INPUTS]).batch()
    for loss in (mb.ConditionalLoss(), mb.WhittleLoss()):
        assert_close(*(loss(mb.MBPP(k, mb.Constant()), counts) for k in (added, whole)))


def test_two_halves_of_a_power_law_are_the_whole():
    half, whole = mb.PowerLawKernel(0.2), mb.PowerLawKernel(0.4)
    assert_close(*(mb.MBPP(k, mb.Constant())(EDGES) for k in (half + half, whole)))


def test_a_fit_tells_two_added_kernels_apart():
    truth = mb.MBPP(mb.ExponentialKernel(0.3, 1.0) + mb.GammaKernel(0.4, 8.0, 12.0), mb.Impulse(size=1e4))
    result = mb.fit(truth, truth(range(31)).detach())
    assert_close(torch.cat(list(result.parameters.values())), torch.stack(list(truth.values().values())), 2e-3)
    assert result.branching_ratio.item() == pytest.approx(0.7, 1e-3)


def test_a_steady_past_needs_the_whole_sum():
    part = mb.ExponentialKernel()
    with pytest.raises(mb.InputError, match="another kernel"):
        mb.MBPP(part + mb.RayleighKernel(), mb.SteadyPast(part))
