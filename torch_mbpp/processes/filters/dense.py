"""The best linear prediction for any kernel on any intervals, with gaps, from the counts' whole covariance matrix."""

import torch
from torch import Tensor

from torch_mbpp._core.numerics.quadrature import gauss_rule
from torch_mbpp.compensators.volterra import VolterraCompensator, response_at
from torch_mbpp.processes.filters.evidence import Evidence

NODES = 3
_LEVEL = 2


def predict_by_covariance(evidence: Evidence) -> tuple[Tensor, Tensor]:
    grid, seen = evidence.grid, evidence.seen
    method = VolterraCompensator(evidence.kernel, evidence.model.exogenous).at_level(_LEVEL)
    expected = evidence.outside + method.offspring(evidence.terms, grid)
    effects, weights = _effects(evidence)

    # A missing count is given a row of its own that touches no other.
    effects = effects * seen[..., None]
    widths = grid.widths.expand(-1, grid.size) / grid.widths.amax(1, keepdim=True)
    covariance = (effects * (widths[..., None] * weights).flatten(1)[:, None]) @ effects.mT
    factor, failure = torch.linalg.cholesky_ex(covariance + torch.diag_embed(~seen))
    unit = factor / factor.diagonal(dim1=1, dim2=2)[:, None]
    surplus = torch.where(seen, evidence.counts - expected, 0)
    solved = torch.linalg.solve_triangular(unit, torch.cat([surplus[..., None], effects], dim=2), upper=False)

    mean = evidence.positive(expected + surplus - solved[..., 0])
    mean = torch.where(failure[:, None] == 0, mean, torch.nan)
    loadings = solved[..., 1:].unflatten(2, (grid.size, NODES))
    events, untimed = (grid.without_padding(part)[..., None] for part in (mean + evidence.untimed, evidence.untimed))
    return mean, ((loadings**2 @ weights) @ events - (loadings @ weights) ** 2 @ untimed)[..., 0]


def _effects(evidence: Evidence) -> tuple[Tensor, Tensor]:
    """What one event at each quadrature node adds to each interval, itself included, and the nodes' weights."""
    grid = evidence.grid
    response = response_at(evidence.kernel, grid.to(grid.edges.device, torch.float64), _LEVEL)
    nodes, weights = gauss_rule(NODES, grid.edges)
    position = torch.arange(grid.size, device=nodes.device)

    def descendants(lags: Tensor) -> Tensor:
        inside = torch.minimum(lags.flatten(1).clamp_min(0), grid.end)
        return (
            torch.where(lags > 0, response.at(inside.double(), 1).unflatten(1, lags.shape[1:]), 0).diff(dim=1).to(lags)
        )

    if grid.even:
        by_lag = descendants(grid.edges[..., None] - grid.widths[..., None] * nodes)
        lag = position[:, None] - position
        effects = by_lag[:, lag.clamp_min(0)] * (lag >= 0)[..., None]
    else:
        times = grid.edges[:, :-1, None] + grid.widths[..., None] * nodes
        effects = descendants(grid.edges[..., None, None] - times[:, None])
    return (effects + (position[:, None] == position)[..., None]).flatten(2), weights
