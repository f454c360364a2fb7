import copy
import io
from typing import ClassVar

import pytest
import torch

import torch_mbpp as mb
from tests.components import assert_close


class NeuralKernel(mb.Kernel):
    domains: ClassVar = {"kappa": mb.Amplitude()}

    def __init__(self):
        super().__init__(kappa=0.5)
        self.layer = torch.nn.Linear(1, 1, dtype=torch.float64)
        self.gain = torch.nn.Parameter(torch.ones((), dtype=torch.float64))

    def _density(self, t, kappa):
        return kappa * self.gain * self.layer(t[..., None])[..., 0].sigmoid() * torch.exp(-t)


def test_repr_works_on_the_meta_device():
    assert "kappa=..." in repr(mb.MBPP(mb.PowerLawKernel(), mb.Augmented(["x"])).float().to("meta"))


@pytest.mark.parametrize("make", [NeuralKernel, lambda: mb.PowerLawKernel(kappa=3e53, theta=20.0, c=410.0)])
@pytest.mark.parametrize("method", ["volterra", "hip"])
def test_float32_gives_the_same_counts(make, method):
    exact = mb.MBPP(make(), mb.Augmented(gamma=100.0), method=method)
    single = copy.deepcopy(exact).float()
    counts = single(range(40))
    assert counts.dtype == single.branching_ratio.dtype == torch.float32
    assert_close(counts, exact(range(40)), 1e-4)
    assert_close(single.branching_ratio, exact.branching_ratio, 1e-4)
    assert_close(single(range(40), parameters={"kappa": exact.kernel.kappa}), exact(range(40)), 1e-4)
    counts.sum().backward()
    assert all(weight.grad.isfinite().all() for weight in single.parameters())


@pytest.mark.parametrize("make", [lambda: mb.Constant(1e50), lambda: mb.PowerLawKernel(1e-60, 20.0, 1e-3)])
def test_a_value_that_float32_cannot_hold_is_warned_of(make):
    with pytest.warns(mb.AccuracyWarning, match="beyond the range of torch.float32"):
        make().float()


def test_freezing_everything_covers_a_network_s_weights():
    model = mb.MBPP(NeuralKernel(), mb.Constant())
    assert not any(weight.requires_grad for weight in model.given().freeze().parameters())
    assert all(weight.requires_grad for weight in model.parameters())
    assert not any(weight.requires_grad for weight in model.freeze().parameters())
    assert all(weight.requires_grad for weight in model.unfreeze().parameters())
    assert model.freeze("kappa").kernel.layer.weight.requires_grad


def test_a_state_keeps_its_values_under_other_bounds_or_warns():
    trained, file = mb.ExponentialKernel(bounds={"kappa": (0, 0.95)}), io.BytesIO()
    trained.raw_kappa.data.fill_(1.1)
    torch.save(trained.state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    for high in (None, 0.7, 0.95):
        fresh = mb.ExponentialKernel(bounds={"kappa": (0, high)})
        fresh.load_state_dict(state)
        assert_close(fresh.kappa, trained.kappa)
    narrow = mb.ExponentialKernel(bounds={"kappa": (0, 0.5)})
    with pytest.warns(mb.MBPPWarning, match="outside this model's bounds.*loaded as 0.5"):
        narrow.load_state_dict(state)
    with pytest.warns(mb.MBPPWarning, match="does not record its bounds"):
        fresh.load_state_dict(dict(state))
    assert_close(fresh.kappa, trained.kappa)


@pytest.mark.parametrize("name", ["half", "training"])
def test_a_hidden_parameter_is_warned_of(name):
    with pytest.warns(mb.MBPPWarning, match=f"'{name}' of Constant is hidden"):
        mb.Constant().declare(name, mb.Positive(), 1.0)
