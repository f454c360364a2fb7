"""The module for regions."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.kernels import ExponentialKernel, Kernel
from torch_mbpp.modulation import Modulation
from torch_mbpp.modulation.column import Column
from torch_mbpp.modulation.drift import drift_in
from torch_mbpp.modulation.population import refuse_recent_depletion
from torch_mbpp.observations import GeneralisedPoisson
from torch_mbpp.parameters import Amplitude, Bounds, Domain, Parametrised, Positive, Real
from torch_mbpp.processes.regions.graph import checked_links, pairs_within
from torch_mbpp.processes.regions.system import Filtered, System, filtered

_MOST_LAGS = 400


class Regions(Parametrised):
    """Counts of regions that excite themselves and their neighbours. Each row of a batch is a region of one system.

    Region i expects bᵢ·nuᵢ·width + rᵢ·(kappaᵢ·xᵢ + spreadᵢ·Σⱼ wᵢⱼ·xⱼ) events in an interval, where x is a region's
    earlier counts weighted by the kernel. Offspring fall at the nearest whole lag, from 1. The shares w sum to 1 for
    each source, and go as weight · borders^−``distance_power`` · (the target's population)^``population_power``.

    Args:
        ids: The regions, in the panel's order.
        neighbours: Links ``(from, to)`` or ``(from, to, weight)``, along which events spread in that direction.
        kernel: The delays, exponential by default. Its ``kappa`` is an event's offspring in its own region.
        nu: The background's rate.
        spread: An event's offspring in other regions.
        dispersion: A count's variance is (1 + ``dispersion``)·mean + ``event_noise_square``·mean².
        event_noise_square: See ``dispersion``.
        reach: The most borders that an event's direct offspring cross.
        lags: The longest delay, in intervals. The kernel is scaled to its mass within them.
        population: The covariate that holds the populations, if any. Its first value counts.
        branching: The factor r.
        background: The factor b.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.

    Example:
        >>> import torch_mbpp as mb
        >>> model = Regions(["a", "b"], [("a", "b")], mb.LagKernel([1.0], kappa=0.5), nu=1.0, spread=0.25)
        >>> model(mb.Panel([[8, 0], [0, 0]]).batch()).mean[:, 1].round().tolist()
        [5.0, 3.0]
    """

    domains: ClassVar[Mapping[str, Domain]] = {
        "nu": Positive(time_power=-1),
        "spread": Amplitude(),
        "dispersion": Amplitude(),
        "event_noise_square": Amplitude(),
    }
    targets: Tensor
    sources: Tensor
    borders: Tensor
    strengths: Tensor

    def __init__(
        self,
        ids: Sequence[Any],
        neighbours: Iterable[Sequence[Any]],
        kernel: Kernel | None = None,
        *,
        nu: Any = 1.0,
        spread: Any = 0.2,
        dispersion: Any = 0.5,
        event_noise_square: Any = 0.05,
        reach: int = 3,
        lags: int = 14,
        population: str | None = None,
        branching: Modulation | None = None,
        background: Modulation | None = None,
        frozen: Sequence[str] = (),
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__(nu=nu, spread=spread, dispersion=dispersion, event_noise_square=event_noise_square)
        for name, value in (("reach", reach), ("lags", lags)):
            if type(value) is not int or not 1 <= value <= _MOST_LAGS:
                raise InputError(f"{name} must be a whole number from 1 to {_MOST_LAGS}, but got {value!r}.")
        self.kernel = ExponentialKernel() if kernel is None else kernel
        if not isinstance(self.kernel, Kernel) or [n for n in self.kernel.values() if "kappa" in n] != ["kappa"]:
            raise InputError("Regions need a kernel whose one amplitude is kappa, and so no sum of kernels.")
        if drift_in(branching) is not None or drift_in(background) is not None:
            raise InputError("Regions cannot have a drift. Use harmonics or covariates.")
        refuse_recent_depletion(branching, "regions")
        self.ids, self.reach, self.lags, self.population = [str(name) for name in ids], reach, lags, population
        self.neighbours = checked_links(neighbours, self.ids)
        self.branching, self.background = branching, background
        pairs = pairs_within(self.neighbours, self.ids, reach)
        for name, column in zip(("targets", "sources", "borders", "strengths"), pairs, strict=True):
            self.register_buffer(name, column, persistent=False)
        if self.borders.max() > 1:
            self.declare("distance_power", Real(search=(0.0, 12.0)), 2.0)
        if population is not None:
            self.people = Column(population)
            self.declare("population_power", Real(), 1.0)
        self._constrain(frozen, bounds)

    def forward(self, batch: Batch) -> GeneralisedPoisson:
        """Each count's distribution given all earlier counts, ``(regions, intervals)``. The first is no prediction."""
        found = self.filter(batch)
        return GeneralisedPoisson(found.mean, found.variance)

    def loss(self, batch: Batch) -> Tensor:
        """The negative log-likelihood of the counts after the first interval."""
        return -(self(batch).log_prob(batch.counts) * batch.effective_weights)[:, 1:].sum()

    def filter(self, batch: Batch) -> Filtered:
        return filtered(self.system(batch), batch.counts, batch.mask)

    def system(self, batch: Batch) -> System:
        """The numbers that the filter and the paths run on."""
        if len(batch) != len(self.ids) or len(batch.edges) > 1:
            raise InputError(f"A batch must hold all {len(self.ids):,} regions, on the same intervals.")
        view, grid, shape = self.given(drivers=batch.inputs, validate=False), batch.grid, batch.counts.shape
        values, widths = {name: value.reshape(-1, 1) for name, value in self.values().items()}, batch.edges.diff()
        b, r = (
            widths.new_ones(1, 1) if part is None else part.log_factor(grid)[:, grid.lead :].exp()
            for part in (view.background, view.branching)
        )
        fall = None if view.branching is None else view.branching.fall_per_event(grid)
        logs = self.strengths.log() - values.get("distance_power", widths.new_zeros(1, 1))[0] * self.borders.log()
        if self.population is not None:
            sizes = view.people.on_grid(grid)[:, 0].expand(len(batch)).log()
            logs = logs + values["population_power"][0] * (sizes - sizes.mean())[self.targets]
        pull = logs.exp()
        by_lag = self.lag_masses(widths[0, 0])[:-1]
        return System(
            (values["nu"] * widths * b).expand(shape),
            r.expand(shape),
            None if fall is None else fall[:, grid.lead :].expand(shape),
            values["kappa"],
            values["spread"],
            (by_lag / by_lag.sum()).flip(0),
            pull / pull.new_zeros(len(batch)).index_add(0, self.sources, pull)[self.sources],
            self.sources,
            torch.searchsorted(self.targets, torch.arange(len(batch), device=self.device)),
            1 + values["dispersion"],
            values["event_noise_square"],
        )

    def lag_masses(self, width: Tensor) -> Tensor:
        """The kernel's share at each lag from 1, and last the share beyond them."""
        curve = self.kernel.given(parameters={"kappa": width.new_ones(())}, validate=False).as_curve()
        within = curve.integral(width * (1.5 + torch.arange(self.lags, dtype=width.dtype, device=width.device))[None])
        if len(within) > 1:
            raise InputError("All regions have one kernel shape. Give its parameters, but for kappa, one value each.")
        within = within[0] / curve.mass()[0]
        return within.diff(prepend=within.new_zeros(1), append=within.new_ones(1)).clamp_min(0)
