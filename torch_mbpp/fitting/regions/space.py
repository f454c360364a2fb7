"""The coordinates that regions are fitted in: one for each free parameter, and each region's pooled effects."""

import math

import torch
from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.modulation import Modulation
from torch_mbpp.parameters import Amplitude, Positive, Slot
from torch_mbpp.processes.regions import Regions

_POOLED_UNLESS_SHARED = ("nu", "spread")
# Weak normal priors on the raw coordinates, which settle only what the data leave open.
_SHAPE_SD, _EFFECT_SD, _SIZE_SD = 1.5, 3.0, 10.0


class RegionSpace:
    """``common`` is ``(free parameters,)``, raw. ``effects`` is ``(regions, pooled parameters)``: the logarithm of a
    factor on the common value, or for a parameter of any sign a term added to it."""

    def __init__(self, model: Regions) -> None:
        self.model = model
        self.slots = {name: slot for name, slot in model.parameter_slots().items() if slot.is_free}
        if not self.slots:
            raise InputError("Every parameter is frozen, so there is nothing to fit. Unfreeze one.")
        usual = dict.fromkeys(_POOLED_UNLESS_SHARED, "pooled")
        self.pooled = [n for n, slot in self.slots.items() if (slot.declaration.sharing or usual.get(n)) == "pooled"]
        for name, slot in self.slots.items():
            is_of_source = name.endswith("_power") or (slot.owner is model.kernel and name != "kappa")
            if name in self.pooled and is_of_source:
                raise InputError(f"{name} has one value for all regions, and cannot be pooled.")
            if name not in self.pooled and slot.raw.numel() > 1:
                raise InputError(f"{name} has a value for each region. Pool it, freeze it, or give it one value.")
        limits = torch.tensor([_limits(slot) for slot in self.slots.values()], dtype=model.dtype, device=model.device)
        self.low, self.high = limits.T

    def centres(self, common: Tensor) -> dict[str, Tensor]:
        slots = self.slots.items()
        return {name: slot.declaration.domain.decode(raw) for (name, slot), raw in zip(slots, common, strict=True)}

    def is_factor(self, name: str) -> bool:
        return self.slots[name].declaration.domain.low == 0

    def values(self, common: Tensor, effects: Tensor) -> dict[str, Tensor]:
        values = self.centres(common)
        for name, effect in zip(self.pooled, effects.T, strict=True):
            value = values[name] * effect.exp() if self.is_factor(name) else values[name] + effect
            values[name] = value.clamp(*self.slots[name].declaration.limits)
        return values

    def at(self, common: Tensor, effects: Tensor) -> Regions:
        return self.model.given(parameters=self.values(common, effects), validate=False)

    @torch.no_grad()
    def start(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The model's own values, with times counted in intervals and a background sized from the counts; and the
        weak priors' standard deviations around them."""
        width, view = batch.edges[0, 1] - batch.edges[0, 0], self.model.given(drivers=batch.inputs, validate=False)
        outside = self.model.given(parameters={"nu": width.new_ones(())}, validate=False).system(batch).outside
        raws, deviations = [], []
        for name, slot in view.parameter_slots(*self.slots).items():
            domain, value = slot.declaration.domain, view.values()[name].mean()
            value = value * width**domain.time_power
            deviation = _SHAPE_SD if isinstance(domain, Positive) else _EFFECT_SD
            if name == "nu":
                value = batch.counts.sum() / outside[batch.mask].sum() / 4
            if name == "nu" or isinstance(domain, Amplitude):
                deviation = _SIZE_SD
            elif isinstance(slot.owner, Modulation):
                deviation *= float(slot.owner.usual_size(slot.local, batch.grid, batch.counts).min())
            raws.append(domain.encode(value))
            deviations.append(deviation)
        return torch.stack(raws).clamp(self.low, self.high), self.low.new_tensor(deviations)


def _limits(slot: Slot) -> tuple[float, float]:
    declared = slot.declaration
    low, high = declared.raw_limits
    if math.isinf(declared.domain.low):
        low = declared.domain.search[0] if declared.low is None else low
        high = declared.domain.search[1] if declared.high is None else high
    if declared.prior is not None:
        edges = torch.tensor(declared.prior.support, dtype=torch.float64).clamp_min(declared.domain.low)
        inner = declared.domain.encode(edges).tolist()
        low, high = max(low, inner[0]), min(high, inner[1])
    return low, high
