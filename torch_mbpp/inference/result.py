"""What a fit returns."""

import warnings
from collections import Counter
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.numerics.derivatives import recording_gradients
from torch_mbpp.data import Batch, Panel
from torch_mbpp.errors import InputError, MBPPWarning
from torch_mbpp.exogenous import Augmented
from torch_mbpp.fitting.common_drift import with_evidence
from torch_mbpp.fitting.fitter import Solution
from torch_mbpp.fitting.linked import Links
from torch_mbpp.fitting.status import NO_DATA, STATUSES
from torch_mbpp.fitting.task import Task
from torch_mbpp.inference.contest import can_compete, contest, restated_paths
from torch_mbpp.inference.diagnostics import Diagnostics
from torch_mbpp.inference.forecasts import Forecasts
from torch_mbpp.inference.linked import Pool
from torch_mbpp.inference.rows import SERIES_AT_ONCE
from torch_mbpp.inference.summary import summarise
from torch_mbpp.inference.trajectory import EVENT_BINS, in_order, long_frame, paths_of
from torch_mbpp.inference.uncertainty import RATIO, TWO_SIDED, Estimate
from torch_mbpp.inference.warnings import RIVAL_WORDS, describe
from torch_mbpp.processes import Coupled

if TYPE_CHECKING:
    import pandas as pd


