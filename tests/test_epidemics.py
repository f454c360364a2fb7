"""A known generation time, imported cases and a window's past, against a plain renewal loop and quadrature."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats

import torch_mbpp as mb
from torch_mbpp.config.modules import model_and_loss
from torch_mbpp.data.fingerprint import fingerprint
from torch_mbpp.io import load_result, save_result
from torch_mbpp.io.tables import read_table

WEIGHTS = [0.2, 0.5, 0.3]
BY_LAG = {"generation_time": {"weights": WEIGHTS}}


def pressure(counts):
    """Σ wₖ·counts[t − k], for each t up to one past the end."""
    return np.convolve(counts, [0, *WEIGHTS])[: len(counts) + 1]


def renewal(ratio, background, imports, import_ratio, past=(), draw=float):
    counts = list(past)
    for day in range(len(past), len(imports)):
        counts.append(draw(background + ratio * pressure([*counts, 0])[day] + import_ratio * pressure(imports)[day]))
    return np.array(counts, dtype=float)


def outbreak(days):
    random = np.random.default_rng(0)
    imports = random.poisson(random.gamma(0.5, 20, days)).astype(float)
    return renewal(0.5, 4.0, imports, 1.5, draw=random.poisson), imports


def window(counts, imports, origin):
    return mb.Panel(
        counts[origin:], immigrants=imports[origin:], past=counts[:origin], past_immigrants=imports[:origin]
    )


@pytest.mark.parametrize("days", [20, 40])
def test_weights_imports_and_past_give_the_renewal_equation(days):
    counts, imports = outbreak(days)
    panel = window(counts, imports, 6)
    model, _ = model_and_loss(panel, **BY_LAG, mid_stream=True, background="constant", import_ratio=True)
    model.set(kappa=0.5, nu=4.0, import_ratio=1.5)
    with torch.no_grad():
        given_earlier, mean = (model.predict(panel.batch(), True, conditional=c) for c in (True, False))
    expected = (4 + 0.5 * pressure(counts) + 1.5 * pressure(imports))[6:-1]
    np.testing.assert_allclose(given_earlier.mean[0], expected, rtol=1e-6)
    np.testing.assert_allclose(given_earlier.variance[0], expected, rtol=1e-6)
    np.testing.assert_allclose(mean.mean[0], renewal(0.5, 4, imports, 1.5, counts[:6])[6:], rtol=1e-9)


@pytest.mark.parametrize("loss", ["conditional", "icll"])
def test_fit_saves_opens_and_forecasts(loss, tmp_path):
    counts, imports = outbreak(160)
    panel = window(counts, imports, 10)
    options = {"mid_stream": True, "background": "constant", "import_ratio": True, "loss": loss}
    model, objective = model_and_loss(panel, **BY_LAG, **options)
    save_result(mb.fit(model, panel, objective, train=145, starts=2), tmp_path)
    result = load_result(tmp_path)
    row = result.to_frame().iloc[0]
    for name, truth in {"kappa": 0.5, "nu": 4.0, "import_ratio": 1.5}.items():
        assert row[f"{name}_low"] < truth < row[f"{name}_high"]
    assert row["import_ratio_high"] - row["import_ratio_low"] < 0.6
    ahead = renewal(row["kappa"], row["nu"], imports, row["import_ratio"], counts[:155])[155:]
    np.testing.assert_allclose(result.forecast(5, "model")[0], ahead, rtol=1e-6)
    np.testing.assert_allclose(result.trajectory()["background"], row["nu"] + imports[10:155], rtol=1e-6)


@pytest.mark.parametrize("edges", [[0, 2, 4, 6], [0, 2, 3, 7]])
@pytest.mark.parametrize("kernel", [mb.GammaKernel(0.8, 4.0, 2.4), mb.ExponentialKernel(0.8, 0.25)])
def test_children_of_the_past_match_quadrature(kernel, edges):
    shape = 1.0 if kernel.is_exponential else 2.4
    below = stats.gamma(shape, scale=4 / shape).cdf
    batch = mb.Panel([1, 1, 1], edges, past=[4, np.nan, 10, 30]).batch()
    source = mb.ObservedPast(kernel).given(drivers=batch.inputs)
    # The gap is interpolated, and the median goes on before the first count.
    steps = [(0, 2, 30), (2, 4, 10), (4, 6, 7), (6, 8, 4), (8, 150, 10)]
    so_far = [
        sum(n / 2 * integrate.quad(lambda a, t=t: below(a + t) - 1, *ages)[0] for *ages, n in steps) for t in edges
    ]
    np.testing.assert_allclose(source.counts(edges).detach().ravel(), 0.8 * np.diff(so_far), rtol=1e-5)


def test_imports_own_ratio_scales_their_offspring_alone():
    kernel, edges, drivers = mb.ExponentialKernel(0.4, 0.7), range(6), {"immigrants": [9, 0, 3, 0, 0]}
    both = mb.MBPP(kernel, mb.Imports(mb.Constant(2.0), kernel, 1.2))
    expected = 3 * mb.MBPP(kernel, mb.Driver())(edges, True, drivers=drivers) + mb.MBPP(kernel, mb.Constant(2.0))(edges)
    torch.testing.assert_close(both(edges, True, drivers=drivers), expected)
    batch = mb.Panel([np.nan] * 5, immigrants=drivers["immigrants"]).batch()
    torch.testing.assert_close(both.predict(batch, True, conditional=True).mean[0], expected, rtol=1e-3, atol=0)


def test_series_without_a_past_has_a_steady_one():
    panel = mb.Panel([[5, 5], [5, 5]], past=[[1, 2, 10], []])
    model, _ = model_and_loss(panel, **BY_LAG, mid_stream=True, background="none")
    means = model.set(kappa=1.0, past_rate=7.0)(panel.batch()).detach()
    np.testing.assert_allclose(means, [renewal(1, 0, np.zeros(5), 0, [1, 2, 10])[3:], [7, 7]])


@pytest.mark.parametrize(
    ("counts", "options", "past"),
    [
        ([3, 5, None, 2, 8, 9], {}, [3, np.nan, 5, np.nan, 2]),
        ([3, 5, None, 2, 8, 9], {"absent_rows": "zero"}, [3, 0, 5, np.nan, 2]),
        ([100, 106, None, 114, 120, 130], {"cumulative": True}, [6, 4, 4]),
    ],
)
def test_reader_keeps_the_rows_before_the_origin(counts, options, past):
    frame = pd.DataFrame({"date": [f"2024-03-0{day}" for day in (1, 3, 4, 5, 6, 7)], "cases": counts})
    if options.get("cumulative"):
        frame.loc[0, "date"] = "2024-03-02"
    panel = read_table(frame, origin="2024-03-06", **options)
    np.testing.assert_allclose(next(iter(panel.storage.past.values())).values, past)
    assert panel.lengths.tolist() == [2]
    if not options:
        assert fingerprint(panel) == fingerprint(read_table(frame[4:], origin="2024-03-06"))


def test_mean_and_sd_freeze_a_gamma():
    model, _ = model_and_loss(mb.Panel([3, 4]), generation_time={"mean": 6.5, "sd": 4.2})
    shape = (6.5 / 4.2) ** 2
    assert model.kernel.integral(5.0).item() == pytest.approx(0.5 * stats.gamma(shape, scale=6.5 / shape).cdf(5))
    assert [name for name, slot in model.kernel.parameter_slots().items() if slot.is_free] == ["kappa"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"generation_time": {"mean": 6.5}}, "takes"),
        ({"generation_time": {"mean": 6.5, "sd": 0}}, "sd of"),
        ({"generation_time": {"weights": [1, -1]}}, "none below 0"),
        (BY_LAG | {"kernel": "power_law"}, "--kernel power_law"),
        (BY_LAG | {"method": "volterra"}, "recursion on counts"),
        ({"import_ratio": True}, "--immigrants"),
        ({"background": "none"}, "--mid-stream"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(mb.InputError, match=message):
        model_and_loss(mb.Panel([3, 4]), **options)


def test_weights_hint_at_lag_0_and_refuse_other_widths():
    with pytest.warns(mb.MBPPWarning, match="EpiEstim"):
        model_and_loss(mb.Panel([3, 4]), generation_time={"weights": [0, 1]})
    for loss in (mb.ConditionalLoss(), mb.ICLLLoss()):
        with pytest.raises(mb.InputError, match="one unit of time wide"):
            mb.fit(mb.LagKernel(WEIGHTS), mb.Panel([3, 4, 5], [0, 2, 4, 6]), loss)


def test_large_parquet_keeps_each_series_past(tmp_path, monkeypatch):
    frame = pd.DataFrame({"id": list("aaabbcccc"), "time": [1, 2, 3, 3, 4, 1, 2, 3, 4], "y": range(1, 10)})
    frame.to_parquet(tmp_path / "cases.parquet")
    monkeypatch.setattr("torch_mbpp.io.tables.large_parquet.ROWS_AT_ONCE", 2)
    monkeypatch.setattr("torch_mbpp.io.tables.reader.is_large_parquet", lambda *_: True)
    (past,) = read_table(tmp_path / "cases.parquet", time="time", origin="2").storage.past.values()
    assert (past.values.tolist(), past.lengths.tolist()) == ([1, 2, 6, 7], [2, 0, 2])
