"""What a command prints: the result first, and nothing twice."""

import re

import pandas as pd

FIT = "fit videos.csv --count views --starts 1 --loss icll --out run"


def rows(printed):
    return re.findall(r"^  (\w+) +-?\d", printed, re.MULTILINE)


def test_help_opens_with_the_ten_usual_flags_and_lists_each_flag_once(mbpp):
    usual, rest = mbpp("fit --help").split("\n\n")[3:5]
    flags = re.findall(r"^  (--[\w-]+)", usual, re.MULTILINE)
    assert len(flags) == 10 and {"--out", "--count", "--horizon"} <= set(flags)
    assert "--overwrite" in rest and "--out " not in rest


def test_the_scores_come_before_the_fit_and_the_method_last(mbpp):
    printed = mbpp(f"{FIT} --train 20 --horizon 3")
    places = [printed.index(text) for text in ("Read 5", "a flat line", "5 fits", "Scenario D", "Results are in")]
    assert places == sorted(places)


def test_only_fitted_parameters_have_a_row_and_kappa_does_not_repeat_the_ratio(mbpp):
    printed = mbpp(f"{FIT} --background constant --frozen theta --parameters.theta 1")
    assert rows(printed) == ["branching_ratio", "nu"]
    assert rows(mbpp(f"{FIT} --background constant --shared kappa --overwrite")) == ["theta", "nu"]


def test_one_forecast_is_stated_and_a_population_carried_forward_is_no_missing_driver(mbpp):
    pd.read_csv("videos.csv").head(20).assign(people=1e6).to_csv("videos.csv", index=False)
    printed = mbpp(f"{FIT} --population people --modulation-options.population background --horizon 3")
    stated = re.search(r"Forecast total over the horizon: ([\d,.]+) ", printed)[1]
    assert abs(float(stated.replace(",", "")) / pd.read_csv("run/forecast.csv")["forecast"].sum() - 1) < 0.01
    assert "driver" not in printed
