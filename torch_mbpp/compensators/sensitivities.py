"""The closed form's derivatives by hand, on even intervals, where autograd would need a pass for each parameter.

With a and b as in ``closed_form``, let z = aΔ and the gain g = bΔ, and write pₖ for φₖ(z). Interval t has cₜ outside
events, spread evenly, and starts in the state xₜ = y/b. An impulse at time 0 is x₀. Then

    xₜ₊₁ = eᶻ·xₜ + p₁·cₜ,        offspringₜ = g·(p₁·xₜ + p₂·cₜ).

Both are linear in the terms, so the derivative by a term's weight is that term's own solution. The derivative by z
follows from p₁′ = p₁ − p₂ and p₂′ = p₂ − 2p₃, and needs one more scan: x′ₜ₊₁ = eᶻ·x′ₜ + eᶻ·xₜ + p₁′·cₜ.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_mbpp._core.devices import takes_gpu_path
from torch_mbpp._core.grid import Grid
from torch_mbpp._core.numerics.exponentials import phi
from torch_mbpp._core.numerics.scan import SteadyScan, scan_in_place
from torch_mbpp._core.sources import Counts, Impulses, Source
from torch_mbpp._core.terms import Term
from torch_mbpp.compensators.base import Linearisation, chain_rule
from torch_mbpp.kernels import Kernel


def sensitive_quantities(kernel: Kernel, terms: list[Term], width: Tensor) -> list[Tensor]:
    """What hand-written sensitivities differentiate by: aΔ, bΔ and each term's weight."""
    jump, decay = kernel.as_curve().exponentials()
    return [(jump - decay) * width, jump * width, *(term.weight for term in terms)]


def is_on_grid(source: Source) -> bool:
    simple = isinstance(source, Counts) or (isinstance(source, Impulses) and source.at_origin)
    return simple and not source.requires_grad


def linearisation(
    kernel: Kernel, terms: list[Term], grid: Grid, endogenous: bool, leaves: Sequence[Tensor]
) -> Linearisation:
    """For terms whose sources are all on the grid."""
    quantities = sensitive_quantities(kernel, terms, grid.widths)
    if takes_gpu_path(grid.edges.device):
        return _linearise_in_few_calls(quantities, terms, grid, endogenous, leaves)
    (z, gain), chain = quantities[:2], chain_rule(quantities, leaves)
    with torch.no_grad():
        mean, columns = _sensitivities(z[:, 0].expand(len(leaves[0])), gain[:, 0], terms, grid.size, endogenous)
    return Linearisation(mean.T, columns.permute(1, 2, 0), chain)


def _sensitivities(z: Tensor, gain: Tensor, terms: list[Term], size: int, endogenous: bool) -> tuple[Tensor, Tensor]:
    """The mean ``(time, series)`` and its derivatives ``(time, quantities, series)`` by z, g and each weight.

    Time comes first, so that each step of a scan is one contiguous operation.
    """
    decay, (p1, p2, p3) = z.exp(), phi(z, 3)
    slope1, slope2 = p1 - p2, p2 - 2 * p3
    own_counts = {k: t.source.counts.T.contiguous() for k, t in enumerate(terms) if isinstance(t.source, Counts)}

    own_states = z.new_zeros(size, len(terms), len(z))
    for k, term in enumerate(terms):
        if isinstance(term.source, Impulses):
            own_states[0, k] = term.source.sizes[:, 0]
        else:
            torch.mul(own_counts[k][:-1], p1, out=own_states[1:, k])
    scan_in_place(decay[None], own_states)

    counts, state, state_slope = (z.new_zeros(size, len(z)) for _ in range(3))
    for k, term in enumerate(terms):
        state.addcmul_(own_states[:, k], term.weight[:, 0])
        if k in own_counts:
            counts.addcmul_(own_counts[k], term.weight[:, 0])
    torch.mul(state[:-1], decay, out=state_slope[1:]).addcmul_(counts[:-1], slope1)
    scan_in_place(decay[None], state_slope)

    columns = z.new_empty(size, 2 + len(terms), len(z))
    torch.mul(state_slope, gain * p1, out=columns[:, 0]).addcmul_(state, gain * slope1).addcmul_(counts, gain * slope2)
    by_gain = torch.mul(state, p1, out=columns[:, 1]).addcmul_(counts, p2)
    mean = by_gain * gain if endogenous else torch.addcmul(counts, by_gain, gain)
    for k, term in enumerate(terms):
        by_weight = torch.mul(own_states[:, k], gain * p1, out=columns[:, 2 + k])
        if k in own_counts:
            by_weight.addcmul_(own_counts[k], gain * p2 + (0 if endogenous else 1))
        elif not endogenous:
            # The impulse itself is among the first interval's events.
            by_weight[0] += own_states[0, k]
            mean[0] += own_states[0, k] * term.weight[:, 0]
    return mean, columns


def _linearise_in_few_calls(
    quantities: list[Tensor], terms: list[Term], grid: Grid, endogenous: bool, leaves: Sequence[Tensor]
) -> Linearisation:
    """As :func:`_sensitivities` and the chain rule, with all terms in each call and one backward pass."""
    rows, count = len(leaves[0]), len(quantities)
    values = torch.stack([quantity.expand(rows, 1) for quantity in quantities])
    seeds = torch.eye(count, dtype=values.dtype, device=values.device)[..., None, None].expand(-1, -1, rows, 1)
    links: Sequence[Tensor | None] = [None] * len(leaves)
    if values.requires_grad:
        links = torch.autograd.grad(values, leaves, seeds, retain_graph=True, allow_unused=True, is_grads_batched=True)
    chain = torch.stack([values.new_zeros(count, rows) if link is None else link for link in links], dim=1)

    z, gain, weights = values.detach()[0], values.detach()[1], values.detach()[2:]
    with torch.no_grad():
        decay, (p1, p2, p3), scan = z.exp(), phi(z, 3), SteadyScan(z, grid.size)
        slope1, slope2 = p1 - p2, torch.sub(p2, p3, alpha=2)
        outside = torch.stack([term.source.masses(grid).expand(rows, -1) for term in terms])
        # An impulse is in the state from the start of its interval, so all that it does is one order of φ lower.
        is_impulse = [isinstance(term.source, Impulses) for term in terms]
        by_kind = (p1, p2, slope1, slope2), (decay, p1, decay, slope1)
        shares = torch.stack([share for kind in is_impulse for share in by_kind[kind]]).unflatten(0, (-1, 4))
        left, born, left_slope, born_slope = shares.unbind(1)
        states = scan(outside * left)
        offspring = (outside * born).addcmul_(states, p1)
        by_weight = offspring * gain if endogenous else torch.addcmul(outside, offspring, gain)

        state, weighted = (states * weights).sum(0), outside * weights
        state_slope = scan((weighted * left_slope).sum(0).addcmul_(state, decay))
        by_growth = (weighted * born_slope).sum(0).addcmul_(state, slope1).addcmul_(state_slope, p1).mul_(gain)
        by_gain = (offspring * weights).sum(0)
        columns = torch.stack([by_growth, by_gain, *by_weight], dim=1).transpose(0, 1)
        return Linearisation((by_weight * weights).sum(0), columns, chain)
