"""What a fit returns."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.numerics.derivatives import recording_gradients
from torch_mbpp.data import Batch, Panel
from torch_mbpp.errors import InputError, MBPPWarning
from torch_mbpp.exogenous import Augmented
from torch_mbpp.fitting.common_drift import with_common, with_evidence
from torch_mbpp.fitting.fitter import Solution
from torch_mbpp.fitting.groups import ProblemBatch, problem_batches
from torch_mbpp.fitting.linked import Links
from torch_mbpp.fitting.status import MAX_ITERATIONS, NO_DATA, STATUSES
from torch_mbpp.fitting.task import Task
from torch_mbpp.forecasting import FutureDrivers
from torch_mbpp.inference import checks
from torch_mbpp.inference.contest import can_compete, contest, restated_paths
from torch_mbpp.inference.forecasts import KNOWN, Forecasts
from torch_mbpp.inference.linked import LinkedUncertainty, Pool
from torch_mbpp.inference.parameter_draws import Neighbourhood
from torch_mbpp.inference.predictions import predicted_counts, without_unfitted
from torch_mbpp.inference.summary import summarise
from torch_mbpp.inference.trajectory import EVENT_BINS, long_frame, paths_of
from torch_mbpp.inference.uncertainty import RATIO, TWO_SIDED, Estimate, assess
from torch_mbpp.inference.warnings import RIVAL_WORDS, describe
from torch_mbpp.modulation import Harmonics
from torch_mbpp.modulation.drift import shared_drift
from torch_mbpp.processes import Coupled

if TYPE_CHECKING:
    import pandas as pd

# A forecast holds a matrix per series, so it takes fewer at once than a fit.
_SERIES_AT_ONCE = 1024
# Of a cycle.
_IN_STEP = 0.02


class FitResult(Forecasts):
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

    _has_trained_weights = False

    def __new__(cls, task: Task | None = None, *_: Any, **__: Any) -> "FitResult":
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

    def __len__(self) -> int:
        return len(self.ids)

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

    @property
    def shared(self) -> list[str]:
        """The parameters that were fitted with one value for all rows."""
        return self._links.names("shared")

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
        rows = torch.arange(len(self), device=self.rows.device).split(8 * _SERIES_AT_ONCE)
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

    @cached_property
    def warnings(self) -> list[list[str]]:
        """For each row, what its estimates cannot be trusted for, and why."""
        kinds, index = self.warning_kinds
        messages = [[describe(cause) for cause in causes] for causes in kinds]
        return [messages[kind] for kind in index]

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

    def checks(self) -> "pd.DataFrame":
        """A row per fit. Small p-values mean that the model misses something.

        ``residual_variance`` should be 1; ``autocorrelation`` is at lag 1 and ``autocorrelation_p`` is Ljung–Box over
        ten lags; ``uniformity_p`` tests :meth:`pit` in ten bins. ``log_likelihood``, ``aic`` and ``bic`` are NaN
        unless the loss is a likelihood.
        """
        return self._frame(self.check_values)

    def trajectory(self) -> "pd.DataFrame":
        """A row per series and training interval: ``id``, ``time``, and paths with 95% bands ``_low`` and ``_high``.

        ``branching_ratio`` and ``background`` (outside events in the interval) use all counts, later ones too.
        ``branching_ratio_realtime`` uses those up to its own interval, and the expected ``offspring`` those before it,
        but both with parameters from the whole window. Event times are counted into 100 intervals.
        """
        import pandas as pd

        frames = [long_frame(self.data, batch, columns) for batch, columns in self._paths]
        table = pd.concat(frames).astype({"id": str}).sort_index(kind="stable")
        return table.reset_index(drop=True)

    def fitted(self) -> Tensor:
        """What the loss expects in the training window, ``(series, intervals)``, with NaN after a series' end.

        That is the MBPP's mean, or under the conditional and Whittle losses each count's mean given the earlier ones.
        """
        return self._per_series(predicted_counts)

    def residuals(self) -> Tensor:
        """Counts less :meth:`fitted`, over their predicted standard deviation. For event times, the gaps between
        events in rescaled time, less 1. If the model holds they have variance 1 and are uncorrelated."""
        return self._per_series(lambda task, batch: checks.residuals_and_pit(task, batch, 0)[0])

    def autocorrelation(self, lags: int = 10) -> Tensor:
        """Of each series' residuals at lags 1 to ``lags``, ``(series, lags)``."""
        products = checks.autocovariances(self.residuals(), lags)
        return products[:, 1:] / products[:, :1]

    def pit(self, seed: int = 0) -> Tensor:
        """The randomised probability integral transform of each count, or of each rescaled gap between events.
        If the model holds they are uniform on (0, 1)."""
        return self._per_series(lambda task, batch: checks.residuals_and_pit(task, batch, seed)[1])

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

    @cached_property
    def _assessed(self) -> dict[str, Tensor]:
        if RATIO in self.contest:
            return self.contest
        linked = self._linked
        return self._per_row(assess if linked is None else lambda _, group: linked.assess(group)) | self.contest

    @cached_property
    def _linked(self) -> LinkedUncertainty | None:
        fitted = self.solution.status < NO_DATA
        with recording_gradients():
            return (
                LinkedUncertainty(self.task, self._links, self._batches, fitted)
                if self._links and fitted.any()
                else None
            )

    @cached_property
    def check_values(self) -> dict[str, Tensor]:
        """The columns of :meth:`checks`."""
        # A shared parameter is counted once over all rows, so that their information criteria add up.
        free = len(self._links.coordinates) - len(self.shared) * (1 - 1 / len(self))
        return {
            name: self._if_fitted(values) for name, values in self._per_row(partial(checks.check, free=free)).items()
        }

    @cached_property
    def warning_kinds(self) -> tuple[list[list[str]], np.ndarray]:
        """The distinct sets of causes of warnings, and the position of each row's among them."""
        status = self.solution.status
        flags = {key.removeprefix("warn "): on for key, on in self.contest.items() if key.startswith("warn rival")}
        flags["unfinished"] = status == MAX_ITERATIONS
        flags |= {key.removeprefix("warn "): on for key, on in self._assessed.items() if key.startswith("warn ")}
        flags["known_weights"] = torch.full_like(status, self._has_trained_weights, dtype=torch.bool)
        flags |= {name: torch.full_like(flags["unfinished"], True) for name in self._common_doubts()}
        flags["misfit"] = flags.pop("misfit") if "misfit" in flags else checks.fails(self.check_values)
        table = (torch.stack(list(flags.values()), dim=1) & (status < NO_DATA)[:, None]).cpu().numpy()
        _, firsts, index = np.unique(table @ (1 << np.arange(len(flags))), return_index=True, return_inverse=True)
        return [[cause for cause, on in zip(flags, table[row], strict=True) if on] for row in firsts], index

    def _common_doubts(self) -> Iterator[str]:
        if len(self) > 1 and shared_drift(self.task) is not None:
            yield "path_known"
        rows, linked = self.rows.cpu().numpy(), self._links.names("shared") + self._links.names("pooled")
        firsts = np.unique(rows, return_index=True)[1] if len(rows) > len(self) else None
        for name, slot in self.task.parameter_slots().items():
            if isinstance(slot.owner, Harmonics) and (name in linked or firsts is not None):
                starts = self.data.timeline.starts
                turns = (starts - starts[0 if firsts is None or name in linked else firsts[rows]]) / slot.owner.period
                if np.abs(turns - turns.round()).max() > _IN_STEP:
                    yield "phase"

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
            self.data, np.arange(len(self.data)), self.train, _SERIES_AT_ONCE, self.rows.device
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
