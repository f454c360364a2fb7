"""Coupled streams, against one stream, an ODE solver, a dense oracle and the likelihood of event times."""

import warnings
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy import integrate, linalg

import torch_mbpp as mb
from tests.components import assert_close
from torch_mbpp.processes.coupled.running import CoupledFilter
from torch_mbpp.processes.filter import recursion

NAMES = ["a", "b", "c"]
RATIOS = np.array([[0.3, 0.2, 0.0], [0.0, 0.3, 0.4], [0.15, 0.0, 0.5]])
RATES = np.array([2.0, 0.5, 1.0])


def three(theta=0.7, **parts):
    matrix = mb.KernelMatrix(NAMES, RATIOS, mb.ExponentialKernel(theta=theta))
    return mb.Coupled(matrix, {name: mb.Constant(rate) for name, rate in zip(NAMES, RATES, strict=True)}, **parts)


def test_the_spectral_radius_is_the_largest_eigenvalue():
    ratios = np.random.default_rng(0).random((20, 3, 3)) * (np.random.default_rng(1).random((20, 3, 3)) < 0.5)
    found = mb.KernelMatrix(NAMES, ratios).spectral_radius.detach()
    np.testing.assert_allclose(found, np.abs(np.linalg.eigvals(ratios)).max(1), atol=1e-12)


def test_parameters_are_named_by_their_streams():
    matrix = mb.KernelMatrix(
        ["a", "b"], [[0.1, 0], [0.2, 0.3]], mb.PowerLawKernel(), shape_by="target", zero=[("b", "a")]
    )
    season = mb.Harmonics(7)
    model = mb.Coupled(matrix, background={"a": season, "b": season})
    assert list(model.values()) == [
        *("ratio_a_to_a", "ratio_a_to_b", "ratio_b_to_b", "theta_a_to_a", "c_a_to_a", "theta_to_b", "c_to_b"),
        *("rate_a", "cos_1", "sin_1", "rate_b"),
    ]
    assert matrix.set(theta_to_b=2.5).entry("a", "b").branching_ratio.item() == pytest.approx(0.2)


@pytest.mark.parametrize("kernel", [mb.ExponentialKernel(0.6, 0.8), mb.GammaKernel(0.6, 2.0, 3.0)], ids=str)
def test_one_stream_is_the_mbpp(kernel):
    parts = {"branching": mb.Harmonics(7, weights=[0.2, 0.1]), "reporting": mb.ReportNoise(0.3, 0.01, 0.02)}
    parts["background"] = mb.Harmonics(5, weights=[0.3, 0.0])
    alone = mb.MBPP(kernel, mb.Augmented(gamma=3.0, nu=2.0), **parts)
    matrix = mb.KernelMatrix(["a"], [[0.6]], kernel)
    coupled = mb.Coupled(matrix, {"a": alone.exogenous}, **{role: {"a": part} for role, part in parts.items()})
    batch = mb.Panel([5, 9, 2, np.nan, 7, 4, 11, 6], edges=[2, 3, 4, 6, 7, 7.5, 9, 10, 11]).batch()
    loss = mb.ConditionalLoss(dispersion=True)
    assert_close(loss(coupled, batch), loss(alone, batch), 1e-10)
    for loss in (mb.ICLLLoss(), mb.SSELoss(), mb.NegativeBinomialLoss()):
        assert_close(loss.objective(coupled, batch), loss.objective(alone, batch), 1e-10)


