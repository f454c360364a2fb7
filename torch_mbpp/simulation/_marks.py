"""Marks for simulated events."""

import numpy as np

from torch_mbpp.errors import InputError
from torch_mbpp.modulation import Marks
from torch_mbpp.simulation._draws import Draws, host

# A sum of g is close to its gamma approximation once that has this shape.
_SMOOTH = 100


class Marking:
    """Draws each event's mark, independently of all else, and remembers them in the order drawn."""

    def __init__(self, marks: Marks, series: int, draws: Draws) -> None:
        if marks.sample is None:
            raise InputError("To simulate marks, say which are typical: Marks(sample=...), or marks.set_sample(...).")
        self._values, self._draws = np.array(marks.sample), draws
        self._shares = shares = np.array(marks.shares) / np.array(marks.shares).sum()
        self._factors = np.broadcast_to(host(marks(self._values)), (series, len(self._values)))
        self._variance = (self._factors - 1) ** 2 @ shares
        self._cuts, self._drawn = shares.cumsum()[:-1], [np.empty(0, dtype=np.int16)]

    def draw(self, owners: np.ndarray) -> np.ndarray:
        """The g of a new event in each of these series."""
        self._drawn.append(self._choose(len(owners)))
        return self._factors[owners, self._drawn[-1]]

    def total(self, owners: np.ndarray, events: np.ndarray) -> np.ndarray:
        """The sum of g over so many new events in each of these series, without remembering their marks."""
        generator, variance = self._draws.generator, self._variance[owners].clip(1e-12)
        totals = generator.gamma(events / variance, variance)
        is_rough = events < _SMOOTH * variance.clip(1)
        few, many = is_rough & (events < len(self._shares)), is_rough & (events >= len(self._shares))
        places = np.repeat(np.arange(len(owners)), events * few)
        totals[few] = np.bincount(places, self._factors[owners[places], self._choose(len(places))], len(owners))[few]
        totals[many] = (generator.multinomial(events[many], self._shares) * self._factors[owners[many]]).sum(1)
        return totals

    def by_part(self, immigrants: int) -> dict[str, np.ndarray]:
        """The marks that were drawn, of which so many came first."""
        marks = self._values[np.concatenate(self._drawn)]
        return {"immigrants": marks[:immigrants], "offspring": marks[immigrants:]}

    def _choose(self, count: int) -> np.ndarray:
        return np.searchsorted(self._cuts, self._draws.generator.random(count)).astype(np.int16)
