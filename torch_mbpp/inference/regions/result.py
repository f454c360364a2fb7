"""``RegionsResult``, and the fit that makes it."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.data import Batch, Panel
from torch_mbpp.data.alignment import on_one_clock
from torch_mbpp.errors import InputError
from torch_mbpp.fitting.regions import RegionSolution, RegionSpace, solve
from torch_mbpp.forecasting import FutureDrivers
from torch_mbpp.forecasting.future_drivers import KNOWN
from torch_mbpp.forecasting.regions import expected_path, region_paths
from torch_mbpp.inference.linked import Pool
from torch_mbpp.inference.one_step import one_step_frame, scored
from torch_mbpp.inference.regions import uncertainty
from torch_mbpp.inference.regions.doubts import doubts_about
from torch_mbpp.inference.regions.offspring import Offspring
from torch_mbpp.inference.uncertainty import RATIO, Estimate
from torch_mbpp.modulation import Modulation
from torch_mbpp.modulation.column import covariates_until, known_values
from torch_mbpp.processes.regions import Regions

if TYPE_CHECKING:
    import pandas as pd

_LEAST_INTERVALS, _PARAMETER_DRAWS = 10, 50
REGION_PATHS = 1000


def fit_regions(model: Regions, panel: Panel, train: int | None = None, max_iterations: int = 200) -> "RegionsResult":
    """In float64 on the CPU. The model is a template, and is left unchanged."""
    if max_iterations < 1:
        raise InputError(f"max_iterations must be at least 1, but got {max_iterations}.")
    # A reader, which sets the description, keeps the rows before an origin unasked.
    if panel.has_past.any() and not panel.description:
        raise InputError("Regions do not use the data's past. Give it as the first counts.")
    panel, model = regions_of(model, panel), copy.deepcopy(model).to("cpu", torch.float64)
    batch = panel.batch(train=train)
    if (length := batch.counts.shape[1]) < _LEAST_INTERVALS or not batch.counts[:, 1:].any():
        raise InputError(f"Regions need {_LEAST_INTERVALS} or more intervals, with events, but {length} are fitted.")
    for part in model.parametrised_parts():
        if isinstance(part, Modulation):
            part.prepare(covariates_until(panel, train))
    solution = solve(RegionSpace(model), batch, max_iterations)
    return RegionsResult(model, solution, panel, train)


def regions_of(model: Regions, panel: Panel) -> Panel:
    """The panel as the model takes it: its regions in order, on one clock."""
    for name in sorted(set(model.ids) ^ set(panel.ids))[:1]:
        raise InputError(f"The region {name!r} is in only one of the model and the data. They must have the same ids.")
    places = {name: row for row, name in enumerate(panel.ids)}
    panel = on_one_clock(panel if panel.ids == model.ids else panel.select([places[name] for name in model.ids]))
    if model.population is not None:
        known_values(panel, model.population)
        people = panel.batch(train=1).drivers[model.population].masses(panel.batch(train=1).grid)[:, -1]
        for row in (~(people > 0)).nonzero()[:1, 0].tolist():
            raise InputError(f"The region {panel.ids[row]!r} needs a population above 0 in its first row.")
    return panel


class RegionsResult:
    """A fit of :class:`~torch_mbpp.Regions`. Branching ratios hold r at its mean over the times of the fitted events.

    Attributes:
        model: With the fitted values, and a row per region in each pooled parameter.
        template: The model as it was given.
        data: The panel, with its regions on one clock.
        train: The number of intervals that were fitted, or ``None`` for all.
        status: ``"converged"`` or ``"max_iterations"``.
    """

    def __init__(self, template: Regions, solution: RegionSolution, data: Panel, train: int | None) -> None:
        self.template, self.solution, self.data, self.train = template, solution, data, train
        self._space, self.ids = RegionSpace(template), data.ids
        self.model = copy.deepcopy(template).set(**self._space.values(solution.common, solution.effects))
        self.status = "converged" if solution.converged else "max_iterations"
        self._batch, self._offspring = data.batch(train=train), Offspring(template)
        with torch.no_grad():
            self._filtered = self.model.filter(self._batch)

    def __repr__(self) -> str:
        return self.summary()

    @property
    def parameters(self) -> dict[str, Tensor]:
        """Each ``(regions,)``, with shared values repeated."""
        return {name: value.detach().expand(len(self.ids)) for name, value in self.model.values().items()}

    @cached_property
    def common(self) -> dict[str, Estimate]:
        """Each free parameter's one value; for a pooled one, the centre of its pool."""
        return uncertainty.centres(self._space, self.solution)

    @property
    def pooling(self) -> dict[str, Pool]:
        """How far the regions differ in each pooled parameter."""
        return uncertainty.pools(self._space, self.solution)

    @property
    def estimates(self) -> dict[str, Estimate]:
        """For each region: ``branching_ratio``, an event's offspring anywhere, and each free parameter."""
        found = {RATIO: self._derived[RATIO]} | self.common | {name: self._derived[name] for name in self._space.pooled}
        return {name: Estimate(*(x.expand(len(self.ids)) for x in vars(one).values())) for name, one in found.items()}

    @property
    def spectral_radius(self) -> Estimate:
        """Of the matrix of branching ratios. Below 1, outbreaks die out unless the background feeds them."""
        return self._derived["spectral radius"]

    @property
    def peak_spectral_radius(self) -> Estimate:
        """The same in the fitted interval where r is highest."""
        return self._derived.get("peak radius", self.spectral_radius)

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to doubt the fit, in words."""
        return doubts_about(self.model, self._batch, self._filtered, self.solution.converged)

    def summary(self) -> str:
        def shown(one: Estimate) -> str:
            return f"{one.value:.3g} ({one.low:.3g} to {one.high:.3g})"

        lines = [f"{len(self.ids):,} regions: {self.status}. Estimates, with 95% intervals:"]
        pooled = {name: f", with a regional sd of {pool.spread:.2g}" for name, pool in self.pooling.items()}
        lines += [f"  {name:24} {shown(one)}{pooled.get(name, '')}" for name, one in self.common.items()]
        peak = (
            "" if self.model.branching is None else f" on average, and {shown(self.peak_spectral_radius)} at its peak"
        )
        lines.append(f"The spectral radius is {shown(self.spectral_radius)}{peak}.")
        return "\n".join(lines + [f"Warning: {text}" for text in self.warnings])

    def to_frame(self) -> "pd.DataFrame":
        """A row per region: ``id``, ``status``, ``loss``, and each estimate with ``_se``, ``_low`` and ``_high``."""
        with torch.no_grad():
            terms = -self.model(self._batch).log_prob(self._batch.counts) * self._batch.mask
        estimates = self.estimates
        columns = {"loss": terms[:, 1:].sum(1), RATIO: estimates[RATIO].value, **self.parameters}
        for name, one in estimates.items():
            columns |= {f"{name}_se": one.se, f"{name}_low": one.low, f"{name}_high": one.high}
        status = np.where(self._batch.mask.any(1), self.status, "no_data")
        return _frame({"id": self.ids, "status": status, **columns}).assign(warnings=" ".join(self.warnings))

    def excitation(self) -> "pd.DataFrame":
        """A row per pair within reach: the offspring in ``target`` of an event in ``source``. ``id`` is the target.

        ``events`` is that ratio times the source's fitted events.
        """
        links, matrix, names = self._derived["all links"], self._offspring, np.array(self.ids, dtype=object)
        width = self._batch.edges[0, :2].diff()[0]
        masses = self.model.lag_masses(width).detach()[:-1]
        delay = float(width * (masses * torch.arange(1, len(masses) + 1)).sum() / masses.sum())
        columns = {"id": names[matrix.targets], "source": names[matrix.sources], "target": names[matrix.targets]}
        ratios = {RATIO: links.value, f"{RATIO}_low": links.low, f"{RATIO}_high": links.high}
        events = links.value * self._filtered.counts.sum(1)[matrix.sources]
        return _frame(columns | ratios | {"mean_delay": delay, "borders": matrix.borders, "events": events})

    def split(self) -> "pd.DataFrame":
        """A row per region: its fitted ``events``, and the shares put down to ``outside``, ``own`` and ``others``."""
        found, seen = self._filtered, self._batch.mask
        weights = (self._batch.counts * seen / found.mean)[:, 1:]
        # Without an event to explain, the shares are those of the expected counts.
        weights = torch.where(weights.any(1, keepdim=True), weights, 1)
        totals = {name: (part[:, 1:] * weights).sum(1) for name, part in found.parts._asdict().items()}
        shares = {name: total / sum(totals.values()) for name, total in totals.items()}
        return _frame({"id": self.ids, "events": self._batch.counts[:, 1:].sum(1), **shares})

    @torch.no_grad()
    def fitted(self) -> Tensor:
        """The expected counts given the earlier ones, ``(regions, fitted intervals)``."""
        return self._filtered.mean

    @torch.no_grad()
    def one_step(self) -> "pd.DataFrame":
        """A row per held-out count, scored given all earlier ones: ``observed``, ``mean``, ``log_score``, ``rps``."""
        whole = self.data.batch()
        held_out = whole.mask & (torch.arange(whole.counts.shape[1]) >= self._batch.counts.shape[1])
        if not held_out.any():
            raise InputError("No count comes after the training window. Hold some out with train.")
        scores = scored(self.model(whole), whole.counts, held_out)
        return one_step_frame(self.data, whole, scores, torch.ones(len(whole), dtype=torch.bool)).reset_index(drop=True)

    def forecast(self, horizon: int, *, drivers: FutureDrivers = KNOWN) -> Tensor:
        """The expected counts ``(regions, horizon)``. In a what-if, ``drivers.extra`` may name regions too."""
        return expected_path(self.model, *self.future(horizon, drivers))

    def paths(
        self, horizon: int, paths: int = REGION_PATHS, *, seed: int = 0, drivers: FutureDrivers = KNOWN
    ) -> Tensor:
        """Joint samples ``(paths, regions, horizon)``, which take in the doubt about the mean's parameters."""
        if paths < 1:
            raise InputError(f"paths must be at least 1, but got {paths}.")
        batch, extra = self.future(horizon, drivers)
        count = min(_PARAMETER_DRAWS, paths + paths % 2)
        # The two terms of the variance trade against each other. Draws that are cut off at 0 would inflate their sum.
        noise = {name: self.model.values()[name] for name in ("dispersion", "event_noise_square")}
        drawn = (self._space.values(*draw) for draw in uncertainty.draws(self._space, self.solution, count, seed))
        models = (self.template.given(parameters=values | noise, validate=False) for values in drawn)
        return region_paths(models, batch, -(-paths // count), seed, extra)[:paths]

    def future(self, horizon: int, drivers: FutureDrivers = KNOWN) -> tuple[Batch, Tensor]:
        """The batch that is forecast, and the events ``(regions, horizon)`` that a what-if adds."""
        return future_of(self.data, self.train, horizon, drivers)

    @cached_property
    def _derived(self) -> dict[str, Estimate]:
        return self._offspring.estimates(self._space, self.solution, self._batch, self._filtered)


def future_of(panel: Panel, train: int | None, horizon: int, drivers: FutureDrivers) -> tuple[Batch, Tensor]:
    if horizon < 1:
        raise InputError(f"horizon must be at least 1, but got {horizon}.")
    of_covariates = {name: changes for name, changes in drivers.extra.items() if name in panel.covariate_names}
    batch = FutureDrivers(drivers.rule, of_covariates).batch(panel, train=train, horizon=horizon)
    extra, end = batch.counts.new_zeros(len(panel), horizon), batch.counts.shape[1]
    for name in (name for name in drivers.extra if name not in of_covariates):
        if str(name) not in panel.ids:
            raise InputError(f"The what-if names {name!r}, which is no region or covariate. Put an id in quotes.")
        for interval, events in drivers.extra[name].items():
            if not end < interval <= end + horizon or events < 0:
                raise InputError(
                    f"A what-if adds 0 or more events in an interval from {end + 1} to {end + horizon}, "
                    f"not {events:g} in {interval}."
                )
            extra[panel.ids.index(str(name)), interval - end - 1] = events
    return batch, extra


def _frame(columns: Mapping[str, object]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame({name: x.numpy() if isinstance(x, Tensor) else x for name, x in columns.items()})
