"""The one filter, against a dense oracle, an ODE solver, simulation and its own compiled copy."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import integrate

import torch_mbpp as mb
from tests.components import KERNELS, assert_close, driver_counts, uneven_edges
from torch_mbpp.kernels.state_space import state_space
from torch_mbpp.observations.reporting import Reporting
from torch_mbpp.processes.filter import Filter, recursion
from torch_mbpp.processes.filter.smoother import in_torch, smooth

SHAPES = KERNELS | {
    "narrow_gamma": lambda: mb.GammaKernel(0.8, 5.0, 20.0),
    "short_gamma": lambda: mb.GammaKernel(0.7, 0.3, 1.3),
    "heavy_power_law": lambda: mb.PowerLawKernel(0.05, 0.1, 0.2),
    "explosive": lambda: mb.ExponentialKernel(1.1, 0.8),
}


@torch.no_grad()
def dense_filter(model, edges, counts):
    """Condition on the whole covariance matrix of the earlier counts. Descendants come from the Volterra solver."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    size, times = len(counts), edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    lags = edges[:, None, None] - times
    born = model.impulse_response(lags.clip(0).ravel(), cumulative=True).numpy().reshape(lags.shape)
    effects = np.diff(born, axis=0) + np.eye(size)[..., None]
    expected, means, variances = model(edges).numpy(), np.zeros(size), np.zeros(size)
    for now in range(size):
        seen = np.flatnonzero(~np.isnan(counts[:now]))
        covariance = np.einsum("isn,jsn,s,n->ij", effects, effects, means, weights / 2)
        gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen, now])
        means[now] = expected[now] + gain @ (counts - expected)[seen]
        own = means[now] * effects[now, now] ** 2 @ weights / 2
        variances[now] = covariance[now, now] - gain @ covariance[seen, now] + own
    return means, variances


@pytest.mark.parametrize("layout", ["complete", "gaps", "uneven"])
@pytest.mark.parametrize("kernel", SHAPES)
def test_the_filter_agrees_with_the_dense_oracle(kernel, layout):
    edges, counts = uneven_edges(20) if layout == "uneven" else np.arange(21.0), driver_counts(20) * 3
    if layout != "complete":
        counts[[5, 6, 14]] = np.nan
    model = mb.MBPP(SHAPES[kernel](), mb.Augmented(gamma=4.0, nu=3.0))
    predicted = model.predict(mb.Panel(counts, edges).batch(), conditional=True)
    is_exact = model.kernel.is_exponential or model.kernel.is_exponential_sum
    assert_close(
        torch.cat([predicted.mean, predicted.variance]), dense_filter(model, edges, counts), 1e-4 if is_exact else 5e-3
    )


@pytest.mark.parametrize("kernel", SHAPES)
@torch.no_grad()
def test_the_states_reproduce_the_kernel_s_integral(kernel):
    kernel, ages = SHAPES[kernel](), torch.logspace(-2, 4, 60, dtype=torch.float64)
    dynamics, entry, readout = (part[0] for part in vars(state_space(kernel)).values())
    states = torch.linalg.matrix_exp(dynamics * ages[:, None, None]) @ entry
    assert_close(readout @ torch.linalg.solve(dynamics, (states - entry).T), kernel.integral(ages), 0, 2e-3)


def test_a_weight_of_0_drops_a_count_from_the_filter():
    model, counts = mb.MBPP(mb.ExponentialKernel(), mb.Constant(3.0)), driver_counts(12)
    weighted = mb.Panel(np.where(np.arange(12) == 4, 900, counts), weights=np.arange(12) != 4)
    missing = mb.Panel(np.where(np.arange(12) == 4, np.nan, counts))
    assert_close(*(mb.ConditionalLoss()(model, panel.batch()) for panel in (weighted, missing)))


def test_a_long_series_with_a_gap_has_no_cap():
    counts = np.concatenate([[np.nan], driver_counts(3000)])
    model = mb.MBPP(mb.GammaKernel(), mb.Constant(2.0))
    whole, start = (model.predict(mb.Panel(part).batch(), conditional=True).mean for part in (counts, counts[:20]))
    assert_close(whole[:, :20], start)
    assert whole.isfinite().all()


class Lagging(Reporting):
    def read(self, reading, batch):
        shares = batch.counts.new_tensor([[[0.5, 0.3, 0.1]]])
        noise = reading.linear + 0.4, reading.square + 0.01, reading.event_square + 0.02
        return replace(reading, weights=shares, linear=noise[0], square=noise[1], event_square=noise[2])


class Wave(mb.Modulation):
    def _log_factor(self, t):
        return 0.5 * torch.sin(t / 3)


