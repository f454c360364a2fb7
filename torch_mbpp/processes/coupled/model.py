"""The model of several streams."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Impulses
from torch_mbpp._core.tensors import as_tensor, common_rows
from torch_mbpp._core.terms import refuse_negative
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous import Constant, Exogenous
from torch_mbpp.kernels.matrix import KernelMatrix, label_of
from torch_mbpp.modulation import Marks, Modulation
from torch_mbpp.observations import CountDistribution
from torch_mbpp.observations.reporting import Reporting
from torch_mbpp.parameters import Parametrised
from torch_mbpp.parameters.calls import grid_of
from torch_mbpp.parameters.module import series_sizes
from torch_mbpp.processes.base import Process
from torch_mbpp.processes.coupled.checks import check_streams
from torch_mbpp.processes.coupled.running import CoupledFilter, law_of
from torch_mbpp.processes.coupled.split import split_by_source
from torch_mbpp.processes.coupled.stream import Stream

_PARTS = ("exogenous", "branching", "background", "reporting", "marks")
_LEAST_MEAN = 1e-18


class Coupled(Process):
    """Streams that excite each other: λᵢ(t) = bᵢ(t)·sᵢ(t) + rᵢ(t)·Σⱼ Σ φᵢⱼ(t − tₑ), over the events e of stream j.

    Each stream is seen as counts or as event times; see :meth:`Panel.from_streams`. A stream's parameters end in its
    name, as in ``rate_views``, unless several streams are given the same module.

    Args:
        kernel: φ.
        exogenous: s, by the stream's name. A stream that is left out has a :class:`~torch_mbpp.Constant`.
        branching: A factor r on the offspring that a stream receives, by its name.
        background: A factor b on a stream's outside events, by its name.
        reporting: How a stream's events become the counts that are seen, by its name.
        marks: For a stream of marked event times, by its name: the factor on an event's offspring in every stream.

    Example:
        >>> import torch_mbpp as mb
        >>> model = Coupled(mb.KernelMatrix(["a", "b"], [[0.5, 0.0], [0.3, 0.2]]), {"a": mb.Constant(2.0)})
        >>> list(model.values())[-3:]
        ['theta', 'rate_a', 'rate_b']
    """

    kernel: KernelMatrix  # type: ignore[assignment]
    has_fast_paths = True

    def __init__(
        self,
        kernel: KernelMatrix,
        exogenous: Mapping[str, Exogenous] | None = None,
        *,
        branching: Mapping[str, Modulation] | None = None,
        background: Mapping[str, Modulation] | None = None,
        reporting: Mapping[str, Reporting] | None = None,
        marks: Mapping[str, Marks] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(kernel, KernelMatrix):
            raise InputError(f"kernel must be a KernelMatrix, not {type(kernel).__name__}.")
        self.kernel = kernel
        self._follow(kernel)
        given = dict(zip(_PARTS, (exogenous, branching, background, reporting, marks), strict=True))
        for role, parts in given.items():
            if parts is not None and (not isinstance(parts, Mapping) or parts.keys() - set(kernel.streams)):
                shown = list(parts) if isinstance(parts, Mapping) else type(parts).__name__
                raise InputError(f"{role} must be a dict whose keys are among {kernel.streams}, but got {shown}.")
        for place, name in enumerate(kernel.streams):
            own: dict[str, Any] = {role: parts[name] for role, parts in given.items() if parts and name in parts}
            own.setdefault("exogenous", Constant().to(self.device, self.dtype))
            self.add_module(f"stream_{place}", Stream(**own))

    @property
    def stream_names(self) -> list[str]:
        return list(self.kernel.streams)

    def stream(self, name: str) -> Stream:
        """A stream's ``exogenous``, ``branching``, ``background``, ``reporting`` and ``marks``."""
        if name not in self.kernel.streams:
            raise InputError(f"The model has no stream {name!r}. Its streams are {self.stream_names}.")
        return getattr(self, f"stream_{self.kernel.streams.index(name)}")

    @property
    def branching_ratio(self) -> Tensor:
        """The spectral radius of the matrix of branching ratios, without any factor r."""
        return self.kernel.spectral_radius

    @property
    def needs_filter(self) -> bool:
        return True

    def forward(self, edges: Any, **given: Any) -> Tensor:
        """Each stream's expected count in each interval (a, b]. The process starts at time 0.

        Args:
            edges: ``(intervals + 1,)`` or ``(series, intervals + 1)``.
            given: ``rows``, ``parameters`` and ``drivers`` for this call, as in :meth:`given`.

        Returns:
            ``(series, streams, intervals)``, or ``(streams, intervals)`` if nothing has a series dimension.
        """
        if isinstance(edges, Batch):
            raise InputError("The streams of a batch may have intervals of their own. Use predict_streams(batch).")
        view, times = self.given(**given), as_tensor(edges, "edges")
        grid, sizes = grid_of(view, times), series_sizes(view) | ({"the times": len(times)} if times.ndim == 2 else {})
        rows = common_rows(**sizes)
        for name in self.stream_names:
            refuse_negative(view.stream(name).source_terms(grid), grid)
        counts = view.expected(grid)
        return counts.expand(rows, -1, -1) if sizes else counts[0]

    def expected(self, grid: Grid, endogenous: bool = False, events: Impulses | None = None) -> Tensor:
        """The mean ``(series, streams, intervals)``, from the first edge that the caller gave."""
        if endogenous or events is not None:
            raise InputError("The mean of coupled streams is of all their events, and is given none of them.")
        unreported = self.given(validate=False)
        for name in self.stream_names:
            unreported.stream(name).reporting = None
        unseen = Batch.unseen(grid, max(len(grid.end), *series_sizes(self).values(), 1))
        batch = unseen.replace(streams=dict.fromkeys(self.stream_names, unseen))
        run = CoupledFilter(unreported, batch, False, None, _LEAST_MEAN, is_exact=not grid.edges.requires_grad)
        return torch.stack(list(run.by_stream(run.moments()[0]).values()), dim=1)

    def batches_of(self, batch: Batch) -> dict[str, Batch]:
        """Each stream's data, in the model's order."""
        batches = batch.streams or ({self.stream_names[0]: batch} if len(self.stream_names) == 1 else {})
        if batches.keys() != set(self.stream_names):
            raise InputError(
                f"The model has the streams {self.stream_names}, but the data have {list(batches) or 'only one'}. "
                "Give the same names to Panel.from_streams."
            )
        return {name: batches[name] for name in self.stream_names}

    def check_data(self, batch: Batch) -> None:
        """Refuse streams that the filter cannot take together."""
        check_streams({name: self.stream(name) for name in self.stream_names}, self.batches_of(batch))

    def predict_streams(
        self,
        batch: Batch,
        *,
        conditional: bool = False,
        dispersion: Mapping[str, Tensor | float] | Tensor | float = 0.0,
        in_turn: bool = False,
        eps: float = 1e-9,
    ) -> dict[str, CountDistribution]:
        """The distribution of each count of each counted stream, given any event times up to its interval's end.

        Args:
            batch: Of these streams.
            conditional: Also given all counts whose intervals ended earlier. Otherwise Poisson about the mean.
            dispersion: As in :meth:`predict`, for all streams or by name.
            in_turn: Also given the counts that end with it, of the streams before it. Those multiply to a likelihood.
            eps: The least mean.
        """
        self.check_data(batch)
        each = dispersion if isinstance(dispersion, Mapping) else dict.fromkeys(self.stream_names, dispersion)
        for name in each:
            self.stream(name)
        run = CoupledFilter(self, batch, False, 0.0 if conditional else None, eps, each, in_turn)
        moments = run.by_stream(run.moments())
        return {name: law_of(moments[name], conditional) for name in moments if name not in run.layout.timed}

    def predict(
        self,
        batch: Batch,
        endogenous: bool = False,
        *,
        conditional: bool = False,
        dispersion: Tensor | float = 0.0,
        eps: float = 1e-9,
    ) -> CountDistribution:
        """Of the first counted stream, whose counts are the batch's. See :meth:`predict_streams`."""
        if endogenous or batch.events is not None:
            raise InputError("Coupled predicts all the events of a counted stream, and nothing else.")
        laws = self.predict_streams(batch, conditional=conditional, dispersion=dispersion, eps=eps)
        return next(laws[name] for name in batch.streams or laws if name in laws)

    def sources(self, batch: Batch) -> dict[str, Tensor]:
        """For each stream, the events expected from outside and then as direct offspring of each stream's.

        Each is ``(series, 1 + streams, intervals)``, on that stream's intervals; event times have one. The parents are
        those that were seen, spread evenly over their intervals, and where a count is missing those predicted.
        """
        self.check_data(batch)
        is_counted = batch.events is None
        laws = self.predict_streams(batch, conditional=True) if is_counted else {}
        streams = {name: self.stream(name).on(own) for name, own in self.batches_of(batch).items()}
        return split_by_source(self.kernel, streams, self.batches_of(batch), {n: law.mean for n, law in laws.items()})

    def constructor_arguments(self) -> dict[str, Any]:
        streams = {name: self.stream(name) for name in self.stream_names}
        return {
            role: {name: part for name, stream in streams.items() if (part := getattr(stream, role)) is not None}
            for role in _PARTS
        }

    def _names_below(self) -> dict[tuple[Parametrised, str], str | None]:
        return self._labelled([(self.stream(name), label_of(name)) for name in self.stream_names])
