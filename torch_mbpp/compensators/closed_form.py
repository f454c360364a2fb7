"""The exact solution for the exponential kernel, linear in the number of intervals.

With φ = b·exp(−θt) and a = b − θ, the endogenous intensity obeys y′ = a·y + b·s.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_mbpp._core.devices import takes_gpu_path
from torch_mbpp._core.grid import Grid
from torch_mbpp._core.numerics.exponentials import exp_curvature, exp_slope, phi, phi1
from torch_mbpp._core.numerics.scan import SteadyScan, delay, linear_scan, scan_in_place
from torch_mbpp._core.sources import Counts, Impulses, Source, Steps, Waves, locate, pick, total_by_interval
from torch_mbpp._core.tensors import resize_time
from torch_mbpp._core.terms import Term, weighted_sum
from torch_mbpp.compensators.base import Compensator, Linearisation, chain_rule
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous import Exogenous
from torch_mbpp.kernels import Kernel

Injection = tuple[Tensor, Callable[[], Tensor]]


class ClosedFormCompensator(Compensator):
    """``method="closed_form"``: exact for the exponential kernel on any intervals, also at and above κ = 1."""

    def __init__(self, kernel: Kernel, exogenous: Exogenous) -> None:
        super().__init__(kernel, exogenous)
        if not self.applies_to(kernel, exogenous):
            culprit = exogenous if kernel.is_exponential else kernel
            raise InputError(f"{type(culprit).__name__} has no closed form. Use method='volterra'.")

    @staticmethod
    def applies_to(kernel: Kernel, exogenous: Exogenous) -> bool:
        return kernel.is_exponential and exogenous.has_closed_form

    def _solver(self, grid: Grid) -> "ExponentialSolver":
        jump, decay = self.kernel.as_curve().exponentials()
        return ExponentialSolver(jump - decay, jump, grid)

    def offspring(self, terms: list[Term], grid: Grid) -> Tensor:
        solver = self._solver(grid)
        return solver.collect(*solver.inject_all(terms))

    def carry_over(self, surplus: Tensor, past: Tensor, future: Grid, start: Tensor) -> Tensor:
        _, decay = self.kernel.as_curve().exponentials()
        remaining = torch.exp(-decay * (start - past[:, 1:]).clamp_min(0)) * phi1(-decay * past.diff())
        state = (surplus * remaining).sum(1, keepdim=True)
        return state * self._solver(future).offspring(Impulses(state.new_zeros(1, 1), state.new_ones(1, 1), True))

    def linearise(self, grid: Grid, endogenous: bool, leaves: Sequence[Tensor], kernel_leaves: int) -> Linearisation:
        terms = self.source_terms(grid)
        if not (grid.even and all(term.is_plain and is_on_grid(term.source) for term in terms)):
            return super().linearise(grid, endogenous, leaves, kernel_leaves)
        quantities = sensitive_quantities(self.kernel, terms, grid.widths)
        if takes_gpu_path(grid.edges.device):
            return _linearise_in_few_calls(quantities, terms, grid, endogenous, leaves)
        (growth, gain), chain = quantities[:2], chain_rule(quantities, leaves)
        with torch.no_grad():
            rows = len(leaves[0])
            mean, columns = _sensitivities(growth[:, 0].expand(rows), gain[:, 0], terms, grid.size, endogenous)
        return Linearisation(mean.T, columns.permute(1, 2, 0), chain)


def sensitive_quantities(kernel: Kernel, terms: list[Term], width: Tensor) -> list[Tensor]:
    """What hand-written sensitivities differentiate by: aΔ, bΔ and each term's weight."""
    jump, decay = kernel.as_curve().exponentials()
    return [(jump - decay) * width, jump * width, *(term.weight for term in terms)]


