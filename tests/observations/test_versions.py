"""Versions of counts: what was known when, and the nowcast."""

import numpy as np
import pandas as pd
import pytest
import torch

import torch_mbpp as mb
from tests.components import assert_close
from torch_mbpp.cli import main
from torch_mbpp.inference.nowcast import nowcast
from torch_mbpp.io import load_result, save_result
from torch_mbpp.io.tables import read_table
from torch_mbpp.observations import Incomplete

START = pd.Timestamp("2024-01-01")


def published(shares, days=40, every=1, rate=200):
    """Events arrive with each series' ``shares`` by delay. A row is written when a count changes. Also the truth."""
    rng, rows = np.random.default_rng(0), []
    final = rng.poisson(rate, (len(shares), days))
    for series, day in np.ndindex(final.shape):
        so_far = rng.multinomial(final[series, day], shares[series]).cumsum()
        releases = {day + lag + (days - 1 - day - lag) % every: count for lag, count in enumerate(so_far)}
        rows += [(f"s{series}", day, release, count) for release, count in releases.items() if release < days]
    frame = pd.DataFrame(rows, columns=["id", "date", "issued", "y"]).drop_duplicates(["id", "date", "y"])
    return frame.assign(**{name: START + pd.to_timedelta(frame[name], "D") for name in ("date", "issued")}), final


def read(frame, **options):
    return read_table(frame, as_of="issued", **options)


def test_the_latest_version_is_read_in_any_order_of_rows():
    frame = pd.DataFrame({"t": [2, 1, 1, 2, 4], "issued": [4, 3, 1, 2, 4], "y": [7, 5, 3, 9, 1]})
    panel = read(frame)
    assert panel.batch().counts.tolist() == [[5, 7, 0, 1]]
    assert panel.batch(train=2).counts.tolist() == [[3, 9]]
    assert panel.batch(train=1, horizon=1).ahead.observed.tolist() == [[7]]
    assert "2 revisions" in panel.description
    assert "covariates" not in panel.description


@pytest.mark.parametrize("every", [1, 7])
def test_the_nowcast_finds_the_completeness_and_covers_the_final_counts(every):
    frame, final = published([[0.5, 0.3, 0.2]] * 100, days=45 if every == 1 else 90, every=every)
    table = nowcast(read(frame))
    day = (table.time - START).dt.days
    assert_close(table.groupby(day).completeness.mean().to_numpy(), [0.8, 0.5], 0.02)
    truth = final[table.id.str[1:].astype(int), day]
    assert 0.9 <= ((table.nowcast_low <= truth) & (truth <= table.nowcast_high)).mean() <= 0.99


def test_a_slow_series_is_drawn_only_partly_to_the_others_whatever_the_selection():
    panel = read(published([[0.5, 0.5]] + [[0.9, 0.1]] * 9)[0])
    shares = nowcast(panel).completeness.to_numpy()
    assert 0.5 < shares[0] < 0.6
    assert_close(shares[1:], np.full(9, 0.9), 0.04)
    assert_close(nowcast(panel.select([0])).completeness.to_numpy(), shares[:1])


def test_one_zero_that_is_filled_in_later_is_no_habit():
    frame = published([[0.9, 0.1]] * 10, rate=2000)[0]
    frame.loc[(frame.id == "s0") & (frame.date == frame.issued) & (frame.date == "2024-02-05"), "y"] = 0
    other = nowcast(read(frame)).iloc[-1]
    assert 0.87 < other.completeness < 0.93
    assert other.nowcast_high < 1.25 * other.nowcast


def test_later_versions_do_not_leak_into_a_window():
    frame, last = published([[0.5, 0.3, 0.2]] * 3)[0], START + pd.Timedelta(days=24)
    then = nowcast(read(frame[frame.issued <= last]))
    frame.loc[frame.issued > last, "y"] *= 3
    pd.testing.assert_frame_equal(nowcast(read(frame), 25), then)
    pd.testing.assert_frame_equal(nowcast(read(frame, end=str(last.date()))), then)


def test_months_are_versioned_too():
    months = pd.date_range("2020-01-01", periods=13, freq="MS")
    first, second = (pd.DataFrame({"date": months[:-1], "issued": months[:-1], "y": 500}) for _ in range(2))
    panel = read(pd.concat([first, second.assign(issued=months[1:], y=1000)[:-1]]))
    assert panel.batch(train=3).counts.tolist() == [[1000, 1000, 500]]
    assert_close(nowcast(panel).nowcast.to_numpy(), [1000], 1e-3)


