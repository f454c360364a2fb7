"""The likelihood of coupled event times, against a plain sum over pairs, a peer, and its compiled copy."""

import intensify
import numpy as np
import pytest
import torch

import torch_mbpp as mb
from tests.components import KERNELS, assert_close
from tests.test_contract import passes_gradcheck
from torch_mbpp.fitting._fused_streams import StreamsExpander
from torch_mbpp.fitting.task import Task

NAMES = ["a", "b", "c"]
RATIOS = np.array([[0.4, 0.0, 0.2], [0.3, 0.2, 0.0], [0.0, 0.4, 0.3]])
RATES = [1.0, 0.2, 0.5]
# With ties within and between streams, an event at each end, and a stream without any.
TIMES = {
    "a": [[0.0, 1.0, 1.0, 2.5, 6.0], [0.5]],
    "b": [[1.0, 2.0, 2.5], []],
    "c": [[3.0, 4.5], [0.1, 0.5, 0.7, 2.0]],
}
ENDS = [6.0, 2.5]


def coupled(kernel=None, ratios=RATIOS, shape_by=None, **parts):
    matrix = mb.KernelMatrix(NAMES, ratios, kernel, shape_by=shape_by, zero=[("b", "a")])
    return mb.Coupled(matrix, dict(zip(NAMES, map(mb.Constant, RATES), strict=True)), **parts)


def panel_of(times=TIMES, ends=ENDS, **options):
    return mb.Panel.from_streams({n: mb.Panel.from_events(times[n], ends, **options.get(n, {})) for n in NAMES})


def by_pairs(model, times, end, size=lambda name, place: 1, step=1):
    """From time 2 on, stream c gets ``step`` times the offspring."""
    total = sum(RATES) * end
    for target, rate in zip(NAMES, RATES, strict=True):
        intensity, own = np.full(len(times[target]), rate), np.array(times[target])
        later = step if target == "c" else 1
        for source in (source for source, receiver in model.kernel.ratio_names if receiver == target):
            kernel = model.kernel.entry(source, target)
            for place, time in enumerate(times[source]):
                early, whole = kernel.integral([2 - time, end - time]).tolist()
                total += size(source, place) * (early + later * (whole - early))
                if len(own):
                    intensity += size(source, place) * np.where(own > 2, later, 1) * kernel(own - time).numpy()
        total -= np.log(intensity).sum()
    return total


@pytest.mark.parametrize("kernel", ["exponential", "exponential_sum", "rayleigh"])
def test_any_kernel_gives_the_sum_over_pairs_whatever_the_batch(kernel):
    model, batch = coupled(KERNELS[kernel]()), panel_of().batch()
    with torch.no_grad():
        expected = [by_pairs(model, {n: TIMES[n][row] for n in NAMES}, ENDS[row]) for row in range(2)]
        assert_close(mb.PPLLLoss().objective(model, batch), expected, 1e-7)
        assert_close(mb.PPLLLoss().objective(model, panel_of().batch([1])), expected[1:], 1e-7)
    assert passes_gradcheck(model.set(ratio_a_to_c=0.1, ratio_c_to_b=0.1), lambda m: mb.PPLLLoss().objective(m, batch))
    assert_close(mb.PPLLLoss().objective(coupled(KERNELS[kernel]()).float(), batch), expected, 1e-5)


@torch.no_grad()
def test_marks_scale_a_source_and_a_factor_its_target():
    marks, times = [0.0, 3.0, 1.0, 9.0, 2.0], {name: TIMES[name][0] for name in NAMES}
    model = coupled(marks={"a": mb.Marks("size", 1.0, [0, 4])}, branching={"c": mb.Covariates(["x"], [0.5])})
    batch = panel_of(times, 6.0, a={"marks": marks}, c={"covariates": {"x": [0, 1, 1]}}).batch()
    expected = by_pairs(model, times, 6.0, lambda name, k: (1 + marks[k]) / 3 if name == "a" else 1, np.exp(0.5))
    assert_close(mb.PPLLLoss().objective(model, batch), [expected])


