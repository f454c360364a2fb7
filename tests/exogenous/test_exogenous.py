from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad

import torch_mbpp as mb
from tests.components import EXOGENOUS, assert_close

RATES = {
    "constant": lambda t: 2.0,
    "rectangle": lambda t: 2.0 * (0.5 < t <= 3.2),
    "dassios": lambda t: 0.48 + 2.52 * np.exp(-0.8 * t),
    "sinusoid": lambda t: 2 + np.sin(t + 0.3),
    "function": lambda t: 2 + np.cos(t / 2),
    "rate_only": lambda t: 3 / (1 + t**2 / 16),
}


@pytest.mark.parametrize("name", RATES)
def test_rates_and_counts_follow_the_formula(name):
    source, edges = EXOGENOUS[name](), [0.2, 0.5, 2.0, 3.2, 8.0]
    assert_close(source(edges), [RATES[name](t) for t in edges])
    assert_close(source.counts(edges), [quad(RATES[name], a, b)[0] for a, b in pairwise(edges)], 1e-9)


def test_an_lhpp_spreads_counts_over_intervals_that_are_open_on_the_left():
    source = mb.LHPP([0, 2, 3], [4, 9])
    assert source([0, 2, 2.5, 3, 3.1]).tolist() == [2, 2, 9, 9, 0]
    assert source.counts([0, 1, 2.5, 5]).tolist() == [2, 6.5, 4.5]


def test_impulses_may_be_ragged_masked_or_absent():
    ragged = mb.MultiImpulse([[0.0, 1.0, 1.5], [], [2.0]])
    masked = mb.MultiImpulse([[0.0, 1.0, 1.5], [np.nan] * 3, [2, -1, -1]], mask=[[1, 1, 1], [0, 0, 0], [1, 0, 0]])
    assert ragged.counts([0, 1, 2]).tolist() == masked.counts([0, 1, 2]).tolist() == [[2, 1], [0, 0], [0, 1]]
    assert mb.MultiImpulse([]).counts([0, 1]).tolist() == [0]


def test_each_of_several_drivers_has_its_own_weight():
    source = mb.Augmented(["a", "b.c"], gamma=100.0, nu=1.0, mu={"a": 2.0, "b.c": 10.0})
    assert list(source.values()) == ["gamma", "nu", "mu_a", "mu_b_c"]
    assert_close(source.counts([0, 1, 3], drivers={"a": [1, 2], "b.c": [3, 0]}), [133, 6])


def test_a_call_replaces_held_data_for_that_call_alone():
    source = mb.Augmented({"x": mb.LHPP(counts=[1, 2])}, gamma=0.0, nu=0.0)
    assert_close(source.counts([0, 1, 2], drivers={"x": mb.MultiImpulse([1.5])}), [0, 1])
    assert_close(source.counts([0, 1, 2]), [1, 2])


def test_sums_and_multiples_count_a_repeated_part_each_time():
    part = mb.Constant(rate=2.0)
    source = part + part + 3 * part
    assert_close(source.counts([0, 1]), [10])
    assert [p for p in source.parameters() if p.requires_grad] == [part.raw_rate]


def test_drivers_whose_names_differ_by_a_dot_have_a_weight_each():
    source = mb.Augmented(["a.b", "a_b"], gamma=0.0, nu=0.0, mu={"a.b": 2.0, "a_b": 30.0})
    assert source.weight_names == {"a.b": "mu_a_b_2", "a_b": "mu_a_b"}
    assert source.counts([0, 1, 2], drivers={"a.b": [1, 0], "a_b": [0, 1]}).tolist() == pytest.approx([2, 30])


def test_an_interval_never_takes_the_column_of_another_driver_s_weight():
    drivers = dict(zip(["temp", "temp_high"], np.random.default_rng(0).poisson(5, (2, 60)), strict=True))
    result = mb.fit(mb.ExponentialKernel(), mb.Panel(2 * drivers["temp"] + 7 * drivers["temp_high"], drivers=drivers))
    row = result.to_frame().iloc[0]
    assert row["mu_temp_high"] == result.parameters["mu_temp_high"].item()
    assert row["mu_temp__high"] == result.estimates["mu_temp"].high.item()
