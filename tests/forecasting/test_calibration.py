import io

import numpy as np
import pytest
import torch
from scipy import stats

import torch_mbpp as mb
from tests.components import assert_close
from torch_mbpp.forecasting import coverage


def lognormal(seed, series=1200, horizon=10):
    """Errors of standard deviation 0.5, of whose variance 0.09 in 0.25 lasts through the horizon."""
    rng = np.random.default_rng(seed)
    level = np.exp(rng.uniform(6, 10, (series, 1)))
    errors = rng.normal(0, 0.4, (series, 30 + horizon))
    errors[:, 30:] += rng.normal(0, 0.3, (series, 1))
    batch = mb.Panel(level * np.exp(errors)).batch(train=30, horizon=horizon)
    return torch.tensor(level).expand(-1, horizon), batch.future.observed, batch


@pytest.fixture(scope="module")
def calibration():
    return mb.Calibration.fit(*lognormal(0))


def test_quantiles_are_those_of_the_true_law(calibration):
    forecast, observed, batch = lognormal(1)
    found = (calibration.quantiles(forecast, batch, [0.05, 0.5, 0.9]) / forecast[..., None]).log().mean((0, 1))
    assert_close(found, stats.norm.ppf([0.05, 0.5, 0.9], scale=0.5), 0, 0.04)
    low, high = calibration.total_quantiles(forecast, batch, [0.1, 0.9]).split(1, dim=1)
    assert 0.76 < coverage(low, high, observed.sum(1, keepdim=True)).mean() < 0.84


def test_paths_have_the_true_spread_and_persistence(calibration):
    forecast, _, batch = lognormal(1, series=30)
    paths = calibration.sample_paths(forecast, batch, 300)
    errors = (paths / forecast[:, None]).log().flatten(0, 1)
    assert_close(errors.std(), 0.5, 0.08)
    assert_close(errors.T.corrcoef()[0, 4], 0.36, 0, 0.08)
    rows = torch.tensor([7])
    assert torch.equal(calibration.sample_paths(forecast[rows], batch.take(rows), 300), paths[rows])


def test_it_reloads_as_plain_data_and_widens_past_what_was_held_out(calibration):
    file = io.BytesIO()
    torch.save(calibration.state_dict(), file)
    again = mb.Calibration.from_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    forecast, _, batch = lognormal(1, series=3, horizon=40)
    quantiles = again.quantiles(forecast, batch)
    assert torch.equal(quantiles, calibration.quantiles(forecast, batch))
    assert (quantiles.diff() > 0).all()
    assert (quantiles[:, 10:, -1].diff() > 0).all()


def test_bad_input_is_named(calibration):
    forecast, _, batch = lognormal(1, series=3)
    with pytest.raises(mb.InputError, match="levels"):
        calibration.quantiles(forecast, batch, [10, 90])
    with pytest.raises(mb.InputError, match="horizon of 10"):
        calibration.quantiles(forecast[:, :4], batch)


def test_days_of_lost_data_do_not_blow_up_the_upper_quantiles(calibration):
    batch = mb.Panel([1e5, 0, 1e5] * 10).batch(horizon=10)
    assert calibration.quantiles(torch.full((1, 10), 1e5), batch, [0.9]).max() < 1e7
