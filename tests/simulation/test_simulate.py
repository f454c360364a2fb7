import numpy as np
import pytest
import torch
from scipy import stats

import torch_mbpp as mb
from tests.components import EXOGENOUS, KERNELS, assert_close, drivers_for

EDGES = np.array([0, 1, 2.5, 5, 9])
PAIRS = [(kernel, "sinusoid") for kernel in KERNELS] + [("power_law", source) for source in EXOGENOUS]


def assert_mean_is(counts, expected):
    error = counts.std(0) / len(counts) ** 0.5
    assert ((counts.mean(0) - expected).abs() <= 4.5 * error + 1e-9).all()


@pytest.mark.parametrize("process", [mb.Hawkes, mb.MBPP])
@pytest.mark.parametrize(("kernel", "source"), PAIRS)
def test_mean_counts_equal_the_compensator(process, kernel, source):
    parts = KERNELS[kernel](), EXOGENOUS[source]()
    drivers = drivers_for(parts[1], mb.LHPP([0, 2, 9], [3, 4]))
    sample, mean = mb.simulate(process(*parts), 9, 4000, drivers=drivers), mb.MBPP(*parts)
    assert_mean_is(sample.counts(EDGES, "offspring"), mean(EDGES, endogenous=True, drivers=drivers))
    assert_mean_is(sample.counts(EDGES, "immigrants"), parts[1].counts(EDGES, drivers=drivers))


@pytest.mark.parametrize("kernel", ["exponential", "density_only"])
def test_each_series_has_its_own_parameters_and_end(kernel):
    parts = KERNELS[kernel]().set(kappa=[0.2, 1.1]), mb.Constant([3.0, 1.0])
    rows = torch.arange(5000) % 2
    sample = mb.simulate(mb.Hawkes(*parts), torch.tensor([9.0, 12.0])[rows], rows=rows)
    for row in (0, 1):
        assert_mean_is(sample.counts(EDGES)[row::2], mb.MBPP(*parts)(EDGES)[row])
    assert torch.cat(sample.times[::2]).max() <= 9 < torch.cat(sample.times[1::2]).max()


@pytest.mark.parametrize("kernel", KERNELS)
def test_rescaled_gaps_are_exponential(kernel):
    model = mb.Hawkes(KERNELS[kernel](), mb.Sinusoid())
    (times,) = mb.simulate(model, 40 if kernel == "density_only" else 200).times
    assert stats.kstest(model.compensator(times, times).diff().detach(), "expon").pvalue > 0.01


def test_hawkes_counts_are_overdispersed_and_the_mbpp_s_are_poisson():
    parts = mb.ExponentialKernel(0.5, 5.0), mb.Constant(1.0)
    for process, dispersion in ((mb.Hawkes, 4), (mb.MBPP, 1)):
        totals = mb.simulate(process(*parts), 100, 3000).counts([0, 100])
        assert (totals.var() / totals.mean()).item() == pytest.approx(dispersion, rel=0.1)


def test_a_seed_repeats_and_another_differs():
    first, again, other = (mb.simulate(mb.Hawkes(mb.RayleighKernel(), mb.Constant()), 20, 3, seed=s) for s in (1, 1, 2))
    assert first.to_frame().equals(again.to_frame())
    assert not first.to_frame().equals(other.to_frame())


@pytest.mark.parametrize("process", [mb.Hawkes, mb.MBPP])
def test_a_runaway_process_stops_at_the_cap(process):
    with pytest.raises(mb.InputError, match="max_events = 100,000.*runs away"):
        mb.simulate(process(mb.ExponentialKernel(2.0, 1.0), mb.Constant()), 1000, max_events=100_000)


def test_a_negative_rate_is_refused():
    with pytest.raises(mb.InputError, match="not negative"):
        mb.simulate(mb.Hawkes(mb.ExponentialKernel(), mb.Function(torch.sin)), 100)


@pytest.mark.parametrize("scenario", "ABCDEF")
def test_every_scenario_recovers_the_truth_with_the_loss_of_the_paper_s_table(scenario):
    source = mb.Sinusoid().freeze()
    sample = mb.simulate(mb.Hawkes(mb.ExponentialKernel(0.6, 0.8), source), 30, 100 if scenario < "D" else 1500)
    panel = sample.observe(scenario, np.arange(31))
    known = {"A": mb.Hawkes(mb.ExponentialKernel(), source), "D": mb.MBPP(mb.ExponentialKernel(), source)}
    result = mb.fit(known.get(scenario, mb.ExponentialKernel()), panel, joint=True, starts=2)

    name = ("" if scenario in "AD" else "Endogenous") + ("PPLLLoss" if scenario < "D" else "ICLLLoss")
    assert (panel.scenario, type(result.criterion).__name__) == (scenario, name)
    assert result.parameters["kappa"].item() == pytest.approx(0.6, abs=0.03)
    assert result.parameters["theta"].item() == pytest.approx(0.8, abs=0.12)


def test_immigrants_may_be_counted_on_other_intervals():
    sample = mb.simulate(mb.Hawkes(mb.ExponentialKernel(), mb.Constant(3.0)), 9, 2)
    batch = sample.observe("F", EDGES, immigrant_edges=[0, 3, 9]).batch()
    assert_close(mb.Driver().counts([0, 3, 9], drivers=batch.drivers), sample.counts([0, 3, 9], "immigrants"))
    assert batch.counts.sum(1).tolist() == [len(times) for times in sample.offspring]
