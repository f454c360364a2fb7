"""What a fit returns."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._sources import Steps
from torch_mbpp.data import Batch, Panel
from torch_mbpp.data.batching import plan_batches
from torch_mbpp.errors import DataWarning, InputError
from torch_mbpp.exogenous import Driver
from torch_mbpp.fitting._setup import warn_of_filled
from torch_mbpp.fitting._space import Task
from torch_mbpp.fitting.fitter import Solution
from torch_mbpp.fitting.status import FAILED, NO_DATA, STATUSES
from torch_mbpp.forecasting import ForecastRule, fitted_counts, forecast, last_week, score

if TYPE_CHECKING:
    import pandas as pd

# A forecast holds a matrix per series, so it takes fewer at once than a fit.
_SERIES_AT_ONCE = 1024


class FitResult:
    """A row for each series, or for each group of a joint fit.

    Attributes:
        model: A fitted copy of the model, in float64.
        criterion: The loss that it was fitted with.
        data: The panel.
        train: How many intervals of each series were fitted; ``None`` for all.
        ids: The name of each row.
        rows: The row of each series, for ``model.given(rows=...)``.
        loss: Each row's loss at its fit.
        iterations: The steps that each row's best start took.
    """

    def __init__(
        self, task: Task, solution: Solution, data: Panel, ids: list[str], rows: np.ndarray, train: int | None
    ) -> None:
        self.model: Any = task.model
        self.criterion, self.data, self.ids, self.train = task.loss, data, ids, train
        self.rows = torch.from_numpy(rows).to(task.device)
        self.loss, self.iterations = solution.loss, solution.iterations
        self._task, self._codes = task, solution.status

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"FitResult({', '.join(f'{count} {status}' for status, count in Counter(self.status).most_common())})"

    @property
    def status(self) -> list[str]:
        """How each row's fit ended: a key of :data:`~torch_mbpp.fitting.STATUSES`."""
        names = list(STATUSES)
        return [names[code] for code in self._codes.tolist()]

    @property
    def parameters(self) -> dict[str, Tensor]:
        """Every parameter by name, ``(rows,)``. NaN where the status is ``no_data`` or ``failed``."""
        return {name: self._if_fitted(value) for name, value in self._task.values().items()}

    @property
    def branching_ratio(self) -> Tensor:
        """The expected number of an event's direct offspring, ``(rows,)``."""
        return self._if_fitted(self.model.branching_ratio)

    def fitted(self) -> Tensor:
        """Expected counts over the training window, ``(series, intervals)``, with NaN after a series' end."""
        lengths = self.data._workloads(self.train)

        def padded(model: Any, batch: Batch) -> Tensor:
            mean = fitted_counts(model, batch, self.criterion.endogenous)
            mean = torch.where(
                torch.arange(mean.shape[1], device=mean.device) < batch.lengths[:, None], mean, torch.nan
            )
            return torch.nn.functional.pad(mean, (0, max(1, lengths.max()) - mean.shape[1]), value=torch.nan)

        return self._per_series(padded, 0)

    def forecast(self, horizon: int, rule: ForecastRule = "model") -> Tensor:
        """Expected counts for ``horizon`` intervals after each training window, ``(series, horizon)``.

        Future drivers and intervals come from the panel, as far as it has them. A series of zeros is forecast as
        zeros; one that failed or has no observed count gets NaN.

        Args:
            horizon: The number of intervals.
            rule: ``"model"`` or ``"paper"``; see :func:`torch_mbpp.forecasting.forecast`.
        """
        if not isinstance(horizon, int | np.integer) or horizon < 1:
            raise InputError(f"horizon must be a whole number of intervals, at least 1, but got {horizon!r}.")
        filled = []

        def predict(model: Any, batch: Batch) -> Tensor:
            assert batch.future is not None
            filled.append(batch.future.filled)
            _warn_of_ended_drivers(model, batch.future.edges, batch.drivers)
            return forecast(model, batch, rule, self.criterion.endogenous)

        values = self._per_series(predict, horizon)
        warn_of_filled(torch.cat(filled), self.data, "over the horizon")
        return values

    def score(self, horizon: int, rule: ForecastRule = "model") -> dict[str, dict[str, float | None]]:
        """APE and sMAPE on the counts after the training window, for the ``"model"`` and for ``"last_week"``."""
        predicted = self.forecast(horizon, rule)
        observed = self._per_series(lambda _, batch: batch.future.observed, horizon)  # type: ignore[union-attr]
        if observed.isnan().all():
            raise InputError("No count after the training window is known. Hold some out with fit(..., train=...).")
        baseline = self._per_series(lambda _, batch: last_week(batch), horizon)
        return score({"model": predicted, "last_week": baseline}, observed)

    def to_frame(self) -> "pd.DataFrame":
        """A row per fit: ``id``, ``status``, ``loss``, ``branching_ratio`` and each parameter."""
        import pandas as pd

        numbers = {"loss": self.loss, "branching_ratio": self.branching_ratio, **self.parameters}
        columns = {name: value.cpu().numpy() for name, value in numbers.items()}
        return pd.DataFrame({"id": self.ids, "status": self.status, **columns})

    def _if_fitted(self, value: Tensor) -> Tensor:
        return torch.where(self._codes < NO_DATA, value.detach(), torch.nan)

    def _batches(self, horizon: int) -> Iterator[tuple[Any, Batch]]:
        for series in plan_batches(self.data._workloads(self.train) + horizon, _SERIES_AT_ONCE):
            batch = self.data.batch(series, train=self.train, horizon=horizon).to(self.model.device)
            yield self.model._view(self.rows[batch.rows]), batch

    @torch.no_grad()
    def _per_series(self, function: Callable[[Any, Batch], Tensor], horizon: int) -> Tensor:
        parts, rows = [], []
        for model, batch in self._batches(horizon):
            parts.append(without_unfitted(function(model, batch), self._codes[self.rows[batch.rows]], batch))
            rows.append(batch.rows)
        return torch.cat(parts)[torch.cat(rows).argsort()]


def without_unfitted(values: Tensor, status: Tensor, batch: Batch) -> Tensor:
    """NaN for series about which the model knows nothing."""
    unknown = (status == FAILED) | ((status == NO_DATA) & ~batch.mask.any(1))
    return torch.where(unknown.reshape(-1, *[1] * (values.ndim - 1)), torch.nan, values)


def _warn_of_ended_drivers(model: Any, edges: Tensor, supplied: dict) -> None:
    for part in model._tree():
        seen = part._observation() if isinstance(part, Driver) and part.name not in supplied else None
        if isinstance(seen, Steps) and bool((seen.edges[:, -1] < edges[:, -1] * (1 - 1e-12)).any()):
            message = f"The model's own LHPP ends at time {seen.edges[:, -1].min():g}, and is taken as 0 after that."
            warnings.warn(message, DataWarning, stacklevel=6)
