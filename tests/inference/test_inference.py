import numpy as np
import pytest
import torch
from scipy import stats

import torch_mbpp as mb
from tests.components import KERNELS, assert_close
from torch_mbpp.inference.warnings import describe

TRUTH = {"kappa": 0.6, "theta": 0.8}


def steady(process=mb.MBPP, kernel=None):
    return process(kernel or mb.ExponentialKernel(**TRUTH), mb.Constant(2.0))


@pytest.fixture(scope="module")
def sample():
    return mb.simulate(steady(mb.Hawkes), 400, 60)


def assert_errors_match_the_scatter(result, tolerance=0.25):
    for name in TRUTH:
        estimate = result.estimates[name]
        assert (estimate.se.median() / estimate.value.std()).item() == pytest.approx(1, abs=tolerance)
        assert ((estimate.low < TRUTH[name]) & (TRUTH[name] < estimate.high)).double().mean() > 0.85


@pytest.mark.parametrize("loss", [mb.ConditionalLoss, mb.WhittleLoss, mb.PPLLLoss])
def test_one_steady_series_gives_honest_errors(sample, loss):
    process, scenario = (mb.Hawkes, "A") if loss is mb.PPLLLoss else (mb.MBPP, "D")
    result = mb.fit(steady(process), sample.observe(scenario, range(401)), loss(), starts=1)
    assert_errors_match_the_scatter(result)
    # Whittle's background need not reproduce the mean count, and the checks of fit rightly say so.
    excused = {describe("misfit")} if isinstance(result.criterion, mb.WhittleLoss) else set()
    assert np.mean([bool(set(row) - excused) for row in result.warnings]) < 0.1


@pytest.mark.parametrize("size", [1, 40], ids=["single", "grouped"])
@pytest.mark.parametrize(("scenario", "loss"), [("D", "ICLLLoss"), ("D", "SSELoss"), ("E", ""), ("F", ""), ("C", "")])
def test_losses_on_the_mean_allow_for_hawkes_variability(scenario, loss, size):
    source = (120 / size * mb.LHPP([0, 3, 8, 11, 20], [3, 0.2, 4, 0.5])).freeze()
    events = mb.simulate(mb.Hawkes(mb.ExponentialKernel(**TRUTH), source), 20, 80 * size)
    model = mb.MBPP(mb.ExponentialKernel(), source if scenario == "D" else mb.Driver())
    panel, groups = events.observe(scenario, range(21)), torch.arange(80 * size) // size
    assert_errors_match_the_scatter(
        mb.fit(model, panel, getattr(mb, loss)() if loss else None, groups=groups, starts=1)
    )


def test_icll_on_a_steady_series_says_that_kappa_is_not_identified(sample):
    result = mb.fit(steady(), sample.observe("D", range(401)), starts=2)
    assert result.to_frame()["warnings"].str.contains("kappa not identified").mean() > 0.9
    assert "The conditional loss can" in " ".join(result.summary().split())
    assert not (result.estimates["kappa"].se < 1).any()


def test_intervals_cover_95_percent_and_no_more():
    counts = np.random.default_rng(0).poisson(20, (2000, 100))
    rate = mb.fit(mb.MBPP(mb.ExponentialKernel(kappa=0.0).freeze(), mb.Constant()), counts, starts=1).estimates["rate"]
    assert 0.935 < ((rate.low < 20) & (rate.high > 20)).double().mean() < 0.975


def test_an_interval_is_the_normal_one_of_its_standard_error(sample):
    estimates = mb.fit(steady(), sample.counts(range(401))[0], mb.ConditionalLoss(), starts=1).estimates
    kappa, theta = ([part.item() for part in vars(estimates[name]).values()] for name in TRUTH)
    assert kappa[2:] == pytest.approx(stats.norm.interval(0.95, *kappa[:2]))
    assert theta[2:] == pytest.approx(stats.lognorm.interval(0.95, theta[1] / theta[0], scale=theta[0]))


def test_a_series_of_zeros_in_a_joint_fit_is_warned_of_and_does_not_inflate_the_errors(sample):
    counts, loss = sample.counts(range(61))[:5], mb.ConditionalLoss(dispersion=True)
    clean, spoilt = (mb.fit(steady(), d, loss, joint=True, starts=1) for d in (counts, [*counts, 0 * counts[0]]))
    assert 0.4 < spoilt.estimates["kappa"].se / clean.estimates["kappa"].se < 2
    assert ["only zeros" in " ".join(result.warnings[0]) for result in (clean, spoilt)] == [False, True]


def test_a_plain_poisson_rate_has_the_textbook_error():
    counts = np.tile([8.0, 9, 10, 11, 12], 20)[np.random.default_rng(0).permutation(100)]
    result = mb.fit(mb.MBPP(mb.ExponentialKernel(kappa=0.0).freeze(), mb.Constant()), counts)
    assert result.estimates["rate"].se.item() == pytest.approx((10 / 100) ** 0.5, rel=1e-4)
    assert result.estimates["theta"].se.isnan().all()
    (checks,) = result.checks().itertuples()
    likelihood = stats.poisson.logpmf(counts, 10).sum()
    assert (checks.log_likelihood, checks.aic) == pytest.approx((likelihood, 2 - 2 * likelihood))
    assert checks.bic == pytest.approx(np.log(100) - 2 * likelihood)
    assert_close(result.residuals()[0], (counts - 10) / 10**0.5, 0, 1e-5)
    assert checks.uniformity_p < 1e-3


