"""Users' functions that jump, have narrow peaks or heavy tails, against their exact integrals."""

import math
from typing import ClassVar

import numpy as np
import pytest
import torch
from scipy import stats

import torch_mbpp as mb
from tests.components import assert_close
from torch_mbpp.compensators.cell_response import cell_moments
from torch_mbpp.io.description import describe, rebuild


class Delayed(mb.Kernel):
    domains: ClassVar = {"kappa": mb.Amplitude(), "delay": mb.Positive(time_power=1)}

    def _density(self, t, kappa, delay):
        return torch.where(t >= delay, kappa * torch.exp(-(t - delay).abs()), 0)


class Declared(Delayed):
    def _breaks(self, kappa, delay):
        return [delay]


def kernel_of(density, breaks=()):
    hooks = {"_density": lambda _, t: density(t), "_breaks": lambda _: breaks}
    return type("Own", (mb.Kernel,), hooks)()


def bump(t, centre=5.3, width=0.01):
    return 1000 * torch.exp(-0.5 * ((t - centre) / width) ** 2) / (width * math.sqrt(2 * math.pi))


def delayed_offspring(t, delay=2.3):
    """Generation n comes n delays and a gamma time of shape n after its ancestor."""
    return sum(0.7**n * stats.gamma.cdf(t - n * delay, n) for n in range(1, 30))


@pytest.mark.parametrize("kind", [Delayed, Declared])
def test_a_kernel_that_jumps_has_the_right_integrals(kind):
    delay, t = np.array([[2.3], [0.011], [4.0]]), np.array([1.0, 2.31, 4.0, 9.0, 500.0])
    kernel = kind(kappa=0.7, delay=delay[:, 0])
    assert_close(kernel.branching_ratio, [0.7] * 3, 1e-6)
    assert_close(kernel.integral(t), 0.7 * stats.expon.cdf(t - delay), 1e-6, 1e-7)
    mass, lean = cell_moments(kernel, torch.ones(1, 1, dtype=torch.float64), 6)
    assert_close(mass, 0.7 * np.diff(stats.expon.cdf(np.arange(7) - delay)), 1e-6, 1e-7)
    assert_close(lean[0, 2], 0.7 * (1.3 - 2 * math.exp(-0.7)), 1e-6)


@pytest.mark.parametrize("kind", [Delayed, Declared])
def test_a_kernel_that_jumps_has_the_right_counts(kind):
    model = mb.MBPP(kind(kappa=0.7, delay=2.3), mb.Impulse(), tolerance=1e-4)
    assert_close(model(range(13), endogenous=True), np.diff(delayed_offspring(np.arange(13))), 1e-4, 1e-6)


@pytest.mark.parametrize("delay", [2.3, 2.0])
def test_a_declared_break_passes_on_its_gradient_even_on_an_edge(delay):
    def totals(value):
        kernel = Declared(kappa=0.7, delay=1.0).given(parameters={"delay": value})
        masses = cell_moments(kernel, torch.ones(1, 1, dtype=torch.float64), 8)[0]
        return torch.stack([kernel.integral(8.0), masses.sum(), kernel.branching_ratio])

    at, slope = torch.tensor(delay, dtype=torch.float64), -0.7 * math.exp(delay - 8)
    assert_close(torch.autograd.functional.jacobian(totals, at), [slope, slope, 0], 1e-6, 1e-8)


def test_the_search_for_jumps_works_under_vmap():
    def ratio(delay):
        return kernel.given(parameters={"delay": delay}, validate=False).branching_ratio

    kernel = Delayed(kappa=0.7, delay=1.0)
    assert_close(torch.func.vmap(ratio)(torch.tensor([2.3, 5.1], dtype=torch.float64)), [0.7, 0.7], 1e-6)


@pytest.mark.parametrize(
    "density", [lambda t: 0.7 * 0.03 * (1 + t) ** -1.03, lambda t: 0.7 * t**-0.95 * torch.exp(-t) / math.gamma(0.05)]
)
def test_a_power_of_time_is_extrapolated_at_either_end(density):
    assert_close(kernel_of(density).branching_ratio, 0.7, 1e-7)


