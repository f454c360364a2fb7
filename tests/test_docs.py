"""The manual's examples run as they are written."""

import re
import shlex
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
import torch
from matplotlib import pyplot

from torch_mbpp.cli import main

ROOT = Path(__file__).parents[1]
_BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if _BLOCK.search(page.read_text("utf-8"))
]
_PUBLISHED = (ROOT / "docs" / "data.md").read_text("utf-8").partition("## Published files")[2].replace("\\\n", " ")
COMMANDS = {words[1]: words for words in map(shlex.split, re.findall(r"^mbpp (fit .*)", _PUBLISHED, re.MULTILINE))}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_python_runs_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for block in _BLOCK.finditer(text):
            # Blank lines make a traceback give the page's own line numbers.
            exec(compile("\n" * text.count("\n", 0, block.start(1)) + block[1], page, "exec"), names)
    pyplot.close("all")


def test_every_published_file_has_a_command(shared):
    files = {path.name for kind in ("counts", "events") for path in (shared / "data" / kind).iterdir()}
    assert files <= COMMANDS.keys()


@pytest.mark.parametrize("name", COMMANDS)
def test_a_published_file_is_fitted_by_its_command(name, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {path.name: str(path) for path in shared.glob("data/*/*")}
    words, regions = [files.get(word, word) for word in COMMANDS[name]], name.startswith("jhu")
    shorter = ["--train", "60", "--max-iterations", "5"] if regions or name.startswith("daily") else []
    assert main([*words, "--starts", "1", *shorter]) == 0
    folder = Path(words[words.index("--out") + 1])
    fits = pd.read_parquet(folder / "parameters.parquet")
    assert len(fits) == (276 if regions else 1)
    assert "failed" not in set(fits["status"])
    finding = "no clear sign that events trigger" if name.startswith("ebola") else "directly triggers about"
    assert finding in (folder / "report.html").read_text("utf-8")