@pytest.mark.parametrize("loss", [mb.ConditionalLoss, mb.ICLLLoss])
def test_incomplete_counts_are_no_decline_and_the_fit_reopens(loss, tmp_path):
    panel = read(published([[0.3, 0.3, 0.4]], rate=2000)[0])
    model = mb.MBPP(mb.ExponentialKernel(0.0, frozen=["kappa", "theta"]), mb.Constant(), reporting=Incomplete())
    save_result(mb.fit(model, panel, loss(), starts=1), tmp_path)
    assert_close(load_result(tmp_path).forecast(2), torch.full((1, 2), 2000.0), 0.01)


def test_the_command_writes_a_nowcast_and_forecasts_final_counts(tmp_path):
    published([[0.3, 0.3, 0.4]], days=30, rate=2000)[0].to_csv(tmp_path / "data.csv", index=False)
    flags = [
        "--as-of",
        "issued",
        "--train",
        "20",
        "--horizon",
        "2",
        "--reporting",
        "weekday",
        "--background",
        "constant",
        "--starts",
        "1",
        "--max-iterations",
        "10",
    ]
    assert main(["fit", str(tmp_path / "data.csv"), *flags, "--out", str(tmp_path / "run")]) == 0
    assert_close(pd.read_csv(tmp_path / "run" / "nowcast.csv").completeness.to_numpy(), [0.6, 0.3], 0.05)
    assert_close(pd.read_csv(tmp_path / "run" / "forecast.csv").forecast.to_numpy(), [2000, 2000], 0.05)
    assert_close(pd.read_csv(tmp_path / "run" / "weekdays.csv").iloc[0, 1:].to_numpy(float), np.ones(7), 0.05)


def test_what_versions_cannot_do_is_said():
    frame = published([[0.5, 0.5]], days=4)[0]
    with pytest.warns(mb.DataWarning, match="only 3 pairs"):
        nowcast(read(frame))
    with pytest.warns(mb.MBPPWarning, match="takes the latest counts as final"):
        mb.fit(mb.ExponentialKernel(), read(frame), starts=1, max_iterations=1)
    with pytest.warns(mb.DataWarning, match="'x' is revised too"):
        read(frame.assign(x=frame.y), exogenous="x")
    with pytest.warns(mb.DataWarning, match="'people' is revised too"):
        read(frame.assign(people=1000 + frame.y), population="people")
    with pytest.raises(mb.InputError, match="repeats a version"):
        read(pd.concat([frame, frame[:1]]))
    with pytest.raises(mb.InputError, match="Leave out --cumulative"):
        read(frame, cumulative=True)
    with pytest.raises(mb.InputError, match="no row that was published"):
        read(frame, end="2023-01-01")


def test_skipped_releases_still_tell_the_completeness():
    frame = published([[0.5, 0.3, 0.2]] * 20)[0]
    days = (frame.issued - START).dt.days
    # Every third release is put off to the next.
    frame = frame.assign(issued=frame.issued + pd.to_timedelta((days % 3 == 1).astype(int), "D"))
    table = nowcast(read(frame.drop_duplicates(["id", "date", "issued"], keep="last")))
    assert_close(table.groupby("time").completeness.mean().to_numpy()[-2:], [0.8, 0.5], 0.03)


def test_one_large_series_does_not_set_the_completeness_of_small_ones():
    frame = published([[0.5, 0.5]] + [[0.9, 0.1]] * 40)[0]
    frame.loc[frame.id == "s0", "y"] *= 100
    assert_close(nowcast(read(frame)).completeness.to_numpy()[1:], np.full(40, 0.9), 0.03)


def test_a_blend_is_checked_on_history_that_came_with_the_first_release():
    frame = published([[0.9, 0.1]] * 3)[0]
    frame = frame.assign(issued=frame.issued.clip(lower=frame.issued.max())).drop_duplicates(
        ["id", "date"], keep="last"
    )
    model = mb.MBPP(mb.ExponentialKernel(), mb.Constant(), reporting=Incomplete())
    assert mb.fit(model, read(frame), mb.ConditionalLoss(), starts=1).blended(3).blend.cases >= 30