@pytest.mark.parametrize(("kernel", "end"), [("exponential", 50), ("power_law", 400)])
@torch.no_grad()
def test_one_stream_is_the_hawkes_process(kernel, end):
    single = mb.Hawkes(KERNELS[kernel](), mb.Constant(1.0))
    panel = mb.simulate(single, end).observe("A")
    model = mb.Coupled(mb.KernelMatrix(["a"], [[single.branching_ratio.item()]], single.kernel))
    joint = mb.PPLLLoss().objective(model, mb.Panel.from_streams({"a": panel}).batch())
    assert_close(joint, mb.PPLLLoss().objective(single, panel.batch()))


@torch.no_grad()
def test_the_likelihood_is_that_of_intensify():
    decays = np.random.default_rng(0).uniform(0.3, 3, (3, 3))
    model = coupled([[mb.ExponentialKernel(theta=decay) for decay in row] for row in decays])
    sample = mb.simulate(model, 200)
    kernels = [
        [intensify.ExponentialKernel(max(RATIOS[i, j], 1e-300), decays[i, j]) for j in range(3)] for i in range(3)
    ]
    peer = intensify.MultivariateHawkes(3, RATES, kernels)
    expected = peer.log_likelihood([sample.stream(name).times[0].numpy() for name in NAMES], 200.0)
    assert_close(mb.PPLLLoss().log_likelihood(model, sample.observe().batch()), [expected])


@pytest.mark.parametrize(
    ("kernel", "shape_by"), [("exponential", None), ("exponential", "pair"), ("exponential_sum", "source")]
)
def test_the_compiled_loop_expands_as_torch_does(kernel, shape_by):
    model = coupled(KERNELS[kernel](), shape_by=shape_by)
    sample = mb.simulate(model, 300)
    times = {name: [*TIMES[name], sample.stream(name).times[0].round(decimals=1)] for name in NAMES}
    batch, series = panel_of(times, [*ENDS, 300]).batch(), torch.tensor([2, 0, 1, 2])
    draws = torch.rand(len(model.values()), 4, generator=torch.Generator().manual_seed(0)).double()
    leaves = [(0.1 + draw).requires_grad_() for draw in draws]
    task = Task(model, mb.PPLLLoss()).at(dict(zip(model.values(), leaves, strict=True)))
    plain = task.loss.expand(task.model, batch.take(series), leaves, 0, False)
    compiled = StreamsExpander(model, batch)(task, leaves, series)
    for name in ("value", "gradient", "curvature"):
        assert_close(getattr(compiled, name), getattr(plain, name), 1e-9, 1e-9)
    loss = task.loss.objective(task.model, batch.take(series))
    assert_close(plain.gradient, torch.stack(torch.autograd.grad(loss.sum(), leaves)), 1e-9, 1e-9)


@pytest.mark.parametrize(
    ("model", "panel", "message"),
    [
        (mb.Hawkes(mb.ExponentialKernel(), mb.Constant()), panel_of(), "must be Coupled"),
        (mb.Coupled(mb.KernelMatrix(["a", "b"])), panel_of(), "the data have .'a', 'b', 'c'"),
        (mb.Coupled(mb.KernelMatrix(NAMES), {"b": mb.Impulse()}), panel_of(), "'b' holds impulses"),
        (coupled(reporting={"a": mb.ReportNoise()}), panel_of(), "Reporting acts on counts"),
        (coupled(), mb.simulate(coupled(), 3).observe({"c": range(4)}), "Use ConditionalLoss"),
        (
            mb.Coupled(mb.KernelMatrix(["a", "b"])),
            mb.Panel.from_streams({"a": mb.Panel.from_events([1], 2), "b": mb.Panel.from_events([1], 3)}),
            "'a' end at 2",
        ),
    ],
)
def test_what_has_no_likelihood_is_refused(model, panel, message):
    with pytest.raises(mb.InputError, match=message):
        mb.PPLLLoss().objective(model, panel.batch())
