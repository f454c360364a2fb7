import pytest
import torch

import torch_mbpp as mb
from tests.components import KERNELS, DensityOnlyKernel, assert_close
from torch_mbpp.io.description import describe, rebuild


@pytest.mark.parametrize("name", KERNELS)
def test_every_kernel_is_set_by_its_ratio_and_keeps_its_shape(name):
    kernel = KERNELS[name]()
    shape = kernel([0.5, 3.0]) / kernel.branching_ratio
    assert_close(kernel.set(branching_ratio=0.9)([0.5, 3.0]), 0.9 * shape)
    kernel.branching_ratio = 0
    kernel.branching_ratio = [0.2, 1.5]
    assert_close(kernel.branching_ratio, [0.2, 1.5])


@pytest.mark.parametrize("kind", mb.kernels.KERNELS.values())
def test_a_constructor_takes_the_ratio_and_the_kernel_can_be_saved(kind):
    assert_close(rebuild(describe(kind(branching_ratio=[0.3, 0.7]))).branching_ratio, [0.3, 0.7])


def test_the_ratio_is_set_last_and_as_the_method_counts():
    model = mb.MBPP(mb.PowerLawKernel(), mb.Constant()).set(branching_ratio=0.7, theta=2.0, c=3.0)
    assert_close(model.kernel.kappa, 0.7 * 2 * 9)
    assert_close(DensityOnlyKernel(branching_ratio=0.3, delay=2.0).kappa, 0.3, 1e-8)
    hip = mb.MBPP(mb.ExponentialKernel(), mb.Constant(), method="hip")
    hip.branching_ratio = 0.7
    assert_close(hip.kernel(torch.arange(1.0, 100)).sum(), 0.7)


def test_a_ratio_that_cannot_be_had_is_refused_and_changes_nothing():
    class Fixed(mb.Kernel):
        def _density(self, t):
            return torch.exp(-t)

    kernel = mb.ExponentialKernel(0.5, bounds={"kappa": (0, 0.8)})
    for values, cause in [({}, r"kappa must lie in \[0, 0.8\]"), ({"kappa": 0.2}, "Give one of them")]:
        with pytest.raises(mb.InputError, match=cause):
            kernel.set(branching_ratio=0.9, **values)
    assert_close(kernel.kappa, 0.5)
    with pytest.raises(mb.InputError, match="Give one of them"):
        mb.PowerLawKernel(0.3, branching_ratio=0.5)
    with pytest.raises(mb.InputError, match="not proportional to any Amplitude"):
        Fixed().set(branching_ratio=0.5)
