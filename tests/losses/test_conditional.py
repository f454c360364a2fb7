import numpy as np
import pytest
import torch

import torch_mbpp as mb
from tests.components import KERNELS, MODEL_LOSSES, assert_close, driver_counts, uneven_edges
from torch_mbpp.io.tables import read_table
from torch_mbpp.observations import GeneralisedPoisson


def moments(model, panel, loss=None):
    batch = panel.batch()
    with torch.no_grad():
        predicted = (loss or mb.ConditionalLoss()).predict(model, batch)
    return batch, predicted.mean, predicted.variance


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("layout", ["complete", "gaps", "uneven"])
@pytest.mark.parametrize("scenario", "DEF")
def test_simulated_counts_have_the_predicted_mean_and_variance(kernel, layout, scenario):
    source = mb.LHPP([0, 8, 12, 40], [30, 60, 50])
    edges = uneven_edges(24) if layout == "uneven" else np.arange(25.0)
    sample = mb.simulate(mb.Hawkes(KERNELS[kernel](), source), 40, 400)
    counts = sample.counts(edges, "all" if scenario == "D" else "offspring")
    if layout == "gaps":
        counts[:, [4, 9, 10]] = np.nan
    seen = {"D": None, "E": mb.MultiImpulse(sample.immigrants), "F": sample.counts(edges, "immigrants")}[scenario]
    model = mb.MBPP(KERNELS[kernel](), source if scenario == "D" else mb.Driver())
    loss = mb.ConditionalLoss() if scenario == "D" else mb.EndogenousConditionalLoss()

    batch, mean, variance = moments(model, mb.Panel(counts, edges, immigrants=seen), loss)
    residuals = ((batch.counts - mean) / variance.sqrt() * batch.mask)[:, 2:]
    count = batch.mask[:, 2:].sum()
    assert abs(residuals.sum() / count) < 0.045
    assert (residuals.square().sum() / count).item() == pytest.approx(1, abs=0.06)
    assert abs((residuals[:, 1:] * residuals[:, :-1]).sum() / count) < 0.045


def ragged(loss):
    counts = [driver_counts(length, length) for length in (9, 12, 6)]
    edges = [np.arange(13.0), np.arange(13.0) * 1.5, np.arange(13.0)]
    if loss != "whittle":
        counts[0][3], edges[2] = np.nan, uneven_edges(12)
    if "endogenous" in loss:
        return mb.Panel(counts, edges, immigrants=driver_counts(12)), mb.Driver()
    return mb.Panel(counts, edges), mb.Constant(2.0)


@pytest.mark.parametrize("loss", MODEL_LOSSES)
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_contract_holds(kernel, loss):
    panel, source = ragged(loss)
    model, criterion = mb.MBPP(KERNELS[kernel](), source), MODEL_LOSSES[loss]()
    alone = torch.cat([criterion(model, panel.batch([row])) for row in (2, 0, 1)])
    assert_close(criterion(model, panel.batch([2, 0, 1])), alone, 1e-6)

    names = list(model.values())

    def objective(*values):
        return criterion(model.given(parameters=dict(zip(names, values, strict=True))), panel.batch())

    inputs = [value.detach().requires_grad_() for value in model.values().values()]
    assert torch.autograd.gradcheck(objective, inputs, fast_mode=True)
    single = criterion.float()(model.float(), panel.batch([2, 0, 1]))
    assert single.dtype == torch.float32
    assert_close(single, alone, 2e-3)


@pytest.mark.parametrize("loss", MODEL_LOSSES)
@pytest.mark.parametrize("kernel", ["exponential", "gamma"])
def test_a_fit_and_its_uncertainty_make_no_tensor_without_its_device(kernel, loss):
    panel, source = ragged(loss)
    with torch.device("meta"):
        result = mb.fit(mb.MBPP(KERNELS[kernel](), source), panel, MODEL_LOSSES[loss](), starts=1, max_iterations=2)
        assert result.loss.isfinite().all()
        assert result.estimates["kappa"].high.device.type == result.pit().device.type == "cpu"


def test_a_burst_followed_by_zeros_keeps_the_loss_finite():
    for kernel in (mb.ExponentialKernel(0.9, 8.0), mb.GammaKernel(0.9, 0.3, 4.0)):
        _, mean, _ = moments(mb.MBPP(kernel, mb.Constant(0.01)), mb.Panel([0, 5000, 0, 0, 0, 1]))
        assert (mean > 0).all()


