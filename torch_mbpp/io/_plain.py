"""Values as the tensors and builtins that ``torch.load(weights_only=True)`` accepts, and back."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.sources import Counts, Impulses, Steps
from torch_mbpp.data.ragged import Ragged
from torch_mbpp.data.storage import Storage
from torch_mbpp.data.timeline import Timeline
from torch_mbpp.data.versions import Versions
from torch_mbpp.errors import InputError
from torch_mbpp.fitting.fitter import Solution

#: Dataclasses that are saved field by field. A field that is added later needs a default.
_RECORDS = {kind.__name__: kind for kind in (Counts, Impulses, Steps, Ragged, Storage, Timeline, Versions, Solution)}


def _refuse(value: Any) -> NoReturn:
    raise InputError(f"A {type(value).__name__} can be neither saved nor opened: it is not plain data.")


def to_plain(value: Any, other: Callable[[Any], Any] = _refuse) -> Any:
    """Every dictionary in the result has one key, which says what it stands for. ``other`` takes all else."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Tensor):
        return value.detach().cpu().clone()
    if isinstance(value, np.timedelta64 | np.datetime64):
        return {"scalar": to_plain(np.asarray(value))}
    if isinstance(value, np.generic):
        return to_plain(value.item(), other)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufmM":
        numbers = value.astype(np.int64) if value.dtype.kind in "mM" else value
        return {"array": (torch.from_numpy(numbers.copy()), str(value.dtype))}
    if isinstance(value, list | tuple | range):
        return (list if isinstance(value, list) else tuple)(to_plain(item, other) for item in value)
    if isinstance(value, Mapping):
        return {"mapping": [(to_plain(key, other), to_plain(item, other)) for key, item in value.items()]}
    if type(value) in _RECORDS.values():
        parts = {field.name: getattr(value, field.name) for field in fields(value) if field.init}
        return {"record": (type(value).__name__, to_plain(parts, other))}
    return other(value)


def from_plain(value: Any, other: Callable[[Any], Any] = _refuse) -> Any:
    match value:
        case Tensor():
            return value.clone()
        case list() | tuple():
            return type(value)(from_plain(item, other) for item in value)
        case {"scalar": array}:
            return from_plain(array)[()]
        case {"array": (numbers, dtype)}:
            return numbers.numpy().astype(dtype)
        case {"mapping": pairs}:
            return dict(from_plain(pairs, other))
        case {"record": (name, parts)}:
            return _RECORDS[name](**from_plain(parts, other))
        case dict():
            return other(value)
    return value


def same(one: Any, another: Any) -> bool:
    """Whether two values would be saved alike. Functions made by the same line of code count as the same."""
    if one is another:
        return True
    if type(one) is not type(another):
        return False
    if isinstance(one, Tensor):
        return same(one.detach().cpu().numpy(), another.detach().cpu().numpy())
    if isinstance(one, np.ndarray):
        return np.array_equal(one, another, equal_nan=one.dtype.kind == "f")
    if isinstance(one, list | tuple):
        return len(one) == len(another) and all(map(same, one, another))
    if isinstance(one, Mapping):
        return same(list(one.items()), list(another.items()))
    if type(one) in _RECORDS.values():
        return all(same(getattr(one, field.name), getattr(another, field.name)) for field in fields(one))
    return (getattr(one, "__code__", one) == getattr(another, "__code__", another)) is True
