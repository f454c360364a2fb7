"""The loss that gradient steps lower. Its minimum is the second-order fit's."""

from collections.abc import Callable, Iterable, Mapping

import torch
from torch import Tensor, nn

from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.fitting.descent.positions import Positions
from torch_mbpp.fitting.descent.starts import best_start, survey
from torch_mbpp.fitting.fitter import Fitter
from torch_mbpp.fitting.groups import ProblemBatch, alike, single_series
from torch_mbpp.fitting.linked import Links
from torch_mbpp.fitting.linked.centres import first_spread
from torch_mbpp.fitting.linked.passes import BatchPasses
from torch_mbpp.fitting.linked.space import Frame
from torch_mbpp.fitting.linked.weighing import Weighing
from torch_mbpp.fitting.task import Task

#: From a batch to the values that a network gives some parameters.
MadeValues = Callable[[Batch], Mapping[str, Tensor]]
Groups = Callable[[], Iterable[ProblemBatch]]

# A loss this many units above its start counts by its logarithm: one exploding step would swamp Adam's averages.
_FAR_ABOVE = 10.0


class Descent(nn.Module):
    """The state of a fit by gradient steps. Buffers have an entry per series, last.

    Args:
        task: In float64, with a row per series in each free parameter that is not shared. It is not kept.
        groups: Gives the panel's batches.
        made: The values that come from a network. Those parameters are frozen in ``task``.
        coupled: Whether the series have weights in common that are not declared parameters.
        warm: Start from the task's values rather than from the data.

    Attributes:
        positions: ``None`` if no declared parameter is free.
        active: The series that take part.
        first: The loss at the start, and ``unit`` how much it varies between starts.
        scale: With ``tilt`` and ``spread``, what :meth:`weigh` learnt.
    """

    active: Tensor
    first: Tensor
    unit: Tensor
    scale: Tensor
    tilt: Tensor
    spread: Tensor

    @torch.no_grad()
    def __init__(
        self, task: Task, links: Links, groups: Groups, fitter: Fitter, made: MadeValues, coupled: bool, warm: bool
    ) -> None:
        super().__init__()
        self._coupled = coupled or bool(links.common.any())
        self.is_weighed = bool(links.coordinates) and (links.is_scaled or bool((links.adjusted | links.pooled).any()))
        self.positions: Positions | None = None

        def losses_at(starts: Iterable[Tensor | None]) -> Tensor:
            parts, rows = [], []
            for group in groups():
                batch, given = group.batch, made(group.batch)
                at = (None if start is None else start[:, batch.rows] for start in starts)
                parts.append(torch.stack([self._losses(task, batch, position, given) for position in at]))
                rows.append(batch.rows)
            return torch.cat(parts, dim=1)[:, torch.cat(rows).argsort()]

        for group in groups():
            task.loss.check_data(task.take(group.rows).model, group.batch)
        if links.coordinates:
            frame = Frame.of(task, links, groups())
            self.positions, candidates, active = survey(task, frame, groups(), fitter)
            if not active.any():
                raise InputError("No series has events in its training window, so there is nothing to train on.")
            position, centre, losses = best_start(frame, candidates[1:], active, losses_at)
            if warm:
                position, centre = candidates[0], candidates[0][:, active].median(1).values
            self.positions.start_at(position, centre)
            first, spread = losses_at([position])[0], first_spread(links, position[:, active].T, centre)
        else:
            losses = losses_at([None])
            first, spread, active = losses[0], losses.new_zeros(0), losses[0].isfinite()
        unit = (torch.where(losses.isfinite(), losses, torch.nan) - first).abs().nanmedian(0).values
        unit = torch.where((unit > 0) & unit.isfinite(), unit, first.abs().nan_to_num(1, 1).clamp_min(1e-12))
        if self._coupled:
            unit = unit.clamp_min(unit[active].median())
        buffers = {"active": active, "first": first.nan_to_num(0, 0), "unit": unit, "spread": spread}
        buffers |= {"scale": torch.ones_like(unit), "tilt": unit.new_zeros(len(spread), len(unit))}
        for name, value in buffers.items():
            self.register_buffer(name, value)

    def forward(self, task: Task, batch: Batch, made: MadeValues) -> Tensor:
        """The sum over the batch of each series' loss, less its first, in units that do not depend on its size."""
        total = self.unit.new_zeros(())
        if len(rows := self.active[batch.rows].nonzero()[:, 0]):
            batch = batch if len(rows) == len(batch) else batch.take(rows)
            for group in alike(single_series(batch, batch.rows)):
                total = total + self._total(task, group.batch, made)
        return total

    @torch.no_grad()
    def write(self, task: Task) -> None:
        """After a step: keep to the bounds, and give the task's parameters their present values."""
        if self.positions is None:
            return
        self.positions.project()
        rows, slots = torch.arange(len(self.active), device=self.active.device), task.parameter_slots()
        for name, value in self.positions.natural(task, self.positions(rows), rows).items():
            declared = slots[name].declaration
            slots[name].raw.copy_(declared.domain.encode(value.clamp(*declared.limits)))

    @torch.no_grad()
    def weigh(self, task: Task, links: Links, groups: Groups) -> None:
        """Learn the pools' spreads, and the loss's weight against them and the priors, as the second-order fit does.

        Gradient steps on a spread would shrink it to 0, where the joint density has no upper bound.
        """
        assert self.positions is not None
        frame, parts, places = Frame.of(task, links, groups()), [], []
        for group in groups():
            passes, active = BatchPasses(task, group, frame), self.active[group.problems]
            found = passes.measure(passes.space.position_of(passes.space.own_values).T, active, False)
            parts.append({name: column[active] for name, column in found.items()})
            places.append(group.problems[active])
        columns, rows = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}, torch.cat(places)
        weighing = Weighing(frame, columns, torch.where(links.common, self.positions.centre(), 0), self.spread)
        self.scale[rows], self.tilt[:, rows] = weighing.scale, weighing.tilt.T
        self.spread.masked_scatter_(links.common, weighing.spread)

    def _total(self, task: Task, batch: Batch, made: MadeValues) -> Tensor:
        rows = batch.rows
        position = None if self.positions is None else self.positions(rows)
        rise = (self._losses(task, batch, position, made(batch)) - self.first[rows]) / self.unit[rows]
        rise = rise.clamp_max(_FAR_ABOVE) + (rise - _FAR_ABOVE).clamp_min(0).log1p()
        size = self.unit / self.scale
        terms = rise * size[rows] + (0 if position is None else self._penalties(position, rows))
        terms = terms / (size[self.active].mean() if self._coupled else size[rows])
        if (finite := terms.isfinite()).all():
            return terms.sum()
        # Masking would still send NaN backwards. Series without a finite loss head back to their start instead.
        lost = terms.new_zeros(()) if self.positions is None else self.positions.offsets_of(rows[~finite])
        return lost.square().sum() + (
            self._total(task, batch.take(finite.nonzero()[:, 0]), made) if finite.any() else 0
        )

    def _losses(self, task: Task, batch: Batch, position: Tensor | None, given: Mapping[str, Tensor]) -> Tensor:
        values = (
            {} if position is None or self.positions is None else self.positions.natural(task, position, batch.rows)
        )
        view = task.take(batch.rows).at({**values, **given})
        return view.loss.objective(view.model, batch, validate=False)

    def _penalties(self, position: Tensor, rows: Tensor) -> Tensor:
        """Each series' priors, its pull to the centres, and its share of the centres' priors."""
        assert self.positions is not None
        total = (self.tilt[:, rows] * position).sum(0)
        for k, c in enumerate(self.positions.coordinates):
            sharing, prior = c.declaration.sharing, c.declaration.prior
            if sharing == "pooled":
                total = total + ((position[k] - self.positions.centre()[k]) / self.spread[k]).square() / 2
            if prior is not None:
                at, among = (self.positions.centre()[:, None], self.active.sum()) if sharing else (position, 1)
                total = total - prior.log_density(self.positions.plain(at, rows)[c.name]) / among
        return total
