"""Lengths and numbers of rows on both sides of each switch of algorithm."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from tests.components import assert_close
from torch_mbpp._core.devices import gpu_path
from torch_mbpp._core.numerics.convolution import convolve, resolvent
from torch_mbpp._core.numerics.scan import linear_scan

LENGTHS = [1, 128, 129, 333]


def uniform(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).uniform(0.1, 1, shape))


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize(("left", "right"), [(1, 1), (1, 3), (3, 1), (3, 3), (50, 50)])
def test_convolve_equals_numpy_s(length, left, right):
    first, second = uniform(left, length), uniform(right, length, seed=1)
    expected = [np.convolve(a, b)[:length] for a, b in zip(*torch.broadcast_tensors(first, second), strict=True)]
    assert_close(convolve(first, second), expected)


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize("rows", [1, 50])
def test_the_resolvent_equals_a_recursive_filter(length, rows):
    weights, pulse = uniform(rows, length) / length, np.eye(length)[0]
    assert_close(resolvent(weights), [lfilter([1], pulse - row, pulse) for row in weights.numpy()])


@pytest.mark.parametrize("length", [*LENGTHS, 160, 4200])
@pytest.mark.parametrize("as_on_gpu", [False, True])
def test_the_scan_equals_a_plain_loop(length, as_on_gpu):
    decay, drive = uniform(2, length) + 0.45, uniform(2, length, seed=1)
    expected = drive.numpy().copy()
    for i in range(1, length):
        expected[:, i] += decay.numpy()[:, i] * expected[:, i - 1]
    with gpu_path(as_on_gpu):
        assert_close(linear_scan(decay, drive), expected)


class Scan(torch.nn.Module):
    def forward(self, x):
        return linear_scan(x, x.sin()) * linear_scan(torch.ones(7).double(), torch.ones(7).double())


def test_the_scan_under_function_transforms():
    x, scan, func = uniform(7), Scan(), torch.func
    jacobian = torch.autograd.functional.jacobian(scan, x)
    hessian = torch.autograd.functional.hessian(lambda x: scan(x).sum(), x)
    assert_close(func.grad(lambda x: scan(x).sum())(x), jacobian.sum(0))
    assert_close(func.jacrev(scan)(x), jacobian)
    assert_close(func.jacfwd(scan)(x), jacobian)
    assert_close(func.hessian(scan)(x).sum(0), hessian)
    assert_close(func.jacfwd(func.jacfwd(scan))(x).sum(0), hessian)
    assert_close(func.vmap(scan)(uniform(3, 7)), scan(uniform(3, 7)))


def test_the_scan_is_traced_whole():
    x, other = uniform(2, 7), uniform(2, 7, seed=1)
    assert_close(torch.export.export(Scan(), (x,)).module()(other), Scan()(other))
    assert_close(torch.compile(Scan(), fullgraph=True, backend="eager")(other), Scan()(other))


@pytest.mark.parametrize("length", [6, 150])
@pytest.mark.parametrize("function", [convolve, linear_scan, lambda a, b: resolvent(a * b / a.shape[1])])
def test_first_and_second_derivatives(function, length):
    inputs = uniform(1, length).requires_grad_(), uniform(2, length, seed=1).requires_grad_()
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)
