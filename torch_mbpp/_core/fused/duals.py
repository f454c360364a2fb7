"""Lanes with their derivatives along several directions, so that one step serves for values and sensitivities."""

from typing import Any

import numpy as np

from torch_mbpp._core.fused.lanes import Lanes, lanes


class Dual:
    """A ``value``, and an array of ``slopes``. Numbers and plain lanes have none."""

    def __init__(self, value: Lanes, slopes: np.ndarray) -> None:
        self.value, self.slopes = value, slopes

    @property
    def known(self) -> float | None:
        return self.value.known if all(slope.known == 0 for slope in self.slopes) else None

    def __add__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        other = self._like(other)
        return Dual(self.value + other.value, self.slopes + other.slopes)

    def __sub__(self, other: Any) -> "Dual":
        other = self._like(other)
        return Dual(self.value - other.value, self.slopes - other.slopes)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        other = self._like(other)
        return Dual(self.value * other.value, self.slopes * other.value + other.slopes * self.value)

    def __truediv__(self, other: Any) -> "Dual":
        other = self._like(other)
        inverse = 1 / other.value
        ratio = self.value * inverse
        return Dual(ratio, (self.slopes - other.slopes * ratio) * inverse)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: Any) -> "Dual":
        return self._like(other) - self

    def __rtruediv__(self, other: Any) -> "Dual":
        return self._like(other) / self

    def if_below(self, limit: Any, then: Any, otherwise: Any) -> "Dual":
        limit, then, otherwise = self._like(limit).value, self._like(then), self._like(otherwise)
        pairs = zip((then.value, *then.slopes), (otherwise.value, *otherwise.slopes), strict=True)
        value, *slopes = (self.value.if_below(limit, *pair) for pair in pairs)
        return Dual(value, np.array(slopes))

    def clamp_min(self, least: Any) -> "Dual":
        return self.if_below(least, least, self)

    def clamp(self, least: float, most: float) -> "Dual":
        return self._like(most).if_below(self, most, self).clamp_min(least)

    def abs(self) -> "Dual":
        return Dual(self.value.abs(), self.slopes * self.value.if_below(0, -1, 1))

    def sqrt(self) -> "Dual":
        root = self.value.sqrt()
        return Dual(root, self.slopes * (0.5 / root))

    def exp(self) -> "Dual":
        value = self.value.exp()
        return Dual(value, self.slopes * value)

    def log(self) -> "Dual":
        return Dual(self.value.log(), self.slopes * (1 / self.value))

    def _like(self, other: Any) -> "Dual":
        return other if isinstance(other, Dual) else Dual(lanes(other), np.full(len(self.slopes), lanes(0)))


def duals(numbers: np.ndarray, directions: int) -> Any:
    """From lanes whose last axis holds a value and, unless they are all 0, its slopes."""
    missing = [lanes(0)] * (1 + directions - numbers.shape[-1])
    found = [Dual(value, np.array([*slopes, *missing])) for value, *slopes in numbers.reshape(-1, numbers.shape[-1])]
    return np.array(found, object).reshape(numbers.shape[:-1])[()]
