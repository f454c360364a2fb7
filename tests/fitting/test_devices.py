"""Reads from the device and tensors made without one, which need no GPU to find, and the tests that need one."""

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_mbpp as mb
from tests.components import LOSSES, METHODS, UNIT_INTERVALS_ONLY, assert_close, build, driver_counts, drivers_for
from torch_mbpp._core.devices import gpu_path
from torch_mbpp.fitting import fitter

CASES = [("exponential" if method == "closed_form" else "power_law", "augmented", method, "icll") for method in METHODS]
CASES += [
    ("density_only", "multi_impulse", "volterra", "sse"),
    ("power_law", "rate_only", "volterra", "icll"),
    ("exponential", "sinusoid", "closed_form", "bregman"),
    ("exponential", "lhpp", "closed_form", "endogenous_icll"),
]
every_case = pytest.mark.parametrize(
    ("case", "even"),
    [
        pytest.param(case, even, id="-".join([*case, "even" if even else "uneven"]))
        for case in CASES
        for even in (True, False)
        if even or case[2] not in UNIT_INTERVALS_ONLY
    ],
)


def short_fit(case, even, device):
    model = build(*case[:3])
    edges = np.arange(10.0) if even else [0, 1, 2, 2.5, 4, 5, 6, 7, 8, 9]
    counts = [driver_counts(7, 1) * 5, driver_counts(5, 2) * 5]
    panel = mb.Panel(counts, edges, drivers=drivers_for(model, driver_counts(9)))
    return mb.fit(model, panel, LOSSES[case[3]](), starts=2, max_iterations=2, device=device)


class HostReads(TorchDispatchMode):
    """Records the operations that would make the host wait for a device."""

    WAITING = ("_local_scalar_dense", "nonzero", "masked_select", "equal", "unique", "_unique2", "_linalg_check_errors")

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        masked = name in ("index", "index_put", "index_put_") and any(
            i is not None and i.dtype == torch.bool for i in args[1]
        )
        if masked or name in self.WAITING or str(func) == "aten.repeat_interleave.Tensor":
            self.seen.append(name)
        return func(*args, **(kwargs or {}))


class HostCopies(TorchFunctionMode):
    """On the CPU these copy nothing, and so never reach the dispatcher."""

    def __init__(self, seen):
        super().__init__()
        self.seen = seen

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if getattr(func, "__name__", "") in ("tolist", "numpy", "cpu", "__array__"):
            self.seen.append(func.__name__)
        return func(*args, **(kwargs or {}))


def test_the_counter_sees_each_kind_of_read():
    x = torch.ones(3)
    with HostReads() as reads, HostCopies(reads.seen):
        x[0].item(), bool(x[0]), x.tolist(), x.nonzero(), x[x > 0], x.numpy()
    assert len(reads.seen) == 6


@every_case
def test_no_tensor_is_made_without_its_device(case, even):
    with torch.device("meta"):
        result = short_fit(case, even, "cpu")
        outputs = [result.loss, result.branching_ratio, result.forecast(2), result.forecast(2, "paper")]
        outputs += [result.fitted()[0], *result.parameters.values()]
    assert all(output.device.type == "cpu" and output.isfinite().all() for output in outputs)


@every_case
def test_the_inner_loop_reads_from_the_device_once_an_iteration(case, even, monkeypatch):
    minimise, runs = fitter.minimise, []

    def counted(*arguments):
        arguments[0].single_steps = 1
        with gpu_path(), HostReads() as reads, HostCopies(reads.seen):
            found = minimise(*arguments)
        runs.append(reads.seen)
        return found

    monkeypatch.setattr(fitter, "minimise", counted)
    short_fit(case, even, "cpu")
    # Two steps, and the test that follows the last.
    assert runs[0] == ["nonzero"] * 3
    assert all(len(seen) <= 3 for seen in runs)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="Needs a CUDA device.")
class TestCuda:
    @every_case
    def test_a_fit_equals_the_cpu_s(self, case, even):
        cpu, cuda = (short_fit(case, even, device) for device in ("cpu", "cuda"))
        assert_close(cuda.loss, cpu.loss, 1e-6)
        assert_close(cuda.forecast(2), cpu.forecast(2), 1e-5)

    @pytest.mark.parametrize("method", METHODS)
    def test_a_moved_model_gives_the_cpu_s_counts(self, method):
        model = build(exogenous="lhpp", method=method)
        expected = model(range(201))
        counts = model.cuda()(range(201))
        assert counts.is_cuda
        assert_close(counts, expected, 1e-8, 1e-12)
