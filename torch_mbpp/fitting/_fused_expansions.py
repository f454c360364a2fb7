"""The cases whose whole expansion a compiled loop can do. The data are laid out once, and then read in place."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.fused import array
from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Counts, Impulses
from torch_mbpp._core.terms import Term, first_burst
from torch_mbpp.compensators.base import chain_rule
from torch_mbpp.compensators.sensitivities import is_on_grid, sensitive_quantities
from torch_mbpp.data import Batch
from torch_mbpp.fitting._fused_streams import StreamsExpander
from torch_mbpp.fitting.task import Task
from torch_mbpp.losses.criterion import CountLoss
from torch_mbpp.losses.objective import Expansion
from torch_mbpp.processes import Coupled, Hawkes

if TYPE_CHECKING:
    from torch_mbpp._core.fused.divergence import Counted

#: From the task at the leaves, the leaves, and each row's series in the batch.
Expander = Callable[[Task, Sequence[Tensor], Tensor], Expansion]


def fused_expander(task: Task, batch: Batch, rescale: bool) -> Expander | None:
    """``None`` where no compiled loop applies."""
    if isinstance(task.model, Coupled):
        applies = task.loss.traits().compiled == "events" and StreamsExpander.applies(task.model, batch)
        return StreamsExpander(task.model, batch) if applies else None
    if task.model.needs_filter or not (task.model.kernel.is_exponential and task.model.has_fast_paths):
        return None
    return _for_counts(task, batch, rescale) if batch.events is None else _for_events(task, batch)


def plain_terms(task: Task, grid: Grid) -> list[Term] | None:
    """The terms of s, if a compiled β-divergence applies: β is 0, 1 or 2, and s is given on even intervals."""
    form = task.loss.traits().compiled
    if not isinstance(form, tuple) or form[0] not in (0, 1, 2) or grid.lead or not grid.even:
        return None
    terms = task.model.source_terms(grid)
    # The sources are laid out once, so none may move with the parameters.
    return terms if all(term.is_plain and not term.is_formula and is_on_grid(term.source) for term in terms) else None


def laid_out(task: Task, batch: Batch, terms: list[Term], rescale: bool) -> "Counted":
    from torch_mbpp._core.fused.divergence import VECTOR, Counted

    loss, grid = cast(CountLoss, task.loss), batch.grid
    inputs = torch.stack([term.source.masses(grid).expand(len(batch), -1) for term in terms], dim=1)
    weights = loss.count_weights(batch)
    lengths = ((weights != 0) * torch.arange(1, grid.size + 1, device="cpu")).amax(1)
    inputs, counts, weights = (
        torch.nn.functional.pad(part, (0, -grid.size % VECTOR)) for part in (inputs, batch.counts, weights)
    )
    is_impulse = np.array([isinstance(term.source, Impulses) for term in terms])
    beta, shift, _ = cast(tuple[float, float, float], loss.traits().compiled)
    form = float(beta), shift, float(loss.eps), rescale
    return Counted(array(inputs), array(counts), array(weights), array(lengths), is_impulse, loss.endogenous, form)


def _for_counts(task: Task, batch: Batch, rescale: bool) -> Expander | None:
    """The closed form under a β-divergence."""
    grid = batch.grid
    if task.model.method != "closed_form" or (terms := plain_terms(task, grid)) is None:
        return None
    from torch_mbpp._core.fused.closed_form import expand

    data, factor = laid_out(task, batch, terms, rescale), cast(tuple[float, ...], task.loss.traits().compiled)[2]

    def expander(task: Task, leaves: Sequence[Tensor], series: Tensor) -> Expansion:
        quantities = sensitive_quantities(task.model.kernel, task.model.source_terms(grid), grid.take(series).widths)
        values = torch.stack([quantity[:, 0].expand(len(series)) for quantity in quantities], dim=1)
        found = expand(array(values), array(chain_rule(quantities, leaves)), array(series), data)
        value, gradient, curvature, scale = map(torch.from_numpy, found)
        return Expansion(value * factor, gradient * factor, curvature * factor, scale if rescale else None)

    return expander


def _for_events(task: Task, batch: Batch) -> Expander | None:
    """The Hawkes process with a steady background."""
    if (
        task.loss.traits().compiled != "events"
        or not isinstance(task.model, Hawkes)
        or batch.drivers
        or batch.events is None
    ):
        return None
    # The loss has already made sure that any impulse has no weight, or stands for the events at time 0.
    kinds = {type(term.source) for term in task.model.source_terms(batch.grid)} - {Impulses}
    if kinds - {Counts} or any(term.is_formula for term in task.model.source_terms(batch.grid)):
        return None
    from torch_mbpp._core.fused import hawkes, marked

    events, marks = batch.events, task.model.marks
    seeded = (first_burst(task.model.source_terms(batch.grid), batch.grid)[:, 0] > 0).expand(len(batch))
    times, *sizes = map(array, (events.times, batch.counts[:, 0].long(), batch.grid.end[:, 0].expand(len(batch))))
    is_plain = marks is None and not seeded.any()
    levels = None if is_plain else array(torch.zeros_like(events.times) if marks is None else marks.levels(events))

    def expander(task: Task, leaves: Sequence[Tensor], series: Tensor) -> Expansion:
        grid, kernel = batch.grid.take(series), task.model.kernel
        rate = (
            sum(t.weight * t.source.counts for t in task.model.source_terms(grid) if isinstance(t.source, Counts))
            / grid.end
        )
        parts = [rate, *kernel.as_curve().exponentials()]
        if (own := cast(Hawkes, task.model).marks) is not None:
            parts += [own.values()["beta"].reshape(-1, 1), own.log_mean(events.take(series))]
        elif not is_plain:
            parts += [torch.zeros_like(rate)] * 2
        quantities = [part.expand(len(series), 1) for part in parts]
        values = array(torch.stack([quantity[:, 0] for quantity in quantities]))
        if is_plain:
            found = hawkes.expand(*values, times, *sizes, array(series))
        else:
            found = marked.expand(values, times, levels, *sizes, array(seeded), array(series))
        (value, gradient, curvature), chain = map(torch.from_numpy, found), chain_rule(quantities, leaves)
        return Expansion(
            value, (chain * gradient[:, None]).sum(0), torch.einsum("qpr,qsr,str->ptr", chain, curvature, chain)
        )

    return expander
