"""The machine code of a scan: the loops around one traced step, and the reading and writing of its numbers.

Rows go in blocks of ``WIDTH`` lanes. A block's reals are what it carries, and then its fixed inputs.
"""

import ctypes
from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np
from llvmlite import binding, ir

from torch_mbpp._core.fused.lanes import REALS, WHOLES, WIDTH, Lanes, lanes, writer

#: Each input's name and shape, and the form of each of its entries.
Pattern = Sequence[tuple[str, tuple[int, ...], bytes]]

_INDEX = ir.IntType(64)
STEPS_IN_HASTE = 1_000_000
# The first whole numbers of a block. An address and a stride follow for each entry that changes with time.
BEGIN, END, SPARE, KIND, _HEADER = 0, 1, 2, 3, 5


class Form(IntEnum):
    ZERO, ONE, FIXED, BY_TIME, BY_KIND = range(5)


class Program:
    """It is compiled in haste, and again with care once it has run long enough to repay that."""

    def __init__(self, step: Callable[..., Any], carried: int, pattern: Pattern) -> None:
        self._text, self._steps = str(_loops(step, carried, pattern)), 0
        self._compiled: dict[int, tuple[Any, binding.ExecutionEngine]] = {}

    def run(self, reals: np.ndarray, wholes: np.ndarray) -> None:
        self._steps += int((wholes[:, END] - wholes[:, BEGIN]).sum())
        effort = 2 if self._steps > STEPS_IN_HASTE else 0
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


def _loops(step: Callable[..., Any], carried: int, pattern: Pattern) -> ir.Module:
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
    begin, stop = block.whole(BEGIN), block.whole(END)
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
        block.take_step(step, pattern, write.select(live, time, WHOLES(0)), live)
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
    return module


class _Block:
    """Writes the reading and writing of one block's numbers. ``reals`` and ``wholes`` count those handed out."""

    def __init__(self, write: ir.IRBuilder, reals: ir.Value, wholes: ir.Value, carried: int) -> None:
        self._write, self._reals, self._wholes, self._carried = write, reals, wholes, carried
        self._scalars, self.reals, self.wholes = write.bitcast(wholes, _INDEX.as_pointer()), carried, _HEADER

    def whole(self, place: int) -> ir.Value:
        return self._write.load(self._write.gep(self._wholes, [_INDEX(place)]), align=8)

    def take_step(self, step: Callable[..., Any], pattern: Pattern, time: ir.Value, live: ir.Value) -> None:
        write, times = self._write, self._each(time)
        indices = {Form.BY_TIME: times}
        if any(Form.BY_KIND in forms for *_, forms in pattern):
            indices[Form.BY_KIND] = [write.load(self._pointer(at, _INDEX)) for at in self._addresses(KIND, times)]
        inputs = {
            name: np.array([self._input(Form(form), indices) for form in forms], object).reshape(shape)[()]
            for name, shape, forms in pattern
        }
        before = [Lanes(partial(self._real, place)) for place in range(self._carried)]
        after, outputs = step(np.array(before, object), **inputs)
        for output in outputs:
            each = zip(
                self._each(lanes(output).code), self._each(live), self._addresses(self.wholes, times), strict=True
            )
            for value, is_live, address in each:
                # A lane that has ended writes to a spare place.
                write.store(value, self._pointer(write.select(is_live, address, self._scalar(SPARE, 0)), value.type))
            self.wholes += 2
        changed = {place: lanes(new) for place, new in enumerate(after) if new is not before[place]}
        kept = {place: write.select(live, new.code, before[place].code) for place, new in changed.items()}
        for place, value in kept.items():
            write.store(value, write.gep(self._reals, [_INDEX(place)]), align=8)

    def _input(self, form: Form, indices: Mapping[Form, list[ir.Value]]) -> Lanes:
        if form == Form.FIXED:
            self.reals += 1
            return Lanes(partial(self._real, self.reals - 1))
        if form in indices:
            self.wholes += 2
            return Lanes(partial(self._gather, self.wholes - 2, indices[form]))
        return lanes(form == Form.ONE)

    def _real(self, place: int) -> ir.Value:
        return self._write.load(self._write.gep(self._reals, [_INDEX(place)]), align=8)

    def _gather(self, place: int, indices: list[ir.Value]) -> ir.Value:
        write, values = self._write, REALS(ir.Undefined)
        for lane, address in enumerate(self._addresses(place, indices)):
            values = write.insert_element(values, write.load(self._pointer(address, REALS.element)), _INDEX(lane))
        return values

    def _addresses(self, place: int, indices: list[ir.Value]) -> list[ir.Value]:
        """Lane by lane, which leaves the vector units to the arithmetic."""
        write, stride = self._write, self._scalar(place + 1, 0)
        return [write.add(self._scalar(place, lane), write.mul(index, stride)) for lane, index in enumerate(indices)]

    def _scalar(self, place: int, lane: int) -> ir.Value:
        return self._write.load(self._write.gep(self._scalars, [_INDEX(place * WIDTH + lane)]))

    def _pointer(self, address: ir.Value, kind: ir.Type) -> ir.Value:
        return self._write.inttoptr(address, kind.as_pointer())

    def _each(self, vector: ir.Value) -> list[ir.Value]:
        return [self._write.extract_element(vector, _INDEX(lane)) for lane in range(WIDTH)]
