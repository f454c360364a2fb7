import io

import pytest
import torch
from torch import nn

import torch_mbpp as mb
from tests import components as c
from torch_mbpp.exogenous import SteadyPast
from torch_mbpp.io import describe, rebuild
from torch_mbpp.io.description import describe_with_classes, known_classes
from torch_mbpp.parameters import Parametrised

EDGES = torch.arange(9.0)


def through_a_file(description):
    file = io.BytesIO()
    torch.save(description, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def reopened(module):
    description, classes = describe_with_classes(module)
    return rebuild(through_a_file(description), classes)


def declarations(module):
    return {
        name: (slot.is_free, slot.declaration.limits, slot.declaration.sharing, repr(slot.declaration.prior))
        for name, slot in module.parameter_slots().items()
    }


def assert_alike(copy, module):
    assert [type(part) for part in copy.modules()] == [type(part) for part in module.modules()]
    assert list(copy.values()) == list(module.values())
    assert declarations(copy) == declarations(module)
    for name, value in module.values().items():
        c.assert_close(copy.values()[name], value, rtol=1e-14)


@pytest.mark.parametrize("names", c.MODELS, ids=str)
def test_every_model_comes_back(names):
    model = c.build(*names)
    model.set(**{name: value * 1.05 for name, value in model.values().items()})
    copy, drivers = reopened(model), c.drivers_for(model, c.driver_counts(8))
    assert_alike(copy, model)
    c.assert_close(copy(EDGES, drivers=drivers), model(EDGES, drivers=drivers), rtol=1e-11)


@pytest.mark.parametrize("make", [*c.LOSSES.values(), *c.MODEL_LOSSES.values(), *c.EVENT_LOSSES.values()])
def test_every_loss_comes_back(make):
    loss, model = make(), mb.MBPP(mb.ExponentialKernel(), mb.Constant(3.0))
    is_of_events = make in c.EVENT_LOSSES.values()
    batch = (mb.Panel.from_events([0.5, 2.0], 3.0) if is_of_events else mb.Panel(c.driver_counts(24))).batch()
    copy = reopened(loss)
    assert_alike(copy, loss)
    c.assert_close(copy.objective(model, batch), loss.objective(model, batch))


def test_options_are_kept_as_they_are_now():
    loss = mb.TweedieLoss(0.3, "mean", 1e-5, shift=2.0, half_life=4)
    loss.half_life = 9
    copy = reopened(loss)
    assert (copy.beta, copy.reduction, copy.eps, copy.shift, copy.half_life) == (0.3, "mean", 1e-5, 2.0, 9)
    method = reopened(mb.MBPP(mb.GammaKernel(), mb.Constant(), "series", terms=7, tolerance=1e-3)).compensator
    assert (method.terms, method.tolerance) == (7, 1e-3)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_declarations_and_shared_parts_come_back(dtype):
    kernel, twice = mb.ExponentialKernel([0.2, 0.7], 1.5, bounds={"kappa": (0.2, 0.7)}), mb.Constant(2.0)
    source = twice + twice + SteadyPast(kernel, 4.0) + mb.Sinusoid(0.5, 0.25, frozen=["phase"])
    model = mb.MBPP(kernel, source).share_across_series("theta").pool_across_series("kappa").freeze("rate")
    copy = reopened(model.set_prior("theta", {"gamma": [2, 3]}).to(dtype))
    assert declarations(copy) == declarations(model)
    assert [part for part in copy.modules() if isinstance(part, mb.Kernel)] == [copy.kernel]
    assert copy(EDGES).dtype == dtype
    c.assert_close(copy(EDGES), model(EDGES), rtol=1e-6)


@pytest.mark.parametrize(
    "source",
    [
        lambda: mb.LHPP(counts=c.driver_counts(8)),
        lambda: mb.LHPP(counts=c.driver_counts(8)[None]),
        lambda: mb.MultiImpulse([[0.0, 1.0], [2.5]], name="posts"),
        lambda: mb.Augmented(mb.LHPP([0, 2, 8], [3, 4]), mu=2.0),
        lambda: mb.Augmented({"a.b": mb.MultiImpulse([1.5]), "a_b": mb.Constant(3.0)}, mu={"a.b": 2.0, "a_b": 5.0}),
    ],
)
def test_held_data_come_back_under_their_names(source):
    model = mb.MBPP(mb.ExponentialKernel(), source())
    copy = reopened(model)
    assert copy.drivers_read() == model.drivers_read()
    c.assert_close(copy(EDGES), model(EDGES))


class NeuralKernel(mb.Kernel):
    """It keeps neither argument of its constructor under that name."""

    domains = {"kappa": mb.Amplitude()}  # noqa: RUF012

    def __init__(self, width=4, decay=1.0):
        super().__init__(kappa=0.3)
        self.net = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1, bias=False)).double()
        self._rate = decay

    def _density(self, t, kappa):
        return kappa * torch.sigmoid(self.net(t[..., None])[..., 0]) * torch.exp(-self._rate * t)


