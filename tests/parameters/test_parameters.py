import pytest
import torch

import torch_mbpp as mb
from tests.components import assert_close, build


def train(model, target, steps, rate=0.1):
    optimiser = torch.optim.Adam(model.parameters(), lr=rate)
    for _ in range(steps):
        optimiser.zero_grad()
        mb.ICLLLoss()(model(range(len(target) + 1)), target).backward()
        optimiser.step()
        yield


def test_parameters_are_read_and_set_in_natural_units():
    model = build()
    raw = model.kernel.raw_theta
    model.kernel.theta = 3.0
    model.set(nu=0.0, gamma=1e7)
    assert_close(torch.stack(list(model.values().values())), [0.6, 3.0, 1e7, 0.0, 2.0])
    assert model.kernel.raw_theta is raw


def test_a_repeated_name_is_numbered():
    source = (mb.Constant(1.0) + mb.Constant(2.0)).set(rate_2=5.0)
    assert {name: value.item() for name, value in source.values().items()} == pytest.approx({"rate": 1, "rate_2": 5})


def test_a_torch_optimiser_finds_the_true_parameters():
    target = mb.MBPP(mb.ExponentialKernel(0.6, 0.8), mb.Constant(20.0))(range(16)).detach()
    model = mb.MBPP(mb.ExponentialKernel(0.4, 0.5), mb.Constant(15.0))
    optimiser = torch.optim.LBFGS(
        model.parameters(), max_iter=100, tolerance_change=1e-14, line_search_fn="strong_wolfe"
    )

    def closure():
        optimiser.zero_grad()
        loss = mb.ICLLLoss()(model(range(16)), target)
        loss.backward()
        return loss

    optimiser.step(closure)
    assert_close(torch.stack(list(model.values().values())), [0.6, 0.8, 20.0], 1e-3)


def test_a_frozen_parameter_stays_until_it_is_unfrozen():
    model = mb.MBPP(mb.ExponentialKernel(frozen=["theta"]), mb.Constant())
    list(train(model, [9, 9, 9], 3))
    assert model.kernel.theta == 1
    assert model.kernel.kappa > 0.6
    list(train(model.unfreeze("theta"), [9, 9, 9], 3))
    assert model.kernel.theta > 1.1


def test_a_parameter_stays_frozen_when_it_is_given_rows():
    kernel = mb.ExponentialKernel(frozen=["theta"]).per_series(3)
    assert (kernel.raw_kappa.requires_grad, kernel.raw_theta.requires_grad) == (True, False)


@pytest.mark.parametrize("target", [[500, 900, 2000], [0, 0, 0]])
def test_large_steps_never_leave_the_bounds(target):
    kernel = mb.ExponentialKernel(bounds={"kappa": (0.2, 0.7), "theta": (None, 1.5)})
    model = mb.MBPP(kernel, mb.Constant())
    for _ in train(model, target, 15, rate=2.0):
        assert 0.2 <= kernel.kappa <= 0.7
        assert 0 < kernel.theta <= 1.5
        assert model.exogenous.rate >= 0


@pytest.mark.parametrize(("value", "bounds"), [(0.0, None), (0.2, (0.2, 0.7)), (0.7, (0.2, 0.7))])
def test_a_parameter_on_its_bound_keeps_its_gradient(value, bounds):
    kernel = mb.ExponentialKernel(value, bounds=bounds and {"kappa": bounds})
    kernel.kappa.backward()
    assert_close(kernel.kappa, value, 1e-15)
    assert_close(kernel.raw_kappa.grad, (1 + value**2) ** 0.5)


def test_gradients_reach_only_the_given_rows_and_add_up_over_repeats():
    model = mb.MBPP(mb.ExponentialKernel([0.5, 0.5, 0.5]), mb.Constant())
    model(range(4), rows=[2, 0, 2]).sum().backward()
    once = model.kernel.raw_kappa.grad[0].item()
    assert once > 0
    assert_close(model.kernel.raw_kappa.grad, [once, 0, 2 * once])


def test_given_parameters_take_the_gradient_and_leave_the_model_alone():
    model = build(exogenous="constant")
    kappa = torch.tensor([0.2, 0.9], requires_grad=True)
    counts = model(range(4), parameters={"kappa": kappa})
    counts.sum().backward()
    assert_close(counts, build(exogenous="constant").set(kappa=kappa)(range(4)))
    assert (kappa.grad > 0).all()
    assert model.kernel.raw_kappa.grad is None
    assert_close(model.kernel.kappa, 0.6)


@pytest.mark.parametrize("method", ["closed_form", "volterra", "lower_bound", "hip"])
def test_gradients_reach_given_drivers(method):
    model, inputs = build(method=method), torch.ones(2, 3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: model(range(4), drivers={"x": x}), inputs, fast_mode=True)


def test_a_view_of_a_view_picks_from_the_first_view_s_rows():
    model = build().set(kappa=[0.1, 0.2, 0.3])
    first = model.given(rows=[2, 0], parameters={"nu": [4.0, 5.0]}, drivers={"x": [[1, 2], [3, 4]]})
    expected = build().set(kappa=0.1, nu=5.0)(range(3), drivers={"x": [3, 4]})
    assert_close(first.given(rows=[1])(range(3))[0], expected)


@pytest.mark.parametrize(
    "change",
    [
        lambda view: view.set(theta=9.0),
        lambda view: view.freeze("theta"),
        lambda view: view.bound("theta", 0.5, 0.9),
        lambda view: view.per_series(3, "theta"),
        lambda view: setattr(view.kernel, "theta", 9.0),
    ],
)
def test_changing_a_view_leaves_the_original_alone(change):
    def state(model):
        slot = model.parameter_slots()["theta"]
        return model.kernel.theta.tolist(), slot.is_free, slot.declaration.limits

    model = mb.MBPP(mb.ExponentialKernel(0.5, 0.8), mb.Constant())
    before, view = state(model), model.given(parameters={"kappa": 0.2})
    change(view)
    assert state(model) == before != state(view)
    assert view.kernel.kappa == 0.2
