"""Sequences of different lengths, stored end to end and padded on demand."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch

from torch_mbpp.errors import InputError


@dataclass(frozen=True)
class Ragged:
    values: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(cls, data: Any, name: str) -> Self:
        """From one sequence, a ``(series, time)`` array, or a list of sequences."""
        if isinstance(data, cls):
            return data
        if isinstance(data, list | tuple) and len(data) and np.ndim(_on_host(data[0])) > 0:
            rows = [_floats(row, name) for row in data]
            if all(row.ndim == 1 for row in rows):
                return cls.from_lengths(np.concatenate(rows), np.array([len(row) for row in rows]))
        array = _floats(data, name)
        if array.ndim not in (1, 2):
            raise InputError(f"{name} must have shape (time,) or (series, time), not {array.shape}.")
        array = np.atleast_2d(array)
        return cls.from_lengths(array.ravel(), np.full(len(array), array.shape[1]))

    @classmethod
    def from_lengths(cls, values: np.ndarray, lengths: np.ndarray) -> Self:
        return cls(values, np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.offsets)

    def lengths_of(self, rows: np.ndarray) -> np.ndarray:
        return self.lengths[self._rows(rows)]

    def pad(self, rows: np.ndarray, width: int, fill: float = np.nan) -> np.ndarray:
        """The first ``width`` values of each row. A single row is shared by all series."""
        rows = self._rows(rows)
        if len(rows) == 1 and self.lengths[rows[0]] >= width:
            return self.values[self.offsets[rows[0]] :][None, :width].astype(np.result_type(fill))
        present = np.arange(width) < self.lengths[rows, None]
        padded = np.full(present.shape, fill)
        padded[present] = self.values[(self.offsets[rows, None] + np.arange(width))[present]]
        return padded

    def take(self, rows: np.ndarray) -> "Ragged":
        rows = self._rows(rows)
        taken = Ragged.from_lengths(self.values[:0], self.lengths[rows])
        index = np.repeat(self.offsets[rows] - taken.offsets[:-1], taken.lengths) + np.arange(taken.offsets[-1])
        return Ragged(self.values[index], taken.offsets)

    def refuse(self, bad: np.ndarray, problem: str, remedy: str, ids: Sequence[str]) -> None:
        """Raise an error that names the first value where ``bad`` is true, and its series."""
        if bad.any():
            at = int(bad.argmax())
            row = int(np.searchsorted(self.offsets, at, side="right")) - 1
            series = f" of series {ids[row]!r}" if len(self) == len(ids) else ""
            position = at - self.offsets[row]
            raise InputError(f"{problem}, but got {self.values[at]:g} at position {position}{series}. {remedy}")

    def _rows(self, rows: np.ndarray) -> np.ndarray:
        return np.zeros_like(rows) if len(self) == 1 else rows


def _on_host(data: Any) -> Any:
    return data.detach().cpu().numpy() if isinstance(data, torch.Tensor) else data


def _floats(data: Any, name: str) -> np.ndarray:
    try:
        if isinstance(data, np.ma.MaskedArray):
            return np.ma.filled(data.astype(np.float64), np.nan)
        return np.array(_on_host(data), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers, one sequence per series: {error}") from None
