"""``format_1`` holds runs as they were first saved. Every later release must open them; never write them again."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import torch_mbpp as mb
from torch_mbpp.cli import main
from torch_mbpp.io import load_result, save_result
from torch_mbpp.io.tables import read_table
from torch_mbpp.networks import MBPPNetwork, WindowEncoder, load_network
from torch_mbpp.reporting import load_run
from torch_mbpp.training import MBPPDataModule, MBPPModule, NetworkModule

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


def test_drivers_that_had_one_weight_for_both_forecast_as_they_did(tmp_path):
    run = SAVED / "dotted_drivers"
    values = load_run(run).model.values()
    assert values["mu_a_b_2"].tolist() == values["mu_a_b"].tolist() != [1, 1]
    words = [run, run / "views.csv", "--train", "20", "--out", tmp_path]
    assert main(["forecast", *map(str, words)]) == 0
    expected = pd.read_csv(run / "forecast.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "forecast.csv")[expected.columns], expected, rtol=1e-5)


def test_a_fit_of_format_1_becomes_a_result_and_is_saved_again(panel, tmp_path):
    save_result(load_result(SAVED / "fit", panel), tmp_path)
    expected = pd.read_csv(SAVED / "fit/parameters.csv")
    pd.testing.assert_frame_equal(load_result(tmp_path).to_frame()[expected.columns], expected, rtol=1e-12)


def test_a_fit_that_lacks_a_parameter_is_refused(tmp_path):
    content = torch.load(SAVED / "fit/model.pt", weights_only=True)
    del content["parameters"]["theta"]
    torch.save(content, tmp_path / "model.pt")
    with pytest.raises(mb.InputError, match=r"no value for \['theta'\]"):
        load_run(tmp_path)


@pytest.fixture
def panel():
    return read_table(SAVED / "views.csv", count="views", exogenous=["shares"])


def test_a_saved_network_opens_in_python(panel):
    forecast = load_network(SAVED / "network").network(panel.batch(train=20, horizon=4))
    assert forecast.flatten().tolist() == pytest.approx(pd.read_csv(SAVED / "network/forecast.csv")["forecast"], 1e-6)


def test_a_checkpoint_of_the_fitting_module_gives_its_result(panel):
    template = mb.MBPP(mb.ExponentialKernel(), mb.Augmented(["shares"]))
    module = MBPPModule.load_from_checkpoint(SAVED / "lightning/fit.ckpt", model=template)
    found = module.result(MBPPDataModule(panel, train=20)).to_frame(uncertainty=False)
    pd.testing.assert_frame_equal(found, pd.read_csv(SAVED / "lightning/parameters.csv"), rtol=1e-9)


def test_a_checkpoint_of_the_network_module_gives_its_forecasts(panel):
    network = MBPPNetwork(["shares"], horizon=4, context=8, encoder=WindowEncoder(width=2, depth=1))
    module = NetworkModule.load_from_checkpoint(SAVED / "lightning/network.ckpt", network=network).eval()
    expected = pd.read_csv(SAVED / "lightning/forecast.csv").to_numpy()
    assert module(panel.batch(train=20, horizon=4)).detach().numpy() == pytest.approx(expected, 1e-9)


def test_an_interrupted_run_resumes_and_keeps_what_it_had_fitted(tmp_path):
    run = shutil.copytree(SAVED / "interrupted", tmp_path / "run")
    before = torch.load(run / ".unfinished/checkpoint.ckpt", weights_only=True)["state_dict"]
    assert (before["status"] >= 0).tolist() == [True, True, False]

    settings = "--count views --exogenous shares --train 20 --horizon 4 --starts 2 --batch-size 1 --resume"
    assert main(["fit", str(SAVED / "views.csv"), *settings.split(), "--out", str(run)]) == 0
    found, expected = pd.read_parquet(run / "parameters.parquet"), pd.read_csv(SAVED / "resumed.csv")
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-4, check_dtype=False)
    assert found["loss"][:2].tolist() == before["losses"][:2].tolist()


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

    torch.save(content | {"format_version": 3}, path)
    with pytest.raises(mb.InputError, match="model.pt has format 3.*Upgrade"):
        load_run(tmp_path)

    torch.save(content | {"ids": MakesAFile(tmp_path / "made")}, path)
    with pytest.raises(mb.InputError, match="more than plain data"):
        load_run(tmp_path)
    assert not (tmp_path / "made").exists()
