"""Regions from the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_mbpp as mb
from experiments.regions import simulated
from torch_mbpp.io.tables import read_neighbours

NAMES, CONFIG = ["007", "NA", "Köln", "d"], Path(__file__).parents[2] / "configs" / "regions.yaml"
FIT = "fit cases.csv --id district --time t --count count --neighbours borders.csv --out run"


@pytest.fixture(autouse=True)
def _files(mbpp):
    panel, links, _ = simulated(4, 110, seed=0)
    columns = {"district": np.repeat(NAMES, 110), "t": np.tile(np.arange(1, 111), 4)}
    columns |= {"count": panel.batch().counts.flatten().long(), "population": np.repeat([1e5, 2e5, 5e4, 1e5], 110)}
    pd.DataFrame(columns).to_csv("cases.csv", index=False)
    borders = pd.DataFrame([[NAMES[int(end)] for end in link] for link in links], columns=["from", "to"])
    borders.to_csv("borders.csv", index=False)


def test_the_shipped_config_writes_its_tables_and_reopens(mbpp):
    flags = "cases.csv --neighbours borders.csv --train 106 --horizon 4 --forecast paths --out run"
    mbpp(["fit", "--config", str(CONFIG), *flags.split()])
    links, scores = (pd.read_parquet(f"run/{name}.parquet") for name in ("excitation", "one_step"))
    ratios = [f"branching_ratio{end}" for end in ("", "_low", "_high")]
    assert list(links)[:7] == ["id", "source", "target", *ratios, "mean_delay"]
    assert list(scores) == ["id", "time", "observed", "mean", "log_score", "rps"]
    assert (len(links), set(scores["id"]), set(scores["time"])) == (16, set(NAMES), {107, 108, 109, 110})
    assert "association, not proof" in Path("run/report.html").read_text("utf-8")
    np.testing.assert_allclose(mb.load_result("run").one_step()["log_score"], scores["log_score"])

    mbpp(["forecast", "run", "--what-if", "{'007': {107: 20}}", "--out", "more"])
    what_if = pd.read_parquet("more/what_if.parquet")
    np.testing.assert_allclose(what_if["without"], pd.read_parquet("run/forecast.parquet")["forecast"])
    assert what_if.query("step == 1")["change"].tolist() == pytest.approx([20, 0, 0, 0])
    assert (what_if.query("step > 1")["change"] > 0).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to\nd,Atlantis\n", "row 2, column 'to': 'Atlantis' is no region"),
        ("from,to\n7,d\n", "They have '007'"),
        ("a,b\nd,NA\n", "needs the header from,to"),
        ("from,to,weight\nd,NA,\n", "not a weight"),
    ],
)
def test_a_bad_edge_list_is_named(mbpp, text, message):
    Path("borders.csv").write_text(text)
    assert message in mbpp(FIT, status=1)


@pytest.mark.parametrize("flags", ["--drift both", "--loss sse", "--reporting weekday", "--starts 3", "--joint"])
def test_a_flag_that_regions_cannot_honour_is_refused(mbpp, flags):
    assert f"{flags.split()[0]} cannot go with --neighbours" in mbpp(f"{FIT} {flags}", status=1)


def test_borders_listed_one_way_are_warned_of_or_doubled():
    table = pd.DataFrame({"from": ["a"], "to": ["b"], "weight": [2]})
    with pytest.warns(mb.DataWarning, match="both_ways"):
        assert read_neighbours(table, ["a", "b"]) == [("a", "b", 2)]
    assert sorted(read_neighbours(table, ["a", "b"], both_ways=True)) == [("a", "b", 2), ("b", "a", 2)]
