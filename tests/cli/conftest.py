import numpy as np
import pandas as pd
import pytest

from torch_mbpp.cli import main
from torch_mbpp.workflows.synthetic import demo_panel


@pytest.fixture
def mbpp(tmp_path, monkeypatch, capsys):
    """Run a command line in a scratch folder that holds videos.csv. Returns what it printed."""
    monkeypatch.chdir(tmp_path)
    batch = demo_panel(5, days=40).batch()
    table = {
        "id": np.repeat(["007", "NA", "-dash", "=1+1", "é"], 40),
        "day": np.tile(np.arange(1, 41), 5),
        "views": batch.counts.flatten().long(),
        "shares": batch.drivers["shares"].counts.flatten().long(),
    }
    pd.DataFrame(table).to_csv("videos.csv", index=False)

    def run(line, status=0):
        code = main(line.split() if isinstance(line, str) else line)
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed.out + printed.err

    return run
