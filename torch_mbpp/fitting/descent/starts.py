"""Where gradient steps begin: at the best of the fitter's starts, none of which is optimised."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torch_mbpp.fitting.descent.positions import Positions
from torch_mbpp.fitting.fitter import Fitter
from torch_mbpp.fitting.groups import ProblemBatch
from torch_mbpp.fitting.linked.space import Frame, LinkedSpace
from torch_mbpp.fitting.space import SearchSpace
from torch_mbpp.fitting.task import Task


def survey(
    task: Task, frame: Frame, groups: Iterable[ProblemBatch], fitter: Fitter
) -> tuple[Positions, Tensor, Tensor]:
    """The coordinates, the starts ``(1 + starts, coordinates, series)``, and the series that say anything.

    The first start is the task's own values.
    """
    parts, rows = [], []
    for group in groups:
        own = task.take(group.rows).on(group.batch)
        alone, space = (
            SearchSpace(own, group.batch, group.members, frame.links.coordinates),
            LinkedSpace(own, group, frame),
        )
        owners = torch.arange(len(group.problems), device=task.device)
        drawn = [alone.natural(list(x), own, owners) for x in alone.starts(fitter.starts, fitter.seed, False).unbind(2)]
        starts = [space.position_of(values) for values in (space.own_values, *drawn)]
        parts.append(torch.stack([space.scale, space.low, space.high, space.takes_part.expand_as(space.low), *starts]))
        rows.append(group.problems)
    table = torch.cat(parts, dim=2)[..., torch.cat(rows).argsort()]
    positions, candidates = Positions(frame, table[0].clone(), table[1], table[2]), table[4:]
    # The fitter counts a mass within each series' own length, and these coordinates within the longest.
    there, values = positions.natural(task, candidates[0], torch.cat(rows).sort().values), task.values()
    for k, c in enumerate(frame.links.coordinates):
        if c.is_mass:
            candidates[0, k] *= (values[c.name] / there[c.name]).nan_to_num(1)
    return positions, torch.clamp(candidates, table[1], table[2]), table[3, 0] > 0


def best_start(
    frame: Frame, candidates: Tensor, active: Tensor, losses_at: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """Each series' start, the centres, and the losses ``(starts, series)`` of the starts that it was chosen from."""

    def lowest(starts: Tensor) -> tuple[Tensor, Tensor]:
        losses = losses_at(starts).nan_to_num(torch.inf, torch.inf)
        return starts.gather(0, losses.argmin(0).expand(1, *starts.shape[1:]))[0], losses

    shared = frame.links.shared[:, None]
    # Shared coordinates are tried at one value for all series, and take the median of the series' choices.
    position, losses = lowest(torch.where(shared, candidates[..., active].median(2, keepdim=True).values, candidates))
    centre = position[:, active].median(1).values
    if shared.any():
        position, again = lowest(torch.where(shared, centre[:, None], candidates))
        losses = torch.cat([again, losses])
    return position, centre, losses
