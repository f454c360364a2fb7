"""The compiled filter, which stops after any interval. It runs on the CPU, without gradients."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.checks import has_values, is_transformed
from torch_mbpp._core.devices import takes_gpu_path
from torch_mbpp._core.fused import array
from torch_mbpp.processes.filter.system import System

if TYPE_CHECKING:
    from torch_mbpp._core.fused.one_stream import Layout
    from torch_mbpp._core.fused.scan import Scan

# Torch takes some hundred microseconds an interval, which beyond this outweighs compiling the loop.
_LONGEST_LOOP = 24


@dataclass(frozen=True)
class Carried:
    """A filter that has stopped.

    Attributes:
        state: ``(series, state)`` given the reports so far, like ``covariance``.
        used: What depletion counts by now, ``(series,)``.
        moments: The reports' means and variances ``(2, series, intervals)``; 1 where the filter has not been.
        reached: How many intervals each series has behind it.
    """

    state: Tensor
    covariance: Tensor
    used: Tensor
    moments: Tensor
    reached: Tensor

    @classmethod
    def until(cls, system: System, ends: Tensor) -> "Carried":
        rows, size, ends = len(system.lengths), system.start.shape[1], ends.cpu()
        if system.effect.shape[2] > 1:
            return cls(*_of_streams(system, ends), ends)
        from torch_mbpp._core.fused.one_stream import in_triangle, step

        scan, moments = scan_of(system, step)
        scan.run(np.zeros(rows, np.int64), ends.numpy())
        carried = torch.from_numpy(scan[:].T)
        return cls(carried[:, :size], carried[:, size + in_triangle(size)], carried[:, -1], moments, ends)


def compiles(counts: Tensor, steps: float) -> bool:
    is_plain = has_values(counts) and not (is_transformed() or takes_gpu_path(counts.device))
    return is_plain and counts.dtype == torch.float64 and steps > _LONGEST_LOOP and len(counts) > 0


def scan_of(system: System, step: Any, further: int = 0) -> tuple["Scan", Tensor]:
    """One stream's filter at its start, and the moments that it will write. ``further`` numbers are carried too."""
    from torch_mbpp._core.fused.scan import Scan

    layout, start, inputs, tables = laid_out(system)
    carried, moments = np.pad(start, [(0, 0), (0, further)]), np.ones((2, *system.given.report.shape))
    return Scan(step, layout, carried, inputs, moments, tables, system.kind.cpu().numpy()), torch.from_numpy(moments)


def laid_out(system: System) -> tuple["Layout", np.ndarray, dict[str, np.ndarray], dict[str, np.ndarray]]:
    """What a scan takes of one stream: its settings, what it carries at the start, its inputs and its tables."""
    from torch_mbpp._core.fused.one_stream import Layout, in_triangle

    size = system.start.shape[1]
    start = np.zeros((len(system.lengths), size * (size + 3) // 2 + 1))
    if system.first_drift < size:
        start[:, size + in_triangle(size)] = _read(system.mixed(system.start))
    evidence = system.start.new_empty(1, 1, 0) if system.evidence is None else system.evidence.permute(1, 2, 0)
    inputs = system.given._asdict() | {"inputs": system.inputs, "weights": system.weights, "evidence": evidence}
    tables = {
        "transition": system.transition,
        "shocks": system.shocks,
        "effect": system.effect[:, :, 0],
        "timing": system.timing[:, :, 0],
    }
    for place, source in enumerate(system.sources):
        inputs |= {f"weight_{place}": source.weight, f"masses_{place}": source.masses}
        tables[f"adds_{place}"] = source.adds
    places = system.tally, system.first_drift, system.branching, system.background, system.common
    layout = Layout(size, *places, len(system.sources), system.eps, system.floor, system.is_recent)
    return layout, start, {name: _read(x) for name, x in inputs.items()}, {name: _read(x) for name, x in tables.items()}


def _of_streams(system: System, ends: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    from torch_mbpp._core.fused.filter import advance

    (rows, length), size = system.given.report.shape, system.start.shape[1]
    fixed = system.transition, system.effect, system.timing, system.kind, system.inputs
    arrays = (array(part.cpu()) for part in (*fixed, torch.stack(system.given), system.weights, ends))
    found = np.zeros((rows, size)), np.zeros((rows, size, size)), np.ones((2, rows, length))
    advance(*arrays, system.tally, system.eps, system.floor, system.in_turn, *found)
    state, covariance, moments = map(torch.from_numpy, found)
    return state, covariance, state.new_zeros(rows), moments


def _read(tensor: Tensor) -> np.ndarray:
    return tensor.detach().to("cpu", torch.float64).numpy()
