"""Raw coordinates that were saved under other bounds."""

import torch
from torch import Tensor

from torch_mbpp._core.checks import has_values
from torch_mbpp.errors import warn
from torch_mbpp.parameters.declaration import Declaration
from torch_mbpp.parameters.domains import reflect

#: Where a ``state_dict``'s metadata hold each parameter's raw limits.
LIMITS = "raw_limits"


def under_own_bounds(name: str, saved: Tensor, limits: tuple[float, float] | None, declaration: Declaration) -> Tensor:
    """The raw coordinate that has the saved value under ``declaration``, or a warning. ``limits`` may be unknown."""
    if limits is not None and tuple(limits) == declaration.raw_limits:
        return saved
    meant = reflect(saved, *(limits or Declaration(declaration.domain).raw_limits))
    # Without its limits, a coordinate beyond these may well have been trained under them, and is folded as ever.
    loaded = saved if limits is None else meant.clamp(*declaration.raw_limits)
    if has_values(saved):
        old, new = declaration.domain.decode(meant.double()), declaration.decode(loaded.double())
        changed = ~torch.isclose(old, new, rtol=1e-5, atol=0, equal_nan=True)
        if changed.any():
            low, high = declaration.limits
            doubt = "" if limits else " The state does not record its bounds: if they were these, the latter is right."
            warn(
                f"The saved {name}, {old[changed][0]:g}, lies outside this model's bounds [{low:g}, {high:g}], and is "
                f"loaded as {new[changed][0]:g}.{doubt} Load it into a model with the bounds that it was saved under."
            )
    return loaded
