"""What a fit of several streams returns."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.errors import InputError
from torch_mbpp.fitting.status import NO_DATA
from torch_mbpp.inference.result import FitResult
from torch_mbpp.inference.streams.forecasts import StreamForecasts
from torch_mbpp.inference.uncertainty import RATIO
from torch_mbpp.kernels.delay import mean_delay
from torch_mbpp.processes import Coupled

if TYPE_CHECKING:
    import pandas as pd

_ROWS_AT_ONCE = 1024


class CoupledResult(StreamForecasts, FitResult):
    """The :class:`~torch_mbpp.FitResult` of a :class:`~torch_mbpp.Coupled` model.

    Its ``branching_ratio`` is the spectral radius. ``fitted``, ``residuals``, ``pit`` and ``score`` are of the leading
    stream.
    """

    model: Coupled

    @property
    def spectral_radius(self) -> Tensor:
        """How fast generations grow over all the streams, ``(rows,)``. Below 1, every cascade dies out."""
        return self.branching_ratio

    @property
    def hip_measures(self) -> dict[str, Tensor]:
        """None: they are those of one stream."""
        return {}

    def trajectory(self) -> "pd.DataFrame":
        raise InputError("Coupled streams have no trajectory. See excitation() and split().")

    def excitation(self) -> "pd.DataFrame":
        """A row per fit and pair of streams: ``id``, ``source``, ``target``, ``branching_ratio`` and ``mean_delay``.

        The ratio is the events in the target that one in the source directly brings, before any factor r. Its 95%
        interval, ``_low`` to ``_high``, is NaN where it is fixed. A ratio of 0 has no delay.
        """
        import pandas as pd

        names, ratio_names, frames = self.model.stream_names, self.model.kernel.ratio_names, []
        nothing = torch.full_like(self.loss, torch.nan)
        delays = self._mean_delays()
        for source in names:
            for target in names:
                parts = [self._if_fitted(torch.zeros_like(nothing)), nothing, nothing, nothing]
                if (source, target) in ratio_names:
                    found = self.estimates[ratio_names[source, target]]
                    parts = [found.value, found.low, found.high, delays[source, target].where(found.value > 0, nothing)]
                numbers = dict(zip((RATIO, f"{RATIO}_low", f"{RATIO}_high", "mean_delay"), parts, strict=True))
                frames.append(self._frame(numbers, source=source, target=target))
        return pd.concat(frames).sort_index(kind="stable").reset_index(drop=True)

    @torch.no_grad()
    def split(self) -> "pd.DataFrame":
        """A row per series and stream: ``id``, ``stream``, the ``events`` expected in the training window, and the
        shares of them that come from ``outside``, from its ``own`` earlier events and from the ``others``'."""
        import pandas as pd

        frames = []
        for group in self._batches():
            model, rows = self.task.take(group.rows).model, group.batch.rows.cpu().numpy()
            assert isinstance(model, Coupled)
            for name, parts in model.sources(group.batch).items():
                own = model.batches_of(group.batch)[name]
                inside = parts.where((torch.arange(parts.shape[2]).to(own.lengths) < own.lengths[:, None])[:, None], 0)
                totals = inside.sum(2).where(self.solution.status[group.rows, None] < NO_DATA, torch.nan).cpu().numpy()
                place, events = 1 + model.stream_names.index(name), totals.sum(1)
                kinds = totals[:, 0], totals[:, place], np.delete(totals, [0, place], axis=1).sum(1)
                shares = np.array(kinds) / np.where(events > 0, events, np.nan)
                columns = {"events": events, **dict(zip(("outside", "own", "others"), shares, strict=True))}
                frames.append(pd.DataFrame({"id": [self.data.ids[r] for r in rows], "stream": name, **columns}, rows))
        return pd.concat(frames).sort_index(kind="stable").reset_index(drop=True)

    def _mean_delays(self) -> dict[tuple[str, str], Tensor]:
        delays: dict[tuple[str, str], list[Tensor]] = {pair: [] for pair in self.model.kernel.ratio_names}
        for rows in torch.arange(len(self), device=self.rows.device).split(_ROWS_AT_ONCE):
            matrix = self.model.kernel.given(rows=rows, validate=False)
            by_shape = {shape: mean_delay(shape) for shape in {matrix.shape(*pair) for pair in delays}}
            for pair, parts in delays.items():
                parts.append(by_shape[matrix.shape(*pair)].expand(len(rows)))
        return {pair: torch.cat(parts) for pair, parts in delays.items()}
