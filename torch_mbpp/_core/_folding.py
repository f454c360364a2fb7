"""Imported only while a graph is traced, because the decorator loads torch's compiler."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


@torch.compiler.assume_constant_result
def folded(function: Callable[..., Any], *arguments: Any) -> Tensor:
    """The array that ``function`` gives, as a constant of the graph."""
    return torch.as_tensor(function(*arguments))
