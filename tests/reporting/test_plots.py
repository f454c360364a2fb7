import io
import math
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates
from matplotlib.figure import Figure
from scipy import stats

import torch_mbpp as mb
from torch_mbpp import reporting


@pytest.fixture
def ax():
    return Figure().add_subplot()


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def band_edges(collection):
    points = pd.DataFrame(collection.get_paths()[0].vertices).groupby(0)[1]
    return points.min().to_numpy(), points.max().to_numpy()


def test_the_fit_is_drawn_with_the_losses_own_quantiles(dated, ax):
    assert reporting.plot_fit(dated, "plain", ax=ax) is ax
    fitted = dated.fitted()[1].numpy()
    np.testing.assert_allclose(line(ax, "fitted").get_ydata(), fitted)
    np.testing.assert_array_equal(band_edges(ax.collections[0]), stats.poisson.ppf([[0.1], [0.9]], fitted))


def test_a_forecast_is_drawn_on_the_datas_own_clock(dated, ax):
    reporting.plot_forecast(dated, 1, horizon=10, ax=ax)
    times, values = line(ax, "forecast").get_data()
    np.testing.assert_allclose(values, dated.forecast(10)[1])
    quantiles = dated.quantiles(10, levels=[0.1, 0.9])[1].T
    np.testing.assert_allclose(band_edges(ax.collections[0]), quantiles)
    assert ax.format_xdata(times[0]).startswith("2024-10-28 01:00")  # The 27th had 25 hours.
    assert dates.num2date(times[0]) == pd.Timestamp("2024-10-28 00:00Z")


def test_the_decomposition_adds_up_to_the_fit(dated, ax):
    outside, excited = reporting.plot_decomposition(dated, 1, ax=ax).collections
    gamma, nu = (dated.parameters[name][1].item() for name in ("gamma", "nu"))
    np.testing.assert_allclose(band_edges(outside)[1], [gamma + nu] + [nu] * 49)
    np.testing.assert_allclose(band_edges(excited)[1], dated.fitted()[1])


def test_the_kernel_is_in_the_datas_unit(dated, ax):
    curve, median = reporting.plot_kernel(dated, 1, ax=ax).lines
    kappa, theta = (dated.parameters[name][1].item() for name in ("kappa", "theta"))
    np.testing.assert_allclose(curve.get_ydata(), kappa * theta * np.exp(-theta * curve.get_xdata()))
    assert median.get_xdata()[0] == pytest.approx(math.log(2) / theta, rel=1e-3)
    assert ax.get_xlabel() == "hours after an event"


@pytest.mark.parametrize("name", ["fit", "decomposition", "kernel", "autocorrelation", "pit"])
def test_dollars_in_an_id_are_not_a_formula(dated, hostile, ax, name):
    getattr(reporting, f"plot_{name}")(dated, hostile, ax=ax)
    with warnings.catch_warnings(action="ignore"):  # The default font has no Japanese.
        ax.figure.savefig(io.BytesIO(), format="png")
    assert ax.get_title().replace("\\$", "$") == hostile


def test_a_histogram_counts_the_fitted_rows(dated, ax):
    assert reporting.plot_parameter(dated, "nu", ax=ax).patches[0].get_data().values.sum() == 2
    assert ax.get_xlabel() == "nu (events per hour)"


def test_a_long_series_is_drawn_as_means(ax):
    model = mb.MBPP(mb.ExponentialKernel(frozen=["kappa", "theta"]), mb.Constant())
    reporting.plot_fit(mb.fit(model, [2, 4] * 3000, starts=1), ax=ax)
    assert line(ax, "observed").get_ydata().tolist() == [3] * 1500
    assert "mean of 4" in ax.get_ylabel()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: reporting.plot_fit(result, "absent"), "no series 'absent'"),
        (lambda result: reporting.plot_fit(result, 3), "from 0 to 2"),
        (lambda result: reporting.plot_fit(result.model), "what fit returns"),
        (lambda result: reporting.plot_fit(result, ax=Figure()), "one Matplotlib Axes"),
        (lambda result: reporting.plot_kernel(result, "silent"), "no_data"),
        (lambda result: reporting.plot_parameter(result, "mu"), "Choose one of"),
        (lambda result: reporting.plot_forecast(result, horizon=0), "horizon"),
        (lambda result: reporting.write_report(result, "absent/report.html"), "folder that exists"),
    ],
)
def test_bad_input_is_explained(dated, call, message):
    with pytest.raises(mb.InputError, match=message):
        call(dated)


def test_matplotlib_and_pyplot_are_loaded_only_when_needed(tmp_path):
    script = """
import sys, torch_mbpp as mb
mb.reporting.load_run
result = mb.fit(mb.ExponentialKernel(), [9, 6, 5, 3, 3], starts=1)
assert "matplotlib" not in sys.modules
from matplotlib.figure import Figure
mb.reporting.plot_fit(result, ax=Figure().add_subplot())
mb.reporting.write_report(result, "report.html")
assert "matplotlib.pyplot" not in sys.modules
import matplotlib
matplotlib.use("agg")
assert mb.reporting.plot_fit(result).figure.number == 1
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
