import json

import pytest
import torch

import torch_mbpp as mb
from tests.components import assert_close
from torch_mbpp.io._files import open_text
from torch_mbpp.io._json_stream import stream_records

SOURCES = {
    "constant": mb.Constant,
    "sinusoid": mb.Sinusoid,
    "dassios": mb.Dassios,
    "impulses": mb.MultiImpulse,
    "lhpp": mb.LHPP,
}


@pytest.fixture(scope="module")
def cases(shared):
    return json.loads((shared / "reference" / "compensators.json").read_text())


def make(classes, kind, **arguments):
    return classes[kind](**arguments)


@pytest.mark.parametrize("index", range(54))
@torch.no_grad()
def test_the_reference_case_holds(cases, index):
    case = cases[index]
    kernel, source = make(mb.kernels.KERNELS, **case["kernel"]), make(SOURCES, **case["exogenous"])
    for method, rtol in ({"volterra": 1e-5} | ({"closed_form": 1e-9} if kernel.is_exponential else {})).items():
        model = mb.MBPP(kernel, source, method)
        assert_close(model.compensator(case["times"]), case["compensator"], rtol)
        assert_close(model.intensity(case["times"], endogenous=True), case["endogenous_intensity"], rtol)


def test_hip_gives_the_values_of_its_authors_tutorial(shared):
    with open_text(shared / "data" / "active" / "active-views-shares.json.bz2") as stream:
        video = next(record for record in stream_records(stream, "ACTIVE") if record["YoutubeID"] == "bUORBT9iFKc")
    kernel = mb.PowerLawKernel(kappa=7.516976, theta=1.166210, c=10.557258)
    model = mb.MBPP(kernel, mb.Augmented(["shares"], gamma=917.385494, nu=5042.948836, mu=129.117840), "hip")
    views = model(range(91), drivers={"shares": video["numShare"][:90]})
    assert_close(views[[0, 1, 2, 44, 89]], [7889.749, 10503.29, 8782.314, 13858.18, 12178.58], 2e-6)
