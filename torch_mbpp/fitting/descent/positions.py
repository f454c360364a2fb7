"""The fitter's coordinates as parameters for a torch optimiser.

A first-order step has one length everywhere, so amplitudes are stretched by ``asinh``: a weight moves by factors until
it is nearly 0, and a kernel's mass by factors of its distance from 1, where the counts are most sensitive to it.
"""

import torch
from torch import Tensor, nn

from torch_mbpp.fitting.linked.space import Frame
from torch_mbpp.fitting.task import Task
from torch_mbpp.kernels import Kernel
from torch_mbpp.parameters import Amplitude

# Within this distance of 1 and of 0, a mass and a weight move by even steps.
_NEAR_CRITICAL, _SMALL_WEIGHT = 0.02, 0.003


class Positions(nn.Module):
    """Tensors are ``(coordinates, series)``. Optimisers move offsets from the start, to which weight decay pulls.

    Attributes:
        offsets: For each coordinate, a scalar if it is shared, or else a row per series.
        centres: The offset of each pooled coordinate's centre, by the coordinate's number.
    """

    scale: Tensor
    low: Tensor
    high: Tensor
    origin: Tensor
    centre_origin: Tensor

    def __init__(self, frame: Frame, scale: Tensor, low: Tensor, high: Tensor) -> None:
        super().__init__()
        self.coordinates, self._grid, self._in_logs = frame.links.coordinates, frame.grid, frame.links.in_logs.tolist()
        self._stretches = [
            None if not is_linear else (1.0, _NEAR_CRITICAL) if c.in_kernel and not c.is_ratio else (0.0, _SMALL_WEIGHT)
            for c, is_linear in zip(self.coordinates, frame.links.amplitudes.tolist(), strict=True)
        ]
        self.register_buffer("scale", scale)
        for name, position in (("low", low), ("high", high), ("origin", low), ("centre_origin", low[:, 0])):
            self.register_buffer(name, self._stretched(position))
        kinds = [c.declaration.sharing for c in self.coordinates]
        self.offsets = nn.ParameterList(low.new_zeros(() if kind == "shared" else low.shape[1]) for kind in kinds)
        self.centres = nn.ParameterDict({str(k): low.new_zeros(()) for k, kind in enumerate(kinds) if kind == "pooled"})

    def start_at(self, position: Tensor, centre: Tensor) -> None:
        self.origin = torch.clamp(self._stretched(position), self.low, self.high)
        self.centre_origin = self._stretched(centre)

    def forward(self, rows: Tensor) -> Tensor:
        """Where some series lie now."""
        raw = torch.clamp(self.origin[:, rows] + self.offsets_of(rows), self.low[:, rows], self.high[:, rows])
        return self._unstretched(raw)

    def offsets_of(self, rows: Tensor) -> Tensor:
        return torch.stack([offset[rows] if offset.ndim else offset.expand(len(rows)) for offset in self.offsets])

    def centre(self) -> Tensor:
        """``(coordinates,)``. Only the common entries mean anything."""
        zero = self.centre_origin.new_zeros(())
        moved = [self.centres.get(str(k), zero if own.ndim else own) for k, own in enumerate(self.offsets)]
        return self._unstretched(torch.clamp(self.centre_origin + torch.stack(moved), self.low[:, 0], self.high[:, 0]))

    def plain(self, position: Tensor, rows: Tensor) -> dict[str, Tensor]:
        """The parameters at ``position``, but with masses in place of the amplitudes that are searched by them."""
        parts = zip(self.coordinates, position, self.scale[:, rows], self._in_logs, strict=True)
        return {c.name: x.exp() if in_logs else x * scale for c, x, scale, in_logs in parts}

    def natural(self, task: Task, position: Tensor, rows: Tensor) -> dict[str, Tensor]:
        """The parameters of the series ``rows``. A shared one is a scalar, so that its work is done once."""
        values = self.plain(position, rows)
        values |= {c.name: values[c.name][0] for c in self.coordinates if c.declaration.sharing == "shared"}
        shaped, grid = task.take(rows).at(values), self._grid.to(position.device, position.dtype)
        amplitudes = [
            name
            for name, slot in task.parameter_slots().items()
            if isinstance(slot.owner, Kernel) and isinstance(slot.declaration.domain, Amplitude)
        ]
        for c in self.coordinates:
            if c.is_mass:
                unit = {name: position.new_full((), float(name == c.name)) for name in amplitudes}
                mass = shaped.at(unit).model.kernel_mass(grid)[:, 0].clamp_min(1e-300)
                values[c.name] = values[c.name] / (mass if values[c.name].ndim else mass[0])
        return values

    @torch.no_grad()
    def project(self) -> None:
        """Put back on its bound whatever has stepped over it, where it would have no gradient."""
        for k, offset in enumerate(self.offsets):
            rows = slice(None) if offset.ndim else 0
            _confine(offset, self.origin[k, rows], self.low[k, rows], self.high[k, rows])
        for key, offset in self.centres.items():
            _confine(offset, self.centre_origin[int(key)], self.low[int(key), 0], self.high[int(key), 0])

    def _stretched(self, position: Tensor) -> Tensor:
        parts = zip(position, self._stretches, strict=True)
        return torch.stack([x if by is None else ((x - by[0]) / by[1]).asinh() for x, by in parts])

    def _unstretched(self, raw: Tensor) -> Tensor:
        parts = zip(raw, self._stretches, strict=True)
        return torch.stack([x if by is None else _not_negative(by[0] + by[1] * x.sinh()) for x, by in parts])


def _confine(offset: Tensor, origin: Tensor, low: Tensor, high: Tensor) -> None:
    # A hair inside, so that rounding cannot leave the sum outside.
    offset.clamp_(low - origin + 1e-13, high - origin - 1e-13)


def _not_negative(value: Tensor) -> Tensor:
    """Without losing the gradient."""
    return value - value.detach().clamp_max(0)
