"""Noise in reports, which has no offspring, apart from noise in events, which has."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

from torch_mbpp.data import Batch
from torch_mbpp.observations.reporting import Reading, Reporting
from torch_mbpp.parameters import Amplitude, Domain
from torch_mbpp.parameters.module import Bounds


class ReportNoise(Reporting):
    """A report with mean m gains the variance ``report_noise``·m + ``report_noise_square``·m².

    Args:
        report_noise: 1 adds as much as a Poisson count has.
        report_noise_square: 0.04 is an error of 20%.
        event_noise_square: The same for the events. Their linear term is the conditional loss's ``dispersion``.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.
    """

    domains: ClassVar[Mapping[str, Domain]] = {
        "report_noise": Amplitude(typical=(0.0, 1.0)),
        "report_noise_square": Amplitude(typical=(0.0, 0.04)),
        "event_noise_square": Amplitude(typical=(0.0, 0.01)),
    }

    def __init__(
        self,
        report_noise: Any = 0.5,
        report_noise_square: Any = 0.01,
        event_noise_square: Any = 0.0,
        *,
        frozen: Sequence[str] = (),
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__(
            report_noise=report_noise,
            report_noise_square=report_noise_square,
            event_noise_square=event_noise_square,
            frozen=frozen,
            bounds=bounds,
        )

    def read(self, reading: Reading, batch: Batch) -> Reading:
        return replace(
            reading,
            linear=reading.linear + self.report_noise.reshape(-1, 1),
            square=reading.square + self.report_noise_square.reshape(-1, 1),
            event_square=reading.event_square + self.event_noise_square.reshape(-1, 1),
        )