def test_the_mean_solves_the_differential_equation():
    decays, edges = np.array([[0.7, 2.0, 1.0], [1.0, 0.3, 6.0], [1.5, 1.0, 0.7]]), np.array([0.5, 1, 2.5, 3, 7, 20])
    kernels = [[mb.ExponentialKernel(theta=theta) for theta in row] for row in decays]
    sources = {"a": mb.Constant(2.0) + mb.Impulse(1.7, 5.0), "b": mb.Sinusoid(), "c": mb.LHPP([0, 2.2, 30], [11, 2.78])}
    wave = sources["b"].requires_grad_(False)

    def slope(t, state, late):
        excited = state[:9].reshape(3, 3)
        rates = excited.sum(1) + np.array([2.0, offset + size * np.sin(frequency * t + phase), 0.1 if late else 5.0])
        return np.concatenate([(decays * (RATIOS * rates - excited)).ravel(), rates])

    offset, size, frequency, phase = (wave.values()[n].item() for n in ("offset", "amplitude", "frequency", "phase"))
    state, totals, cuts = np.zeros(12), {}, np.sort([0, 1.7, 2.2, *edges])
    for start, end in pairwise(cuts):
        if start == 1.7:
            state[[0, 3, 6, 9]] += 5 * np.append((decays * RATIOS)[:, 0], 1)
        solved = integrate.solve_ivp(slope, (start, end), state, "DOP853", args=(end > 2.2,), rtol=1e-12, atol=1e-13)
        state = solved.y[:, -1]
        totals[end] = state[9:].copy()
    found = mb.Coupled(mb.KernelMatrix(NAMES, RATIOS, kernels), sources)(edges).detach()
    np.testing.assert_allclose(found, np.diff([totals[edge] for edge in edges], axis=0).T, rtol=1e-9)


def test_counts_on_intervals_of_their_own_are_conditioned_as_a_dense_covariance_says():
    edges = {"a": np.arange(7.0), "b": np.array([0.0, 2, 4, 6]), "c": np.array([0.0, 3, 6])}
    model, theta, nodes = three(), 0.7, (np.polynomial.legendre.leggauss(8)[0] + 1) / 2
    weights, reports = (
        np.polynomial.legendre.leggauss(8)[1] / 2,
        [(d, k) for d, n in enumerate(NAMES) for k in range(len(edges[n]) - 1)],
    )
    generator = np.block([[theta * (RATIOS - np.eye(3)), np.zeros((3, 3))], [np.eye(3), np.zeros((3, 3))]])

    def descendants(lag):
        """Up to an age, in each stream, of an event in each; itself included."""
        return (linalg.expm(generator * lag)[3:, :3] @ (theta * RATIOS) + np.eye(3)) if lag > 0 else np.zeros((3, 3))

    times = (np.arange(6)[:, None] + nodes).ravel()
    born = {end: np.stack([descendants(end - time) for time in times]) for end in range(7)}
    effects = np.stack([born[edges[NAMES[d]][k + 1]][:, d] - born[edges[NAMES[d]][k]][:, d] for d, k in reports])
    rates = model(np.arange(7.0)).detach().numpy().T.repeat(8, axis=0) * np.tile(weights, 6)[:, None]
    covariance = np.einsum("its,jts,ts->ij", effects, effects, rates)
    means = np.concatenate([model(edges[name])[d].detach() for d, name in enumerate(NAMES)])
    # Counts near their mean leave the variances as they are, so that the prediction is linear in them.
    errors = 0.02 * np.random.default_rng(0).normal(size=len(means))

    def predicted(counts, in_turn):
        with warnings.catch_warnings(action="ignore", category=mb.DataWarning):
            streams = {n: mb.Panel(own, edges=edges[n]) for n, own in zip(NAMES, np.split(counts, [6, 9]), strict=True)}
        laws = model.predict_streams(mb.Panel.from_streams(streams).batch(), conditional=True, in_turn=in_turn).values()
        return torch.cat([torch.cat([law.mean, law.variance]) for law in laws], dim=1).detach()

    for in_turn in (False, True):
        (level, variance), (mean, _) = predicted(means, in_turn), predicted(means + errors, in_turn)
        np.testing.assert_allclose(level, means, rtol=5e-3)
        order = np.array([edges[NAMES[d]][k + 1] + 0.1 * in_turn * d for d, k in reports])
        for now in range(len(means)):
            seen = np.flatnonzero(order < order[now])
            gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen, now])
            assert (mean - level)[now].item() == pytest.approx(gain @ errors[seen], abs=1e-4)
            assert variance[now].item() == pytest.approx(covariance[now, now] - gain @ covariance[seen, now], rel=5e-3)


