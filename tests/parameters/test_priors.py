import copy

import pytest
import torch
from scipy import stats

import torch_mbpp as mb


def declared(module, name):
    return module.parameter_slots(name)[name].declaration


@pytest.mark.parametrize(
    ("prior", "oracle"),
    [
        ({"beta": [2, 3]}, stats.beta(2, 3)),
        ({"normal": {"loc": 0.6, "scale": 0.1}}, stats.norm(0.6, 0.1)),
        ({"log_normal": [0, 0.5]}, stats.lognorm(0.5)),
        ({"exponential": 2}, stats.expon(scale=0.5)),
        (torch.distributions.Gamma(3.0, 2.0), stats.gamma(3, scale=0.5)),
    ],
)
def test_a_prior_has_its_density_after_saving_as_builtins(prior, oracle):
    config = declared(copy.deepcopy(mb.ExponentialKernel().set_prior("kappa", prior)), "kappa").prior.as_config()
    again = declared(mb.ExponentialKernel().set_prior("kappa", config), "kappa").prior
    assert again.log_density(torch.tensor(0.4, dtype=torch.float64)).item() == pytest.approx(oracle.logpdf(0.4))
    assert again.support == oracle.support()


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"betta": [2, 2]}, "unknown family"),
        ({"beta": [2]}, "takes the numbers"),
        ({"normal": [0, -1]}, "takes the numbers"),
        (0.5, "must be a distribution"),
        (torch.distributions.Poisson(2.0), "continuous"),
    ],
)
def test_a_bad_prior_is_named(prior, message):
    with pytest.raises(mb.InputError, match=f"prior of kappa.*{message}"):
        mb.ExponentialKernel().set_prior("kappa", prior)


def test_sharing_is_declared_by_name_and_a_view_leaves_its_original_alone():
    model = mb.MBPP(mb.ExponentialKernel(), mb.Constant()).share_across_series("theta").bound("theta", 0.1, 5)
    view = model.given().pool_across_series("kappa")
    assert [slot.declaration.sharing for slot in view.parameter_slots().values()] == ["pooled", "shared", None]
    assert declared(model, "kappa").sharing is None
    with pytest.raises(mb.InputError, match="both shared and pooled"):
        model.pool_across_series("theta")
    with pytest.raises(mb.InputError, match="no parameter 'kapa'"):
        model.share_across_series("kapa")
