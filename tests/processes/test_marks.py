"""Marks and cascades: the likelihood against a plain loop, and the fit against simulations."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

import torch_mbpp as mb
from torch_mbpp.config import model_and_loss
from torch_mbpp.data.fingerprint import fingerprint
from torch_mbpp.data.tables import read_table
from torch_mbpp.fitting._fused_expansions import fused_expander
from torch_mbpp.fitting.task import Task

TIMES, MARKS = [0.0, 0.0, 0.4, 1.0, 1.0, 2.5, 4.0], [30.0, 1.0, 0.0, 7.0, 2.0, 5.0, 1.0]


def seed():
    return mb.Impulse(frozen=["size"])


def by_hand(kernel, times, marks, end, rate, beta, kind):
    times, weights = (
        np.array(times),
        (1 + np.array(marks)) ** beta if kind == "size" else np.exp(beta * np.array(marks)),
    )
    g = weights / weights[times > 0].mean()
    total = rate * end + g @ kernel.integral(end - times).detach().numpy()
    for t in times if rate else times[times > 0]:
        earlier = times < t
        total -= math.log(rate + (g[earlier] @ kernel.density(t - times[earlier]).detach().numpy() if t else 0))
    return total


@pytest.mark.parametrize("kernel", [mb.ExponentialKernel, mb.PowerLawKernel, mb.RayleighKernel])
@pytest.mark.parametrize(("rate", "kind"), [(0.7, "size"), (0.0, "magnitude")])
def test_likelihood_is_that_of_a_plain_loop_whatever_the_neighbours(kernel, rate, kind):
    model = mb.Hawkes(kernel(), mb.Constant(rate) if rate else seed(), marks=mb.Marks(kind, 0.25)).double()
    rng = np.random.default_rng(0)
    long, sizes = np.append(0, rng.uniform(0, 5, 400)), rng.integers(0, 9, 401)
    panel = mb.Panel.from_events([TIMES[::-1], long], 5.0, marks=[MARKS[::-1], sizes])
    expected = by_hand(model.kernel, TIMES, MARKS, 5.0, rate, 0.25, kind)
    for rows in ([0], [0, 1]):
        assert mb.PPLLLoss().objective(model, panel.batch(rows))[0].item() == pytest.approx(expected, rel=1e-6)


def test_intensity_takes_marks():
    model = mb.Hawkes(mb.ExponentialKernel(0.5, 1.0), mb.Constant(2.0), marks=mb.Marks("size", 1.0, [0, 2]))
    assert model(2.0, [1.0], marks=[9]).item() == pytest.approx(2 + 5 * 0.5 / math.e)
    with pytest.raises(mb.InputError, match="events have none"):
        model(2.0, [1.0])


@pytest.mark.parametrize(("source", "marks"), [(mb.Constant, mb.Marks), (seed, mb.Marks), (seed, lambda: None)])
def test_compiled_loop_matches_autograd(source, marks):
    task = Task(mb.Hawkes(mb.ExponentialKernel(), source(), marks=marks()), mb.PPLLLoss()).double()
    batch = mb.Panel.from_events([TIMES, TIMES[:4]], [5.0, 1.0], marks=[MARKS, MARKS[:4]]).batch()
    names = [name for name, slot in task.parameter_slots().items() if slot.is_free]
    leaves = [torch.tensor([0.3 + k / 7, 0.9], dtype=torch.float64, requires_grad=True) for k in range(len(names))]
    moved = task.at(dict(zip(names, leaves, strict=True)))
    found = fused_expander(task, batch, False)(moved, leaves, torch.arange(2))
    value = moved.loss.objective(moved.model, batch)
    torch.testing.assert_close(found.value, value)
    torch.testing.assert_close(found.gradient, torch.stack(torch.autograd.grad(value.sum(), leaves)))


def test_fit_recovers_beta_and_is_saved(tmp_path):
    sample = np.random.default_rng(1).exponential(0.5, 2000)
    truth = mb.Hawkes(mb.ExponentialKernel(0.6, 2.0), mb.Constant(1.0), marks=mb.Marks("magnitude", 0.9, sample))
    panel = mb.simulate(truth, 800, 2).observe("A")
    result = mb.fit(mb.ExponentialKernel(), panel, shared=["kernel", "beta"], starts=2)
    for name, value in {"beta": 0.9, "kappa": 0.6}.items():
        assert abs(result.parameters[name][0] - value) < 3 * result.estimates[name].se[0] < 0.2
    mb.save_result(result, tmp_path)
    opened = mb.load_result(tmp_path)
    assert opened.model.marks.sample == result.model.marks.sample is not None
    assert fingerprint(opened.data) == fingerprint(panel)


@pytest.mark.parametrize("depletes", [False, True])
def test_simulated_marks_belong_to_their_events(depletes):
    marks = mb.Marks("size", 1.0, [0, 18])
    branching = mb.Depletion(1e-9) if depletes else None
    model = mb.Hawkes(mb.ExponentialKernel(0.5, 1e3), mb.Constant(0.1), marks=marks, branching=branching)
    events = mb.simulate(model, 8000, **({"drivers": {"population": [1.0]}} if depletes else {}))
    followed, sizes = events.times[0].diff() < 0.05, events.marks[0][:-1]
    alone = torch.cat([torch.tensor([True]), ~followed[:-1]])
    for size, children in ((0, 0.05), (18, 0.95)):
        assert followed[alone & (sizes == size)].double().mean() == pytest.approx(1 - math.exp(-children), abs=0.06)


def test_reader_keeps_each_mark_with_its_event():
    frame = pd.DataFrame({"id": list("abaab"), "t": [3, 1, 0, 9, 0], "m": [4.5, 5.1, 6.0, None, 4.7]})
    panel = read_table(frame, events=True, marks="m", end=5)
    assert panel.batch().events.marks.tolist() == [[6.0, 4.5], [4.7, 5.1]]
    assert model_and_loss(panel)[0].marks.kind == "magnitude"
    assert model_and_loss(panel, mark_kind="size")[0].marks.kind == "size"
    for options, problem in (({}, "needs a number"), ({"interval": "1"}, "counts have none")):
        with pytest.raises(mb.InputError, match=problem):
            read_table(frame, events=True, marks="m", **options)


@pytest.mark.parametrize(
    ("times", "marks", "kind", "problem"),
    [
        ([0, 1], [1], "size", "2 times but 1 marks"),
        ([0, 1], [1, math.nan], "size", "must be finite"),
        ([0, 1], [1, -2], "size", "cannot be negative"),
        ([0, 1], [1, 900], "magnitude", "too far apart"),
        ([0.5, 1], [1, 2], "size", "starts with an event at time 0"),
    ],
)
def test_bad_input_is_named(times, marks, kind, problem):
    with pytest.raises(mb.InputError, match=problem):
        mb.fit(
            mb.Hawkes(mb.ExponentialKernel(), seed(), marks=mb.Marks(kind)), mb.Panel.from_events(times, 2, marks=marks)
        )
