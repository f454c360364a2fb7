"""The steps that the filter takes through streams on intervals of their own: from each edge of any to the next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import locate, pick
from torch_mbpp.data import Batch
from torch_mbpp.processes.filter.system import distinct_widths

# Beside event times, each step is cut into so many, since a counted stream's pull on them is held level within one.
_PARTS = 4
# Where event times go on after all counts have ended, that stretch is cut into so many steps first.
_TAIL = 32
_WIDTH_BITS = 36


@dataclass(frozen=True)
class Cells:
    """Sizes of 1 broadcast over series.

    Attributes:
        grid: The steps.
        lengths: Each series' number of them.
        inside: For each counted stream, the interval of its grid that holds each step; after its end, the last.
        last: For each counted stream, the step that ends each interval of its grid.
        is_shared: Whether the steps are every stream's own intervals.
    """

    grid: Grid
    lengths: Tensor
    inside: dict[str, Tensor]
    last: dict[str, Tensor]
    is_shared: bool

    @classmethod
    def of(cls, streams: Mapping[str, Batch], cuts: Sequence[Tensor] = (), parts: int = 1) -> "Cells":
        """Steps also end at the times ``cuts``, and each is then split into ``parts``."""
        grids = {name: batch.grid for name, batch in streams.items() if batch.events is None}
        sizes = {name: streams[name].lengths + grid.lead for name, grid in grids.items()}
        first, size = next(iter(grids.values())), next(iter(sizes.values()))
        ends = [batch.grid.end for batch in streams.values() if batch.events is not None]
        if not (ends or cuts or parts > 1) and all(_same(grids[n], first) and sizes[n].equal(size) for n in grids):
            places = dict.fromkeys(grids, torch.arange(first.size, device=size.device)[None])
            return cls(first, size, places, places, True)
        grid, lengths = _through(list(grids.values()), ends, cuts, max(parts, _PARTS if ends else 1))
        middles = (grid.edges[:, 1:] + grid.edges[:, :-1]) / 2
        inside = {name: locate(own.edges, middles.minimum(_just_before(own.end))) for name, own in grids.items()}
        last = {name: locate(middles, own.edges[:, 1:]).clamp_min(0) for name, own in grids.items()}
        return cls(grid, lengths.expand_as(size), {name: x.clamp_min(0) for name, x in inside.items()}, last, False)

    def spread(self, name: str, values: Tensor) -> Tensor:
        """From a value for each interval of a stream, or one for all, to that of each step."""
        return values if self.is_shared or values.shape[1] == 1 else pick(values, self.inside[name])

    def share(self, name: str, own: Grid) -> Tensor:
        """How much of its interval each step is."""
        whole = self.spread(name, own.widths)
        return torch.where(whole > 0, self.grid.widths / torch.where(whole > 0, whole, 1), 1)

    def closes(self, name: str) -> Tensor:
        """Whether a step ends one of the stream's intervals."""
        steps = torch.arange(self.grid.size, device=self.lengths.device)
        return pick(self.last[name], self.inside[name]) == steps

    def kinds(self, names: list[str]) -> tuple[Tensor, Tensor | None, Tensor]:
        """The distinct steps: their widths, whether each stream's interval goes on into them, and each step's kind."""
        if self.is_shared:
            widths, kind = distinct_widths(self.grid)
            return widths, None, kind
        widths = self.grid.edges.diff()
        going = [pad(~self.closes(name)[:, :-1], (1, 0)) if name in self.last else widths < 0 for name in names]
        # Widths that differ by rounding are one.
        mantissa, exponent = widths.frexp()
        table = torch.stack(torch.broadcast_tensors((mantissa * 2**_WIDTH_BITS).round(), exponent, *going), dim=2)
        key = torch.zeros_like(table[..., 0], dtype=torch.int64)
        for column in table.unbind(2):
            values, places = column.unique(return_inverse=True)
            key = (key * len(values) + places).unique(return_inverse=True)[1]
        if (count := int(key.max()) + 1) >= self.grid.size:
            return widths, table[..., 2:], torch.arange(self.grid.size, device=key.device)[None]
        distinct = table.new_zeros(count, table.shape[2]).index_put((key.flatten(),), table.flatten(0, 1))[None]
        return distinct[..., 0] * torch.exp2(distinct[..., 1] - _WIDTH_BITS), distinct[..., 2:], key


def _same(one: Grid, other: Grid) -> bool:
    return one is other or (one.lead == other.lead and one.edges.equal(other.edges))


def _just_before(times: Tensor) -> Tensor:
    return times * (1 - 64 * torch.finfo(times.dtype).eps)


def _through(grids: list[Grid], event_ends: list[Tensor], others: Sequence[Tensor], parts: int) -> tuple[Grid, Tensor]:
    """A grid of all the edges, and each row's number of steps. Padding goes on in steps of the mean width."""
    cuts = [grid.edges.minimum(grid.end) for grid in grids]
    end = torch.stack(torch.broadcast_tensors(*(grid.end for grid in grids))).amax(0)
    shares = torch.linspace(0, 1, _TAIL + 1, dtype=end.dtype, device=end.device)
    cuts += [end + (later - end).clamp_min(0) * shares for later in event_ends]
    cuts += [times.minimum(end) for times in others]
    rows = max(map(len, cuts))
    times = torch.cat([part.expand(rows, -1) for part in cuts], dim=1)
    times = (times[:1] if bool((times == times[:1]).all()) else times).sort().values
    is_new = pad(_just_before(times[:, 1:]) > times[:, :-1], (1, 0), value=True)
    lengths, end = is_new.sum(1) - 1, times[:, -1:]
    edges = torch.where(is_new, times, torch.inf).sort().values[:, : int(lengths.max()) + 1]
    beyond = torch.arange(edges.shape[1], device=edges.device) - lengths[:, None]
    edges = torch.where(beyond < 0, edges, end + beyond * end / lengths[:, None].clamp_min(1))
    return Grid(edges, 0, False, None).split(parts), lengths * parts
