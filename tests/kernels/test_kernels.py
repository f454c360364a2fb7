import numpy as np
import pytest
from scipy.integrate import quad

import torch_mbpp as mb
from tests.components import KERNELS, DensityOnlyKernel, assert_close


def test_the_densities_are_the_documented_formulas():
    t = np.array([0.1, 1.0, 7.0])
    assert_close(mb.ExponentialKernel(0.6, 0.8)(t), 0.48 * np.exp(-0.8 * t))
    assert_close(mb.PowerLawKernel(0.4, 0.5, 2.0)(t), 0.4 * (t + 2) ** -1.5)
    assert_close(mb.RayleighKernel(0.7, 2.0)(t), 0.7 * t / 4 * np.exp(-(t**2) / 8))


@pytest.mark.parametrize("name", KERNELS)
def test_the_integral_and_the_branching_ratio_equal_quadrature(name):
    kernel = KERNELS[name]()
    expected = [quad(lambda t: kernel(t).item(), 0, end)[0] for end in (0.01, 3.0, np.inf)]
    assert_close(kernel.integral([0.01, 3.0]), expected[:2], 1e-8)
    assert_close(kernel.branching_ratio, expected[2], 1e-7)


@pytest.mark.parametrize("name", KERNELS)
def test_nothing_happens_at_or_before_age_zero(name):
    kernel = KERNELS[name]()
    assert kernel([-2.0, 0.0]).tolist() == kernel.integral([-2.0, 0.0]).tolist() == [0, 0]


@pytest.mark.parametrize("delay", [1e-5, 1e5])
def test_the_branching_ratio_is_found_at_any_time_scale(delay):
    assert_close(DensityOnlyKernel(kappa=0.6, delay=delay).branching_ratio, 0.6, 1e-9)


def test_a_result_has_a_series_dimension_only_if_an_input_has():
    shared, several = mb.ExponentialKernel(), mb.ExponentialKernel(theta=[1.0, 2.0])
    shapes = [tuple(kernel(t).shape) for kernel in (shared, several) for t in (1.0, [1, 2, 3], np.ones((2, 3)))]
    assert shapes == [(), (3,), (2, 3), (2,), (2, 3), (2, 3)]
    assert (shared.branching_ratio.shape, several.branching_ratio.shape) == ((), (2,))
