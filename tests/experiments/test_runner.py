from pathlib import Path

import pytest

from experiments.runner import Run, run_config
from torch_mbpp import InputError

CONFIGS = sorted((Path(__file__).parents[2] / "configs" / "experiments").glob("*.yaml"))


@pytest.mark.study
@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_every_config_runs_in_quick_mode(config, tmp_path, request):
    if "data/" in config.read_text():
        request.getfixturevalue("shared")
    results = run_config(config, tmp_path, quick=True).read_text()
    assert len(results.split("\n\n")) >= 3
    assert "nan" not in results.split()


def test_an_interrupted_experiment_computes_only_the_missing_cells(tmp_path):
    computed = []

    def square(x):
        if x == 3 and 3 not in computed:
            computed.append(3)
            raise KeyboardInterrupt
        computed.append(x)
        return x * x

    keys = [(1,), (2,), (3,)]
    with pytest.raises(KeyboardInterrupt):
        Run(tmp_path, {"seed": 0}).cells(square, keys)
    assert Run(tmp_path, {"seed": 0}).cells(square, keys) == {(1,): 1, (2,): 4, (3,): 9}
    assert computed == [1, 2, 3, 3]
    Run(tmp_path, {"seed": 1}).cells(square, keys)
    assert computed[4:] == [1, 2, 3]


def test_an_unknown_key_is_named(tmp_path):
    (tmp_path / "bad.yaml").write_text("experiment: hip_authors\ndata: a\nfits: b\ncount: 1\nseed: 0\nsed: 1\n")
    with pytest.raises(InputError, match="sed"):
        run_config(tmp_path / "bad.yaml", tmp_path)
