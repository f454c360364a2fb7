"""A panel's arrays."""

from dataclasses import dataclass, field

import numpy as np
import torch

from torch_mbpp._core.sources import Observation
from torch_mbpp.data.ragged import Ragged
from torch_mbpp.data.versions import Versions

#: The covariate that ``--population`` becomes.
POPULATION = "population"


@dataclass(frozen=True)
class Storage:
    """Each holds a row per series or, but for ``counts``, one for all. Without ``edges``, intervals have width 1."""

    counts: Ragged
    edges: Ragged | None = None
    weights: Ragged | None = None
    drivers: dict[str, Ragged | Observation] = field(default_factory=dict)
    events: Ragged | None = None
    #: Those of ``drivers`` that are numbers of any sign, not counts.
    covariates: tuple[str, ...] = ()
    versions: Versions | None = None
    #: The counts before time 0, and perhaps the immigrants, oldest first.
    past: dict[str, Ragged] = field(default_factory=dict)
    #: One for each of ``events``.
    marks: Ragged | None = None

    def take(self, rows: np.ndarray) -> "Storage":
        parts = self.edges, self.weights, self.events, self.marks
        edges, weights, events, marks = (x if x is None or len(x) == 1 else x.take(rows) for x in parts)
        drivers = {name: take_driver(driver, rows) for name, driver in self.drivers.items()}
        versions = self.versions and self.versions.take(rows)
        past = {name: part if len(part) == 1 else part.take(rows) for name, part in self.past.items()}
        return Storage(self.counts.take(rows), edges, weights, drivers, events, self.covariates, versions, past, marks)


def take_driver(driver: Ragged | Observation, rows: np.ndarray) -> Ragged | Observation:
    if isinstance(driver, Ragged):
        return driver if len(driver) == 1 else driver.take(rows)
    return driver.take(torch.from_numpy(rows))
