"""A column of the data that a module reads, with a number of any sign for each interval."""

from torch import Tensor
from torch.nn.functional import pad

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Counts
from torch_mbpp.errors import InputError
from torch_mbpp.parameters import Parametrised


class Column(Parametrised):
    """One of a panel's ``covariates``. In a call it comes with the drivers, as ``drivers={name: ...}``."""

    reads_signed_values = True

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def extra_repr(self) -> str:
        return repr(self.name)

    def on_grid(self, grid: Grid) -> Tensor:
        """``(1 or series, intervals)``. Intervals before the first take its value."""
        seen = self._drivers.get(self.name)
        if not isinstance(seen, Counts) or seen.counts.shape[1] != grid.size - grid.lead:
            raise InputError(
                f"The model needs a value of {self.name!r} for each of {grid.size - grid.lead} intervals. "
                f"Give it as Panel(covariates={{{self.name!r}: ...}}), or in a call's drivers=."
            )
        values = seen.counts.to(self.device, self.dtype)
        return pad(values[:, None], (grid.lead, 0), "replicate")[:, 0] if grid.lead else values

    def _driver_names(self) -> tuple[str, ...]:
        return (self.name,)

    def _observed_rows(self) -> dict[str, int]:
        seen = self._drivers.get(self.name)
        return {f"covariate {self.name!r}": seen.rows} if isinstance(seen, Counts) and seen.batched else {}
