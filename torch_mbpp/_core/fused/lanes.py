"""A number of several series at once. Arithmetic on it writes machine code, and leaves out products with 0 and 1.

Methods are named as torch's are. Nothing is reordered or contracted, so what is left out never changes a result.
"""

import math
import operator
from collections.abc import Callable
from contextvars import ContextVar
from functools import cached_property
from typing import Any

from llvmlite import ir

WIDTH = 4
REALS, WHOLES = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)
#: Where the code goes.
writer: ContextVar[ir.IRBuilder] = ContextVar("writer")

# Adding this rounds a number, and leaves the whole number in the lowest bits.
_ROUNDER, _ROUNDER_BITS = 1.5 * 2**52, 0x4338000000000000
_ROOT_OF_HALF_BITS = 0x3FE6A09E667F3BCD
# The first part has so few bits that its multiples are exact.
_LOG_2_HEAD, _LOG_2_TAIL = 0.6931471803691238, 1.9082149292705877e-10
_STIRLING, _STIRLING_FROM = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188), 8


def _arithmetic(instruction: str, on_floats: Callable[[float, float], float], swap: bool = False) -> Any:
    def method(self: "Lanes", other: Any) -> Any:
        if not isinstance(other, Lanes | float | int):
            return NotImplemented
        first, second = (lanes(other), self) if swap else (self, lanes(other))
        if first.known is not None and second.known is not None:
            return lanes(on_floats(first.known, second.known))
        if instruction == "fmul" and 0 in (first.known, second.known):
            return lanes(0)
        neutral = 0 if instruction in ("fadd", "fsub") else 1
        if second.known == neutral:
            return first
        if first.known == neutral and instruction in ("fadd", "fmul"):
            return second
        return Lanes.of(getattr(writer.get(), instruction)(first.code, second.code))

    return method


class Lanes:
    """``write`` is called when the number is first used. ``known`` is the value of a constant."""

    def __init__(self, write: Callable[[], ir.Value], known: float | None = None) -> None:
        self._write, self.known = write, known

    @classmethod
    def of(cls, code: ir.Value) -> "Lanes":
        return cls(lambda: code)

    @cached_property
    def code(self) -> ir.Value:
        return self._write()

    __add__ = __radd__ = _arithmetic("fadd", operator.add)
    __mul__ = __rmul__ = _arithmetic("fmul", operator.mul)
    __sub__, __rsub__ = (_arithmetic("fsub", operator.sub, swap) for swap in (False, True))
    __truediv__, __rtruediv__ = (_arithmetic("fdiv", operator.truediv, swap) for swap in (False, True))

    def if_below(self, limit: "Number", then: "Number", otherwise: "Number") -> "Lanes":
        """NaN is below nothing."""
        limit, then, otherwise = lanes(limit), lanes(then), lanes(otherwise)
        if self.known is not None and limit.known is not None:
            return then if self.known < limit.known else otherwise
        if then.known is not None and then.known == otherwise.known:
            return then
        write = writer.get()
        return Lanes.of(write.select(write.fcmp_ordered("<", self.code, limit.code), then.code, otherwise.code))

    def clamp_min(self, least: "Number") -> "Lanes":
        return self.if_below(least, least, self)

    def clamp(self, least: float, most: float) -> "Lanes":
        return lanes(most).if_below(self, most, self).clamp_min(least)

    def abs(self) -> "Lanes":
        return self._intrinsic("fabs", abs)

    def sqrt(self) -> "Lanes":
        return self._intrinsic("sqrt", math.sqrt)

    def exp(self) -> "Lanes":
        """As 2ᵏ·exp(rest). It stays within the normal numbers."""
        if self.known == 0:
            return lanes(1)
        write, x = writer.get(), self.clamp(-700, 709)
        rounded = x * (1 / math.log(2)) + _ROUNDER
        rest = x - (rounded - _ROUNDER) * _LOG_2_HEAD - (rounded - _ROUNDER) * _LOG_2_TAIL
        power = write.shl(write.add(write.bitcast(rounded.code, WHOLES), WHOLES(1023)), WHOLES(52))
        return _polynomial(rest, [1 / math.factorial(k) for k in range(14)]) * Lanes.of(write.bitcast(power, REALS))

    def log(self) -> "Lanes":
        """Of a positive number, as k·log 2 + 2·atanh(s). It is NaN for one that is not finite."""
        write = writer.get()
        bits = write.bitcast(self.code, WHOLES)
        # Splitting at √½ puts the mantissa in [√½, √2).
        power = write.ashr(write.sub(bits, WHOLES(_ROOT_OF_HALF_BITS)), WHOLES(52))
        mantissa = Lanes.of(write.bitcast(write.sub(bits, write.shl(power, WHOLES(52))), REALS))
        k = Lanes.of(write.bitcast(write.add(power, WHOLES(_ROUNDER_BITS)), REALS)) - _ROUNDER
        s = (mantissa - 1) / (mantissa + 1)
        return s * _polynomial(s * s, [2 / (2 * n + 1) for n in range(10)]) + (k * math.log(2) + (self - self))

    def lgamma(self) -> "Lanes":
        """Of a number from 1, by Stirling's series a few steps further up."""
        far = self + _STIRLING_FROM
        inverse = 1 / far
        steps = math.prod(((self + k) * inverse for k in range(_STIRLING_FROM)), start=lanes(1))
        series = inverse * _polynomial(inverse * inverse, list(_STIRLING))
        return (self - 0.5) * far.log() - far + math.log(2 * math.pi) / 2 + series - steps.log()

    def _intrinsic(self, name: str, on_floats: Callable[[float], float]) -> "Lanes":
        if self.known is not None:
            return lanes(on_floats(self.known))
        write, name = writer.get(), f"llvm.{name}.v{WIDTH}f64"
        function = write.module.globals.get(name) or ir.Function(write.module, ir.FunctionType(REALS, [REALS]), name)
        return Lanes.of(write.call(function, [self.code]))


Number = Lanes | float


def lanes(number: Number) -> Lanes:
    return number if isinstance(number, Lanes) else Lanes(lambda: REALS(float(number)), float(number))


def _polynomial(x: Lanes, coefficients: list[Any]) -> Lanes:
    """By Estrin's pairs, which do not wait for one another as Horner's steps do."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], [*coefficients[1::2], 0], strict=False)
        coefficients, x = [low + high * x for low, high in pairs], x * x
    return coefficients[0]
