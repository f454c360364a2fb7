import math

import pytest
import torch
from scipy import stats

import torch_mbpp as mb
from tests.components import assert_close
from torch_mbpp.losses import SeriesDistribution

NAN = math.nan
RAGGED = [[3, 5, 9, 4, 2, 6], [1, NAN, 4, 8, 3, 2], [7, 2, 5]]
KERNELS = [mb.ExponentialKernel, mb.PowerLawKernel]


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def steady(kernel=None, rate=2.0):
    return mb.MBPP(kernel or mb.ExponentialKernel(0.6, 0.8), mb.Constant(rate=rate))


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def test_independent_counts_have_scipys_probabilities():
    batch, mean = mb.Panel(RAGGED).batch(), steady()(range(7)).detach().numpy()
    laws = {
        mb.ICLLLoss(): stats.poisson(mean),
        mb.NegativeBinomialLoss(dispersion=0.5): stats.nbinom(2, 2 / (2 + mean)),
    }
    for loss, law in laws.items():
        wanted = (double(law.logpmf(batch.counts)) * batch.mask).sum(1)
        assert_close(SeriesDistribution(steady(), batch, loss).log_prob(batch.counts), wanted, 1e-10)


@pytest.mark.parametrize("kernel", KERNELS)
def test_other_counts_are_scored_as_each_series_would_be_alone(kernel):
    rates, loss, batch = [1.0, 2.0, 3.0], mb.ConditionalLoss(dispersion=True), mb.Panel(RAGGED).batch()
    series = SeriesDistribution(steady(kernel(), rates), batch, loss)
    others = torch.where(batch.mask, batch.counts + double([1, 4])[:, None, None], NAN)
    for counts, found in zip(others, series.log_prob(others), strict=True):
        for row, rate in enumerate(rates):
            alone = mb.Panel(counts[row, : batch.lengths[row]]).batch()
            assert_close(found[row], -loss(steady(kernel(), rate), alone)[0], 1e-7)


@pytest.mark.parametrize("kernel", KERNELS)
def test_probabilities_sum_to_one_and_are_those_of_the_samples(kernel):
    series = SeriesDistribution(steady(kernel(kappa=0.3), 0.4), mb.Panel([[0, 0, 0]]).batch())
    every = torch.cartesian_prod(*[torch.arange(18.0)] * 3)[:, None]
    chances, draws = series.log_prob(every).exp()[:, 0].detach(), series.sample((4000,))
    assert chances.sum().item() == pytest.approx(1, abs=1e-3)
    likely = chances.topk(12).indices
    assert_close((draws[:, 0] == every[likely]).all(2).double().mean(1), chances[likely], 0, 0.025)


def test_samples_have_the_moments_of_simulated_events_across_a_gap():
    draws = SeriesDistribution(steady(), mb.Panel([[0, 0, NAN, 0, 0]]).batch()).sample((10_000,))[:, 0]
    events = mb.simulate(mb.Hawkes(mb.ExponentialKernel(0.6, 0.8), mb.Constant(rate=2.0)), 5, series=10_000)
    seen, exact = [0, 1, 3, 4], events.counts(range(6))
    assert draws[:, 2].isnan().all()
    assert_close(draws[:, seen].mean(0), exact[:, seen].mean(0), 0.04)
    assert_close(draws[:, seen].T.cov(), exact[:, seen].T.cov(), 0.08, 0.25)


def test_expanded_samples_keep_each_series_own_driver_and_padding():
    model = mb.MBPP(mb.ExponentialKernel(), mb.Augmented(["shares"]))
    batch = mb.Panel([[0, 0, 0], [0, 0]], drivers={"shares": [[1, 9, 2], [50, 5]]}).batch()
    series = SeriesDistribution(model, batch, mb.ICLLLoss()).expand((1000, 2))
    draws = series.sample((3,))
    assert series.log_prob(draws).shape == (3, 1000, 2)
    assert series.support.check(draws).all()
    assert draws[..., 1, 2].isnan().all()
    assert_close(draws.mean((0, 1))[batch.mask], model.predict(batch).mean[batch.mask], 0.05)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("loss", [mb.ConditionalLoss(), mb.ICLLLoss()], ids=["conditional", "icll"])
