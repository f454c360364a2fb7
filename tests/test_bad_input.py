"""Each error names the argument or series, the value and the remedy."""

from math import inf, nan

import pytest
import torch

import torch_mbpp as mb
from tests.components import build
from torch_mbpp.forecasting import ape, fitted_counts, forecast


def plain(**options):
    return build(exogenous="constant", **options)


def quick_fit():
    return mb.fit(plain(), [1, 2, 3], starts=1, max_iterations=1)


CASES = {
    r"kappa must lie in \[0, inf\), but got -1\. Choose": lambda: mb.ExponentialKernel(kappa=-1),
    r"theta must lie in \(0, inf\), but got 0 at position 1": lambda: mb.RayleighKernel(theta=[1, 0]),
    r"c must lie .* got nan": lambda: mb.PowerLawKernel(c=nan),
    r"rate must be a number": lambda: mb.Constant("fast"),
    r"kappa must be a scalar .* not \(1, 1\)": lambda: mb.ExponentialKernel([[0.5]]),
    r"no parameter 'beta'.*'kappa', 'theta'": lambda: mb.ExponentialKernel(frozen=["beta"]),
    r"bounds of kappa .* got \(1, 1\).*freeze": lambda: plain().bound("kappa", 1, 1),
    r"bounds of kappa .* got 0\.9": lambda: mb.ExponentialKernel(bounds={"kappa": 0.9}),
    r"kappa must lie in \[0, 0\.3\], but got 0\.6": lambda: plain().bound("kappa", high=0.3),
    r"theta must lie .* got -2": lambda: plain()([0, 1], parameters={"theta": -2}),
    r"rows must lie in \[0, 2\), but got 2 .* kappa": lambda: plain().per_series(2).given(rows=[2]),
    r"rows must lie in \[0, 2\), but got 5 .* driver": lambda: mb.LHPP(counts=[[1], [2]]).counts([0, 1], rows=[5]),
    r"Cannot set kappa on a view": lambda: plain().given(rows=[0]).set(kappa=0.1),
    r"kappa has 2, theta has 3": lambda: plain().set(kappa=[0.1] * 2, theta=[1] * 3)([0, 1]),
    r"edges must increase, but got 1 at position 2\. Sort": lambda: plain()([0, 2, 1]),
    r"edges must be finite and not negative, but got -1.*shift": lambda: plain()([-1, 1]),
    r"edges must hold at least two values.* got 1": lambda: plain()([1]),
    r"times must be finite.* got inf": lambda: plain().compensator([inf]),
    r"Unknown method 'exact'.*volterra": lambda: mb.MBPP(mb.ExponentialKernel(), mb.Constant(), "exact"),
    r"no option 'points'": lambda: mb.MBPP(mb.ExponentialKernel(), mb.Constant(), points=3),
    r"PowerLawKernel has no closed form.*volterra": lambda: build("power_law", method="closed_form"),
    r"hip' needs intervals of width 1.*volterra": lambda: plain(method="hip")([0, 1, 3]),
    r"exogenous must be .* not float.*Function": lambda: mb.MBPP(mb.ExponentialKernel(), 2.0),
    r"kernel must be a Kernel.* not str": lambda: mb.MBPP("exponential", mb.Constant()),
    r"needs the driver 'x'.*Pass drivers=": lambda: build()([0, 1]),
    r"no driver called 'y'; it reads \['x'\]": lambda: build()([0, 1], drivers={"y": [1]}),
    r"Driver 'x' has 2 counts for 1 intervals.*LHPP": lambda: build()([0, 1], drivers={"x": [1, 2]}),
    r"Driver 'x' must have no missing values.*Panel": lambda: build()([0, 1], drivers={"x": [nan]}),
    r"one more edge than counts.* 2 edges and 2 counts": lambda: mb.LHPP([0, 1], [1, 2]),
    r"MultiImpulse times .* got -3 at position 0 of series 1": lambda: mb.MultiImpulse([[1.0], [-3.0]]),
    r"offset must be at least amplitude, but got 0\.5.*raise": lambda: mb.Sinusoid(offset=0.5),
    r"target .* got -1 at position 1.*NaN": lambda: mb.ICLLLoss()([1, 1], [1, -1]),
    r"input has shape \(3,\) but target has \(2,\)": lambda: mb.SSELoss()([1, 1, 1], [1, 1]),
    r"weight .* got -1": lambda: mb.SSELoss()([1], [1], weight=[-1]),
    r"reduction must be one of .* not 'max'": lambda: mb.SSELoss("max"),
    r"generator must be strictly convex": lambda: mb.BregmanLoss(torch.sqrt),
    r"generator must be finite .* got 0.*shift": lambda: mb.fit(plain(), [1, 0], mb.BregmanLoss(lambda x: -x.log())),
    r"counts .* got -2 at position 1 of series 'b'.*NaN": lambda: mb.Panel([[1], [1, -2]], ids=["a", "b"]),
    r"counts .* got inf": lambda: mb.Panel([inf]),
    r"driver 'x' .* got -1 .* series 'a'": lambda: mb.Panel([1], drivers={"x": [-1]}, ids=["a"]),
    r"edges must increase, but got 1 at position 2 of series '0'": lambda: mb.Panel([1, 1], [0, 1, 1]),
    r"Series '0' has 2 counts, so edges needs at least 3": lambda: mb.Panel([1, 1], [0, 1]),
    r"'a' comes 2 times\. Rename": lambda: mb.Panel([[1], [2]], ids=["a", "a"]),
    r"'x' of series '0' has no value for interval 2\. Supply": lambda: mb.Panel(
        [1], drivers={"x": [1]}, missing_drivers="error"
    ).batch(horizon=1),
    r"train must be .* got 0": lambda: mb.fit(plain(), [1, 2], train=0),
    r"starts must be .* got 0": lambda: mb.fit(plain(), [1, 2], starts=0),
    r"loss must be .* not MSELoss": lambda: mb.fit(plain(), [1, 2], torch.nn.MSELoss()),
    r"Unknown loss 'l1'. Choose": lambda: mb.fit(plain(), [1, 2], "l1"),
    r"Every parameter is frozen.*Unfreeze": lambda: mb.fit(plain().freeze(), [1, 2]),
    r"groups has 1 labels for 2 series": lambda: mb.fit(plain(), [[1], [2]], groups=["a"]),
    r"kappa has 3 rows, but there are 2 series": lambda: mb.fit(plain().per_series(3), [[1], [2]]),
    r"ICLLLoss compares.*endogenous": lambda: mb.fit(plain(), mb.Panel([1], immigrants=[1]), mb.ICLLLoss()),
    r"horizon must be .* got 0": lambda: quick_fit().forecast(0),
    r"rule must be one of .* not 'best'": lambda: quick_fit().forecast(1, "best"),
    r"Hold some out with fit\(\.\.\., train=": lambda: quick_fit().score(1),
    r"no horizon.*panel\.batch": lambda: forecast(plain(), mb.Panel([1]).batch()),
    r"the batch has 2.*rows=": lambda: fitted_counts(plain().per_series(3), mb.Panel([[1], [2]]).batch()),
    r"forecast has shape \(1, 2\), but observed has \(1, 1\)": lambda: ape([1, 2], [1]),
}


@pytest.mark.parametrize("message", CASES)
def test_bad_input_is_explained(message):
    with pytest.raises(mb.InputError, match=message):
        CASES[message]()


def test_a_driver_that_the_model_ignores_is_reported():
    with pytest.warns(mb.DataWarning, match=r"does not use the data's drivers \['x'\]"):
        mb.fit(plain(), mb.Panel([1, 2], drivers={"x": [1, 2]}), starts=1, max_iterations=1)
