"""How one module keeps its own parameters: raw, and read in natural units."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_mbpp._core.checks import always_checking, has_values, is_transformed
from torch_mbpp._core.tensors import as_tensor, take_rows
from torch_mbpp.errors import AccuracyWarning, InputError, warn
from torch_mbpp.parameters._loading import LIMITS, under_own_bounds
from torch_mbpp.parameters.declaration import Declaration
from torch_mbpp.parameters.domains import Domain


class Storage(nn.Module):
    """The part of :class:`~torch_mbpp.Parametrised` that knows nothing of its submodules' parameters."""

    _anchor: Tensor
    _is_view = False

    def __init__(self) -> None:
        super().__init__()
        self._declarations: dict[str, Declaration] = {}
        self._given: dict[str, Tensor] = {}
        self._rows: Tensor | None = None
        self.register_buffer("_anchor", torch.zeros((), dtype=torch.float64, device="cpu"), persistent=False)

    def declare(self, name: str, domain: Domain, value: Any) -> None:
        """Add a parameter that only this instance has."""
        if name in vars(self) or hasattr(type(self), name):
            warn(
                f"The parameter {name!r} of {type(self).__name__} is hidden by the module's attribute of that name. "
                f"Rename it, or read it as values()[{name!r}]."
            )
        self._declarations[name] = Declaration(domain)
        self._store(name, value)

    @property
    def dtype(self) -> torch.dtype:
        return self._anchor.dtype

    @property
    def device(self) -> torch.device:
        return self._anchor.device

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={_shown(value)}" for name, value in self._own_values().items())

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("_declarations", ()):
            return self._read(name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("_declarations", ()):
            self._store(name, value)
        else:
            super().__setattr__(name, value)

    def _follow(self, part: "Storage") -> None:
        """Take the device and precision of a submodule."""
        self._anchor = self._anchor.to(part.device, part.dtype)

    def _own_copy(self, name: str) -> nn.Parameter:
        """The raw parameter, about to be changed. A view shares it with its original until then."""
        if self._is_view:
            raw = self._raw(name)
            own = nn.Parameter(raw.detach().clone(), raw.requires_grad)
            self._declarations, self._parameters = dict(self._declarations), self._parameters | {f"raw_{name}": own}
        return self._raw(name)

    def _raw(self, name: str) -> nn.Parameter:
        return getattr(self, f"raw_{name}")

    def _read(self, name: str) -> Tensor:
        if name in self._given:
            return self._given[name]
        raw = pick_rows(self._raw(name), self._rows)
        return self._declarations[name].decode(raw.double() if self._is_widened(name) else raw)

    def _is_widened(self, name: str) -> bool:
        """A value that spans magnitudes is read in float64: its raw coordinate fits float32, but it may not."""
        spans = getattr(self._declarations[name].domain, "spans_magnitudes", False)
        return spans and self.dtype != torch.float64 and self.device.type != "mps"

    def _own_values(self) -> dict[str, Tensor]:
        return {name: self._read(name) for name in self._declarations}

    def _columns(self, dtype: torch.dtype | None = None) -> dict[str, Tensor]:
        """The module's own parameters as ``(1 or series, 1)``, to broadcast against times."""
        return {name: value.reshape(-1, 1).to(dtype or self.dtype) for name, value in self._own_values().items()}

    def _checked(self, name: str, value: Any) -> Tensor:
        tensor = as_tensor(value, name)
        if tensor.ndim > 1:
            raise InputError(f"{name} must be a scalar or have shape (series,), not {tuple(tensor.shape)}.")
        self._declarations[name].check(name, tensor)
        return tensor

    def _as_given(self, name: str, value: Any) -> Tensor:
        return self._checked(name, value).to(self.device, torch.float64 if self._is_widened(name) else self.dtype)

    def _store(self, name: str, value: Any, declaration: Declaration | None = None) -> None:
        if name in self._given or self._rows is not None:
            raise InputError(f"Cannot set {name} on a view made by given(). Set it on the module itself.")
        old = self._own_copy(name) if f"raw_{name}" in self._parameters else None
        if declaration is not None:
            self._declarations[name] = declaration
        with always_checking():
            natural = self._checked(name, value).detach().double()
        raw = self._declarations[name].domain.encode(natural).to(self.device, self.dtype, copy=True)
        if old is not None and old.shape == raw.shape:
            old.data.copy_(raw)
        else:
            self.register_parameter(f"raw_{name}", nn.Parameter(raw, old is None or old.requires_grad))

    def _holds_weights(self) -> bool:
        """Whether it has layers or tensors of its own beside the declared parameters."""
        layers = any(not isinstance(child, Storage) for child in self._modules.values())
        return layers or len(self._parameters) > len(self._declarations) or len(self._buffers) > 1

    def _train_weights(self, trainable: bool) -> None:
        """Freeze or free all that is not declared, such as a network's weights, here and in submodules."""
        declared = {f"raw_{name}" for name in self._declarations}
        if self._is_view:
            self._parameters = {k: v if k in declared else copy.deepcopy(v) for k, v in self._parameters.items()}
            self._modules = {k: v if isinstance(v, Storage) else copy.deepcopy(v) for k, v in self._modules.items()}
        for name, weight in self.named_parameters(recurse=False):
            if name not in declared and (weight.is_floating_point() or weight.is_complex()):
                weight.requires_grad_(trainable)
        for child in self.children():
            (child._train_weights if isinstance(child, Storage) else child.requires_grad_)(trainable)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        narrows = torch.finfo(fn(self._anchor).dtype).bits < torch.finfo(self.dtype).bits
        before = self._own_values() if narrows and has_values(self._anchor) else {}
        super()._apply(fn, recurse)
        for name, old in () if self._anchor.is_meta else before.items():
            new = self._read(name).to(old.device)
            if (new.isinf() | ((new == 0) & (old != 0) & self._is_widened(name))).any():
                message = f"{name} lies beyond the range of {self.dtype}, and its value is lost."
                warn(f"{message} Stay in float64, or choose other units.", AccuracyWarning)
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # A raw coordinate means a value only together with its bounds. As metadata they add no key.
        if self._declarations and hasattr(destination, "_metadata"):
            limits = {name: declaration.raw_limits for name, declaration in self._declarations.items()}
            vars(destination)["_metadata"].setdefault(prefix[:-1], {})[LIMITS] = limits

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, local_metadata: dict[str, Any], *args: Any, **kwargs: Any
    ) -> None:
        for name, declaration in self._declarations.items():
            raw, saved = self._raw(name), state_dict.get(key := f"{prefix}raw_{name}")
            if not isinstance(saved, Tensor):
                continue
            # A newly built model has scalars; a fitted one is saved with a row per series.
            if raw.ndim == 0 and saved.ndim == 1:
                self.register_parameter(f"raw_{name}", nn.Parameter(raw.new_empty(saved.shape), raw.requires_grad))
            state_dict[key] = under_own_bounds(name, saved, local_metadata.get(LIMITS, {}).get(name), declaration)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *args, **kwargs)


def pick_rows(value: Tensor, rows: Tensor | None) -> Tensor:
    if rows is None or value.ndim == 0:
        return value
    return take_rows(value, rows).expand(len(rows))


def _shown(value: Tensor) -> str:
    if value.ndim:
        return f"<{len(value)} rows>"
    return f"{value.item():.6g}" if has_values(value) and not is_transformed() else "..."
