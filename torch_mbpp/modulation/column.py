"""A column of the data that a module reads, with a number of any sign for each interval."""

import copy
from dataclasses import replace

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Counts, Observation, Steps
from torch_mbpp.data import Panel
from torch_mbpp.data.ragged import Ragged
from torch_mbpp.errors import InputError
from torch_mbpp.parameters import Parametrised


class Column(Parametrised):
    """One of a panel's ``covariates``. In a call it comes with the drivers, as ``drivers={name: ...}``.

    Where there are no intervals, as with event times, it has steps of its own, and its values are their rates.
    The last one holds on after them.
    """

    reads_signed_values = True

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def extra_repr(self) -> str:
        return repr(self.name)

    def observation(self) -> Observation | None:
        return self._drivers.get(self.name)

    def on_grid(self, grid: Grid) -> Tensor:
        """``(1 or series, intervals)``. Intervals before the first take its value."""
        seen = self._drivers.get(self.name)
        if isinstance(seen, Steps):
            middles = (grid.edges[:, :-1] + grid.edges[:, 1:]) / 2
            seen = seen.to(self.device, self.dtype)
            return seen.rate(middles.minimum(seen.edges[:, -1:]))
        if not isinstance(seen, Counts) or seen.counts.shape[1] != grid.size - grid.lead:
            raise InputError(
                f"The model needs a value of {self.name!r} for each of {grid.size - grid.lead} intervals. "
                f"Give it as Panel(covariates={{{self.name!r}: ...}}), or in a call's drivers=."
            )
        values = seen.counts.to(self.device, self.dtype)
        return pad(values[:, None], (grid.lead, 0), "replicate")[:, 0] if grid.lead else values

    def jumps(self) -> Tensor:
        """The edges of its own steps."""
        seen = self._drivers.get(self.name)
        if not isinstance(seen, Steps):
            raise InputError(
                f"There are no intervals here, so {self.name!r} needs times of its own. Give it as "
                f"Panel.from_events(covariates={{{self.name!r}: ...}}), and call model.on(panel.batch())."
            )
        return seen.edges.to(self.device, self.dtype)

    def _driver_names(self) -> tuple[str, ...]:
        return (self.name,)

    def _observed_rows(self) -> dict[str, int]:
        seen = self._drivers.get(self.name)
        is_batched = seen.batched if isinstance(seen, Counts) else seen is not None and seen.rows > 1
        return {f"covariate {self.name!r}": seen.rows} if seen is not None and is_batched else {}


def covariates_until(panel: Panel, train: int | None) -> Panel:
    """For preparing a model: without the covariates' values after a training window, which must not shape it."""
    if train is None or not panel.covariate_names:
        return panel
    known, drivers = copy.copy(panel), dict(panel.storage.drivers)
    for name in panel.covariate_names:
        if isinstance(seen := drivers[name], Ragged):
            position = np.arange(len(seen.values)) - np.repeat(seen.offsets[:-1], seen.lengths)
            drivers[name] = Ragged(np.where(position < max(train, 1), seen.values, np.nan), seen.offsets)
    known.storage = replace(panel.storage, drivers=drivers)
    return known


def known_values(panel: Panel, name: str) -> np.ndarray:
    """All the values of a covariate that are not missing."""
    if name not in panel.storage.drivers:
        raise InputError(
            f"The model reads the covariate {name!r}, but the data have {panel.covariate_names or 'none'}. "
            f"Give it as Panel(covariates={{{name!r}: ...}})."
        )
    seen = panel.storage.drivers[name]
    if not isinstance(seen, Ragged | Steps):
        raise InputError(f"{name!r} is event times, but a covariate needs a value for each interval.")
    values = seen.values if isinstance(seen, Ragged) else seen.rates[seen.edges.diff() > 0].cpu().numpy()
    if np.isnan(values).all():
        raise InputError(f"The covariate {name!r} has no value at all. Fill it in, or leave it out.")
    return values[~np.isnan(values)]