def test_a_parameter_on_a_bound_gets_a_one_sided_interval_or_none(sample):
    counts = sample.counts(range(401))[0]
    counts[:3] = 0
    model = mb.MBPP(mb.ExponentialKernel(theta=0.2, bounds={"theta": (0.1, 0.3)}), mb.Augmented())
    (row,) = mb.fit(model, counts, mb.ConditionalLoss(), starts=2).to_frame().itertuples()
    assert (row.status, row.theta, row.gamma, row.gamma_low) == ("at_bound", pytest.approx(0.3), 0, 0)
    assert np.isnan([row.theta_se, row.theta_low, row.theta_high, row.gamma_se]).all()
    assert 0 < row.gamma_high < np.inf


@pytest.mark.parametrize(
    ("kernel", "end", "phrase"),
    [
        (mb.ExponentialKernel(0.6, 40.0), 300, "too short for the intervals"),
        (mb.ExponentialKernel(1.3, 0.5), 30, "above 1"),
    ],
)
def test_warnings_name_their_cause(kernel, end, phrase):
    panel = mb.simulate(steady(mb.Hawkes, kernel), end).observe("D", range(end + 1))
    (messages,) = mb.fit(steady(), panel, mb.ConditionalLoss(), starts=3).warnings
    assert any(phrase in message for message in messages)


def test_the_checks_pass_the_right_model_and_fail_the_wrong_one(sample):
    counts, times = sample.observe("D", range(401)).select(range(4)), sample.observe("A").select(range(4))
    for right in (mb.fit(steady(), counts, mb.ConditionalLoss(), starts=1), mb.fit(steady(mb.Hawkes), times, starts=1)):
        pit = right.pit()
        assert stats.kstest(pit[~pit.isnan()], "uniform").pvalue > 0.01
        assert right.checks()["autocorrelation_p"].min() > 0.001
        assert right.autocorrelation().abs().max() < 0.2
    wrong = mb.fit(steady(), counts, mb.ICLLLoss(), starts=1).checks()
    assert wrong["autocorrelation_p"].max() < 1e-6
    assert wrong["residual_variance"].min() > 1.3


def test_a_series_without_data_has_no_estimates_and_changes_no_other(sample):
    counts = sample.counts(range(101))[0]
    both, alone = (mb.fit(steady(), d, mb.ConditionalLoss(), starts=1) for d in ([0 * counts, counts], counts))
    frame = both.to_frame()
    assert frame.iloc[0].drop(["id", "status", "warnings"]).isna().all()
    assert frame["kappa_se"][1] == pytest.approx(alone.estimates["kappa"].se.item())
    assert "no_data" in both.summary()


def test_the_true_kernel_wins_the_comparison():
    events = mb.simulate(steady(mb.Hawkes, mb.RayleighKernel(0.7, 3.0)), 1500)
    table = mb.compare_kernels(events.observe("D", range(1501)), ["exponential", "rayleigh"], starts=2)
    assert table["kernel"].tolist() == ["rayleigh", "exponential"]
    assert table["delta_aic"][1] > 10


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_steady_past_keeps_the_process_steady_from_the_start(kernel):
    phi = KERNELS[kernel]()
    level = 2 / (1 - phi.branching_ratio.item())
    model = mb.MBPP(phi, mb.Constant(2.0) + mb.SteadyPast(phi, level))
    assert_close(model(range(6)), [level] * 5, 1e-5)
    assert_close(model(range(6), endogenous=True), [level - 2] * 5, 1e-5)
    names = list(model.values())
    inputs = [value.detach().requires_grad_() for value in model.values().values()]
    assert torch.autograd.gradcheck(
        lambda *v: model(range(4), parameters=dict(zip(names, v, strict=True))), inputs, fast_mode=True
    )
    model.load_state_dict(model.state_dict())
    assert_close(model.float()(range(6)), [level] * 5, 1e-3)


def test_a_weekly_background_is_recovered_from_a_series_that_starts_in_mid_stream():
    rates = [30.0, 20, 20, 20, 25, 8, 5]
    events = mb.simulate(mb.Hawkes(mb.ExponentialKernel(0.5, 0.4), mb.Seasonal(7, rates)), 770)
    kernel = mb.ExponentialKernel()
    model = mb.MBPP(kernel, mb.Seasonal(7) + mb.SteadyPast(kernel))
    estimates = mb.fit(model, events.counts(range(70, 771)), mb.ConditionalLoss(), starts=1).estimates
    for name, truth in {"kappa": 0.5, "past_rate": 36.6, **{f"season_{k + 1}": r for k, r in enumerate(rates)}}.items():
        assert abs(estimates[name].value - truth) < 3 * estimates[name].se < truth * (3 if name == "past_rate" else 2)


def test_a_divergence_s_residuals_take_their_scale_from_the_data():
    means = steady().set(rate=300.0)(range(401)).detach().numpy()
    result = mb.fit(steady(), np.random.default_rng(0).gamma(16, means / 16).round(), mb.GammaLoss(), starts=1)
    (checks,) = result.checks().itertuples()
    assert checks.residual_variance == pytest.approx(1)
    assert checks.uniformity_p > 0.01
