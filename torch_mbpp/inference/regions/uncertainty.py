"""Intervals for regions, from the normal approximation around the estimate."""

from collections.abc import Iterable, Iterator
from itertools import islice

import torch
from torch import Tensor

from torch_mbpp.fitting.regions import RegionSolution, RegionSpace, Ridge
from torch_mbpp.inference.linked import Pool
from torch_mbpp.inference.uncertainty import TWO_SIDED, Estimate
from torch_mbpp.parameters import Amplitude

DRAWS = 400
_TAIL, _AT_ONCE = DRAWS // 40, 40


def draws(space: RegionSpace, solution: RegionSolution, count: int, seed: int = 0) -> Iterator[tuple[Tensor, Tensor]]:
    """Of the common coordinates and the effects, in opposite pairs."""
    generator = torch.Generator().manual_seed(seed)
    root, own_roots = torch.linalg.cholesky(solution.covariance), torch.linalg.cholesky(solution.doubt)
    ridge = Ridge(space, solution.leverage)
    for _ in range(count // 2):
        move = root @ torch.randn(len(root), generator=generator, dtype=root.dtype)
        own = own_roots @ torch.randn(*solution.effects.shape, 1, generator=generator, dtype=root.dtype)
        shift = solution.response @ move + own[..., 0]
        yield from ((_moved(space, solution, sign * move, ridge), solution.effects + sign * shift) for sign in (1, -1))


def _moved(space: RegionSpace, solution: RegionSolution, move: Tensor, ridge: Ridge | None = None) -> Tensor:
    """An amplitude that is clear of 0 moves by a factor, as the modulations that it trades against do."""
    common, errors = solution.common, solution.covariance.diagonal().sqrt()
    is_amplitude = torch.tensor([isinstance(slot.declaration.domain, Amplitude) for slot in space.slots.values()])
    by_factor = (common.sinh() * (move / common.tanh()).exp()).asinh()
    otherwise = common + move if ridge is None else ridge.moved(common, move)
    is_clear = is_amplitude & (common.tanh() > TWO_SIDED * errors)
    return torch.where(is_clear, by_factor, otherwise).clamp(space.low, space.high)


def centres(space: RegionSpace, solution: RegionSolution) -> dict[str, Estimate]:
    """Each free parameter's common value."""
    errors = solution.covariance.diagonal().sqrt()
    values = space.centres(solution.common)
    low, high = (space.centres(_moved(space, solution, sign * TWO_SIDED * errors)) for sign in (-1, 1))
    nudged = space.centres(solution.common + 1e-6 * errors)
    return {name: Estimate(x, (nudged[name] - x) / 1e-6, low[name], high[name]) for name, x in values.items()}


def pools(space: RegionSpace, solution: RegionSolution) -> dict[str, Pool]:
    """A variance is known as well as the effects are, each by the share of it that its own counts explain."""
    sizes, values = solution.deviations, space.centres(solution.common)
    learnt = 1 - solution.doubt.diagonal(dim1=1, dim2=2) / sizes**2
    relative = TWO_SIDED * (2 / learnt.square().sum(0)).sqrt()
    low, high = sizes * (1 - relative).clamp_min(0).sqrt(), sizes * (1 + relative).sqrt()
    return {
        name: Pool(float(values[name]), float(sizes[k]), float(low[k]), float(high[k]), space.is_factor(name))
        for k, name in enumerate(space.pooled)
    }


def from_draws(values: dict[str, Tensor], drawn: Iterable[dict[str, Tensor]]) -> dict[str, Estimate]:
    """Of ``DRAWS`` draws only the tails are kept, since there may be a million links. An interval holds its value."""
    centre, each = torch.cat([value.flatten() for value in values.values()]), iter(drawn)
    lowest, highest, squares = centre.new_empty(len(centre), 0), centre.new_empty(len(centre), 0), 0 * centre
    while rows := [torch.cat([value.flatten() for value in draw.values()]) for draw in islice(each, _AT_ONCE)]:
        block = torch.stack(rows, dim=1)
        lowest = torch.cat([lowest, block], dim=1).topk(_TAIL, largest=False).values
        highest = torch.cat([highest, block], dim=1).topk(_TAIL).values
        squares += (block - centre[:, None]).square().sum(1)
    columns = torch.stack([(squares / DRAWS).sqrt(), lowest[:, -1].minimum(centre), highest[:, -1].maximum(centre)])
    parts = columns.split([value.numel() for value in values.values()], dim=1)
    return {name: Estimate(x, *part.view(3, *x.shape)) for (name, x), part in zip(values.items(), parts, strict=True)}
