import numpy as np
import pytest
from scipy.integrate import solve_ivp

import torch_mbpp as mb

NAMES = ["a", "b", "c"]
RATIOS = np.array([[0.4, 0.0, 0.2], [0.3, 0.2, 0.0], [0.0, 0.4, 0.3]])
DECAYS = np.array([[0.5, 1.0, 2.0], [3.0, 0.7, 1.0], [1.0, 0.3, 1.5]])
RATES = np.array([2.0, 0.0, 0.5])
EDGES = np.array([0, 0.5, 2, 5, 12])


def model(**parts):
    shapes = [[mb.ExponentialKernel(theta=decay) for decay in row] for row in DECAYS]
    return mb.Coupled(
        mb.KernelMatrix(NAMES, RATIOS, shapes), dict(zip(NAMES, map(mb.Constant, RATES), strict=True)), **parts
    )


def mean_by_ode(on_offspring=lambda t: 1, on_outside=lambda t: 1):
    def slope(t, y):
        excitation = y[:9].reshape(3, 3)
        intensity = RATES * on_outside(t) + excitation.sum(1) * on_offspring(t)
        return np.concatenate([(DECAYS * (RATIOS * intensity - excitation)).ravel(), intensity])

    return np.diff(solve_ivp(slope, (0, 12), np.zeros(12), t_eval=EDGES, rtol=1e-8, atol=1e-10).y[9:])


def errors_in_standard_errors(counts, mean):
    return (counts.mean(0).numpy() - mean) / (counts.std(0).numpy() / len(counts) ** 0.5)


def test_simulated_counts_have_the_mean_of_the_ode():
    counts = mb.simulate(model(), 12, 8000).counts(EDGES)
    assert np.abs(errors_in_standard_errors(counts, mean_by_ode())).max() < 3.5


def test_factors_act_on_the_stream_that_receives():
    steps = {"x": mb.LHPP([0, 4, 12], [0, 8])}
    factors = {"branching": {"b": mb.Covariates(["x"], [0.7])}, "background": {"a": mb.Covariates(["x"], [-1.0])}}
    counts = mb.simulate(model(**factors), 12, 8000, drivers=steps).counts(EDGES)
    mean = mean_by_ode(lambda t: np.exp([0, 0.7 * (t > 4), 0]), lambda t: np.exp([-1.0 * (t > 4), 0, 0]))
    assert np.abs(errors_in_standard_errors(counts, mean)).max() < 3.5


def test_each_series_has_its_own_parameters_and_end():
    matrix = mb.KernelMatrix(["a", "b"], [[[0, 0], [0.0, 0]], [[0, 0], [2.0, 0]]])
    sample = mb.simulate(mb.Coupled(matrix, {"b": mb.Constant(0.0)}), [50, 900])
    parents, children = ([len(times) for times in sample.stream(name).times] for name in "ab")
    assert children[0] == 0 < parents[0] < 100
    assert children[1] == pytest.approx(2 * parents[1], rel=0.1)


def test_streams_are_observed_as_counts_or_as_times():
    sample = mb.simulate(model(), 12, 2)
    streams = sample.observe({"a": EDGES, "c": [0, 6, 12]}).batch().streams
    assert [batch.events is None for batch in streams.values()] == [True, False, True]
    totals = sample.to_frame().groupby("stream").size()
    assert {name: batch.counts.sum() for name, batch in streams.items()} == totals.to_dict()
    with pytest.raises(mb.InputError, match="no stream 'd'"):
        sample.observe({"d": EDGES})


def test_streams_that_run_away_together_are_stopped():
    with pytest.raises(mb.InputError, match="max_events"):
        mb.simulate(mb.Coupled(mb.KernelMatrix(["a", "b"], [[0.5, 0.9], [0.9, 0.5]])), 100, max_events=10_000)
