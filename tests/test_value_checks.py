"""The switch for checks on values."""

import pytest
import torch
from torch.distributions import Distribution

import torch_mbpp as mb
from tests.components import build


def call_outside_the_range():
    return build(exogenous="constant")([0, 1, 2], parameters={"theta": 0.0})


def test_checks_are_off_inside_the_block_alone():
    with mb.set_validate_args(False):
        assert call_outside_the_range().tolist() == pytest.approx([2, 2])
        with pytest.raises(mb.InputError, match="shape"):
            mb.ICLLLoss()(torch.ones(3), torch.ones(2))
    with pytest.raises(mb.InputError, match="theta must lie"):
        call_outside_the_range()


def test_checks_follow_torch_until_they_are_set():
    Distribution.set_default_validate_args(False)
    assert call_outside_the_range().shape == (2,)
    with mb.set_validate_args(True), pytest.raises(mb.InputError, match="theta must lie"):
        call_outside_the_range()


def test_the_switch_takes_no_string():
    with pytest.raises(mb.InputError, match="True, False or None"):
        mb.set_validate_args("off")


def test_setting_a_value_stays_checked_when_only_torch_s_default_is_off():
    torch.distributions.Distribution.set_default_validate_args(False)
    with pytest.raises(mb.InputError, match="theta must lie"):
        mb.ExponentialKernel(theta=-1.0)
