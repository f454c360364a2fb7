"""A loop over time for many series, compiled from one step that is written with :class:`Lanes`.

Numba takes many seconds to compile a filter for states of any size. A step for one size, without the entries that are
0, is a short run of vector instructions that LLVM compiles in a fraction of a second, so nothing is kept on disk.
"""

import ctypes
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from enum import IntEnum
from functools import lru_cache, partial
from typing import Any

import numpy as np
from llvmlite import binding, ir

from torch_mbpp._core.fused.lanes import REALS, WHOLES, WIDTH, Lanes, lanes, writer

#: From its settings, the carried numbers, and an array of lanes for each input: the next carried numbers, and outputs.
Step = Callable[..., tuple[Sequence[Any], Sequence[Any]]]

_INDEX = ir.IntType(64)
_STEPS_IN_HASTE = 1_000_000
# The first whole numbers of a block. An address and a stride follow for each entry that changes with time.
_BEGIN, _END, _SPARE, _KIND, _HEADER = 0, 1, 2, 3, 5


class _Form(IntEnum):
    ZERO, ONE, FIXED, BY_TIME, BY_KIND = range(5)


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

        pattern, fixed, changing = [], [carried], []
        for name, values in arrays.items():
            forms = _forms(values, _Form.BY_KIND if name in tables else _Form.BY_TIME)
            pattern.append((name, values.shape[2:], forms))
            if _Form.FIXED in forms:
                fixed.append(values.reshape(len(values), -1)[:, np.equal(list(forms), _Form.FIXED)])
            elif values.shape[1] > 1:
                entries = zip(np.ndindex(values.shape[2:]), forms, strict=True)
                changing += [values[:, :, *at] for at, form in entries if form > _Form.FIXED]
        self._program = _compile(step, settings, carried.shape[1], tuple(pattern))
        self._lay_out(fixed, [kind, *changing, *outputs])
        self._carried = self._reals[:, : carried.shape[1]].transpose(1, 0, 2)

    def run(self, begins: np.ndarray, ends: np.ndarray) -> None:
        """Take each row through its steps from ``begins`` up to ``ends``."""
        self._wholes[:, _BEGIN] = np.maximum(begins, 0)[self._lanes].reshape(-1, WIDTH)
        self._wholes[:, _END] = np.minimum(ends, self._length)[self._lanes].reshape(-1, WIDTH)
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
        wholes = np.empty((_KIND + 2 * len(changing), len(self._reals), WIDTH), np.int64)
        wholes[_SPARE] = self._spare.ctypes.data
        for addresses, strides, values in zip(wholes[_KIND::2], wholes[_KIND + 1 :: 2], changing, strict=True):
            addresses[:] = own[len(values)] * values.strides[0] + values.ctypes.data
            strides[:] = values.strides[1] * (values.shape[1] > 1)
        self._wholes = np.ascontiguousarray(wholes.transpose(1, 0, 2))


def _unbroadcast(values: np.ndarray) -> np.ndarray:
    return values[tuple(slice(None if stride else 1) for stride in values.strides[:2])]


def _forms(values: np.ndarray, changing: _Form) -> bytes:
    """Of each entry. Those that change with time are too long to be searched, unless all rows share them."""
    usual, entries = _Form.FIXED if values.shape[1] == 1 else changing, math.prod(values.shape[2:])
    if usual == _Form.BY_TIME and len(values) > 1:
        return bytes([usual] * entries)
    columns = values.reshape(len(values) * values.shape[1], entries).T
    return bytes(
        int(first) if first in (_Form.ZERO, _Form.ONE) and (len(column) == 1 or (column == first).all()) else usual
        for first, column in zip(columns[:, 0].tolist(), columns, strict=True)
    )


class _Program:
    """It is compiled in haste, and again with care once it has run long enough to repay that."""

    def __init__(self, module: ir.Module) -> None:
        self._text, self._steps = str(module), 0
        self._compiled: dict[int, tuple[Any, binding.ExecutionEngine]] = {}

    def run(self, reals: np.ndarray, wholes: np.ndarray) -> None:
        self._steps += int((wholes[:, _END] - wholes[:, _BEGIN]).sum())
        effort = 2 if self._steps > _STEPS_IN_HASTE else 0
        if effort not in self._compiled:
            self._compiled[effort] = self._machine_code(effort)
        self._compiled[effort][0](reals.ctypes.data, wholes.ctypes.data, len(reals))

    def _machine_code(self, effort: int) -> tuple[Any, binding.ExecutionEngine]:
        """The function, and the engine that owns its memory."""
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
            binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), opt=effort, jit=True
        )
        engine = binding.create_mcjit_compiler(binding.parse_assembly(self._text), machine)
        engine.finalize_object()
        signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
        return signature(engine.get_function_address("run")), engine


