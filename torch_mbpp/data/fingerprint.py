"""A digest that tells whether two panels hold the same data."""

import hashlib
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch

from torch_mbpp.data.panel import Panel
from torch_mbpp.data.ragged import Ragged


def fingerprint(*parts: Any) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(parts):
        digest.update(piece)
    return digest.hexdigest()


def _pieces(value: Any) -> Iterator[Any]:
    match value:
        case Panel():
            arrays = (
                value.storage.counts,
                value.storage.edges,
                value.storage.weights,
                value.storage.drivers,
                value.storage.events,
            )
            yield from _pieces((value.ids, value.separable, value.missing_drivers, *arrays))
            if value.storage.marks is not None:
                yield from _pieces(value.storage.marks)
            if (versions := value.storage.versions) is not None:
                yield from _pieces(tuple(getattr(versions, field.name) for field in fields(versions)))
            yield from _pieces({name: value.stream(name) for name in value.stream_names})
        case Ragged():
            yield from _pieces((value.values, value.offsets))
        case torch.Tensor():
            yield from _pieces(value.detach().cpu().numpy())
        case np.ndarray():
            yield from (repr(value.shape).encode(), np.ascontiguousarray(value).reshape(-1).view(np.uint8))
        case tuple():
            for part in value:
                yield from _pieces(part)
        case dict():
            yield from _pieces(tuple(value.items()))
        case _ if is_dataclass(value):
            yield from _pieces(vars(value))
        case _:
            yield repr(value).encode()
