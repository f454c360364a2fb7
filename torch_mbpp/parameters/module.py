"""The base of every module that has constrained parameters or takes values per call."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, cast

import torch
from torch import Tensor, nn

from torch_mbpp._core.observed import as_observation
from torch_mbpp._core.tensors import as_tensor, refuse, take_rows
from torch_mbpp.errors import InputError
from torch_mbpp.parameters.declaration import Declaration, Sharing
from torch_mbpp.parameters.domains import Domain
from torch_mbpp.parameters.priors import Prior, PriorLike

Bounds = Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True)
class Slot:
    """Where a parameter lives.

    Attributes:
        owner: The module that declares it.
        local: Its name there.
        declaration: Its domain, bounds, sharing and prior.
        raw: What optimisers move.
    """

    owner: "Parametrised"
    local: str
    declaration: Declaration
    raw: nn.Parameter

    @property
    def is_free(self) -> bool:
        return self.raw.requires_grad


class Parametrised(nn.Module):
    """A module whose parameters are declared in ``domains`` and then read and set by name, in natural units.

    A parameter is a scalar, shared by all series, or a vector with one row per series. Optimisers see ``raw_<name>``.

    Args:
        frozen: Names of parameters that no optimiser may move.
        bounds: ``{name: (low, high)}``, both included; ``None`` leaves a side as it is.
        values: The value of each declared parameter.
    """

    domains: ClassVar[Mapping[str, Domain]] = {}
    _anchor: Tensor
    _is_view = False

    def __init__(self, *, frozen: Sequence[str] = (), bounds: Bounds | None = None, **values: Any) -> None:
        super().__init__()
        self._declarations: dict[str, Declaration] = {}
        self._given: dict[str, Tensor] = {}
        self._drivers: Mapping[str, Any] = {}
        self._rows: Tensor | None = None
        self.register_buffer("_anchor", torch.zeros((), dtype=torch.float64, device="cpu"), persistent=False)
        if values.keys() != self.domains.keys():
            raise InputError(f"{type(self).__name__} takes the parameters {list(self.domains)}, not {list(values)}.")
        for name, domain in self.domains.items():
            self.declare(name, domain, values[name])
        self._constrain(frozen, bounds)

    def declare(self, name: str, domain: Domain, value: Any) -> None:
        """Add a parameter that only this instance has."""
        self._declarations[name] = Declaration(domain)
        self._store(name, value)

    def values(self) -> dict[str, Tensor]:
        """Every parameter here and in submodules, in natural units. A name met again gets ``_2``, ``_3``, ..."""
        return {name: owner._read(local) for name, (owner, local) in self._slots().items()}

    def set(self, **values: Any) -> Self:
        """Set parameters by name, in natural units."""
        for name, value in values.items():
            owner, local = self._slot(name)
            owner._store(local, value)
        return self

    def freeze(self, *names: str) -> Self:
        """Hold the named parameters (all, if none is named) at their values."""
        return self._set_trainable(names, False)

    def unfreeze(self, *names: str) -> Self:
        """Let optimisers move the named parameters (all, if none is named)."""
        return self._set_trainable(names, True)

    def bound(self, name: str, low: float | None = None, high: float | None = None) -> Self:
        """Keep a parameter within ``[low, high]``, under :func:`~torch_mbpp.fit` and torch optimisers alike."""
        declaration = replace(self.parameter_slots(name)[name].declaration, low=low, high=high)
        if not declaration.domain.low <= declaration.limits[0] < declaration.limits[1]:
            raise InputError(
                f"The bounds of {name} must satisfy {declaration.domain.low:g} <= low < high, but got ({low}, {high}). "
                "To fix its value, freeze it."
            )
        return self._redeclare(name, declaration)

    def per_series(self, count: int, *names: str) -> Self:
        """Give the named parameters (all, if none is named) one row for each of ``count`` series."""
        values = self.values()
        for name in names or values:
            self._slot(name)
            if values[name].numel() not in (1, count):
                raise InputError(f"{name} already has {len(values[name])} rows, so it cannot be given {count}.")
            self.set(**{name: values[name].expand(count)})
        return self

    def share_across_series(self, *names: str) -> Self:
        """Have a fit find one value of each named parameter (all free ones, if none is named) for all series."""
        return self._set_sharing(names, "shared")

    def pool_across_series(self, *names: str) -> Self:
        """Have a fit give each series its own value, drawn towards a common one by an amount that it learns."""
        return self._set_sharing(names, "pooled")

    def set_prior(self, name: str, prior: PriorLike | None) -> Self:
        """Give a parameter a density in natural units, or take it away. That of a pooled one is for the pool's centre.

        Args:
            name: The parameter.
            prior: A ``torch.distributions`` object, or such as ``{"beta": [2, 2]}`` or
                ``{"normal": {"loc": 0.6, "scale": 0.1}}``.
        """
        declaration = self.parameter_slots(name)[name].declaration
        return self._redeclare(name, replace(declaration, prior=None if prior is None else Prior.of(prior, name)))

    def given(
        self,
        *,
        rows: Tensor | Sequence[int] | None = None,
        parameters: Mapping[str, Any] | None = None,
        drivers: Mapping[str, Any] | None = None,
        validate: bool = True,
    ) -> Self:
        """A view of this module for one batch. It copies no tensor, so gradients reach the originals.

        A model's calls take the same arguments directly. Setting, freezing or bounding a parameter on a view gives
        the view a copy of its own, and leaves the original as it was.

        Args:
            rows: For each series of the batch, its row of the per-series parameters. Rows may repeat.
            parameters: Values to use instead of the module's own, such as a network's output: scalars or ``(series,)``.
            drivers: Observed inputs by name: counts ``(series, intervals)`` on the intervals of the call, or an
                :class:`~torch_mbpp.LHPP` or :class:`~torch_mbpp.MultiImpulse` that holds its own times.
            validate: Without the checks nothing is read from the device. ``rows`` and ``parameters`` must then be
                tensors on it, and ``drivers`` those of a batch.
        """
        if not validate:
            return self._view(cast(Tensor | None, rows), parameters, drivers)
        values = {}
        for name, value in (parameters or {}).items():
            owner, local = self._slot(name)
            values[name] = owner._checked(local, value).to(self.device, self.dtype)
        return self._view(None if rows is None else self._checked_rows(rows), values, self._observe(drivers or {}))

    def parametrised_parts(self) -> Iterator["Parametrised"]:
        """This module, and every submodule that has declared parameters or takes values per call."""
        yield self
        for child in self._modules.values():
            if isinstance(child, Parametrised):
                yield from child.parametrised_parts()

    def parameter_slots(self, *names: str) -> dict[str, Slot]:
        """Where the named parameters (all, if none is named) live, and how they are declared."""
        places = {name: self._slot(name) for name in names} or self._slots()
        return {name: owner._own_slot(local) for name, (owner, local) in places.items()}

    def drivers_read(self) -> frozenset[str]:
        """The drivers that this module or any submodule reads."""
        return frozenset(name for part in self.parametrised_parts() for name in part._driver_names())

    @property
    def dtype(self) -> torch.dtype:
        return self._anchor.dtype

    @property
    def device(self) -> torch.device:
        return self._anchor.device

    def extra_repr(self) -> str:
        values = self._own_values()
        return ", ".join(f"{k}=<{len(v)} rows>" if v.ndim else f"{k}={v.item():.6g}" for k, v in values.items())

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("_declarations", ()):
            return self._read(name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("_declarations", ()):
            self._store(name, value)
        else:
            super().__setattr__(name, value)

    def _view(
        self,
        rows: Tensor | None = None,
        values: Mapping[str, Tensor] | None = None,
        drivers: Mapping[str, Any] | None = None,
    ) -> Self:
        view = self._shallow_copy(rows, drivers or {}, {})
        slots = view._slots() if values else {}
        for name, value in (values or {}).items():
            owner, local = slots[name]
            owner._given[local] = value
        return view

    def _shallow_copy(self, rows: Tensor | None, drivers: Mapping[str, Any], seen: dict[int, Any]) -> Self:
        if id(self) in seen:
            return seen[id(self)]
        view = seen[id(self)] = object.__new__(type(self))
        state = view.__dict__
        state.update(self.__dict__, _is_view=True)
        if rows is None:
            state["_given"], state["_drivers"] = dict(self._given), dict(self._drivers)
        else:
            state["_rows"] = rows if self._rows is None else self._rows[rows]
            state["_given"] = {name: _pick(value, rows) for name, value in self._given.items()}
            state["_drivers"] = {name: driver.take(rows) for name, driver in self._drivers.items()}
        state["_drivers"].update(drivers)
        state["_modules"] = {
            name: child._shallow_copy(rows, drivers, seen) if isinstance(child, Parametrised) else child
            for name, child in self._modules.items()
        }
        return view

    def _observe(self, drivers: Mapping[str, Any]) -> dict[str, Any]:
        read = self.drivers_read() if drivers else frozenset()
        for name in drivers.keys() - read:
            raise InputError(
                f"The model reads no driver called {name!r}; it reads {sorted(read) or 'none'}. "
                f"Name it when you build the exogenous function, as in Augmented(drivers=[{name!r}])."
            )
        return {name: as_observation(value, f"Driver {name!r}") for name, value in drivers.items()}

    def _driver_names(self) -> tuple[str, ...]:
        return ()

    def _holds_given(self) -> bool:
        return bool(self._given or self._drivers) or self._rows is not None

    def _observed_rows(self) -> dict[str, int]:
        """The number of series in each observed input of this module that has a series dimension."""
        return {}

    def _slots(self) -> dict[str, tuple["Parametrised", str]]:
        slots: dict[str, tuple[Parametrised, str]] = {}
        for owner in dict.fromkeys(self.parametrised_parts()):
            for local in owner._declarations:
                name, copies = local, 1
                while name in slots:
                    copies += 1
                    name = f"{local}_{copies}"
                slots[name] = owner, local
        return slots

    def _slot(self, name: str) -> tuple["Parametrised", str]:
        slots = self._slots()
        if name not in slots:
            raise InputError(f"{type(self).__name__} has no parameter {name!r}. Its parameters are {list(slots)}.")
        return slots[name]

    def _own_slot(self, name: str) -> Slot:
        return Slot(self, name, self._declarations[name], self._raw(name))

    def _follow(self, part: "Parametrised") -> None:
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
        return self._declarations[name].decode(_pick(self._raw(name), self._rows))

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

    def _checked_rows(self, rows: Tensor | Sequence[int]) -> Tensor:
        index = torch.as_tensor(rows, device=self.device)
        if index.ndim != 1 or index.is_floating_point() or index.dtype == torch.bool:
            raise InputError(f"rows must be a vector of integers, not {index.dtype} of shape {tuple(index.shape)}.")
        for name, size in _own_sizes(self).items():
            if size > 1:
                bad = (index < 0) | (index >= size)
                refuse(bad, index, f"rows must lie in [0, {size})", f"That is how many rows {name} has.")
        return index.long()

    def _store(self, name: str, value: Any, declaration: Declaration | None = None) -> None:
        if name in self._given or self._rows is not None:
            raise InputError(f"Cannot set {name} on a view made by given(). Set it on the module itself.")
        old = self._own_copy(name) if f"raw_{name}" in self._parameters else None
        if declaration is not None:
            self._declarations[name] = declaration
        natural = self._checked(name, value).detach().double()
        raw = self._declarations[name].domain.encode(natural).to(self.device, self.dtype, copy=True)
        if old is not None and old.shape == raw.shape:
            old.data.copy_(raw)
        else:
            self.register_parameter(f"raw_{name}", nn.Parameter(raw, old is None or old.requires_grad))

    def _constrain(self, frozen: Sequence[str], bounds: Bounds | None) -> None:
        for name, pair in (bounds or {}).items():
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InputError(f"The bounds of {name} must be (low, high), with None for no bound, but got {pair!r}.")
            self.bound(name, *pair)
        if frozen:
            self.freeze(*([frozen] if isinstance(frozen, str) else frozen))

    def _set_trainable(self, names: Sequence[str], trainable: bool) -> Self:
        for name in names or list(self._slots()):
            owner, local = self._slot(name)
            owner._own_copy(local).requires_grad_(trainable)
        return self

    def _set_sharing(self, names: Sequence[str], sharing: Sharing) -> Self:
        slots = {name: slot for name, slot in self.parameter_slots(*names).items() if names or slot.is_free}
        for name, slot in slots.items():
            if slot.declaration.sharing not in (None, sharing):
                raise InputError(f"{name} cannot be both shared and pooled. Choose one.")
        for name, slot in slots.items():
            self._redeclare(name, replace(slot.declaration, sharing=sharing))
        return self

    def _redeclare(self, name: str, declaration: Declaration) -> Self:
        owner, local = self._slot(name)
        value = self.values()[name].detach()
        declaration.check(name, value)
        owner._store(local, value, declaration)
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        # A newly built model has scalars; a fitted one is saved with a row per series.
        for name in self._declarations:
            raw, saved = self._raw(name), state_dict.get(f"{prefix}raw_{name}")
            if saved is not None and raw.ndim == 0 and saved.ndim == 1:
                self.register_parameter(f"raw_{name}", nn.Parameter(raw.new_empty(saved.shape), raw.requires_grad))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def series_sizes(module: Parametrised) -> dict[str, int]:
    """The number of rows of everything in a module that has a series dimension."""
    rows = module._rows
    return _own_sizes(module) | ({} if rows is None else {"rows": len(rows)})


def is_view(module: Parametrised) -> bool:
    """Whether it holds rows, values or drivers from :meth:`Parametrised.given`."""
    return any(part._holds_given() for part in module.parametrised_parts())


def _own_sizes(module: Parametrised) -> dict[str, int]:
    sizes = {name: len(value) for name, value in module.values().items() if value.ndim}
    for part in module.parametrised_parts():
        sizes.update(part._observed_rows())
    return sizes


def _pick(value: Tensor, rows: Tensor | None) -> Tensor:
    if rows is None or value.ndim == 0:
        return value
    return take_rows(value, rows).expand(len(rows))
