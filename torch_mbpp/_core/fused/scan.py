"""A loop over time for many series, compiled from one step that is written with :class:`Lanes`.

Numba takes many seconds to compile a filter for states of any size. A step for one size, without the entries that are
0, is a short run of vector instructions that LLVM compiles in a fraction of a second, so nothing is kept on disk.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from torch_mbpp._core.fused.lanes import WIDTH
from torch_mbpp._core.fused.program import BEGIN, END, KIND, SPARE, STEPS_IN_HASTE, Form, Program

#: From its settings, the carried numbers, and an array of lanes for each input: the next carried numbers, and outputs.
Step = Callable[..., tuple[Sequence[Any], Sequence[Any]]]


class Scan:
    """Arrays are float64 and are read in place. One with fewer rows than ``carried`` repeats.

    Args:
        step: It is traced once for each ``settings`` and each pattern of the inputs.
        carried: ``(rows, numbers)`` at the start.
        inputs: Each ``(rows, 1 or length, ...)``.
        outputs: ``(numbers, rows, length)``, written wherever a row is run.
        tables: Each ``(rows, 1 or kinds, ...)``: inputs that are looked up by ``kind`` ``(rows, length)``.
    """

    def __init__(
        self,
        step: Step,
        settings: Hashable,
        carried: np.ndarray,
        inputs: Mapping[str, np.ndarray],
        outputs: np.ndarray,
        tables: Mapping[str, np.ndarray] | None = None,
        kind: np.ndarray | None = None,
    ) -> None:
        self._rows, self._length = len(carried), outputs.shape[2]
        self._lanes = np.arange(self._rows + -self._rows % WIDTH).clip(max=self._rows - 1)
        tables = {name: _unbroadcast(table) for name, table in (tables or {}).items()}
        arrays = {name: _unbroadcast(values) for name, values in inputs.items()} | tables
        kinds = {table.shape[1] for table in tables.values()} - {1}
        kind = np.zeros((1, 1), np.int64) if kind is None or not kinds else kind
        lengths = {values.shape[1] for name, values in arrays.items() if name not in tables} | {kind.shape[1]}
        # The compiled code checks no index.
        if lengths - {1, self._length} or not 0 <= kind.min() <= kind.max() < min(kinds, default=1):
            raise ValueError(f"A scan of {self._length} steps has inputs of {lengths}, or a kind beyond {kinds}.")

        shapes = tuple((name, x.shape[2:], _usual_form(x, name in tables)) for name, x in arrays.items())
        forms = tuple(_forms(arrays[name], usual) for name, _, usual in shapes)
        is_brief = self._rows * self._length < STEPS_IN_HASTE / 10
        forms, self._program = _program(step, settings, carried.shape[1], shapes, forms, is_brief)
        fixed, changing = [carried], []
        for values, own in zip(arrays.values(), forms, strict=True):
            if Form.FIXED in own:
                fixed.append(values.reshape(len(values), -1)[:, np.equal(list(own), Form.FIXED)])
            elif values.shape[1] > 1:
                entries = zip(np.ndindex(values.shape[2:]), own, strict=True)
                changing += [values[:, :, *at] for at, form in entries if form > Form.FIXED]
        self._lay_out(fixed, [kind, *changing, *outputs])
        self._carried = self._reals[:, : carried.shape[1]].transpose(1, 0, 2)

    def run(self, begins: np.ndarray, ends: np.ndarray) -> None:
        """Take each row through its steps from ``begins`` up to ``ends``."""
        self._wholes[:, BEGIN] = np.maximum(begins, 0)[self._lanes].reshape(-1, WIDTH)
        self._wholes[:, END] = np.minimum(ends, self._length)[self._lanes].reshape(-1, WIDTH)
        self._program.run(self._reals, self._wholes)

    def __getitem__(self, place: slice) -> np.ndarray:
        """Carried numbers, ``(numbers, rows)``."""
        return self._carried[place].reshape(-1, len(self._lanes))[:, : self._rows]

    def __setitem__(self, place: slice, values: np.ndarray) -> None:
        self._carried[place] = values[:, self._lanes].reshape(len(values), -1, WIDTH)

    def _lay_out(self, fixed: list[np.ndarray], changing: list[np.ndarray]) -> None:
        """In blocks of lanes: the fixed numbers ``(rows, any)``, and where the others ``(rows, steps)`` lie."""
        if changing[0].dtype != np.int64 or any(values.dtype != np.float64 for values in changing[1:]):
            raise TypeError("A scan reads float64, and kinds that are int64.")
        own = {rows: (self._lanes % rows).reshape(-1, WIDTH) for rows in {len(part) for part in (*fixed, *changing)}}
        self._reals = np.concatenate([part.take(own[len(part)], axis=0).transpose(0, 2, 1) for part in fixed], axis=1)
        self._reals = np.ascontiguousarray(self._reals, np.float64)
        self._spare, self._in_use = np.zeros(1), changing
        wholes = np.empty((KIND + 2 * len(changing), len(self._reals), WIDTH), np.int64)
        wholes[SPARE] = self._spare.ctypes.data
        for addresses, strides, values in zip(wholes[KIND::2], wholes[KIND + 1 :: 2], changing, strict=True):
            addresses[:] = own[len(values)] * values.strides[0] + values.ctypes.data
            strides[:] = values.strides[1] * (values.shape[1] > 1)
        self._wholes = np.ascontiguousarray(wholes.transpose(1, 0, 2))


def _unbroadcast(values: np.ndarray) -> np.ndarray:
    return values[tuple(slice(None if stride else 1) for stride in values.strides[:2])]


def _usual_form(values: np.ndarray, is_table: bool) -> Form:
    return Form.FIXED if values.shape[1] == 1 else Form.BY_KIND if is_table else Form.BY_TIME


def _forms(values: np.ndarray, usual: Form) -> bytes:
    """Of each entry."""
    forms = [int(first) if first in (0, 1) else usual for first in values[0, 0].ravel().tolist()]
    if values.size > len(forms) and min(forms) < usual:
        is_constant = (values == values[0, 0]).reshape(-1, len(forms)).all(0).tolist()
        forms = [form if is_same else usual for form, is_same in zip(forms, is_constant, strict=True)]
    return bytes(forms)


def _program(
    step: Step, settings: Hashable, carried: int, shapes: tuple, forms: tuple[bytes, ...], is_brief: bool
) -> tuple[tuple[bytes, ...], Program]:
    """And the forms that it reads. A brief run makes do with a program that leaves out less, as when a fit's last
    series has a parameter at 0."""
    known = _programs(step, settings, carried, shapes)
    for other in list(known) if is_brief and forms not in known else ():
        if all(
            theirs == ours or theirs >= Form.FIXED for ours, theirs in zip(*map(b"".join, (forms, other)), strict=True)
        ):
            return other, known[other]
    if forms not in known:
        pattern = [(name, shape, own) for (name, shape, _), own in zip(shapes, forms, strict=True)]
        known[forms] = Program(partial(step, settings), carried, pattern)
    return forms, known[forms]


@lru_cache(maxsize=128)
def _programs(*_: Hashable) -> dict[tuple[bytes, ...], Program]:
    return {}
