"""Setting a derived quantity, such as a branching ratio, by scaling amplitudes."""

import copy
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torch_mbpp._core.tensors import as_tensor, common_rows
from torch_mbpp.errors import InputError
from torch_mbpp.parameters.declaration import Declaration
from torch_mbpp.parameters.domains import Amplitude

if TYPE_CHECKING:
    from torch_mbpp.parameters.module import Parametrised


@torch.no_grad()
def scale_to(part: "Parametrised", amplitudes: list[str], reader: nn.Module, name: str, value: Any) -> None:
    """Scale amplitudes of ``part`` so that the property ``name`` of ``reader``, which is or holds it, is ``value``.

    All keep their proportions; if the quantity is not proportional to them together, the first that it is moves alone.
    """
    target = as_tensor(value, name).to(part.device, torch.float64)
    if target.ndim > 1:
        raise InputError(f"{name} must be a scalar or have shape (series,), not {tuple(target.shape)}.")
    Declaration(Amplitude()).check(name, target)
    common_rows(**{key: one.numel() for key, one in (part.values() | {name: target}).items()})
    for names in [amplitudes, *([one] for one in amplitudes)] if amplitudes else []:
        if (found := _scaled(*copy.deepcopy((part, reader)), names, name, target)) is not None:
            for key, slot in part.parameter_slots(*found).items():
                slot.declaration.check(f"For this {name}, {key}", found[key])
            part.set(**found)
            return
    raise InputError(
        f"The {name} of {type(part).__name__} cannot be set: it is not proportional to any Amplitude parameter. "
        "Declare one, and multiply the density by it."
    )


def _scaled(
    trial: "Parametrised", reader: nn.Module, names: list[str], name: str, target: Tensor
) -> dict[str, Tensor] | None:
    reader.double()
    for key in names:
        trial.bound(key)
    values = trial.values()
    total = torch.stack(torch.broadcast_tensors(*(values[key] for key in names))).sum(0)
    shares = {key: torch.where(total > 0, values[key] / total, 1 / len(names)) for key in names}
    trial.set(**shares)
    factor = target / getattr(reader, name)
    if not factor.isfinite().all():
        return None
    found = {key: share * factor for key, share in shares.items()}
    trial.set(**found)
    return found if torch.allclose(getattr(reader, name), target, rtol=1e-6, atol=0) else None
