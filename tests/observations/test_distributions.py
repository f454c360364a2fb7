import pytest
import torch

from tests.components import assert_close
from torch_mbpp.observations import GeneralisedPoisson, NegativeBinomial, Poisson

MEAN = torch.tensor([0.3, 4.0, 25.0], dtype=torch.float64)
LAWS = [Poisson(MEAN), GeneralisedPoisson(MEAN, 3 * MEAN), NegativeBinomial(MEAN, MEAN.new_tensor(0.4))]


@pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)
def test_moments_probabilities_and_samples_describe_one_distribution(law):
    counts = torch.arange(600, dtype=torch.float64)[:, None]
    chances = law.log_prob(counts).exp()
    assert_close((chances * counts).sum(0), law.mean, 1e-8)
    assert_close((chances * (counts - law.mean) ** 2).sum(0), law.variance, 1e-8)
    assert_close(law.below(counts[:60]), (chances.cumsum(0) - chances)[:60], 0, 1e-8)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = law.sample((40_000,))
    assert_close((draws < counts[:60, None]).double().mean(1), law.below(counts[:60]), 0, 0.01)


@pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)
def test_an_expanded_law_keeps_its_probabilities(law):
    wide = law.expand((2, 3))
    assert wide().shape == wide.batch_shape == (2, 3)
    assert torch.equal(wide.log_prob(MEAN), law.log_prob(MEAN).expand(2, 3))


@pytest.mark.parametrize(
    ("kind", "good", "bad"),
    [
        (Poisson, [MEAN], [-MEAN]),
        (GeneralisedPoisson, [MEAN, MEAN], [MEAN, MEAN / 2]),
        (NegativeBinomial, [MEAN, MEAN], [MEAN, -MEAN]),
    ],
)
def test_values_are_checked_on_request(kind, good, bad):
    assert kind(*bad).batch_shape == (3,)
    with pytest.raises(ValueError, match=r"mean|dispersion"):
        kind(*bad, validate_args=True)
    with pytest.raises(ValueError, match="support"):
        kind(*good, validate_args=True).expand((2, 3)).log_prob(-MEAN)