def test_extra_dispersion_is_recovered():
    sample = mb.simulate(mb.Hawkes(mb.ExponentialKernel(0.6, 0.4), mb.Constant(8.0)), 1500)
    result = mb.fit(
        mb.MBPP(mb.ExponentialKernel(), mb.Constant()),
        4 * sample.counts(range(1501)),
        mb.ConditionalLoss(True),
        starts=2,
    )
    assert result.parameters["dispersion"].item() == pytest.approx(3, abs=0.5)
    assert result.branching_ratio.item() == pytest.approx(0.6, abs=0.1)


@pytest.mark.parametrize(("mean", "variance"), [(0.3, 0.3), (4.0, 15.0), (600.0, 5000.0)])
def test_the_generalised_poisson_has_its_mean_variance_and_distribution(mean, variance):
    counts = torch.arange(2000.0, dtype=torch.float64)
    parameters = [torch.full_like(counts, value) for value in (mean, variance)]
    chances = GeneralisedPoisson(*parameters).log_prob(counts).exp()
    assert_close([chances.sum(), chances @ counts, chances @ (counts - mean) ** 2], [1, mean, variance], 1e-9)
    assert_close(
        GeneralisedPoisson(*parameters).below(counts), chances.cumsum(0) - chances, 0, 1e-2 if mean > 300 else 1e-12
    )


@pytest.mark.parametrize(("mean", "variance"), [(0.3, 0.4), (4.0, 15.0)])
def test_its_scores_are_autograd_s_and_its_information_is_their_variance(mean, variance):
    counts, moments = torch.arange(900.0, dtype=torch.float64), torch.tensor([mean, variance], dtype=torch.float64)
    law = GeneralisedPoisson(*moments)
    scores, roots = law.scores_and_information(counts, *torch.eye(2, dtype=torch.float64)[..., None])
    assert_close(scores.T, torch.func.jacfwd(lambda x: GeneralisedPoisson(*x).log_prob(counts))(moments), 1e-8, 1e-10)
    assert_close(roots[..., 0].T @ roots[..., 0], scores * law.log_prob(counts).exp() @ scores.T, 1e-8)


def test_whittle_equals_the_sum_written_out():
    counts = driver_counts(51)
    omega = 2 * np.pi * np.arange(1, 26) / 51
    aliases = omega[:, None] + 2 * np.pi * np.arange(-200_000, 200_001)
    spectrum = 5 * (np.sinc(aliases / (2 * np.pi)) ** 2 / np.abs(1 - 1.8 / (3 + 1j * aliases)) ** 2).sum(1)
    expected = (np.log(spectrum) + np.abs(np.fft.fft(counts - counts.mean())[1:26]) ** 2 / 51 / spectrum).sum()

    class ByDensity(mb.Kernel):
        domains = mb.ExponentialKernel.domains
        _density = mb.ExponentialKernel._density

    for kernel, tolerance in ((mb.ExponentialKernel(0.6, 3.0), 1e-6), (ByDensity(kappa=0.6, theta=3.0), 2e-3)):
        found = mb.WhittleLoss()(mb.MBPP(kernel, mb.Constant(2.0)), mb.Panel(counts).batch())
        assert found.item() == pytest.approx(expected, rel=tolerance)


def test_whittle_gives_the_reference_fit_of_tokyo_measles(shared):
    panel = read_table(shared / "data/counts/measles_tokyo_weekly.csv")
    result = mb.fit(mb.MBPP(mb.ExponentialKernel(), mb.Constant()), panel, mb.WhittleLoss())
    assert_close(torch.cat(list(result.parameters.values())), [0.7851, 0.6876, 0.1694], 5e-3)


@pytest.mark.parametrize(
    ("model", "counts", "loss", "message"),
    [
        (mb.MBPP(mb.ExponentialKernel(), mb.Constant()), [1, np.nan, 3, 4], mb.WhittleLoss(), "no gaps"),
        (mb.MBPP(mb.ExponentialKernel(), mb.Augmented()), [1, 2, 3, 4], mb.WhittleLoss(), "constant background"),
        (mb.MBPP(mb.ExponentialKernel(), mb.Constant(), "hip"), [1, 2], mb.ConditionalLoss(), "exact process"),
    ],
)
def test_what_a_loss_cannot_do_is_refused(model, counts, loss, message):
    with pytest.raises(mb.InputError, match=message):
        mb.fit(model, counts, loss)
