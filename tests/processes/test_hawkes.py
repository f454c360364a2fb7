import intensify
import numpy as np
import pytest
import torch
from scipy.integrate import quad

import torch_mbpp as mb
from tests.components import EVENT_LOSSES, KERNELS, assert_close
from torch_mbpp.processes import base

TIMES = np.array([0.5, 1.0, 1.0, 1.0, 2.5, 2.6, 7.0, 9.0])
IMMIGRANTS = {"times": lambda: mb.MultiImpulse([0.1, 1.0, 6.0]), "counts": lambda: mb.LHPP([0, 2, 9], [2, 1])}


def by_definition(kernel, parents, scored, background, end):
    """−log L with every pair written out; ``background`` is the rest of the intensity."""
    rates = [background(t) + kernel(t - parents).sum().item() for t in scored]
    rest = quad(background, 0, end, points=[2.0], epsabs=1e-12, limit=200)[0]
    return rest + kernel.integral(end - parents).sum().item() - np.log(rates).sum()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (mb.ExponentialKernel(0.6, 0.8), intensify.ExponentialKernel(0.6, 0.8)),
        (mb.PowerLawKernel(0.4, 0.9, 0.7), intensify.PowerLawKernel(0.4, 0.9, 0.7)),
    ],
)
def test_the_log_likelihood_equals_an_independent_package_s(ours, theirs):
    model = mb.Hawkes(ours, mb.Constant(2.0))
    (times,) = mb.simulate(model, 150).times
    assert len(times) > 500
    loss = mb.PPLLLoss().objective(model, mb.Panel.from_events(times, 150).batch())
    assert -loss.item() == pytest.approx(intensify.Hawkes(2.0, theirs).log_likelihood(times.numpy(), 150.0), rel=1e-9)


@pytest.mark.parametrize("kernel", KERNELS)
def test_tied_events_do_not_excite_each_other(kernel):
    model = mb.Hawkes(KERNELS[kernel](), mb.Sinusoid())
    expected = by_definition(model.kernel, TIMES, TIMES, lambda t: 2 + np.sin(t), 9)
    assert mb.PPLLLoss().objective(model, mb.Panel.from_events(TIMES[::-1], 9).batch()).item() == pytest.approx(
        expected
    )
    assert mb.PPLLLoss()(model(TIMES, TIMES), model.compensator(9, TIMES)).item() == pytest.approx(expected)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("form", IMMIGRANTS)
def test_observed_immigrants_are_parents_but_are_not_scored(kernel, form):
    model = mb.Hawkes(phi := KERNELS[kernel](), mb.Driver())
    loss = mb.EndogenousPPLLLoss().objective(
        model, mb.Panel.from_events(TIMES, 9, immigrants=IMMIGRANTS[form]()).batch()
    )

    def from_counts(t):
        return (phi.integral(t) - 6 / 7 * phi.integral(t - 2)).item()

    if form == "times":
        expected = by_definition(phi, np.r_[TIMES, 0.1, 1.0, 6.0], TIMES, lambda t: 0.0, 9)
    else:
        expected = by_definition(phi, TIMES, TIMES, from_counts, 9)
    assert loss.item() == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_mbpp_s_likelihood_is_that_of_a_poisson_process(kernel):
    model = mb.MBPP(KERNELS[kernel](), mb.Constant(2.0))
    expected = model.compensator(9) - model.intensity(TIMES).log().sum()
    assert_close(mb.PPLLLoss().objective(model, mb.Panel.from_events(TIMES, 9).batch())[0], expected, 1e-6)


def ragged(loss):
    sequences, ends = [TIMES, TIMES[:0], TIMES[:3] * 2], [9, 4, 3]
    outside = {"immigrants": mb.MultiImpulse([[0.1, 4.0], [1.0], [0.0]])} if "endogenous" in loss else {}
    return mb.Panel.from_events(sequences, ends, **outside), mb.Driver() if outside else mb.Constant(1.5)


