"""The compiled loops against the plain torch that defines them."""

import numpy as np
import pytest
import torch

import torch_mbpp as mb
from tests.components import KERNELS, assert_close, driver_counts
from torch_mbpp._core import fused
from torch_mbpp._core.numerics.convolution import convolve, resolvent
from torch_mbpp.fitting._fused_search import fused_search
from torch_mbpp.fitting._optimiser import minimise
from torch_mbpp.fitting._step import boxed_step
from torch_mbpp.fitting.problems import BatchProblems
from torch_mbpp.fitting.space import SearchSpace
from torch_mbpp.fitting.task import Task
from torch_mbpp.workflows.synthetic import demo_panel


def expansions(model, loss, panel, monkeypatch):
    batch, found = panel.batch(), []
    task, members = Task(model, loss).given(drivers=batch.drivers, validate=False), torch.arange(len(batch))[:, None]
    with torch.no_grad():
        space = SearchSpace(task, batch, members)
        starts = space.starts(8, 0, False)
        for least in (np.inf, 0):
            monkeypatch.setattr(fused, "LEAST_WORK", least)
            problems = BatchProblems(task, batch, members, space)
            assert (problems._expander is None) == bool(least)
            found.append(problems.expand(starts.flatten(1), members[:, 0].repeat_interleave(8)))
    return found


@pytest.mark.parametrize("source", [mb.Augmented(["x"]), mb.Driver("x"), mb.Seasonal(3) + mb.Scaled(mb.Driver("x"))])
@pytest.mark.parametrize(
    "loss", [mb.ICLLLoss(), mb.SSELoss(), mb.EndogenousICLLLoss(), mb.GammaLoss(half_life=5), mb.TweedieLoss(2.0)]
)
def test_the_closed_form_expands_alike(source, loss, monkeypatch):
    counts = [driver_counts(length, length) * 9 - 9 for length in (30, 7, 200)]
    counts[0][[3, 29]] = np.nan
    panel = mb.Panel(counts, drivers={"x": driver_counts(200)}, weights=driver_counts(200, 1))
    plain, fused = expansions(mb.MBPP(mb.ExponentialKernel(), source), loss, panel, monkeypatch)
    for name in vars(plain):
        assert_close(getattr(fused, name), getattr(plain, name), 1e-8, 1e-7)


def problems_of(model, loss, monkeypatch):
    counts = [driver_counts(length, length) * 9 - 9 for length in (30, 7, 1, 50)]
    counts[0][[3, 29]] = np.nan
    edges = np.arange(51) * (1 if model.method == "hip" else 0.5)
    edges = [edges[: len(own) + 1] for own in counts]
    batch = mb.Panel(counts, edges, drivers={"x": [driver_counts(len(own), 2) for own in counts]}).batch()
    task, members = Task(model, loss).given(drivers=batch.drivers, validate=False), torch.arange(len(batch))[:, None]
    found = []
    for least in (np.inf, 0):
        monkeypatch.setattr(fused, "LEAST_WORK", least)
        found.append(BatchProblems(task, batch, members, SearchSpace(task, batch, members)))
    return found


@pytest.mark.parametrize(
    ("kernel", "source", "method", "loss"),
    [
        (mb.ExponentialKernel(), mb.Augmented(["x"]), "auto", mb.ICLLLoss()),
        (mb.ExponentialKernel(), mb.Augmented(["x"], nu=2.0, frozen=["nu"]), "auto", mb.SSELoss()),
        (mb.ExponentialKernel(bounds={"kappa": (0.1, 0.9)}), mb.Driver("x"), "auto", mb.EndogenousICLLLoss()),
        (mb.ExponentialKernel(), mb.Seasonal(3) + mb.Scaled(mb.Driver("x")), "auto", mb.GammaLoss(half_life=5)),
        (mb.PowerLawKernel(), mb.Augmented(["x"]), "hip", mb.ICLLLoss()),
        (mb.PowerLawKernel(), mb.Augmented(["x"], bounds={"mu": (1, 2)}), "hip", mb.SSELoss()),
    ],
)
@torch.no_grad()
def test_a_whole_search_takes_the_same_steps(kernel, source, method, loss, monkeypatch):
    plain, compiled = problems_of(mb.MBPP(kernel, source, method), loss, monkeypatch)
    owners = torch.tensor([3, 0, 1])
    starts = plain.space.starts(6, 0, False)[:, owners]
    for steps in (0, 2, 12):
        expected, found = (
            minimise(plain, starts, owners, steps, 1e-5),
            fused_search(compiled)(starts, owners, steps, 1e-5),
        )
        assert_close(found.value, expected.value, 1e-7)
        assert_close(found.position, expected.position, 1e-5, 1e-7)
        assert found.iterations.equal(expected.iterations)
        assert found.settled.equal(expected.settled)