@pytest.mark.parametrize("density", [lambda t: 1 / (1 + t), lambda t: 1 / (t + math.e) / torch.log(t + math.e) ** 2])
def test_a_tail_that_cannot_be_extrapolated_is_warned_of(density):
    with pytest.warns(mb.AccuracyWarning, match="branching ratio of Own may be off"):
        _ = kernel_of(density).branching_ratio


def test_many_jumps_are_warned_of_until_they_are_declared():
    def stairs(t):
        return (40 - (t / 0.37).floor()).clamp_min(0)

    with pytest.warns(mb.AccuracyWarning, match="integral of Own may be off.*_breaks"):
        kernel_of(stairs).integral(20.0)
    assert_close(kernel_of(stairs, 0.37 * np.arange(41)).integral(20.0), 0.37 * 820)


@pytest.mark.parametrize("edges", [range(11), range(101), [0, 3, 300]])
def test_a_narrow_bump_supplies_all_its_events(edges):
    assert_close(mb.Function(bump).counts(edges).sum(), 1000, 1e-7)
    assert_close((mb.Function(bump) * mb.Dassios(2.0, 2.0)).counts(edges).sum(), 2000, 1e-7)


def test_a_narrow_bump_has_the_right_offspring():
    counts = mb.MBPP(mb.ExponentialKernel(0.5, 1.0), mb.Function(bump))(range(31), endogenous=True)
    exact = 1000 * (1 - np.exp(-0.5 * (np.arange(6, 31) - 5.3) + 0.005**2 / 2))
    assert_close(counts.cumsum(0)[5:], exact, 1e-5)


def test_a_bump_that_the_mesh_misses_is_warned_of_until_it_is_declared():
    def needle(t):
        return 1 + bump(t, 53.31, 5e-4)

    for call in (mb.Function(needle).counts, mb.MBPP(mb.ExponentialKernel(), mb.Function(needle))):
        with pytest.warns(mb.AccuracyWarning, match="outside events from Function may be off"):
            call(range(101))
    declared = rebuild(describe(mb.Function(needle, breaks=[53.305, 53.315])), [needle])
    assert_close(declared.counts(range(101)).sum(), 1100, 1e-7)


def test_a_response_to_drivers_that_jumps_in_time():
    class Switched(mb.Driven):
        def _response(self, t, x):
            return x * (t > 1.4)

    with pytest.warns(mb.AccuracyWarning, match="from Switched"):
        Switched(["x"]).counts(range(4), drivers={"x": [1, 2, 3]})
    Switched._breaks = lambda _: [1.4]
    assert_close(Switched(["x"]).counts(range(4), drivers={"x": [1, 2, 3]}), [0, 1.2, 3])


def test_the_simulator_honours_jumps_and_narrow_peaks():
    sample = mb.simulate(mb.Hawkes(Delayed(kappa=0.7, delay=2.3), mb.Impulse(size=20000.0)), end=4.5)
    delays = sample.offspring[0].numpy() - 2.3
    assert delays.min() > -1e-6
    assert stats.kstest(delays, stats.truncexpon(2.2).cdf).pvalue > 0.001
    times = mb.simulate(mb.Hawkes(mb.ExponentialKernel(0.0), mb.Function(bump)), end=300, series=10).immigrants
    assert abs(sum(map(len, times)) - 10000) < 400
    assert stats.kstest(torch.cat(times), stats.norm(5.3, 0.01).cdf).pvalue > 0.001


def test_a_fit_finds_a_declared_delay_and_warns_of_an_undeclared_one():
    counts = 1000 * np.diff(delayed_offspring(np.arange(9))) + 1000 * (np.arange(8) == 0)

    def fitted(kind):
        model = mb.MBPP(kind(kappa=0.6, delay=2.5), mb.Impulse(size=1000.0).freeze(), cells=8)
        return mb.fit(model, counts, mb.ICLLLoss(), starts=1, warm_start=True, max_iterations=15)

    assert_close(fitted(Declared).parameters["delay"], [2.3], 1e-3)
    with pytest.warns(mb.AccuracyWarning, match="delay seems to move a jump of Delayed"):
        fitted(Delayed)
