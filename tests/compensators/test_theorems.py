"""The paper's statements about its methods, and each method's order."""

import numpy as np
import pytest
import torch
from scipy.special import gammainc

import torch_mbpp as mb
from tests.components import EXOGENOUS, KERNELS, assert_close

EDGES = np.linspace(0, 12, 7)
pytestmark = pytest.mark.usefixtures("no_gradients")


@pytest.fixture
def no_gradients():
    with torch.no_grad():
        yield


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("source", ["sinusoid", "lhpp", "multi_impulse"])
@pytest.mark.parametrize("points", [None, 7, 100])
def test_the_bounds_enclose_the_cumulative_compensator(kernel, source, points):
    parts = KERNELS[kernel](), EXOGENOUS[source]()
    lower, upper = (
        mb.MBPP(*parts, side, points=points).compensator(EDGES[1:]) for side in ("lower_bound", "upper_bound")
    )
    exact = mb.MBPP(*parts).compensator(EDGES[1:])
    assert ((lower < exact) & (exact < upper)).all()


@pytest.mark.parametrize(
    ("method", "option", "order"),
    [("lower_bound", "points", 1), ("upper_bound", "points", 1), ("volterra", "cells", 4)],
)
def test_each_method_converges_at_its_order(method, option, order):
    parts = mb.ExponentialKernel(0.6, 0.8), mb.LHPP([0, 4, 8], [7, 3])
    sizes = (600, 1200) if option == "points" else (8, 16)
    coarse, fine = ((mb.MBPP(*parts, method, **{option: n})(EDGES) - mb.MBPP(*parts)(EDGES)).abs().max() for n in sizes)
    assert (coarse / fine).log2().item() == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("terms", [1, 2, 5, 12])
@pytest.mark.parametrize("times", [EDGES[1:], [0.7, 3.1, 12.0]])
def test_the_series_holds_exactly_its_generations_so_its_error_falls_geometrically(terms, times):
    kernel, z = mb.ExponentialKernel(0.9, 0.8), 0.8 * np.array(times)
    generations = range(1, terms + 1)
    after_impulse = sum(0.9**n * gammainc(n, z) for n in generations)
    after_step = sum(0.9**n * (z * gammainc(n, z) - n * gammainc(n + 1, z)) / 0.8 for n in generations)
    for source, expected in ((mb.Impulse(), after_impulse), (mb.Constant(), after_step)):
        assert_close(mb.MBPP(kernel, source, "series", terms=terms).compensator(times, True), expected, 1e-5)


@pytest.mark.parametrize("kappa", [0.3, 0.9, 1.0])
def test_laplace_inversion_converges_geometrically_in_its_nodes(kappa):
    parts = mb.ExponentialKernel(kappa, 0.8), mb.LHPP([0, 4, 8], [7, 3])
    method, exact = mb.MBPP(*parts, "laplace"), mb.MBPP(*parts)(EDGES)
    coarse, fine = ((method.at_level(level)(EDGES) / exact - 1).abs().max() for level in (0, 1))
    assert coarse < 1e-5
    assert fine < coarse / 100


@pytest.mark.parametrize("kernel", ["rayleigh", "density_only"])
def test_laplace_inversion_refuses_kernels_that_may_have_complex_poles(kernel):
    with pytest.raises(mb.InputError, match="not valid for .*volterra"):
        mb.MBPP(KERNELS[kernel](), mb.Constant(), "laplace")


@pytest.mark.parametrize("kernel", KERNELS)
def test_an_lhpp_is_the_average_over_uniformly_placed_impulses(kernel):
    nodes, weights = np.polynomial.legendre.leggauss(16)
    one_each = mb.MBPP(KERNELS[kernel](), mb.MultiImpulse(3 + nodes[:, None]))(EDGES)
    assert_close(
        5 * torch.from_numpy(weights / 2) @ one_each,
        mb.MBPP(KERNELS[kernel](), mb.LHPP([2, 4], [5]))(EDGES),
        1e-5,
        1e-9,
    )


def test_hip_is_sse_on_a_power_law_mbpp_with_a_discrete_convolution():
    shares, views = np.array([4.0, 0, 7, 1, 2]), np.array([30.0, 12, 31, 15, 14])
    intensity = 3 * shares
    for day in range(1, 5):
        intensity[day] += sum(intensity[day - lag] * 0.4 * (lag + 1.2) ** -1.7 for lag in range(1, day + 1))
    model = mb.MBPP(mb.PowerLawKernel(0.4, 0.7, 1.2), 3 * mb.LHPP(range(6), shares), "hip")
    assert_close(model.intensity(range(1, 6)), intensity)
    assert mb.SSELoss()(model(range(6)), views).item() == pytest.approx(((intensity - views) ** 2).sum())


@pytest.mark.parametrize("method", ["closed_form", "volterra", "series", "laplace"])
def test_the_impulse_response_and_its_total(method):
    model, times = mb.MBPP(mb.ExponentialKernel(0.6, 0.8), mb.Driver(), method), np.array([0.1, 2.0, 9.0])
    assert_close(model.impulse_response(times), 0.48 * np.exp(-0.32 * times), 1e-5)
    assert model.impulse_response(80, cumulative=True).item() + 1 == pytest.approx(model.cluster_size.item(), rel=1e-5)
    assert model.set(kappa=[0.6, 1.0, 2.0]).cluster_size.tolist() == pytest.approx([2.5, np.inf, np.inf])


def test_the_corrected_rows_of_the_paper_s_compensator_table():
    kernel = mb.ExponentialKernel(0.6, 0.8)
    assert mb.MBPP(kernel, mb.Rectangle(1, 3)).compensator(7).item() == pytest.approx(4.3839, abs=5e-5)
    assert mb.MBPP(kernel, mb.Dassios(0.48, 3, 0.8)).compensator(7).item() == pytest.approx(13.4262, abs=5e-5)


@pytest.mark.parametrize(
    ("kappa", "source"),
    [(0.5, mb.Dassios(1, 3, decay=0.4)), (1.0, mb.Dassios(1, 3, decay=1e-12)), (1.0, mb.Sinusoid(frequency=1e-12))],
)
def test_removable_singularities_are_removed(kappa, source):
    exact, numerical = (mb.MBPP(mb.ExponentialKernel(kappa, 0.8), source, m) for m in ("closed_form", "volterra"))
    assert_close(exact(EDGES), numerical(EDGES), 1e-5)
    assert_close(exact.intensity(EDGES), numerical.intensity(EDGES), 1e-5)
