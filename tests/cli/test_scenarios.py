from pathlib import Path

import pandas as pd
import pytest

SIMULATE = ["simulate", "--background", "sinusoid", "--parameters", "{kappa: 0.6, theta: 0.8}", "--end", "30"]
EVENTS, COUNTS = "sim/events.csv --events --origin 0 --end 30", "sim/counts.csv --loss icll"
SCENARIOS = {
    "A": f"{EVENTS} --background sinusoid",
    "B": f"{EVENTS} --immigrants immigrant",
    "C": f"{EVENTS} --immigrants immigrant --immigrant-interval 1 --process mbpp",
    "D": f"{COUNTS} --count count --background sinusoid",
    "E": f"{COUNTS} --count offspring --immigrant-times sim/immigrant_times.csv",
    "F": f"{COUNTS} --count offspring --immigrants immigrants",
}


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_each_scenario_is_simulated_and_fitted_from_the_command_line(mbpp, scenario):
    mbpp([*SIMULATE, "--series", "60" if scenario < "D" else "600", "--interval", "1", "--out", "sim"])
    assert f"Scenario {scenario}" in mbpp(f"fit {SCENARIOS[scenario]} --joint --starts 2 --out run")
    (fit,) = pd.read_csv("run/parameters.csv").itertuples()
    assert (fit.kappa, fit.theta) == (pytest.approx(0.6, abs=0.07), pytest.approx(0.8, abs=0.25))
    fitted = pd.read_parquet("run/fitted.parquet")
    assert fitted["fitted"].sum() == pytest.approx(fitted["observed"].sum(), rel=1e-3)


def test_simulated_counts_are_the_events_counted_and_the_config_repeats_them(mbpp):
    mbpp([*SIMULATE, "--series", "3", "--interval", "7.5", "--seed", "4", "--out", "sim"])
    events, counts = pd.read_csv("sim/events.csv"), pd.read_csv("sim/counts.csv")
    assert counts["count"].tolist() == events.groupby(["id", events["time"] // 7.5]).size().tolist()
    mbpp("simulate --config sim/config.yaml --out again")
    assert Path("again/events.csv").read_bytes() == Path("sim/events.csv").read_bytes()
    assert "must divide" in mbpp("simulate --end 10 --interval 3 --out bad", 1)


def test_event_series_are_fitted_one_by_one_through_lightning(mbpp):
    mbpp([*SIMULATE, "--series", "3", "--out", "sim"])
    mbpp(f"fit {EVENTS} --out run")
    assert pd.read_csv("run/parameters.csv")["status"].isin(["converged", "at_bound"]).tolist() == [True] * 3
    assert "--interval" in mbpp(f"fit {EVENTS} --horizon 3 --forecast robust --out other", 1)
