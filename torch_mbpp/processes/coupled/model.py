"""The model of several streams."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torch_mbpp.errors import InputError
from torch_mbpp.exogenous import Constant, Exogenous
from torch_mbpp.kernels.matrix import KernelMatrix, label_of
from torch_mbpp.modulation import Marks, Modulation
from torch_mbpp.observations.reporting import Reporting
from torch_mbpp.parameters import Parametrised
from torch_mbpp.processes.base import Process
from torch_mbpp.processes.coupled.stream import Stream

_PARTS = ("exogenous", "branching", "background", "reporting", "marks")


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

    def constructor_arguments(self) -> dict[str, Any]:
        streams = {name: self.stream(name) for name in self.stream_names}
        return {
            role: {name: part for name, stream in streams.items() if (part := getattr(stream, role)) is not None}
            for role in _PARTS
        }

    def _names_below(self) -> dict[tuple[Parametrised, str], str | None]:
        return self._labelled({self.stream(name): label_of(name) for name in self.stream_names})
