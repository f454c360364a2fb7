"""The methods against values obtained another way."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torch_mbpp as mb
from tests.components import assert_close, driver_counts, uneven_edges

EXACT = [("closed_form", 1e-9), ("volterra", 1e-5)]


def by_ode(kappa, theta, edges, rate=lambda t: 0.0, jumps=(), impulses=()):
    """Counts for the exponential kernel, by integrating y′ = (κ − 1)θ·y + κθ·s between the discontinuities."""
    cuts = sorted({0.0, *edges, *jumps, *impulses})
    y, total, totals = 0.0, list(impulses).count(0.0), {0.0: 0.0}
    for start, end in pairwise(cuts):
        y += kappa * theta * list(impulses).count(start)

        def slope(t, state, start=start, end=end):
            s = rate(min(max(t, start + 1e-13), end - 1e-13))
            return [(kappa - 1) * theta * state[0] + kappa * theta * s, state[0] + s]

        y, gained = solve_ivp(slope, (start, end), [y, 0.0], method="DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
        total += gained + list(impulses).count(end)
        totals[end] = total
    return np.diff([totals[edge] for edge in edges])


def step_function(edges, counts):
    rates = np.pad(np.asarray(counts) / np.diff(edges), 1)
    return lambda t: rates[np.searchsorted(edges, t)]


def power_law_by_trapezoid(kappa, theta, c, end, steps):
    """Ξ at whole times for s = 1, from Ξ(t) = t + ∫φ(t − u)Ξ(u)du, with Ξ linear on each step, extrapolated."""

    def solve(per_unit):
        ages = np.arange(end * per_unit + 2) / per_unit
        twice = kappa / theta * (ages * c**-theta - ((ages + c) ** (1 - theta) - c ** (1 - theta)) / (1 - theta))
        weights = np.diff(np.pad(twice, (1, 0)), 2) * per_unit
        total = np.zeros(end * per_unit + 1)
        for i in range(1, len(total)):
            total[i] = (ages[i] + weights[i:0:-1] @ total[:i]) / (1 - weights[0])
        return total[::per_unit]

    return (4 * solve(2 * steps) - solve(steps)) / 3


@pytest.mark.parametrize(("method", "rtol"), EXACT)
class TestExponentialKernel:
    @pytest.mark.parametrize("kappa", [0.0, 0.6, 1 - 1e-9, 1.0, 1.4])
    def test_at_below_and_above_the_critical_point(self, method, rtol, kappa):
        edges = uneven_edges(6)
        model = mb.MBPP(mb.ExponentialKernel(kappa, 0.8), mb.Augmented(gamma=1.0, nu=2.0), method)
        assert_close(model(edges), by_ode(kappa, 0.8, edges, lambda t: 2.0, impulses=[0.0]), rtol)

    @pytest.mark.parametrize("edges", [[3, 4, 5, 6], [2.5, 3.5, 4.5], [0.1, 2, 2.2], [5, 5.5, 9]], ids=str)
    def test_the_process_starts_at_zero_whatever_the_first_edge(self, method, rtol, edges):
        model = mb.MBPP(mb.ExponentialKernel(0.6, 0.8), mb.Augmented(gamma=1.0, nu=2.0), method)
        assert_close(model(edges), by_ode(0.6, 0.8, edges, lambda t: 2.0, impulses=[0.0]), rtol)

    @pytest.mark.parametrize("own", [[0, 1, 2, 3], [0, 2.5, 5, 7.5], [0.7, 1, 4.2, 4.3], list(range(9))], ids=str)
    def test_a_driver_on_intervals_of_its_own(self, method, rtol, own):
        counts = driver_counts(len(own) - 1)
        model = mb.MBPP(mb.ExponentialKernel(0.6, 0.8), mb.Driver("x"), method)
        expected = by_ode(0.6, 0.8, range(7), step_function(own, counts), jumps=own)
        assert_close(model(range(7), drivers={"x": mb.LHPP(own, counts)}), expected, rtol)

    def test_events_at_zero_on_edges_tied_and_after_the_end(self, method, rtol):
        times = [0.0, 1.0, 1.0, 2.5, 4.0, 6.0]
        model = mb.MBPP(mb.ExponentialKernel(0.6, 0.8), mb.MultiImpulse(times), method)
        assert_close(model(range(5)), by_ode(0.6, 0.8, range(5), impulses=times), rtol)
        assert_close(model(range(5)) - model(range(5), endogenous=True), [3, 0, 1, 1], atol=1e-12)
        assert model.compensator(0.0) == 0

    def test_an_event_does_not_excite_its_own_time(self, method, rtol):
        model = mb.MBPP(mb.ExponentialKernel(0.6, 0.8), mb.MultiImpulse([1.0]), method)
        assert_close(model.intensity([1.0, 2.0]), [0, 0.48 * np.exp(-0.32)], rtol)

    def test_a_source_that_decays_at_the_process_s_own_rate(self, method, rtol):
        model = mb.MBPP(mb.ExponentialKernel(0.5, 1.0), mb.Dassios(level=0.0, initial=1.0, decay=0.5), method)
        assert_close(model(range(5)), by_ode(0.5, 1.0, range(5), lambda t: np.exp(-0.5 * t)), rtol)

    @pytest.mark.parametrize("kappa", [0.7, 1.02, 1.2])
    def test_a_long_series(self, method, rtol, kappa):
        length = 300 if kappa > 1.1 else 1500
        growth, times = (kappa - 1) * 0.8, np.arange(length)
        expected = (1 - kappa * np.exp(growth * times) * np.expm1(growth) / growth) / (1 - kappa)
        model = mb.MBPP(mb.ExponentialKernel(kappa, 0.8), mb.Constant(1.0), method)
        assert_close(model(range(length + 1)), expected, rtol)


def test_the_closed_form_keeps_a_tail_far_below_the_total():
    counts = mb.MBPP(mb.ExponentialKernel(0.5, 1.0), mb.Impulse())(range(401))
    assert_close(counts[1:], np.exp(-0.5 * np.arange(1, 400)) * -np.expm1(-0.5))


def test_the_closed_form_has_gradients_at_the_critical_point():
    model = mb.MBPP(mb.ExponentialKernel(), mb.Constant())
    kappa = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda k: model([0, 1, 2.5], parameters={"kappa": k}), kappa)


def test_a_source_known_only_by_its_rate_is_solved():
    model = mb.MBPP(mb.ExponentialKernel(0.6, 0.8), mb.Function(lambda t: 1 / (1 + t**2)))
    assert model.method == "volterra"
    assert_close(model(range(7)), by_ode(0.6, 0.8, range(7), lambda t: 1 / (1 + t**2)), 1e-5)


@pytest.mark.parametrize(
    ("ratio", "theta", "c", "steps"),
    [(0.8, 3.0, 0.1, 600), (0.9, 0.5, 0.05, 600), (1.5, 0.7, 1.0, 100), (1.0, 2.0, 1.0, 100), (3.0, 1.5, 2.0, 100)],
)
def test_narrow_critical_and_supercritical_power_laws(ratio, theta, c, steps):
    kappa = ratio * theta * c**theta
    model = mb.MBPP(mb.PowerLawKernel(kappa, theta, c), mb.Constant(1.0))
    expected = power_law_by_trapezoid(kappa, theta, c, 5, steps)
    assert_close(model(range(6)), np.diff(expected), 1e-5)
    assert_close(model([0, 1, 4, 5]), np.diff(expected[[0, 1, 4, 5]]), 1e-5)


def test_a_long_power_law_series():
    model = mb.MBPP(mb.PowerLawKernel(0.5, 0.5, 4.0), mb.Constant(1.0))
    assert_close(model(range(2101))[20:], np.diff(power_law_by_trapezoid(0.5, 0.5, 4.0, 2100, 2))[20:], 1e-5)


def test_volterra_warns_when_it_cannot_reach_its_tolerance():
    with pytest.warns(mb.AccuracyWarning, match="1 series did not reach"):
        mb.MBPP(mb.RayleighKernel(0.9, 1e-4), mb.Impulse(0.3), tolerance=1e-13)(range(4))


def power_integral(age):
    return 0.4 / 0.7 * (1.2**-0.7 - (np.maximum(age, 0) + 1.2) ** -0.7)


@pytest.mark.parametrize("rows", [1, 60])
@pytest.mark.parametrize("length", [9, 300])
class TestRecursions:
    def counts(self, method, edges, rows, inputs):
        model = mb.MBPP(mb.PowerLawKernel(0.4, 0.7, 1.2), mb.Augmented(["x"], 5.0, 1.5, 2.0), method).per_series(rows)
        return model(edges, drivers={"x": inputs})[-1]

    @pytest.mark.parametrize("method", ["lower_bound", "upper_bound"])
    @pytest.mark.parametrize("even", [True, False])
    def test_the_bounds_equal_a_plain_loop(self, method, even, length, rows):
        edges, inputs = np.arange(length + 1) / 2 if even else uneven_edges(length), driver_counts(length)
        origins = edges[1:] if method == "lower_bound" else edges[:-1]
        expected = 1.5 * np.diff(edges) + 2 * inputs + 5.0 * (np.arange(length) == 0)
        for i in range(length):
            share = power_integral(edges[i + 1] - origins) - power_integral(edges[i] - origins)
            expected[i] = (expected[i] + share[:i] @ expected[:i]) / (1 - share[i])
        assert_close(self.counts(method, edges, rows if even else min(rows, 2), inputs), expected)

    def test_hip_equals_a_plain_loop(self, length, rows):
        inputs = driver_counts(length)
        expected = 2 * inputs + np.where(np.arange(length) == 0, 5.0, 1.5)
        for i in range(length):
            expected[i] += expected[:i] @ (0.4 * (i - np.arange(i) + 1.2) ** -1.7)
        assert_close(self.counts("hip", range(length + 1), rows, inputs), expected)


def test_an_explosive_long_recursion_keeps_every_count_accurate():
    expected = np.ones(400)
    for i in range(400):
        expected[i] += expected[:i] @ (2.5 * np.exp(-(i - np.arange(i))))
    assert_close(mb.MBPP(mb.ExponentialKernel(2.5, 1.0), mb.Constant(1.0), "hip")(range(401)), expected, 1e-9)


def test_the_bounds_enclose_the_solution_and_close_in_at_first_order():
    def totals(method, **options):
        return mb.MBPP(mb.ExponentialKernel(0.6, 0.8), mb.Constant(), method, **options)(range(11)).sum().item()

    for method, side in (("lower_bound", -1), ("upper_bound", 1)):
        coarse, fine = (side * (totals(method, points=points) - totals("closed_form")) for points in (100, 200))
        assert coarse > 0
        assert coarse / fine == pytest.approx(2, rel=0.05)


def test_the_endogenous_lower_bound_expects_nothing_in_its_first_cell():
    assert mb.MBPP(mb.ExponentialKernel(), mb.Constant(), "lower_bound")(range(4), endogenous=True)[0] == 0


def test_the_upper_bound_is_infinite_once_a_cell_holds_a_whole_child():
    counts = mb.MBPP(mb.ExponentialKernel([0.5, 1.5], 5.0), mb.Constant(), "upper_bound")(range(4))
    assert counts.isinf().tolist() == [[False] * 3, [True] * 3]
