"""When values may be read back from tensors, and when they are checked."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import Tensor
from torch._C import _are_functorch_transforms_active
from torch._subclasses import FakeTensor
from torch.distributions import Distribution

from torch_mbpp.errors import InputError


class _Switch(Distribution):
    """As a subclass it inherits torch's default, for which there is no getter."""

    chosen: bool | None = None

    @classmethod
    def is_on(cls) -> bool:
        return cls._validate_args if cls.chosen is None else cls.chosen


class set_validate_args:
    """Switch the checks on values on or off, for good or within a ``with`` block. Shapes and names are always checked.

    Unchecked, a value outside its range gives NaN or a meaningless number. Checks are skipped whatever the switch
    says under ``torch.func``, ``torch.compile`` and ``torch.export``, and on the meta device.

    Args:
        value: ``None``, the default state, follows ``torch.distributions.Distribution.set_default_validate_args``.
            The first use of ``torch.compile`` turns that off for the whole process.

    Example:
        >>> import torch_mbpp as mb
        >>> with mb.set_validate_args(False):
        ...     mb.SSELoss()(torch.tensor([-1.0]), [2]).item()
        9.0
    """

    def __init__(self, value: bool | None) -> None:
        if value is not None and not isinstance(value, bool):
            raise InputError(f"set_validate_args takes True, False or None, not {value!r}.")
        self._before, _Switch.chosen = _Switch.chosen, value

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> None:
        _Switch.chosen = self._before


def always_checking() -> set_validate_args:
    """For work done once, which gains nothing by skipping checks. Only the user's own choice turns them off."""
    return set_validate_args(_Switch.chosen is not False)


def has_values(*tensors: Tensor) -> bool:
    """False while a graph is traced, and for meta and fake tensors."""
    return not (torch.compiler.is_compiling() or any(t.is_meta or isinstance(t, FakeTensor) for t in tensors))


def is_transformed() -> bool:
    """Whether this runs inside a transform of ``torch.func``."""
    return _are_functorch_transforms_active()


def is_traced() -> bool:
    """Whether only plain torch operations will do: under a transform, ``torch.compile`` or ``torch.export``."""
    return torch.compiler.is_compiling() or is_transformed()


def kept(method: Callable[[Any], Tensor]) -> Callable[[Any], Tensor]:
    """Compute once per object, unless traced: such a tensor must not outlive its trace."""
    key = f"_kept_{method.__name__}"

    @wraps(method)
    def get(self: Any) -> Tensor:
        if is_traced():
            return method(self)
        if key not in vars(self):
            vars(self)[key] = method(self)
        return vars(self)[key]

    return get


def checking_values(*tensors: Tensor) -> bool:
    """Whether to check values now. Pass the tensors in question, since they may hold none."""
    return has_values(*tensors) and _Switch.is_on() and not is_transformed()
