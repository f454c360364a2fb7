"""Where the centres start, and their next step. Vectors have an entry for every coordinate."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_mbpp._core.numerics.small_matrices import matrix_abs, uncoupled
from torch_mbpp.fitting._step import boxed_step, predicted_fall
from torch_mbpp.fitting.linked.links import Links
from torch_mbpp.fitting.linked.profiles import Profiles
from torch_mbpp.fitting.linked.space import Frame
from torch_mbpp.fitting.linked.weighing import spread_units, trusted


@dataclass(frozen=True)
class Step:
    """The next ``centre``, where the problems' minima should then lie, and the fall that is expected."""

    centre: Tensor
    positions: Tensor
    potential: float
    gradient: Tensor


def first_centres(frame: Frame, positions: Tensor, events: Tensor, most: int, joint: bool) -> list[Tensor]:
    """From fits of the series alone: their median, the median by events, and the largest series' own."""
    links = frame.links
    ordered, order = positions.sort(dim=0, stable=True)
    halfway = (events[order].cumsum(0) < events.sum() / 2).sum(0, keepdim=True)
    centres = torch.stack([positions.median(0).values, ordered.gather(0, halfway)[0], positions[events.argmax()]])
    if not joint:
        # On a bound, a kernel's shape has no gradient and a prior may have no density.
        span = frame.high - frame.low
        margin = torch.where(links.amplitudes, 0.01 * span.clamp_max(5), torch.where(span.isfinite(), 0.01 * span, 0))
        centres = torch.clamp(centres, frame.low + margin, frame.high - margin)
    distinct: list[Tensor] = []
    for centre in torch.where(links.common, centres, 0)[:most]:
        if not any(torch.allclose(centre[links.shared], other[links.shared], rtol=0, atol=0.1) for other in distinct):
            distinct.append(centre)
    return distinct


def first_spread(links: Links, positions: Tensor, centre: Tensor) -> Tensor:
    """About that of the fits alone, which is too wide: it holds their errors too."""
    units = spread_units(links, centre)
    return torch.where(links.pooled, (positions - centre).abs().median(0).values.clamp(0.05 * units, 3 * units), 0)


def newton_step(
    frame: Frame, columns: dict[str, Tensor], centre: Tensor, spread: Tensor, damping: float, last: list[Tensor]
) -> Step:
    """From the problems' ``columns`` at ``centre``. ``last`` is an earlier centre and its gradient, if any."""
    links, position = frame.links, columns["position"]
    common = links.common
    if not common.any():
        return Step(centre, position, 0.0, centre[common])
    profiles, here, widths = (
        Profiles.of(links, columns, columns["scale"], columns["tilt"]),
        centre[common],
        spread[common],
    )
    profiles = _pinned(
        trusted(links, profiles, centre, widths), (columns["held"] & links.pooled)[:, common], here, widths
    )
    marginal = profiles.marginal(here, widths)
    _, slope, bend = frame.centre_penalty(centre)
    gradient, curvature = marginal.slopes.sum(0) + slope[common], marginal.curvatures.sum(0) + bend[common].diag()

    # A kernel of no mass has no gradient in its shape, so it approaches 0 by stages.
    staged = (
        torch.tensor([c.in_kernel for c in links.coordinates], device=links.device) & links.amplitudes & (centre > 1e-4)
    )
    low = (frame.low - centre).maximum(torch.where(staged, -0.8 * centre, -frame.stride))[common, None]
    high = (frame.high - centre).minimum(frame.stride)[common, None]
    slopes = gradient[:, None]
    held = ((low >= 0) & (slopes > 0)) | ((high <= 0) & (slopes < 0))
    curvature = matrix_abs(uncoupled(curvature[..., None], held))
    if last and links.mean_only:
        curvature = _with_secant(curvature[..., 0], here - last[0][common], gradient - last[1])[..., None]
    step = boxed_step(slopes, curvature, damping, low, high)[:, 0]
    potential = float(predicted_fall(slopes, curvature, step[:, None]).abs())

    moved = torch.clamp(centre.masked_scatter(common, here + step), frame.low, frame.high)
    target = moved[common] - widths**2 * profiles.marginal(moved[common], widths).slopes
    change = (profiles.directions @ (target - profiles.position)[..., None])[..., 0].clamp(-frame.stride, frame.stride)
    change = torch.where(links.amplitudes, change.maximum(-0.8 * position), change)
    return Step(torch.where(common, moved, 0), position + change, potential, gradient)


def _pinned(profiles: Profiles, resting: Tensor, centre: Tensor, spread: Tensor) -> Profiles:
    """A pooled value that rests on a bound stays there, and pulls on its centre by their distance alone."""
    gradient = torch.where(resting, (centre - profiles.position) / spread**2, profiles.gradient)
    curvature = torch.where(resting[:, :, None] | resting[:, None], 0, profiles.curvature)
    stiffness = torch.where(resting, 1e3 / spread**2, 0).diag_embed()
    return replace(profiles, gradient=gradient, curvature=curvature + stiffness)


def _with_secant(curvature: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """A BFGS update. Fisher's curvature can be far from the true one on real counts, and each step costs a pass."""
    image = curvature @ step
    if not change @ step > 0.01 * (image @ step) > 0:
        return curvature
    return curvature - image[:, None] * image / (image @ step) + change[:, None] * change / (change @ step)
