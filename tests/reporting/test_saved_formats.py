"""``format_1`` holds runs as they were first saved. Every later release must open them; never write them again."""

from pathlib import Path

import pandas as pd
import pytest
import torch

import torch_mbpp as mb
from torch_mbpp.cli import main
from torch_mbpp.reporting import load_run

SAVED = Path(__file__).parent / "format_1"


def test_a_fit_of_format_1_opens_whole():
    saved, expected = load_run(SAVED / "fit"), pd.read_csv(SAVED / "fit/parameters.csv")
    assert (saved.ids, saved.status) == (expected["id"].tolist(), expected["status"].tolist())
    assert list(saved.model.values()) == list(expected.columns[2:])
    for name, values in saved.model.values().items():
        assert values.tolist() == pytest.approx(expected[name].tolist(), rel=1e-12)


@pytest.mark.parametrize("kind", ["fit", "network"])
def test_a_run_of_format_1_gives_the_forecasts_that_it_gave_when_saved(kind, tmp_path):
    words = [SAVED / kind, SAVED / "views.csv", "--train", "20", "--horizon", "4", "--out", tmp_path]
    assert main(["forecast", *map(str, words)]) == 0
    expected = pd.read_csv(SAVED / kind / "forecast.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "forecast.csv")[expected.columns], expected, rtol=1e-5)


class MakesAFile:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_a_newer_damaged_or_executable_file_is_refused_by_name(tmp_path):
    original, path = (SAVED / "fit/model.pt").read_bytes(), tmp_path / "model.pt"
    content = torch.load(SAVED / "fit/model.pt", weights_only=True)
    inside = original.index(content["parameters"]["kappa"].numpy().tobytes())
    flipped = original[:inside] + bytes([original[inside] ^ 1]) + original[inside + 1 :]
    for damaged in (original[:-40], flipped, b""):
        path.write_bytes(damaged)
        with pytest.raises(mb.InputError, match="model.pt is damaged"):
            load_run(tmp_path)

    torch.save(content | {"format_version": 2}, path)
    with pytest.raises(mb.InputError, match="model.pt has format 2.*Upgrade"):
        load_run(tmp_path)

    torch.save(content | {"ids": MakesAFile(tmp_path / "made")}, path)
    with pytest.raises(mb.InputError, match="more than plain data"):
        load_run(tmp_path)
    assert not (tmp_path / "made").exists()
