"""The part of a result that says how well the model fits, and what not to trust."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.fitting.status import MAX_ITERATIONS, NO_DATA
from torch_mbpp.inference import checks
from torch_mbpp.inference.predictions import predicted_counts
from torch_mbpp.inference.rows import FittedRows
from torch_mbpp.inference.uncertainty import RATIO, assess
from torch_mbpp.inference.warnings import describe
from torch_mbpp.modulation import Harmonics
from torch_mbpp.modulation.drift import shared_drift

if TYPE_CHECKING:
    import pandas as pd

# Of a cycle.
_IN_STEP = 0.02


class Diagnostics(FittedRows):
    """Methods of :class:`~torch_mbpp.FitResult`."""

    _has_trained_weights = False

    @cached_property
    def warnings(self) -> list[list[str]]:
        """For each row, what its estimates cannot be trusted for, and why."""
        kinds, index = self.warning_kinds
        messages = [[describe(cause) for cause in causes] for causes in kinds]
        return [messages[kind] for kind in index]

    def checks(self) -> "pd.DataFrame":
        """A row per fit. Small p-values mean that the model misses something.

        ``residual_variance`` should be 1; ``autocorrelation`` is at lag 1 and ``autocorrelation_p`` is Ljung–Box over
        ten lags; ``uniformity_p`` tests :meth:`pit` in ten bins. ``log_likelihood``, ``aic`` and ``bic`` are NaN
        unless the loss is a likelihood.
        """
        return self._frame(self.check_values)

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

    @cached_property
    def _assessed(self) -> dict[str, Tensor]:
        if RATIO in self.contest:
            return self.contest
        linked = self._linked
        return self._per_row(assess if linked is None else lambda _, group: linked.assess(group)) | self.contest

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