def mixed_panel(lengths=(12, 9)):
    parts = []
    for seed, length in enumerate(lengths):
        events = mb.simulate(three(), length, seed=seed)
        counts = events.counts(np.arange(length + 1))[0].numpy().astype(float)
        counts[2, 3] = np.nan
        parts.append(
            (events.to_frame().query("stream == 'a'").time.to_numpy(), counts[1].reshape(-1, 3).sum(1), counts[2])
        )
    times, coarse, fine = zip(*parts, strict=True)
    return mb.Panel.from_streams(
        {
            "c": mb.Panel(list(fine)),
            "a": mb.Panel.from_events(list(times), end=list(lengths)),
            "b": mb.Panel(list(coarse), edges=[np.arange(0, length + 1, 3) for length in lengths]),
        }
    )


def modulated():
    seasons = {name: mb.Harmonics(7, weights=[0.1 * k, 0.2]) for k, name in enumerate(NAMES)}
    return three(
        branching=seasons, background={"a": mb.Harmonics(5, weights=[0.3, 0.1])}, reporting={"b": mb.ReportNoise()}
    )


@pytest.mark.parametrize("in_turn", [False, True])
@torch.no_grad()
def test_the_compiled_filter_is_a_copy(in_turn):
    run = CoupledFilter(modulated(), mixed_panel((9,)).batch(), dispersions={"c": 0.4}, in_turn=in_turn)
    assert_close(run.moments(), run._read(torch.stack(recursion.moments(run.system()))), 1e-9)


@pytest.mark.parametrize("loss", [mb.ConditionalLoss(dispersion=True), mb.ICLLLoss()], ids=["conditional", "icll"])
@torch.no_grad()
def test_padding_and_neighbours_change_nothing(loss):
    model, panel = modulated(), mixed_panel()
    alone = torch.cat([loss.objective(model, panel.select([row]).batch()) for row in range(2)])
    assert_close(loss.objective(model, panel.batch()), alone, 1e-9)


def test_factors_on_several_streams_are_those_on_their_rows_of_the_matrix():
    factors, edges = np.array([1.3, 0.6, 1.2]), np.linspace(0, 4, 41)
    parts = {name: mb.Covariates(["x"], [np.log(factor)]) for name, factor in zip(NAMES, factors, strict=True)}
    scaled = mb.Coupled(mb.KernelMatrix(NAMES, RATIOS * factors[:, None], mb.ExponentialKernel(theta=0.7)))
    scaled.set(**{f"rate_{name}": rate for name, rate in zip(NAMES, RATES, strict=True)})
    assert_close(three(branching=parts)(edges, drivers={"x": np.ones(40)}), scaled(edges), 1e-4)


@torch.no_grad()
def test_event_times_that_no_count_excites_keep_their_exact_likelihood():
    panel, apart = mixed_panel(), three().set(ratio_b_to_a=0.0, ratio_a_to_c=0.0)
    rests = []
    for ratio, rate in ((0.3, 2.0), (0.7, 0.9)):
        whole = mb.ConditionalLoss()(apart.set(ratio_a_to_a=ratio, rate_a=rate), panel.batch())
        alone = mb.Hawkes(mb.ExponentialKernel(ratio, 0.7), mb.Constant(rate))
        rests.append(whole - mb.PPLLLoss().objective(alone, panel.stream("a").batch()))
    assert_close(*rests, 1e-6)


def test_the_sources_add_up_to_the_counts():
    model, edges = three(), np.arange(2001)
    batch = mb.simulate(model, 2000, seed=0).observe({"b": edges, "c": edges[::4]}).batch()
    with torch.no_grad():
        found = torch.stack([part[0].sum(1) for part in model.sources(batch).values()]) / 2000
    steady = np.linalg.solve(np.eye(3) - RATIOS, RATES)
    np.testing.assert_allclose(found, np.column_stack([RATES, RATIOS * steady]), rtol=0.06)