@lru_cache(maxsize=256)
def _compile(step: Step, settings: Hashable, carried: int, pattern: tuple[tuple[str, tuple, bytes], ...]) -> _Program:
    """For each block, and while any of its lanes has not ended: read the inputs, step, and write."""
    module = ir.Module()
    kinds = ir.FunctionType(ir.VoidType(), [REALS.as_pointer(), WHOLES.as_pointer(), _INDEX])
    function = ir.Function(module, kinds, "run")
    entry, next_block, check, body, advance, end = (function.append_basic_block() for _ in range(6))
    write = ir.IRBuilder(entry)
    write.branch(next_block)

    write.position_at_end(next_block)
    reals, wholes, left = counters = [write.phi(argument.type) for argument in function.args]
    block = _Block(write, reals, wholes, carried)
    begin, stop = block.whole(_BEGIN), block.whole(_END)
    write.branch(check)

    write.position_at_end(check)
    time = write.phi(WHOLES)
    live = write.icmp_signed("<", time, stop)
    write.cbranch(
        write.icmp_unsigned("!=", write.bitcast(live, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0)), body, advance
    )

    write.position_at_end(body)
    token = writer.set(write)
    try:
        block.take_step(partial(step, settings), pattern, write.select(live, time, WHOLES(0)), live)
    finally:
        writer.reset(token)
    time.add_incoming(begin, next_block)
    time.add_incoming(write.add(time, WHOLES(1)), body)
    write.branch(check)

    write.position_at_end(advance)
    following = [write.gep(reals, [_INDEX(block.reals)]), write.gep(wholes, [_INDEX(block.wholes)])]
    following.append(write.sub(left, _INDEX(1)))
    for counter, first, later in zip(counters, function.args, following, strict=True):
        counter.add_incoming(first, entry)
        counter.add_incoming(later, advance)
    write.cbranch(write.icmp_signed(">", left, _INDEX(1)), next_block, end)
    ir.IRBuilder(end).ret_void()
    return _Program(module)


class _Block:
    """Writes the reading and writing of one block's numbers. ``reals`` and ``wholes`` count those handed out."""

    def __init__(self, write: ir.IRBuilder, reals: ir.Value, wholes: ir.Value, carried: int) -> None:
        self._write, self._reals, self._wholes, self._carried = write, reals, wholes, carried
        self.reals, self.wholes = carried, _HEADER

    def whole(self, place: int) -> ir.Value:
        return self._write.load(self._write.gep(self._wholes, [_INDEX(place)]), align=8)

    def take_step(
        self, step: Step, pattern: Sequence[tuple[str, tuple, bytes]], time: ir.Value, live: ir.Value
    ) -> None:
        write, indices = self._write, {_Form.BY_TIME: time}
        if any(_Form.BY_KIND in forms for *_, forms in pattern):
            indices[_Form.BY_KIND] = self._gather(_KIND, time, WHOLES)
        inputs = {
            name: np.array([self._input(_Form(form), indices) for form in forms], object).reshape(shape)[()]
            for name, shape, forms in pattern
        }
        before = [Lanes(partial(self._real, place)) for place in range(self._carried)]
        after, outputs = step(np.array(before, object), **inputs)
        for output in outputs:
            # A lane that has ended writes to a spare place.
            addresses = write.select(live, self._addresses(self.wholes, time), self.whole(_SPARE))
            for lane, pointer in self._pointers(addresses, REALS):
                write.store(write.extract_element(lanes(output).code, lane), pointer)
            self.wholes += 2
        kept = [write.select(live, lanes(new).code, old.code) for new, old in zip(after, before, strict=True)]
        for place, value in enumerate(kept):
            write.store(value, write.gep(self._reals, [_INDEX(place)]), align=8)

    def _input(self, form: _Form, indices: Mapping[_Form, ir.Value]) -> Lanes:
        if form == _Form.FIXED:
            self.reals += 1
            return Lanes(partial(self._real, self.reals - 1))
        if form in indices:
            self.wholes += 2
            return Lanes(partial(self._gather, self.wholes - 2, indices[form], REALS))
        return lanes(form == _Form.ONE)

    def _real(self, place: int) -> ir.Value:
        return self._write.load(self._write.gep(self._reals, [_INDEX(place)]), align=8)

    def _gather(self, place: int, index: ir.Value, kind: ir.VectorType) -> ir.Value:
        values = kind(ir.Undefined)
        for lane, pointer in self._pointers(self._addresses(place, index), kind):
            values = self._write.insert_element(values, self._write.load(pointer), lane)
        return values

    def _addresses(self, place: int, index: ir.Value) -> ir.Value:
        return self._write.add(self.whole(place), self._write.mul(index, self.whole(place + 1)))

    def _pointers(self, addresses: ir.Value, kind: ir.VectorType) -> list[tuple[ir.Value, ir.Value]]:
        each, write = map(_INDEX, range(WIDTH)), self._write
        return [(k, write.inttoptr(write.extract_element(addresses, k), kind.element.as_pointer())) for k in each]
