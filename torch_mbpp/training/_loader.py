"""A loader that resumes in mid-epoch, and shares batches between processes without repeating any."""

from collections.abc import Iterator

import numpy as np

from torch_mbpp.data import Batch, Panel

#: What a process gets when there are fewer batches left than processes. It must still take the step with the others.
IDLE = ()
Step = Batch | tuple[()]
#: A forecast holds a matrix per series, so it takes fewer at once than a fit.
FORECASTS_AT_ONCE = 1024


def holds_out(panel: Panel, train: int | None, horizon: int) -> bool:
    return bool(horizon and train is not None and panel.lengths.max() > train)


class BatchLoader:
    """Not a ``DataLoader``: Lightning would give that a sampler that pads by repeating series, and restart it."""

    def __init__(
        self, panel: Panel, plan: list[np.ndarray], train: int | None, horizon: int, rank: int = 0, ranks: int = 1
    ) -> None:
        self.panel, self.train, self.horizon = panel, train, horizon
        self._own, self._steps = plan[rank::ranks], -(-len(plan) // ranks)
        self._taken = self._resume_at = 0

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[Step]:
        first, self._resume_at = self._resume_at, 0
        for step in range(first, self._steps):
            self._taken = step + 1
            if step < len(self._own):
                yield self.panel.batch(self._own[step], train=self.train, horizon=self.horizon)
            else:
                yield IDLE

    def state_dict(self) -> dict[str, int]:
        return {"taken": self._taken}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._resume_at = state["taken"] % self._steps
