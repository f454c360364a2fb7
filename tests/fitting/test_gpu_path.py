"""The GPU's path against the CPU's, on a stand-in device that refuses misplaced tensors."""

import numpy as np
import pytest
import torch

import torch_mbpp as mb
from experiments.gpu_operations import Operations, compare, simulated
from tests.components import (
    EVENT_LOSSES,
    LOSSES,
    MODEL_LOSSES,
    MODELS,
    assert_close,
    build,
    driver_counts,
    drivers_for,
)
from tests.other_device import other_device
from torch_mbpp._core.devices import gpu_path


def counts_for(model):
    counts = [driver_counts(8, 1) * 5, driver_counts(6, 2) * 5]
    return mb.Panel(counts, drivers=drivers_for(model, driver_counts(12)))


def assert_same_on_both(make):
    """The loss and its gradients."""

    def evaluate(device):
        model, loss, panel = make()
        value = loss.to(device).objective(model.to(device), panel.batch([0, 1]).to(device))
        leaves = [raw for raw in (*model.parameters(), *loss.parameters()) if raw.requires_grad]
        found = [value, *(torch.autograd.grad(value.sum(), leaves, materialize_grads=True) if leaves else ())]
        assert {part.device for part in found} == {torch.device(device)}
        return torch.cat([part.detach().cpu().flatten() for part in found])

    with other_device() as device:
        moved = evaluate(device)
    assert_close(moved, evaluate("cpu"), 1e-7, 1e-9)


def test_the_stand_in_refuses_misplaced_tensors_in_both_passes():
    class Forgetful(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: x.clone())
        backward = staticmethod(lambda ctx, grad: grad * torch.ones(2))

    with other_device() as device:
        x = torch.ones(2, device=device, requires_grad=True)
        for misuse in (lambda: x @ torch.ones(2), lambda: Forgetful.apply(x).sum().backward()):
            with pytest.raises(RuntimeError, match="two devices"):
                misuse()


@pytest.mark.parametrize("case", MODELS, ids="-".join)
def test_every_model(case):
    assert_same_on_both(lambda: (model := build(*case), mb.ICLLLoss(), counts_for(model)))


@pytest.mark.parametrize("kernel", ["exponential", "power_law"])
@pytest.mark.parametrize("name", LOSSES | MODEL_LOSSES)
def test_every_loss_on_counts(name, kernel):
    def make():
        model = build(kernel, "constant" if name == "whittle" else "augmented")
        return model, (LOSSES | MODEL_LOSSES)[name](), counts_for(model)

    assert_same_on_both(make)


@pytest.mark.parametrize("kernel", ["exponential", "power_law"])
@pytest.mark.parametrize("name", EVENT_LOSSES)
def test_every_loss_on_events(name, kernel):
    def make():
        immigrants = {"immigrants": [[0.1, 2.0], [0.3]]} if "endogenous" in name else {}
        panel = mb.Panel.from_events([[0.5, 1.0, 2.5], [0.7, 3.0]], 4.0, **immigrants)
        source = mb.Driver("immigrants") if immigrants else mb.Constant(rate=1.0)
        return mb.Hawkes(build(kernel).kernel, source), EVENT_LOSSES[name](), panel

    assert_same_on_both(make)


def test_a_fit_with_its_uncertainty_and_forecasts_stays_on_the_device():
    def outputs(device):
        result = mb.fit(build().to(device), simulated(2, 40, 0), train=36, starts=2, device=device)
        found = [result.loss, *(result.forecast(3, rule) for rule in ("model", "robust", "paper"))]
        found += [result.estimates["kappa"].low, result.quantiles(3), result.total_quantiles(3)]
        found += [result.sample_paths(3, paths=50).mean(1)]
        assert {part.device for part in found} == {torch.device(device)}
        return [part.cpu() for part in found]

    with other_device() as device:
        moved = outputs(device)
    # The calibration's own optimiser stops early, and so magnifies the differences between the fits.
    for ours, theirs, tolerance in zip(moved, outputs("cpu"), [1e-9] + [1e-3] * 4 + [2e-2] * 3, strict=True):
        assert_close(ours, theirs, tolerance)


@pytest.mark.parametrize("endogenous", [False, True])
@pytest.mark.parametrize("length", [1, 2, 33])
@pytest.mark.parametrize("kappa", [0.3, 0.99, 1.0, 1.4])
def test_the_closed_form_s_derivatives(kappa, length, endogenous):
    batch = mb.Panel([np.ones(length)], np.arange(length + 1) / 2, drivers={"x": driver_counts(length)}).batch([0])
    values = {"kappa": kappa, "theta": 0.8, "gamma": 5.0, "nu": 1.0, "mu": 2.0}
    leaves = {name: torch.tensor([value], dtype=torch.float64, requires_grad=True) for name, value in values.items()}

    def linearise():
        return (
            build()
            .given(parameters=leaves)
            .on(batch)
            .compensator.linearise(batch.grid, endogenous, list(leaves.values()), 2)
        )

    with gpu_path():
        ours = linearise()
    for name, expected in vars(linearise()).items():
        assert_close(getattr(ours, name), expected, 1e-11, 1e-13)


def test_a_fit_is_as_good_as_the_cpu_s_in_few_operations():
    operations, _, worse, _ = compare(simulated(20, 60, 1), "x", 60)
    assert worse == 0
    assert operations < 10_000


def test_each_doubling_of_the_length_adds_a_fixed_number_of_operations():
    def count(length):
        panel = simulated(2, length, 0)
        with gpu_path(), Operations() as counted:
            mb.fit(build(), panel, starts=1, max_iterations=3, device="cpu")
        return counted.others

    short, medium, long = map(count, (32, 256, 2048))
    assert 0 < long - medium <= medium - short <= 60
