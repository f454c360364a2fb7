"""Every script in examples/ runs as a user would run it."""

import runpy
import sys
from pathlib import Path

import pytest
import torch

EXAMPLES = Path(__file__).parents[1] / "examples"


def recovers_the_ratios(names):
    assert names["error"] < 0.03


def covers_the_truth(names):
    for name, value in names["truth"].items():
        draws = names["draws"][name]
        assert abs(draws.mean() - value) < 4 * draws.std() < 2 * value


OUTCOMES = {"layer_in_a_network": recovers_the_ratios, "posterior": covers_the_truth}


SCRIPTS = [
    pytest.param(path, id=path.stem, marks=[pytest.mark.study] * (path.stem == "posterior"))
    for path in sorted(EXAMPLES.glob("*.py"))
]


@pytest.mark.parametrize("script", SCRIPTS)
def test_an_example_runs(script, tmp_path, monkeypatch, capsys):
    if "import pyro" in script.read_text("utf-8"):
        pytest.importorskip("pyro")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    with torch.random.fork_rng():
        names = runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out
    assert script.stem not in sys.modules, "Run directly, the script would hide the module of the same name."
    if script.stem in OUTCOMES:
        OUTCOMES[script.stem](names)