@pytest.mark.parametrize(
    ("kernel", "source"),
    [
        (mb.ExponentialKernel(frozen=["theta"]), mb.Augmented(["x"])),
        (mb.ExponentialKernel(), mb.Scaled(mb.Augmented(["x"]))),
        (mb.PowerLawKernel(), mb.Augmented(["x"])),
    ],
)
@torch.no_grad()
def test_other_models_keep_the_general_search(kernel, source, monkeypatch):
    assert fused_search(problems_of(mb.MBPP(kernel, source), mb.ICLLLoss(), monkeypatch)[1]) is None


def test_the_hawkes_likelihood_expands_alike(monkeypatch):
    model = mb.Hawkes(mb.ExponentialKernel(0.6, 0.8), mb.Constant(2.0))
    long, short = mb.simulate(model, [900.0, 5.0]).times
    panel = mb.Panel.from_events([long.round(decimals=2), short, [0.0, 0.0, 3.0]], [900, 5, 3])
    plain, fused = expansions(model, mb.PPLLLoss(), panel, monkeypatch)
    assert_close(fused.value, plain.value, 1e-11)
    assert_close(fused.gradient, plain.gradient, 1e-8, 1e-8)


def test_steps_and_convolutions_are_alike():
    generator = torch.Generator().manual_seed(0)
    root, gradient, low, high = (torch.randn(*s, 300, generator=generator).double() for s in ((4, 9), (4,), (4,), (4,)))
    first, second = torch.rand(2, 70, 45, generator=generator).double() / 30
    results = []
    for on in (False, True):
        with fused.enabled(on):
            step = boxed_step(
                gradient, torch.einsum("ikr,jkr->ijr", root, root), 0.1, low.clamp_max(0), high.clamp_min(0)
            )
            results.append([step, convolve(first, second), resolvent(first)])
    for plain, compiled in zip(*results, strict=True):
        assert_close(compiled, plain, 1e-10, 1e-14)


@pytest.mark.parametrize(("kernel", "method"), [("exponential", "auto"), ("power_law", "hip")])
def test_a_fit_is_the_same_and_a_bad_series_changes_no_other(kernel, method, monkeypatch):
    batch = demo_panel(6, days=50).batch()
    counts = torch.cat([batch.counts, torch.zeros(1, 50), torch.full((1, 50), 1e307, dtype=torch.float64)])
    panel = mb.Panel(counts, drivers={"shares": batch.drivers["shares"].counts[[0, 1, 2, 3, 4, 5, 0, 0]]})
    model = mb.MBPP(KERNELS[kernel](), mb.Augmented(["shares"]), method)
    plain = mb.fit(model, panel.select(range(6)))
    monkeypatch.setattr(fused, "LEAST_WORK", 0)
    compiled = mb.fit(model, panel)
    assert compiled.status == [*plain.status, "no_data", "failed"]
    assert_close(compiled.loss[:6], plain.loss, 1e-10)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_the_loss_of_an_event_fit_is_the_likelihood_at_its_estimates(unit, monkeypatch):
    monkeypatch.setattr(fused, "LEAST_WORK", 0)
    times = mb.simulate(mb.Hawkes(mb.ExponentialKernel(0.6, 0.8), mb.Constant(2.0)), 400).times[0].round(decimals=2)
    panel = mb.Panel.from_events(times * unit, 401 * unit)
    result = mb.fit(mb.Hawkes(mb.ExponentialKernel(), mb.Constant()), panel, starts=2)
    assert result.loss.item() == pytest.approx(mb.PPLLLoss().objective(result.model, panel.batch()).item(), rel=1e-11)
