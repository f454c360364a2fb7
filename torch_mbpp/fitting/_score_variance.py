"""The variance of a loss's gradient, the filling of the sandwich. Matrices are ``(leaves, leaves, series)``."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_mbpp._core.numerics.convolution import smooth_convolve
from torch_mbpp._core.numerics.exponentials import phi
from torch_mbpp._core.numerics.scan import delay, linear_scan
from torch_mbpp._core.sources import Counts, Impulses
from torch_mbpp._core.terms import Term, merge_counts, scored_masses, total_masses
from torch_mbpp.compensators.recursion import RecursiveCompensator
from torch_mbpp.data import Batch
from torch_mbpp.kernels import Kernel
from torch_mbpp.losses import StreamsLoss
from torch_mbpp.processes import Process
from torch_mbpp.processes.filter.transfer import by_interval

_PARTS = 4


def observed_variance(scores: Tensor, observed: Tensor, lasting: bool) -> Tensor:
    """From each interval's score ``(leaves, series, intervals)``, with Bartlett weights for their autocorrelation.

    ``lasting`` allows for a weak correlation that runs much further than its first lag suggests.
    """
    power = scores.square().sum(2)
    lagged = (scores[..., 1:] * scores[..., :-1]).sum(2) / torch.where(power > 0, power, 1)
    correlation = lagged.amax(0).clamp(0, 0.95)
    # Andrews' bandwidth for a first-order autoregression.
    width = 1.1447 * ((2 * correlation / (1 - correlation**2)) ** 2 * observed) ** (1 / 3)
    width = width.maximum(2 * observed.sqrt()) if lasting else width
    lags = torch.arange(scores.shape[2], device=scores.device)
    taps = torch.where(lags > 0, (1 - lags / width[:, None].clamp_min(1)).clamp_min(0), 0.5)
    half = _outer(scores, torch.stack([smooth_convolve(taps, score) for score in scores]))
    return (half + half.transpose(0, 1)) * observed / (observed - len(scores)).clamp_min(1)


def hawkes_variance(model: Process, batch: Batch, sensitivity: Tensor, endogenous: bool) -> Tensor:
    """The variance of Σ sensitivity·count if the counts come from the fitted Hawkes process.

    Every event is a surprise that brings its descendants with it. One backward pass through the solver gives the
    whole effect of a surprise in each part of each interval.
    """
    method, grid = model.compensator, batch.grid
    parts = 1 if isinstance(method, RecursiveCompensator) else _PARTS
    fine = grid.split(parts)
    terms = [_split_term(term, parts) for term in merge_counts(model.source_terms(grid), grid)]
    untimed = [term for term in terms if not (term.is_scored(endogenous) or isinstance(term.source, Impulses))]
    seeds = torch.nn.functional.pad(sensitivity, (grid.lead, 0))
    with torch.no_grad():
        events = method.offspring(terms, fine).clamp_min(0) + scored_masses(terms, fine, endogenous)
        events = fine.without_padding(events)
        if model.has_fast_paths and model.method == "closed_form" and grid.even and not untimed:
            return _exponential_variance(model.kernel, grid.widths / parts, seeds, events.unflatten(1, (-1, parts)))
    probe = batch.counts.new_zeros(len(batch), fine.size).requires_grad_()
    effect = probe + method.offspring([Term(probe.new_ones(1, 1), Counts(probe))], fine)
    seeds = seeds.repeat_interleave(parts, dim=2)
    effects = torch.stack([torch.autograd.grad((effect * seed).sum(), probe, retain_graph=True)[0] for seed in seeds])

    with torch.no_grad():
        variance = _outer(effects * events, effects)
        if untimed:
            by_interval = effects.unflatten(2, (-1, parts))
            timing = (by_interval - by_interval.mean(3, keepdim=True)).flatten(2)
            variance += _outer(timing * fine.without_padding(total_masses(untimed, fine)), timing)
    return variance


def _exponential_variance(kernel: Kernel, width: Tensor, seeds: Tensor, events: Tensor) -> Tensor:
    """The same in closed form, from the ``events`` ``(series, intervals, parts)`` in parts of that ``width``.

    A surprise's descendants fade by one factor a part. So its effect is a multiple of its own interval's seed, plus a
    multiple of one fading sum of the later seeds, and both multiples depend only on its part.
    """
    jump, decay = kernel.as_curve().exponentials()
    exponent, gain = (jump - decay) * width, jump * width
    (first, second), fading = phi(exponent, 2), (exponent * torch.arange(_PARTS, device=seeds.device)).exp()
    # The descendants in the parts that follow a surprise's own.
    following = gain * first**2 * fading
    own = 1 + gain * second + delay(following.cumsum(1)).flip(1)
    later = following.flip(1) * fading.sum(1, keepdim=True)
    pull = delay(linear_scan((exponent * _PARTS).exp(), seeds.flip(2))).flip(2)
    by_own, mixed, by_later = (events @ torch.stack([own * own, own * later, later * later], dim=2)).unbind(2)
    return _outer(seeds * by_own + pull * mixed, seeds) + _outer(seeds * mixed + pull * by_later, pull)


def coupled_variance(loss: StreamsLoss, model: Process, batch: Batch, leaves: Sequence[Tensor]) -> Tensor:
    """The same for coupled streams, by a pass backwards through the filter's system, without any factor r."""
    sensitivity, events, variance = loss.by_step(model, batch, leaves)
    with torch.no_grad():
        system, (streams, steps) = loss.filter(model, batch).system(), sensitivity.shape[2:]
        moves, effects, timings = (
            by_interval(part, system.kind).expand(-1, steps, *part.shape[2:])
            for part in (system.transition, system.effect, system.timing)
        )
        pull = sensitivity.new_zeros(len(batch), len(leaves), moves.shape[2])
        direct, pulls = sensitivity.permute(3, 1, 0, 2), []
        for step in range(steps - 1, -1, -1):
            pull = pull + torch.nn.functional.pad(direct[step], (system.tally, pull.shape[2] - system.tally - streams))
            pulls.append(pull)
            # A tally is pulled on in its own step, so the register of the earlier ones gets nothing here.
            pull = pull @ moves[:, step]
        whole = torch.stack(pulls[::-1], dim=1)
        noise = (events.mT[..., None, None] * (effects[..., :, None] * effects[..., None, :] + timings)).sum(2)
        return variance + (whole @ noise @ whole.mT).sum(1).permute(1, 2, 0)


def _outer(first: Tensor, second: Tensor) -> Tensor:
    return (first.transpose(0, 1) @ second.permute(1, 2, 0)).permute(1, 2, 0)


def _split_term(term: Term, parts: int) -> Term:
    if not isinstance(term.source, Counts):
        return term
    return replace(term, source=Counts(term.source.counts.repeat_interleave(parts, dim=1) / parts))