def test_streams_a_thousandfold_apart_are_fitted():
    matrix = mb.KernelMatrix(
        ["few", "many"], [[0.4, 0.0], [300.0, 0.3]], mb.ExponentialKernel(theta=0.7), zero=[("many", "few")]
    )
    truth = mb.Coupled(matrix, {"few": mb.Constant(0.3), "many": mb.Constant(200.0)})
    largest_first = mb.Coupled(mb.KernelMatrix(["many", "few"], zero=[("many", "few")]))
    result = mb.fit(largest_first, mb.simulate(truth, 300, seed=0).observe(np.arange(301)), starts=1, tolerance=1e-6)
    assert [name for name in result.parameters if "dispersion" in name] == ["dispersion_few", "dispersion_many"]
    for name, value in truth.values().items():
        assert abs(result.estimates[name].value - value) < 3 * result.estimates[name].se < 1.2 * value, name


def test_the_papers_loss_recovers_the_matrix_from_its_mean():
    matrix = mb.KernelMatrix(["a", "b"], [[0.5, 0.1], [0.3, 0.2]], mb.ExponentialKernel(theta=0.5))
    sources = {"a": mb.Impulse(0.0, 500.0, frozen=["size"]), "b": mb.Impulse(15.0, 800.0, frozen=["size"])}
    with warnings.catch_warnings(action="ignore", category=mb.DataWarning):
        means = mb.Coupled(matrix, sources)(np.arange(31)).detach()
        panel = mb.Panel.from_streams({"a": mb.Panel(means[0]), "b": mb.Panel(means[1])})
    result = mb.fit(mb.Coupled(mb.KernelMatrix(["a", "b"]), sources), panel, mb.ICLLLoss(), starts=1)
    assert_close(result.model.kernel.branching_ratios[0], matrix.branching_ratios, 1e-4)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: mb.KernelMatrix(["a", "a"]), "must differ"),
        (lambda: mb.KernelMatrix(NAMES, [[0.5]]), "a row per target"),
        (lambda: mb.KernelMatrix(NAMES, RATIOS, zero=[("a", "a")]), "fixed at 0"),
        (lambda: mb.KernelMatrix(NAMES, zero=[("a", "d")]), "A pair is"),
        (lambda: mb.KernelMatrix(NAMES, RATIOS, equal=[[("a", "b"), ("b", "a")]]), "differ there"),
        (lambda: mb.KernelMatrix(NAMES, zero=[("a", "b")], equal=[[("a", "b"), ("b", "a")]]), "fixed at 0"),
        (lambda: mb.KernelMatrix(NAMES, equal=[[("a", "b"), ("b", "a")], [("a", "b"), ("c", "a")]]), "listed twice"),
        (lambda: three(branching={"a": mb.Drift()}), "Drift"),
        (lambda: three(background={"d": mb.Harmonics(7)}), "keys are among"),
        (lambda: mb.fit(three(), [1, 2, 3]), "the data have only one"),
        (lambda: mb.fit(mb.ExponentialKernel(), mixed_panel()), "Use Coupled"),
        (lambda: mb.fit(three(), mixed_panel(), mb.WhittleLoss()), "cannot use WhittleLoss"),
        (lambda: three().predict_streams(mixed_panel().batch(train=6, horizon=3).through_horizon()), "unknown beyond"),
    ],
)
def test_what_cannot_be_done_is_refused(attempt, message):
    with pytest.raises(mb.InputError, match=message):
        attempt()


def test_event_times_must_last_as_long_as_the_counts():
    panel = mb.Panel.from_streams({"a": mb.Panel([1, 2, 3]), "b": mb.Panel.from_events([[0.5, 1.5]], end=2)})
    with pytest.raises(mb.InputError, match="end at 2"):
        mb.fit(mb.Coupled(mb.KernelMatrix(["a", "b"])), panel)
