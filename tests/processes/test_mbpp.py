import subprocess
import sys

import numpy as np
import pytest

from tests.components import assert_close, build


@pytest.mark.parametrize(
    ("kernel", "source", "method"),
    [("exponential", "lhpp", "closed_form"), ("exponential", "function", "volterra"), ("rayleigh", "lhpp", "volterra")],
)
def test_auto_takes_the_closed_form_where_there_is_one(kernel, source, method):
    assert build(kernel, source).method == method


def test_the_compensator_takes_times_in_any_order_with_repeats():
    model = build(exogenous="augmented_alone")
    first, second = model([0, 1, 3]).cumsum(0).tolist()
    assert_close(model.compensator([3, 0, 1, 3]), [second, 0, first, second])
    assert_close(model.compensator(3.0), second)


@pytest.mark.parametrize("kernel", ["exponential", "power_law", "rayleigh"])
def test_the_intensity_is_the_slope_of_the_compensator(kernel):
    model, times = build(kernel, "dassios"), np.array([0.7, 4.0])
    slope = model([0.699, 0.701, 3.999, 4.001])[::2] / 0.002
    assert_close(model.intensity(times), slope, 1e-5)


@pytest.mark.parametrize("method", ["closed_form", "volterra", "lower_bound"])
def test_an_interval_of_no_width_holds_nothing(method):
    model = build(exogenous="augmented_alone", method=method)
    first, second = model([0, 1, 2]).tolist()
    assert_close(model([0, 0, 1, 1, 2]), [0, first, 0, second], 1e-5)
    assert model.compensator([0.0, 0.0]).tolist() == [0, 0]


def test_the_layers_and_the_fitter_load_no_heavy_library():
    code = """
import sys, torch_mbpp as mb
model = mb.MBPP(mb.ExponentialKernel(), mb.Constant())
mb.ICLLLoss()(model([0, 1, 2]), [1, 2]).backward()
mb.fit(model, [1, 2, 3], starts=1, max_iterations=1).forecast(2)
print(sorted({"torch", "lightning", "pytorch_lightning", "pandas", "matplotlib"} & sys.modules.keys()))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "['torch']"