def test_a_users_class_is_asked_for_by_name_and_gets_its_weights():
    kernel = NeuralKernel(width=3, decay=2.0)
    state, description = torch.get_rng_state(), through_a_file(describe(kernel))
    with pytest.raises(mb.InputError, match=r"classes=\{'NeuralKernel': \.\.\.\}"):
        rebuild(description)
    c.assert_close(rebuild(description, [NeuralKernel])(EDGES), kernel(EDGES))
    assert torch.equal(torch.get_rng_state(), state)


def test_functions_without_names_are_told_apart():
    source = mb.Function(lambda t: 1 + t) + 2 * mb.Function(torch.exp) + mb.Function(lambda t: 3 + t)
    with pytest.raises(mb.InputError, match="'function': ..., 'exp': ..., 'function_2': ..."):
        rebuild(describe(source))
    passed = {"function": lambda t: 1 + t, "exp": torch.exp, "function_2": lambda t: 3 + t}
    c.assert_close(rebuild(describe(source), passed)(EDGES), 4 + 2 * EDGES.double() + 2 * EDGES.double().exp())


def test_torchs_layers_come_back_with_tied_weights_buffers_and_modes():
    layers = [nn.Conv1d(2, 2, 3, padding=1), nn.BatchNorm1d(2), nn.Linear(4, 4), nn.Dropout(0.3), nn.Linear(4, 4)]
    net = nn.Sequential(*layers, nn.LayerNorm(4), nn.Softplus(beta=2), nn.GRU(4, 3, 2, batch_first=True))
    net[4].weight, x = net[2].weight, torch.randn(5, 2, 4)
    net(x)
    copy = reopened(net.eval())
    assert copy[4].weight is copy[2].weight
    assert torch.equal(copy(x)[0], net(x)[0])


@pytest.mark.parametrize("name", ["os.system", "nn.DataParallel", "FitResult", "NeuralKernel"])
def test_a_description_can_ask_for_nothing_but_modules(name):
    description = describe(mb.Constant())
    description["modules"][0]["class"] = name
    with pytest.raises(mb.InputError, match=f"holds a {name}, which this release does not have"):
        rebuild(description)


def test_no_parameter_is_left_at_its_default():
    description = describe(mb.ExponentialKernel())
    del description["modules"][0]["parameters"]["theta"]
    with pytest.raises(mb.InputError, match=r"\['kappa', 'theta'\], but was saved with \['kappa'\]"):
        rebuild(description)


class Steps(mb.Exogenous):
    def __init__(self, count=1):
        super().__init__()
        for index in range(count):
            self.declare(f"step_{index}", mb.Amplitude(), 1.0)


class KeptSteps(Steps):
    def constructor_arguments(self):
        return {"count": len(self.values())}


def test_a_class_that_cannot_be_built_again_is_refused_until_it_gives_its_arguments():
    with pytest.raises(mb.InputError, match=r"Steps cannot be saved.*step_1.*constructor_arguments"):
        describe(Steps(2))
    assert reopened(KeptSteps(2).set(step_1=7.0)).step_1.item() == pytest.approx(7)


def test_the_librarys_modules_have_distinct_names():
    def descendants(kind):
        return {kind}.union(*map(descendants, kind.__subclasses__()))

    own = {kind for kind in descendants(Parametrised) if kind.__module__.startswith("torch_mbpp.")}
    assert own <= set(known_classes().values())
