"""Turning users' values into checked tensors."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.checks import checking_values, is_traced
from torch_mbpp.errors import InputError


def as_tensor(value: Any, name: str) -> Tensor:
    """A floating tensor. Floating tensors pass through; anything else becomes float64, whatever torch's defaults."""
    if isinstance(value, Tensor):
        return value if value.is_floating_point() else value.double()
    try:
        return torch.from_numpy(np.array(value, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or a regular array of numbers: {error}") from None


def as_rows(value: Any, name: str) -> Tensor:
    """Shape ``(time,)`` or ``(series, time)`` as ``(1 or series, time)``."""
    tensor = as_tensor(value, name)
    if tensor.ndim not in (1, 2):
        raise InputError(f"{name} must have shape (time,) or (series, time), not {tuple(tensor.shape)}.")
    return tensor if tensor.ndim == 2 else tensor[None]


def constant(values: Any, like: Tensor) -> Tensor:
    """Numbers worked out on the host, on the device and in the precision of ``like``."""
    return torch.as_tensor(values, dtype=like.dtype, device=like.device)


def tabulated(function: Callable[..., np.ndarray], *arguments: float) -> Tensor:
    """``function(*arguments)``, cached. ``torch.compile`` takes it as a constant instead of tracing NumPy."""
    if not torch.compiler.is_dynamo_compiling():
        return torch.from_numpy(_remembered(function, *arguments))
    from torch_mbpp._core._folding import folded

    return folded(function, *arguments)


@lru_cache(maxsize=64)
def _remembered(function: Callable[..., np.ndarray], *arguments: float) -> np.ndarray:
    return function(*arguments)


def take_rows(tensor: Tensor, rows: Tensor) -> Tensor:
    """The given rows of a ``(series, time)`` tensor; a single row is shared by all series and stays as it is."""
    return tensor if tensor.shape[0] == 1 else tensor.index_select(0, rows.to(tensor.device))


def resize_time(tensor: Tensor, length: int) -> Tensor:
    """Cut the last dimension to ``length``, or fill it up with zeros."""
    missing = length - tensor.shape[-1]
    return torch.nn.functional.pad(tensor, (0, missing)) if missing > 0 else tensor[..., :length]


def windows(values: Tensor, size: int) -> Tensor:
    """Every run of ``size`` values in each row: ``(rows, runs, size)``."""
    if not is_traced():
        return values.unfold(1, size, 1)
    # vmap has no rule for the backward pass of unfold.
    steps = torch.arange(values.shape[1], device=values.device)
    return values[:, steps[: len(steps) - size + 1, None] + steps[:size]]


def running_total(values: Tensor) -> Tensor:
    """Sums up to each edge, from 0 at the first."""
    return torch.nn.functional.pad(values.cumsum(-1), (1, 0))


def refuse(bad: Tensor, values: Tensor, problem: str, remedy: str, ids: Sequence[str] | None = None) -> None:
    """Raise an error that names the first value where ``bad`` is true, and its place, while values are checked."""
    if not checking_values(bad) or not bad.any():
        return
    *series, position = (int(i) for i in torch.atleast_1d(bad).nonzero()[0])
    value = torch.atleast_1d(values.detach().expand(bad.shape))[(*series, position)].item()
    place = f" at position {position}" if bad.ndim else ""
    if series and (ids is not None or len(bad) > 1):
        place += f" of series {ids[series[0]]!r}" if ids is not None else f" of series {series[0]}"
    raise InputError(f"{problem}, but got {value:g}{place}. {remedy}")


def check_counts(counts: Tensor, name: str, ids: Sequence[str] | None = None) -> None:
    """Counts may be missing (NaN) or fractional, but not negative or infinite."""
    remedy = "Correct it, or mark it as missing with NaN."
    refuse((counts < 0) | counts.isinf(), counts, f"{name} must be finite and not negative", remedy, ids)


def check_times(times: Tensor, name: str, ids: Sequence[str] | None = None) -> None:
    """Times are finite and do not precede the start of the process."""
    remedy = "A process starts at time 0: shift the times so that it does."
    refuse(~times.isfinite() | (times < 0), times, f"{name} must be finite and not negative", remedy, ids)


def check_edges(edges: Tensor, name: str, ids: Sequence[str] | None = None, strict: bool = True) -> None:
    """Edges rise. Unless ``strict``, an interval may have no width."""
    if edges.shape[-1] < 2:
        raise InputError(f"{name} must hold at least two values, the ends of an interval, but got {edges.shape[-1]}.")
    check_times(edges, name, ids)
    steps = edges.diff(prepend=edges[..., :1] - edges.new_tensor(torch.inf))
    refuse(steps <= 0 if strict else steps < 0, edges, f"{name} must increase", "Sort them and remove repeats.", ids)


def common_rows(**sizes: int) -> int:
    """The number of series that named inputs agree on; a size of 1 is shared by all."""
    several = {name: size for name, size in sizes.items() if size != 1}
    if len(set(several.values())) > 1:
        found = ", ".join(f"{name} has {size}" for name, size in several.items())
        raise InputError(
            f"The numbers of series do not match: {found}. Give each one row per series or a single shared one, "
            "or pick the rows of per-series parameters with rows=."
        )
    return next(iter(several.values()), 1)
