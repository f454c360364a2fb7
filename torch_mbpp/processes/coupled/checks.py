"""What a loss asks of streams that it takes together."""

from collections.abc import Mapping

import torch

from torch_mbpp._core.sources import Impulses
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.processes.coupled.stream import Stream


def check_streams(streams: Mapping[str, Stream], batches: Mapping[str, Batch]) -> None:
    ends = {name: batch.grid.end[:, 0].expand(len(batch)) for name, batch in batches.items()}
    latest = torch.stack(list(ends.values())).amax(0)
    for name, batch in batches.items():
        lent = streams[name].drivers_read() & {key for other in batches.values() for key in other.inputs}
        for driver in lent - batch.inputs.keys():
            raise InputError(f"Stream {name!r} reads {driver!r}, which only another stream's Panel has. Give it too.")
        if batch.events is None:
            continue
        if streams[name].reporting is not None:
            raise InputError(f"Reporting acts on counts, but stream {name!r} is event times. Leave it out.")
        for row in (ends[name] < latest * (1 - 1e-9)).nonzero()[:1, 0]:
            raise InputError(
                f"The event times of {name!r} end at {ends[name][row]:g}, but series number {int(batch.rows[row]) + 1} "
                f"goes on to {latest[row]:g}. If none came between, give that as their end; if not, cut the others."
            )
        terms = streams[name].on(batch).timed_terms(batch.grid)
        if any(isinstance(t.source, Impulses) and (t.weight.requires_grad or bool(t.weight.any())) for t in terms):
            raise InputError(
                f"The exogenous function of {name!r} holds impulses, where the intensity of its event times is "
                "infinite. For Augmented, set gamma to 0 and freeze it."
            )
