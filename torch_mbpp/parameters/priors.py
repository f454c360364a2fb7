"""What is believed of a parameter before the data are seen."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, distributions

from torch_mbpp.errors import InputError

_FAMILIES: dict[str, Callable[..., distributions.Distribution]] = {
    "normal": distributions.Normal,
    "lognormal": distributions.LogNormal,
    "gamma": distributions.Gamma,
    "beta": distributions.Beta,
    "uniform": distributions.Uniform,
    "exponential": distributions.Exponential,
    "halfnormal": distributions.HalfNormal,
    "halfcauchy": distributions.HalfCauchy,
    "cauchy": distributions.Cauchy,
    "studentt": distributions.StudentT,
}
_EXAMPLE = "such as {'beta': [2, 2]} or {'normal': {'loc': 0.6, 'scale': 0.1}}"


@dataclass(frozen=True, eq=False)
class Prior:
    """A density for a parameter's value, in natural units."""

    distribution: distributions.Distribution

    @classmethod
    def of(cls, prior: "PriorLike", name: str) -> "Prior":
        """The checked prior of the parameter ``name``. The named families are rebuilt in float64."""
        if isinstance(prior, Prior):
            return prior
        if isinstance(prior, distributions.Distribution):
            is_one_number = prior.batch_shape.numel() == 1 and not prior.event_shape
            if not is_one_number or prior.support is None or prior.support.is_discrete:
                raise InputError(f"The prior of {name} must be a continuous distribution of one number, not {prior}.")
            if type(prior) not in _FAMILIES.values():
                return cls(prior)
            prior = cls(prior).as_config()
        if not isinstance(prior, Mapping) or len(prior) != 1:
            raise InputError(f"The prior of {name} must be a distribution, {_EXAMPLE}, not {prior!r}.")
        ((label, arguments),) = prior.items()
        family = _FAMILIES.get(str(label).lower().replace("_", ""))
        if family is None:
            raise InputError(f"The prior of {name} has the unknown family {label!r}. Choose from {list(_FAMILIES)}.")
        try:
            if isinstance(arguments, Mapping):
                return cls(family(**{key: _number(value) for key, value in arguments.items()}, validate_args=True))
            listed = arguments if isinstance(arguments, list | tuple) else [arguments]
            return cls(family(*map(_number, listed), validate_args=True))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The {label} prior of {name} takes the numbers {_arguments(family)}, but got {arguments!r}: "
                f"{str(error).splitlines()[0]}"
            ) from None

    @property
    def support(self) -> tuple[float, float]:
        support = self.distribution.support
        return float(getattr(support, "lower_bound", -math.inf)), float(getattr(support, "upper_bound", math.inf))

    def log_density(self, value: Tensor) -> Tensor:
        """A value on an edge of the support, where the density may be 0 or infinite, is taken just inside it."""
        low, high = (_inside(side, sign) for side, sign in zip(self.support, (1, -1), strict=True))
        moved = value.detach().clamp(low, high) + (value - value.detach())
        return self.distribution.log_prob(moved.cpu()).to(value)

    def as_config(self) -> dict[str, dict[str, float]]:
        """Builtins that ``set_prior`` accepts again."""
        for label, family in _FAMILIES.items():
            if type(self.distribution) is family:
                return {label: {key: float(getattr(self.distribution, key)) for key in _arguments(family)}}
        raise InputError(f"A {type(self.distribution).__name__} prior cannot be saved. These can: {list(_FAMILIES)}.")

    def __repr__(self) -> str:
        return str(self.as_config() if type(self.distribution) in _FAMILIES.values() else self.distribution)


PriorLike = Prior | distributions.Distribution | Mapping[str, Any]


def _arguments(family: Callable[..., distributions.Distribution]) -> list[str]:
    return [name for name in inspect.signature(family).parameters if name != "validate_args"]


def _inside(edge: float, sign: int) -> float:
    return edge + sign * 1e-12 * (abs(edge) or 1) if math.isfinite(edge) else edge


def _number(value: Any) -> Tensor:
    if not math.isfinite(number := float(value)):
        raise ValueError("each must be finite.")
    return torch.tensor(number, dtype=torch.float64, device="cpu")
