"""What every part of a result stands on: the fitted rows, and passes over their data batch by batch."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.numerics.derivatives import recording_gradients
from torch_mbpp.data import Batch, Panel
from torch_mbpp.fitting.common_drift import with_common
from torch_mbpp.fitting.fitter import Solution
from torch_mbpp.fitting.groups import ProblemBatch, problem_batches
from torch_mbpp.fitting.linked import Links
from torch_mbpp.fitting.status import NO_DATA
from torch_mbpp.fitting.task import Task
from torch_mbpp.forecasting import FutureDrivers
from torch_mbpp.forecasting.future_drivers import KNOWN
from torch_mbpp.inference.linked import LinkedUncertainty
from torch_mbpp.inference.parameter_draws import Neighbourhood
from torch_mbpp.inference.predictions import without_unfitted
from torch_mbpp.inference.uncertainty import RATIO

if TYPE_CHECKING:
    import pandas as pd

# A forecast holds a matrix per series, so it takes fewer at once than a fit.
SERIES_AT_ONCE = 1024


class FittedRows:
    """The base of :class:`~torch_mbpp.FitResult`, which describes the attributes."""

    task: Task
    solution: Solution
    data: Panel
    ids: list[str]
    rows: Tensor
    train: int | None
    contest: dict[str, Tensor]
    _links: Links

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def shared(self) -> list[str]:
        """The parameters that were fitted with one value for all rows."""
        return self._links.names("shared")

    @cached_property
    def _linked(self) -> LinkedUncertainty | None:
        fitted = self.solution.status < NO_DATA
        with recording_gradients():
            return (
                LinkedUncertainty(self.task, self._links, self._batches, fitted)
                if self._links and fitted.any()
                else None
            )

    def _frame(self, numbers: dict[str, Tensor], **text: Any) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame({"id": self.ids, **text, **{name: value.cpu().numpy() for name, value in numbers.items()}})

    def _if_fitted(self, value: Tensor, name: str = "") -> Tensor:
        fitted = self.solution.status < NO_DATA
        values = torch.where(fitted, value.detach(), torch.nan)
        is_shared = name in self.shared or (name == RATIO and self._links.one_kernel and self.shared)
        return torch.where(fitted, values, values[fitted.long().argmax()]) if is_shared else values

    def _batches(self) -> Iterator[ProblemBatch]:
        # With one set of parameters, a change in them must move the evidence of a shared drift too.
        data = self.data if len(self) > 1 else with_common(self.data, None)
        return problem_batches(data, self.rows.cpu().numpy(), self.train, 4096, self.rows.device)

    def _neighbourhoods(self) -> Iterator[Neighbourhood]:
        linked = self._linked
        for group in self._batches():
            yield linked.neighbourhood(group) if linked else Neighbourhood.of(self.task.take(group.rows), group)

    def _per_row(self, function: Callable[[Task, ProblemBatch], dict[str, Tensor]]) -> dict[str, Tensor]:
        columns: dict[str, Tensor] = {}
        with recording_gradients():
            for group in self._batches():
                for name, values in function(self.task.take(group.rows), group).items():
                    if name not in columns:
                        columns[name] = values.new_empty(len(self))
                    columns[name][group.problems] = values.detach()
        return columns

    @torch.no_grad()
    def _per_series(
        self, function: Callable[[Task, Batch], Tensor], horizon: int = 0, drivers: FutureDrivers = KNOWN
    ) -> Tensor:
        """``function``'s values for all series, padded with NaN."""
        parts, places = [], []
        for group in problem_batches(
            self.data, np.arange(len(self.data)), self.train, SERIES_AT_ONCE, self.rows.device
        ):
            batch, rows = group.batch, self.rows[group.problems]
            if horizon:
                batch = drivers.batch(self.data, group.problems.cpu(), train=self.train, horizon=horizon).to(
                    rows.device
                )
            parts.append(without_unfitted(function(self.task.take(rows), batch), self.solution.status[rows], batch))
            places.append(group.problems)
        width = max(part.shape[-1] for part in parts)
        padded = [torch.nn.functional.pad(part, (0, width - part.shape[-1]), value=torch.nan) for part in parts]
        return torch.cat(padded)[torch.cat(places).argsort()]