@pytest.mark.parametrize(("name", "bad"), [("theta", 0), ("theta", math.inf), ("kappa", -0.1), ("rate", NAN)])
def test_an_impossible_value_costs_only_its_own_series(kernel, loss, name, bad):
    batch, value = mb.Panel(RAGGED).batch(), double([bad, bad, 0.5]).requires_grad_()
    with mb.set_validate_args(False):
        view = steady(kernel()).given(parameters={name: value})
        found = SeriesDistribution(view, batch, loss).log_prob(batch.counts)
    wanted = SeriesDistribution(steady(kernel()).set(**{name: 0.5}), batch, loss).log_prob(batch.counts)
    assert found[:2].tolist() == [-math.inf] * 2
    assert_close(found[2], wanted[2], 1e-9)
    assert torch.autograd.grad(found.sum(), value)[0].isfinite().all()
    with pytest.raises(mb.InputError, match=name):
        SeriesDistribution(view, batch, loss, validate_args=True)


@pytest.mark.parametrize("kernel", KERNELS)
def test_overflow_has_no_chance_and_cannot_be_sampled(kernel):
    batch = mb.Panel(RAGGED).batch()
    series = SeriesDistribution(steady(kernel(kappa=1e200)), batch)
    assert (series.log_prob(batch.counts) < -1e100).all()
    with pytest.raises(mb.InputError, match="explodes"):
        series.sample()


def test_gradients_match_differences():
    batch = mb.Panel(RAGGED).batch()

    def log_prob(kappa, dispersion):
        loss = mb.ConditionalLoss(dispersion=True).given(parameters={"dispersion": dispersion})
        return SeriesDistribution(steady().given(parameters={"kappa": kappa}), batch, loss).log_prob(batch.counts)

    assert torch.autograd.gradcheck(log_prob, [double(v).requires_grad_() for v in ([0.2, 0.5, 0.9], 0.3)])


def test_what_has_no_probability_is_refused():
    batch = mb.Panel([[1, 2, 3]]).batch()
    for message, call in {
        "no likelihood": lambda: SeriesDistribution(steady(), batch, mb.SSELoss()),
        "of type Batch": lambda: SeriesDistribution(steady(), mb.Panel([[1, 2, 3]])),
        "rate has 2 series": lambda: SeriesDistribution(steady(rate=[1.0, 2.0]), batch),
        "must end like": lambda: SeriesDistribution(steady(), batch).log_prob([1, 2]),
        "not negative": lambda: SeriesDistribution(steady(), batch, validate_args=True).log_prob([1, -2, 3]),
    }.items():
        with pytest.raises(mb.InputError, match=message):
            call()
    assert SeriesDistribution(steady(), batch, validate_args=False).log_prob([1, -2, 3]).item() == -math.inf
    with pytest.warns(mb.MBPPWarning, match="no effect"):
        SeriesDistribution(steady(), batch, mb.ICLLLoss(half_life=3))


def test_pyro_samples_and_observes_it_in_a_plate():
    pyro = pytest.importorskip("pyro")
    batch = mb.Panel(RAGGED).batch()

    def program(counts=None):
        with pyro.plate("series", len(batch)):
            kappa = pyro.sample("kappa", pyro.distributions.Uniform(double(0), double(1)))
            return pyro.sample(
                "counts", SeriesDistribution(steady().given(parameters={"kappa": kappa}), batch), obs=counts
            )

    trace = pyro.poutine.trace(program).get_trace(batch.counts)
    wanted = -mb.ConditionalLoss()(steady().set(kappa=trace.nodes["kappa"]["value"]), batch).sum()
    assert_close(trace.log_prob_sum(), wanted, 1e-9)
    draws = pyro.infer.Predictive(program, num_samples=2)()["counts"]
    assert torch.equal(~draws.isnan(), batch.mask.expand(2, -1, -1))