class FitResult(Forecasts, Diagnostics):
    """A row for each series, or for each group of a joint fit. Uncertainty and checks are computed on first use.

    Attributes:
        model: A fitted copy of the model, in float64.
        criterion: The loss that it was fitted with.
        data: The panel.
        train: How many intervals of each series were fitted; ``None`` for all.
        ids: The name of each row.
        rows: The row of each series, for ``model.given(rows=...)``.
        loss: Each row's loss at its fit.
        iterations: The steps that each row's best start took.
        task: The model and the criterion as one module.
        solution: What the solver returned.
        contest: The columns that setting the fit against its rivals gave, if it was. The estimates are then those of
            each row's :attr:`rival`, while ``model``, and with it the checks and forecasts, has none.
    """

    def __new__(
        cls,
        task: Task | None = None,
        solution: Solution | None = None,
        data: Panel | None = None,
        ids: list[str] | None = None,
        rows: np.ndarray | None = None,
        train: int | None = None,
        contest: dict[str, Tensor] | None = None,
    ) -> "FitResult":
        # The arguments are spelt out because they are the class's signature. Copying passes none.
        if task is not None and isinstance(task.model, Coupled):
            from torch_mbpp.inference.streams import CoupledResult

            # Each kind of result has a subclass for coupled streams.
            return super().__new__(next((k for k in (cls, *cls.__subclasses__()) if issubclass(k, CoupledResult)), cls))
        return super().__new__(cls)

    def __init__(
        self,
        task: Task,
        solution: Solution,
        data: Panel,
        ids: list[str],
        rows: np.ndarray,
        train: int | None,
        contest: dict[str, Tensor] | None = None,
    ) -> None:
        self.model = task.model
        self.criterion, self.data, self.ids, self.train = task.loss, with_evidence(task, data, rows), ids, train
        self.rows = torch.from_numpy(rows).to(task.device)
        self.loss, self.iterations = solution.loss, solution.iterations
        self.task, self.solution, self.contest = task, solution, contest or {}
        self._calibrations = {}
        self._links = Links.of(task, len(ids))

    def __repr__(self) -> str:
        return f"FitResult({', '.join(f'{count} {status}' for status, count in Counter(self.status).most_common())})"

    @property
    def status(self) -> list[str]:
        """How each row's fit ended: a key of :data:`~torch_mbpp.fitting.STATUSES`."""
        names = list(STATUSES)
        return [names[code] for code in self.solution.status.tolist()]

    @property
    def parameters(self) -> dict[str, Tensor]:
        """Every parameter by name, ``(rows,)``. NaN where the status is ``no_data`` or ``failed``, unless shared."""
        values = self.task.values()
        return {name: self._if_fitted(self.contest.get(name, value), name) for name, value in values.items()}

    @cached_property
    def rival(self) -> list[tuple[str, ...]]:
        """For each row, what explains its counts better than self-excitation alone: any of ``"drift"``, ``"step"``,
        ``"weekly"`` and ``"noise"``."""
        keys = {name: f"warn rival {name}" for name in RIVAL_WORDS}
        won = {name: self.contest[key].tolist() for name, key in keys.items() if key in self.contest}
        return [tuple(name for name, rows in won.items() if rows[row]) for row in range(len(self))]

    @property
    def is_tuned_for_forecasts(self) -> bool:
        """Whether the loss forgets all but recent counts, so that its branching ratio estimates nothing."""
        return bool(getattr(self.criterion, "half_life", None))

    def against_rivals(self) -> "FitResult":
        """The same fit, with estimates that allow for a moving background, a weekly pattern and noise."""
        if not can_compete(self.task):
            raise InputError("Rivals need the conditional loss, and a branching ratio that is free and constant.")
        found = {"warn unopposed": torch.ones_like(self.loss, dtype=torch.bool)}
        if len(self) == len(self.data) and not self._links:
            with recording_gradients(), warnings.catch_warnings(action="ignore", category=MBPPWarning):
                found = contest(self.task, self._batches(), self.loss)  # The fit has given its warnings.
        return FitResult(self.task, self.solution, self.data, self.ids, self.rows.cpu().numpy(), self.train, found)

    @cached_property
    def pooling(self) -> dict[str, Pool]:
        """For each pooled parameter, the mean and spread that its values were drawn towards."""
        return self._linked.pools() if self._links.names("pooled") and self._linked else {}

    @cached_property
    def branching_ratio(self) -> Tensor:
        """The expected number of an event's direct offspring, ``(rows,)``.

        Where it moves, this is the mean of its :meth:`trajectory`, weighted by the events.
        """
        if self.model.branching is not None:
            return self._mean_ratio("")
        if RATIO in self.contest:
            return self._if_fitted(self.contest[RATIO])
        rows = torch.arange(len(self), device=self.rows.device).split(8 * SERIES_AT_ONCE)
        with torch.no_grad():
            return self._if_fitted(
                torch.cat([self.task.take(part).model.branching_ratio.expand(len(part)) for part in rows]), RATIO
            )

    @property
    def hip_measures(self) -> dict[str, Tensor]:
        """What HIP's users read from a fit, each ``(rows,)``.

        ``endogenous_response`` is the events in all that one outside event brings, itself included: 1/(1 − branching
        ratio), and infinite from a ratio of 1. ``exogenous_sensitivity`` is the outside events per unit of the driver
        (``mu``), and ``viral_potential`` is their product. With several drivers, those two end in ``_<driver>``.
        A ratio that moves has no single response, so it leaves only the sensitivity.
        """
        is_constant = self.model.branching is None
        response = 1 / (1 - self.branching_ratio).clamp_min(0)
        measures = {"endogenous_response": response} if is_constant else {}
        weights = {
            name
            for part in self.model.parametrised_parts()
            if isinstance(part, Augmented)
            for name in part.weight_names.values()
        }
        for name, weight in self.parameters.items():
            if name in weights:
                measures[f"exogenous_sensitivity{name[2:]}"] = weight
                if is_constant:
                    measures[f"viral_potential{name[2:]}"] = torch.where(weight == 0, 0, weight * response)
        return measures

    @cached_property
    def estimates(self) -> dict[str, Estimate]:
        """The branching ratio and each parameter, with its standard error and 95% interval."""
        nothing = torch.full_like(self.loss, torch.nan)
        found = {
            name: Estimate(
                value,
                *(self._if_fitted(self._assessed.get(f"{name}_{k}", nothing), name) for k in ("se", "low", "high")),
            )
            for name, value in {RATIO: self.branching_ratio, **self.parameters}.items()
        }
        if self.model.branching is not None:
            low, high = self._mean_ratio("_low"), self._mean_ratio("_high")
            found[RATIO] = Estimate(self.branching_ratio, (high - low) / (2 * TWO_SIDED), low, high)
        return found

    def summary(self) -> str:
        """Estimates, intervals, checks and warnings as text; for many series, their spread."""
        return summarise(self)

    def to_frame(self, uncertainty: bool = True) -> "pd.DataFrame":
        """A row per fit: ``id``, ``status``, ``loss``, ``branching_ratio`` and each parameter.

        With ``uncertainty``, also ``<name>_se``, ``<name>_low``, ``<name>_high``, HIP's measures and ``warnings``.
        Where that is another parameter's name, as with drivers ``temp`` and ``temp_high``, the underscore is doubled.
        """
        numbers = {"loss": self.loss, RATIO: self.branching_ratio, **self.parameters}
        if not uncertainty:
            return self._frame(numbers, status=self.status)
        for name, estimate in self.estimates.items():
            for part in ("se", "low", "high"):
                column = f"{name}_{part}"
                while column in numbers:
                    column = f"{column.removesuffix(part)}_{part}"
                numbers[column] = getattr(estimate, part)
        numbers |= self.hip_measures
        kinds, index = self.warning_kinds
        briefs = np.array(
            ["; ".join(describe(cause, brief=True) for cause in causes) for causes in kinds], dtype=object
        )
        return self._frame(numbers, status=self.status).assign(warnings=briefs[index])

    def trajectory(self) -> "pd.DataFrame":
        """A row per series and training interval: ``id``, ``time``, and paths with 95% bands ``_low`` and ``_high``.

        ``branching_ratio`` and ``background`` (outside events in the interval) use all counts, later ones too.
        ``branching_ratio_realtime`` uses those up to its own interval, and the expected ``offspring`` those before it,
        but both with parameters from the whole window. Event times are counted into 100 intervals.
        """
        return in_order([long_frame(self.data, batch, columns) for batch, columns in self._paths])

    @cached_property
    def _paths(self) -> list[tuple[Batch, dict[str, Tensor]]]:
        parts = []
        for group in self._batches():
            fitted = self.solution.status[group.rows, None] < NO_DATA
            columns = paths_of(self.task.take(group.rows), group)
            batch = group.batch if group.batch.events is None else group.batch.binned(EVENT_BINS)
            if RATIO in self.contest:
                columns |= restated_paths(columns, self.contest, group.rows)
            parts.append((batch, {name: column.where(fitted, torch.nan) for name, column in columns.items()}))
        return parts

    def _mean_ratio(self, suffix: str) -> Tensor:
        totals = self.loss.new_zeros(2, len(self))
        for batch, columns in self._paths:
            weighted = torch.where(batch.counts > 0, columns[RATIO + suffix] * batch.counts, 0)
            totals.index_add_(1, self.rows[batch.rows], torch.stack([weighted.sum(1), batch.counts.sum(1)]))
        return self._if_fitted(totals[0] / totals[1])