def everything(kernel="gamma"):
    parts = {"branching": Wave() * mb.Drift(0.01, 1e-4), "background": mb.Drift(0.02, 2e-4), "reporting": Lagging()}
    counts = [driver_counts(40) * 5, driver_counts(31, 1)]
    counts[0][[7, 8]] = np.nan
    batch = mb.Panel(counts, [uneven_edges(40), np.arange(2.0, 43)], drivers={"x": driver_counts(40, 2)}).batch()
    return mb.MBPP(KERNELS[kernel](), mb.Augmented(["x"]), **parts).on(batch), batch


@pytest.mark.parametrize("dispersion", [None, 0.5])
@pytest.mark.parametrize("endogenous", [False, True])
@pytest.mark.parametrize("kernel", ["exponential", "gamma"])
@torch.no_grad()
def test_the_compiled_loop_is_a_copy_of_torch_s(kernel, endogenous, dispersion):
    run = Filter(*everything(kernel), endogenous, dispersion)
    live = run.batch.grid.live.expand(2, -1, -1)
    assert_close(run.moments()[live], torch.stack(recursion.moments(run.system()))[live], 1e-9)


@pytest.mark.parametrize("shared", [False, True])
@torch.no_grad()
def test_the_compiled_smoother_is_a_copy_of_torch_s(shared):
    model, batch = everything("exponential")
    if shared:
        model = mb.MBPP(mb.LagKernel([2.0, 1.0], kappa=0.5), mb.Constant(3.0), branching=mb.Drift(shared=True))
        batch = mb.Panel([driver_counts(40) * 5, driver_counts(31, 1)]).batch()
    system, live = Filter(model, batch).system(), batch.grid.live
    ours, theirs = (vars(run(system, [system.branching, system.background])).values() for run in (smooth, in_torch))
    for found, expected in zip(ours, theirs, strict=True):
        for pair in zip(found, expected, strict=True) if isinstance(found, tuple) else [(found, expected)]:
            assert_close(pair[0][live], pair[1][live], 1e-8, 1e-11)


def test_gradients_through_the_compiled_loop_equal_autograd_s():
    model, batch = everything("exponential")
    run, live, raw = Filter(model, batch), batch.grid.live, list(model.parameters())
    found = []
    for moments in (run.moments(), torch.stack(recursion.moments(run.system()))):
        total = moments[:, live].log().sum()
        first = torch.stack(torch.autograd.grad(total, raw, retain_graph=True))
        (again,) = torch.autograd.grad(total, raw[0], create_graph=True)
        found.append(torch.stack([first, torch.stack(torch.autograd.grad(again, raw))]))
    assert_close(*found, 1e-6)


@pytest.mark.parametrize(("theta", "error"), [(0.2, 1e-3), (0.8, 1e-2)])
def test_the_mean_under_a_moving_ratio_agrees_with_an_ode_solver(theta, error):
    def change(t, state, ratio):
        rate = 2 + ratio * state[0]
        return [theta * (0.6 * rate - state[0]), rate]

    state, totals = [0.0, 0.0], [0.0]
    for start in range(30):
        ratio = np.exp(0.5 * np.sin((start + 0.5) / 3))
        state = integrate.solve_ivp(change, (0, 1), state, args=(ratio,), rtol=1e-10).y[:, -1]
        totals.append(state[1])
    model = mb.MBPP(mb.ExponentialKernel(0.6, theta), mb.Constant(2.0), branching=Wave())
    assert_close(model(range(31)), np.diff(totals), error)


def test_the_smoother_equals_gaussian_conditioning_where_the_model_is_linear():
    """Without offspring, a slight drift in a large background is a walk seen through Poisson noise."""
    rate, wander, size = 1e8, 1e-8, 30
    covariance = wander * (np.minimum.outer(np.arange(size), np.arange(size)) + 11)
    logs = np.random.default_rng(0).multivariate_normal(np.zeros(size), covariance + np.eye(size) / rate)
    gain = covariance @ np.linalg.inv(covariance + np.eye(size) / rate)
    model = mb.MBPP(mb.ExponentialKernel(0.0), mb.Constant(rate), background=mb.Drift(wander, 0.0))
    system = Filter(model, mb.Panel(rate * np.exp(logs)).batch()).system()
    mean, variance = (part[0, :, 0] for part in smooth(system, [system.background]).smoothed)
    assert_close(mean, gain @ logs, 0, 1e-7)
    assert_close(variance, np.diag(covariance - gain @ covariance), 5e-3)


@pytest.mark.parametrize("width", [0.05, 2.0])
def test_a_fit_says_when_the_states_cannot_follow_its_kernel(width):
    class TwoPeaks(mb.Kernel):
        def _density(self, t):
            return sum(0.3 * torch.exp(-0.5 * ((t - at) / width) ** 2) for at in (2, 9)) / (2.5 * width)

    model = mb.MBPP(TwoPeaks(), mb.Constant())
    kinds, _ = mb.fit(model, driver_counts(30), mb.ConditionalLoss(), starts=1).warning_kinds
    assert ("jagged" in kinds[0]) == (width < 1)
