"""The branching ratio and the background over time, with 95% bands.

A band has three parts: what the counts leave open of a drift's path, the doubt about how smooth that path is, and
the doubt about every other parameter.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.numerics.derivatives import recording_gradients
from torch_mbpp._core.progress import progress
from torch_mbpp._core.terms import scored_masses, total_masses
from torch_mbpp.data import Batch, Panel
from torch_mbpp.fitting.common_drift import is_tied
from torch_mbpp.fitting.groups import ProblemBatch
from torch_mbpp.fitting.space import SearchSpace
from torch_mbpp.fitting.task import Coordinate, Task
from torch_mbpp.inference.covariance import covariances
from torch_mbpp.inference.uncertainty import RATIO, TWO_SIDED
from torch_mbpp.modulation import Drift
from torch_mbpp.observations import GeneralisedPoisson
from torch_mbpp.processes import Hawkes
from torch_mbpp.processes.filter.smoother import smooth

if TYPE_CHECKING:
    import pandas as pd

EVENT_BINS = 100
PATHS = (RATIO, "background", f"{RATIO}_realtime")

# Over a week, a unit of ``bend`` moves a path about as far as so many units of ``wander``.
_BEND = 11.0
# The smoothnesses tried: multiples of the fitted roughness, and the walk's share of it.
_MULTIPLES, _SHARES = (0.5, 1.0, 2.0, 4.0, 8.0), (0.15, 0.5, 1.0)
# In standard deviations. A whole one could take a weight to 0, where the counts are impossible.
_NUDGE = 0.25
_NUMBERS_AT_ONCE = 6_000_000


def paths_of(task: Task, group: ProblemBatch) -> dict[str, Tensor]:
    """Each of ``PATHS`` with ``_low`` and ``_high``, and ``offspring``: ``(series, intervals)``.

    Event times are counted into equal intervals.
    """
    task = task.on(group.batch).at_level(None)
    with torch.no_grad():
        space = SearchSpace(task, group.batch, group.members)
        position = space.position_of(space.own_values)
    with recording_gradients():
        covariance = covariances(task, group, space, position)[0].nan_to_num(0)
    larger = covariance.diagonal(dim1=2, dim2=3).clamp_min(1e-300).log().sum(2).argmax(0)
    covariance = covariance[larger, torch.arange(len(larger), device=larger.device)]
    batch = group.batch if group.batch.events is None else group.batch.binned(EVENT_BINS)

    def run(moved: Tensor) -> Tensor:
        values = space.natural(list(moved), task.take(space.longest), torch.arange(len(larger), device=task.device))
        return torch.stack([value[space.problem] for value in values.values()])

    with torch.no_grad():
        grid = list(_smoothnesses(space, position, covariance))
        # The fit itself is the base for the nudges. Its smoothness is on a bound too often to be one of the grid.
        smoothness = [position, *(moved for moved, _ in grid)]
        priors = position.new_tensor([float(not grid), *(prior for _, prior in grid)])[:, None]
        values = torch.stack([run(moved) for moved in (*smoothness, *_nudges(space, position, covariance))], dim=1)
        names = [coordinate.name for coordinate in space.coordinates]
        levels, doubts, offspring, evidence = _smoothed(task.on(batch), batch, dict(zip(names, values, strict=True)))
        columns = _banded(
            levels, doubts, offspring, (evidence[: len(priors)].nan_to_num(-1e300) + priors.log()).softmax(0)
        )
        if (events := group.batch.events) is not None and isinstance(task.model, Hawkes):
            # The filter sees neither exact times nor marks.
            model = task.model.on(batch)
            outside = scored_masses(model.source_terms(batch.grid), batch.grid, task.loss.endogenous)
            expected = model.expected(batch.grid, task.loss.endogenous, events)
            columns["offspring"] = (expected - outside).clamp_min(0).expand_as(batch.counts)
        return columns


def _banded(levels: Tensor, doubts: Tensor, offspring: Tensor, shares: Tensor) -> dict[str, Tensor]:
    """From ``(paths, sets, series, intervals)``: the sets of smoothness, with their ``shares``, and then the nudges."""
    count, weights = len(shares), shares[..., None]

    def mean(values: Tensor) -> Tensor:
        return torch.where(weights > 0, values * weights, 0).sum(-3)

    logs = levels[:, :count].clamp_min(1e-300).log()
    centre = mean(logs)
    factor = (TWO_SIDED * mean(doubts[:, :count] + (logs - centre[:, None]) ** 2).sqrt()).clamp_max(50).exp()
    value = torch.where(levels[:, 0] > 0, centre.exp(), 0)
    moves = TWO_SIDED / _NUDGE * (levels[:, count:] - levels[:, :1]).nan_to_num(0).square().sum(1).sqrt()
    low = (value - torch.hypot(value - value / factor, moves)).clamp_min(0)
    high = value + torch.hypot(value * factor - value, moves)
    parts = {"": value, "_low": low, "_high": high}
    columns = {name + end: part[k] for k, name in enumerate(PATHS) for end, part in parts.items()}
    return columns | {"offspring": mean(offspring[:count])}


def _smoothnesses(space: SearchSpace, position: Tensor, covariance: Tensor) -> Iterator[tuple[Tensor, float]]:
    """A grid about each drift's fitted roughness, or where that is near 0, about the least that could be seen.

    Each point comes with its prior, which is flat in the standard deviation.
    """
    errors = covariance.diagonal(dim1=1, dim2=2).clamp_min(0).sqrt().T
    for drift in dict.fromkeys(c.owner for c in space.coordinates if _is_roughness(c)):
        places = [k for k, c in enumerate(space.coordinates) if c.owner is drift and _is_roughness(c)]
        units = position.new_tensor([_BEND if space.coordinates[k].name.startswith("bend") else 1.0 for k in places])
        rough = (
            (position[places] * units[:, None]).sum(0).maximum((errors[places] * units[:, None]).amin(0).clamp_max(1))
        )
        for multiple in _MULTIPLES:
            for share in _SHARES if len(places) > 1 else (1.0,):
                moved = position.clone()
                moved[places] = (
                    (position.new_tensor([share, 1 - share])[: len(places)] / units)[:, None] * rough * multiple
                )
                yield torch.clamp(moved, space.low, space.high), multiple**0.5


def _is_roughness(coordinate: Coordinate) -> bool:
    return isinstance(coordinate.owner, Drift) and coordinate.name.startswith(tuple(Drift.domains))


def _nudges(space: SearchSpace, position: Tensor, covariance: Tensor) -> Iterator[Tensor]:
    """A small step along each principal axis of the other parameters, to the side that has more room."""
    others = torch.tensor([not _is_roughness(c) for c in space.coordinates], device=position.device)
    # Where the data say nothing, the usual range of a parameter stands in for its standard deviation.
    usual = torch.where(space.stride.isfinite(), space.stride / 2, position.abs().clamp_min(0.5)).T
    strengths, directions = torch.linalg.eigh(
        covariance * (others[:, None] & others) / usual[:, None] / usual[..., None]
    )
    axes = directions * strengths.clamp(0, 1).sqrt()[:, None] * usual[..., None] * _NUDGE
    for axis in axes.permute(2, 1, 0)[len(others) - int(others.sum()) :]:
        up, down = (torch.clamp(position + side, space.low, space.high) for side in (axis, -axis))
        lost = [((moved - position).abs() / axis.abs().clamp_min(1e-300)).sum(0) for moved in (up, down)]
        yield torch.where(lost[0] >= lost[1], up, down)


def _smoothed(task: Task, batch: Batch, values: dict[str, Tensor]) -> list[Tensor]:
    """:func:`_at` for each set of ``values`` ``(sets, series)``, which adds a dimension before the series'."""
    sets, rows = next(iter(values.values())).shape
    every = torch.arange(sets * rows, device=task.device)
    parts = []
    least = rows if is_tied(task, batch) else 1
    at_once = least * max(1, _NUMBERS_AT_ONCE // (4 * least * task.loss.footprint(task.model, batch)))
    for part in progress(every.split(at_once), "Smoothing the trajectory"):
        own = task.take(part % rows).at({name: value.flatten()[part] for name, value in values.items()})
        parts.append(_at(own, batch.take(part % rows)))
    levels, doubts, *rest = (torch.cat(kind).unflatten(0, (sets, rows)) for kind in zip(*parts, strict=True))
    return [levels.movedim(2, 0), doubts.movedim(2, 0), *rest]


def _at(task: Task, batch: Batch) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """``PATHS`` ``(series, paths, intervals)``, their logarithms' variances, the offspring, and the log-likelihood."""
    model, grid = task.model, batch.grid
    system = task.loss.filter(model, batch).system()
    paths = smooth(system, [system.branching, system.background])
    drifts = torch.tensor([system.branching >= 0, system.background >= 0, system.branching >= 0], device=task.device)
    logs, doubts = (torch.cat([s, f[..., :1]], 2).mT for s, f in zip(paths.smoothed, paths.filtered, strict=True))
    logs, doubts = (torch.where(drifts[:, None], part, 0) for part in (logs, doubts))
    ratio = (
        model.branching_ratio.reshape(-1, 1)
        * (system.given.log_ratio - system.given.fall_per_event * paths.so_far).exp()
    )
    known = [term for term in model.source_terms(grid) if not (term.inherited or term.is_scored(task.loss.endogenous))]
    levels = torch.stack([ratio, system.given.outside, ratio], dim=1) * logs.exp()
    offspring = (paths.events - levels[:, 1]).clamp_min(0)
    levels[:, 1] += total_masses(known, grid)
    mean, variance = paths.reports
    seen = system.given.seen > 0
    evidence = (GeneralisedPoisson(mean, variance.maximum(mean)).on(seen).log_prob(system.given.report) * seen).sum(1)
    return levels[..., grid.lead :], doubts[..., grid.lead :], offspring[:, grid.lead :], evidence


def long_frame(panel: Panel, batch: Batch, columns: dict[str, Tensor]) -> "pd.DataFrame":
    """A row per series and interval, indexed by the series' position in the panel."""
    import pandas as pd

    batch = batch.to("cpu")
    rows, live = batch.rows.numpy(), np.arange(batch.counts.shape[1]) < batch.lengths.numpy()[:, None]
    series, stamps = rows[live.nonzero()[0]], panel.timeline.stamps(rows, batch.edges.expand(len(batch), -1).numpy())
    numbers = {name: column.cpu().numpy()[live] for name, column in columns.items()}
    return pd.DataFrame({"id": np.array(panel.ids, dtype=object)[series], "time": stamps[live], **numbers}, series)


def in_order(frames: list["pd.DataFrame"]) -> "pd.DataFrame":
    """Those of :func:`long_frame` as one, by series."""
    import pandas as pd

    return pd.concat(frames).astype({"id": str}).sort_index(kind="stable").reset_index(drop=True)
