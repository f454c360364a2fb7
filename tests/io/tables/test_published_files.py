import pandas as pd
import pytest

from torch_mbpp.io.tables import read_table

TOTAL = {"count": "cases_new", "immigrants": "cases_import", "count_includes_immigrants": True}


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("mers_saudi_2014_15", {"count": "local", "immigrants": "imported"}, "local"),
        ("malaysia_cases_malaysia", TOTAL, "cases_new - cases_import"),
        ("ebola_kikwit_1995", {"count": "onset", "reported": "reporting"}, "onset[reporting]"),
        ("measles_tokyo_weekly", {}, "Count"),
    ],
)
def test_long_tables(shared, name, options, expected):
    path = shared / "data" / "counts" / f"{name}.csv"
    batch = read_table(path, **options).batch()
    assert batch.counts[batch.mask].tolist() == pd.read_csv(path).eval(expected).tolist()


def test_revising_keeps_every_regions_final_total(shared):
    path = shared / "data" / "counts" / "jhu_time_series_covid19_confirmed_global.csv"
    panel = read_table(path, id=["Country/Region", "Province/State"], cumulative=True, corrections="revise")
    assert panel.batch().counts.sum(1).tolist() == pd.read_csv(path).iloc[:, -1].tolist()


@pytest.mark.parametrize(
    ("name", "options", "events"),
    [
        ("japan_quakes.csv", {}, 13_724),
        ("seismic_retweets_RT1.txt", {"no_header": True, "skip_rows": 1, "time": "1", "unit": "second"}, 4964),
    ],
)
def test_event_lists(shared, name, options, events):
    assert read_table(shared / "data" / "events" / name, events=True, **options).batch().events.sizes.sum() == events


def test_tweet_times_add_up_to_the_daily_tweets(shared):
    folder = shared / "data" / "active"
    path = folder / "daily-7d_jQycdQGo.csv"
    batch = read_table(path, count="views", exogenous_times=folder / "tweet-times-7d_jQycdQGo.csv").batch()
    assert batch.drivers["exogenous_times"].masses(batch.grid)[0].tolist() == pd.read_csv(path).tweets.tolist()