class ExponentialSolver:
    """Solves y′ = growth·y + jump·s from edge to edge."""

    def __init__(self, growth: Tensor, jump: Tensor, grid: Grid) -> None:
        self.growth, self.jump, self.grid = growth, jump, grid
        self.widths = grid.without_padding(grid.widths)
        self.exponent = growth * self.widths
        self.phi1, self.phi2 = phi(self.exponent, 2)

    def offspring(self, source: Source) -> Tensor:
        left, born = self._inject(source)
        return self.collect(left, born())

    def excitation(self, source: Source) -> Tensor:
        return self.jump * torch.nn.functional.pad(self._state(self._inject(source)[0]), (1, 0))

    def inject_all(self, terms: list[Term]) -> tuple[Tensor, Tensor]:
        left, born = zip(*(self._inject(term.source) for term in terms), strict=True)
        return weighted_sum(terms, list(left)), weighted_sum(terms, [part() for part in born])

    def collect(self, left: Tensor, born: Tensor) -> Tensor:
        return self.jump * (delay(self._state(left)) * (self.widths * self.phi1) + born)

    def _state(self, left: Tensor) -> Tensor:
        return linear_scan(self.exponent.exp(), left)

    def _inject(self, source: Source) -> Injection:
        """Per unit jump: what each interval's input leaves in y at its end and, on demand, its offspring inside it."""
        size = self.grid.size
        match source:
            case Counts():
                return source.counts * self.phi1, lambda: source.counts * (self.widths * self.phi2)
            case Impulses(at_origin=True) if self.grid.even:
                left, born = self.exponent[:, :1].exp(), (self.widths * self.phi1)[:, :1]
                return resize_time(source.sizes * left, size), lambda: resize_time(source.sizes * born, size)
            case Impulses():
                # An impulse on an edge starts the next interval, so it does not excite its own time.
                index = locate(self.grid.edges, source.times, right=True).clamp_max(size - 1)
                inside = source.times < self.grid.end
                return self._to_interval_end(source.sizes * inside, 0, source.times, index)
            case Steps():
                starts, ends, rates, index = source.pieces(self.grid)
                widths = torch.where(ends <= self.grid.end, ends - starts, 0)
                first, second = phi(self.growth * widths, 2)
                return self._to_interval_end(rates * widths * first, rates * widths**2 * second, ends, index)
            case Waves():
                at_start = source.coefficient * torch.exp(source.exponent * self.grid.edges[:, :-1]) * self.widths
                pair = torch.broadcast_tensors(self.exponent + 0j, source.exponent * self.widths)
                return (at_start * exp_slope(*pair)).real, lambda: (at_start * self.widths * exp_curvature(*pair)).real
        raise InputError("An exogenous function that is known only by its rate needs method='volterra'.")

    def _to_interval_end(self, state: Tensor, born: Tensor | int, at: Tensor, index: Tensor) -> Injection:
        """Let states that arise at times ``at`` run on to the ends of their intervals."""
        rest = (torch.minimum(pick(self.grid.edges[:, 1:], index), self.grid.end) - at).clamp_min(0)
        exponent = self.growth * rest
        return (
            total_by_interval(state * exponent.exp(), index, self.grid.size),
            lambda: total_by_interval(born + state * rest * phi1(exponent), index, self.grid.size),
        )


def is_on_grid(source: Source) -> bool:
    simple = isinstance(source, Counts) or (isinstance(source, Impulses) and source.at_origin)
    return simple and not source.requires_grad


def _sensitivities(z: Tensor, gain: Tensor, terms: list[Term], size: int, endogenous: bool) -> tuple[Tensor, Tensor]:
    """The mean ``(time, series)`` and its derivatives ``(time, quantities, series)`` by z = aΔ, bΔ and each weight.

    Time leads, so that each step of a scan is one contiguous operation.
    """
    decay, (p1, p2, p3) = z.exp(), phi(z, 3)
    slope1, slope2 = p1 - p2, p2 - 2 * p3
    columns = z.new_zeros(size, 2 + len(terms), len(z))
    by_growth, by_gain, states = columns[:, 0], columns[:, 1], columns[:, 2:]
    inputs: list[Tensor | None] = []
    spread, state = torch.zeros_like(by_gain), torch.zeros_like(by_gain)
    for term, own in zip(terms, states.unbind(1), strict=True):
        if isinstance(term.source, Impulses):
            own[0] = term.source.sizes[:, 0]
            inputs.append(None)
        elif isinstance(term.source, Counts):
            inputs.append(counts := term.source.counts.T.contiguous())
            torch.mul(counts[:-1], p1, out=own[1:])
            spread.addcmul_(counts, term.weight[:, 0])
    scan_in_place(decay[None], states)
    for term, own in zip(terms, states.unbind(1), strict=True):
        state.addcmul_(own, term.weight[:, 0])

    torch.mul(state[:-1], decay, out=by_growth[1:]).addcmul_(spread[:-1], slope1)
    scan_in_place(decay[None], by_growth)
    by_growth.mul_(gain * p1).addcmul_(state, gain * slope1).addcmul_(spread, gain * slope2)
    torch.mul(state, p1, out=by_gain).addcmul_(spread, p2)

    mean = torch.mul(by_gain, gain, out=state) if endogenous else spread.addcmul_(by_gain, gain)
    for term, own, own_input in zip(terms, states.unbind(1), inputs, strict=True):
        outside = None if endogenous or own_input is not None else own[0].clone()
        own.mul_(gain * p1)
        if own_input is not None:
            own.addcmul_(own_input, gain * p2 + (0 if endogenous else 1))
        if outside is not None:
            own[0] += outside
            mean[0] += outside * term.weight[:, 0]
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