@pytest.mark.parametrize("loss", EVENT_LOSSES)
@pytest.mark.parametrize("process", [mb.Hawkes, mb.MBPP])
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_contract_holds_for_event_times(kernel, process, loss, monkeypatch):
    panel, source = ragged(loss)
    model, criterion = process(KERNELS[kernel](), source), EVENT_LOSSES[loss]()
    alone = torch.cat([criterion.objective(model, panel.batch([row])) for row in (2, 0, 1)])
    monkeypatch.setattr(base, "PAIRS_AT_ONCE", 12)
    assert_close(criterion.objective(model, panel.batch([2, 0, 1])), alone, 1e-6)

    names = list(model.values())

    def objective(*values):
        return criterion.objective(model.given(parameters=dict(zip(names, values, strict=True))), panel.batch())

    inputs = [value.detach().requires_grad_() for value in model.values().values()]
    assert torch.autograd.gradcheck(objective, inputs, fast_mode=True)
    single = criterion.objective(model.float(), panel.batch([2, 0, 1]))
    assert single.dtype == torch.float32
    assert_close(single, alone, 2e-3)


@pytest.mark.parametrize("kernel", ["exponential", "rayleigh"])
def test_what_autograd_keeps_does_not_grow_with_the_number_of_pairs(kernel):
    times, kept = np.linspace(0, 100, 3000), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.numel()) or t, lambda t: t):
        mb.PPLLLoss().objective(mb.Hawkes(KERNELS[kernel](), mb.Constant()), mb.Panel.from_events(times, 100).batch())
    assert 0 < sum(kept) < 100 * len(times)


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_fit_ends_where_the_exact_gradient_vanishes(kernel):
    truth = mb.Hawkes(KERNELS[kernel](), mb.Constant(1.0))
    panel = mb.simulate(truth, 150, seed=1).observe("A")
    with torch.device("meta"):
        result = mb.fit(truth, panel, starts=3)
    assert result.loss.item() < mb.PPLLLoss().objective(truth, panel.batch()).item()
    mb.PPLLLoss().objective(result.model, panel.batch()).backward()
    assert abs(result.model.exogenous.raw_rate.grad.item()) < 0.05
    assert result.model.kernel.integral(5).item() == pytest.approx(truth.kernel.integral(5).item(), abs=0.25)


def test_an_offspring_before_every_immigrant_is_reported_and_the_loss_stays_finite():
    events = mb.Panel.from_events(TIMES, 9, immigrants=mb.MultiImpulse([0.5, 2.0]))
    counts = mb.Panel([3, 0, 2, 1], immigrants=[0, 1, 1, 0])
    for panel, orphans in ((events, 1), (counts, 3)):
        with pytest.warns(mb.DataWarning, match=f"{orphans} offspring in 1 series .* before any immigrant"):
            assert mb.fit(mb.ExponentialKernel(), panel).loss.isfinite().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mb.Panel.from_events([1, 12], 10), "between 0 and end, but got 12"),
        (lambda: mb.fit(mb.ExponentialKernel(), [1, 2], mb.PPLLLoss()), "needs event times"),
        (lambda: mb.fit(mb.ExponentialKernel(), mb.Panel.from_events([1], 2), mb.ICLLLoss()), "Use PPLLLoss"),
        (lambda: mb.fit(mb.Hawkes(mb.RayleighKernel(), mb.Constant()), [1, 2]), "so an MBPP"),
        (lambda: mb.fit(mb.Hawkes(mb.RayleighKernel(), mb.Augmented()), mb.Panel.from_events([1], 2)), "impulses"),
        (
            lambda: mb.fit(mb.ExponentialKernel(), mb.Panel.from_events([1], 2)).forecast(3, "robust"),
            "count the events",
        ),
    ],
)
def test_data_and_loss_that_do_not_match_are_refused(call, message):
    with pytest.raises(mb.InputError, match=message):
        call()
