"""Nothing that came after an origin moves the forecast from it."""

import numpy as np
import pandas as pd
import pytest

from torch_mbpp import workflows
from torch_mbpp.io.tables import read_table

ORIGIN, WEEKS = 20, pd.date_range("2023-01-07", periods=24, freq="7D")
COLUMNS = {"id": "place", "time": "date", "count": "cases", "as_of": "issued", "population": "people"}
OPTIONS = COLUMNS | {"horizon": 3, "future_drivers": "recent_mean", "starts": 1, "max_iterations": 5, "levels": 0.3}
SHARED_DRIFT = {"drift": "branching", "shared": ["drift"], "generation_time": {"weights": [1]}, "loss": "conditional"}
CASES = {
    "the default": (workflows.fit, {"train": ORIGIN, "exogenous": "visits", "covariates": "cold"}),
    "a shared drift": (workflows.fit, SHARED_DRIFT | {"train": ORIGIN, "stamp": "end", "joint": True}),
    "its calibration": (workflows.fit, SHARED_DRIFT | {"train": ORIGIN, "joint": True, "forecast": "model"}),
    "a backtest": (workflows.backtest, {"origins": ORIGIN, "exogenous": "visits", "baselines": "flat"}),
}


def releases() -> pd.DataFrame:
    """Each week's count comes out under that week's date, and is revised in each of the next two."""
    rng, frames = np.random.default_rng(0), []
    for place in "ab":
        inputs = {"place": place, "date": WEEKS, "people": 1e5, "visits": rng.poisson(9, 24), "cold": rng.random(24)}
        final = rng.poisson(80 + 40 * np.sin(np.arange(24) / 3))
        for age, share in enumerate((0.8, 0.95, 1)):
            issued = WEEKS + pd.Timedelta(weeks=age)
            frames.append(pd.DataFrame(inputs | {"issued": issued, "cases": rng.binomial(final, share)}))
    return pd.concat(frames, ignore_index=True)


@pytest.mark.filterwarnings("ignore::torch_mbpp.errors.MBPPWarning")
@pytest.mark.parametrize("case", CASES)
def test_later_counts_versions_and_inputs_move_nothing(case):
    (call, options), data = CASES[case], releases()
    # Old counts are revised once more, by the first release after the origin.
    data = pd.concat([data, data[data.issued == data.date].query("date < @WEEKS[17]").assign(issued=WEEKS[ORIGIN])])
    changed = data.reset_index(drop=True)
    changed.loc[changed.issued >= WEEKS[ORIGIN], "cases"] *= 7
    changed.loc[changed.date >= WEEKS[ORIGIN], ["visits", "cold", "people"]] *= 3
    before, after = (call(one, **OPTIONS | options).table("forecast") for one in (data, changed))
    pd.testing.assert_frame_equal(before.drop(columns="observed"), after.drop(columns="observed"), check_exact=True)
    assert before.q30.notna().all()
    latest = changed[changed.date.isin(after.time)].sort_values("issued").groupby(["place", "date"]).cases.last()
    assert after.observed.tolist() == latest.tolist()


@pytest.mark.parametrize("stamp", ["start", "end"])
@pytest.mark.parametrize("times", [WEEKS, pd.date_range("2023-01-07", periods=24, freq="h"), np.arange(24)])
def test_a_release_under_the_next_intervals_stamp_is_not_seen(times, stamp):
    rows = [pd.DataFrame({"time": times[:8], "issued": times[age : age + 8], "count": age}) for age in range(3)]
    batch = read_table(pd.concat(rows), time="time", as_of="issued", stamp=stamp).batch(train=4, horizon=1)
    assert batch.mask.all()
    assert (batch.counts.tolist(), batch.ahead.observed.tolist()) == ([[2, 2, 1, 0]], [[2]])
