"""The base of every module that has constrained parameters or takes values per call."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self, cast

import torch
from torch import Tensor

from torch_mbpp._core.observed import as_observation
from torch_mbpp._core.tensors import refuse
from torch_mbpp.errors import InputError
from torch_mbpp.parameters._naming import Bounds, Naming, Slot
from torch_mbpp.parameters._storage import pick_rows
from torch_mbpp.parameters.domains import Domain

__all__ = ["Bounds", "Parametrised", "Slot", "is_view", "series_sizes"]


class Parametrised(Naming):
    """A module whose parameters are declared in ``domains`` and then read and set by name, in natural units.

    A parameter is a scalar, shared by all series, or a vector with one row per series. Optimisers see ``raw_<name>``.

    Args:
        frozen: Names of parameters that no optimiser may move.
        bounds: ``{name: (low, high)}``, both included; ``None`` leaves a side as it is.
        values: The value of each declared parameter.
    """

    domains: ClassVar[Mapping[str, Domain]] = {}
    #: The inputs that it reads may be negative, unlike counts.
    reads_signed_values: ClassVar[bool] = False

    def __init__(self, *, frozen: Sequence[str] = (), bounds: Bounds | None = None, **values: Any) -> None:
        super().__init__()
        self._drivers: Mapping[str, Any] = {}
        if values.keys() != self.domains.keys():
            raise InputError(f"{type(self).__name__} takes the parameters {list(self.domains)}, not {list(values)}.")
        for name, domain in self.domains.items():
            self.declare(name, domain, values[name])
        self._constrain(frozen, bounds)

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
            values[name] = owner._as_given(local, value)
        return self._view(None if rows is None else self._checked_rows(rows), values, self._observe(drivers or {}))

    def drivers_read(self) -> frozenset[str]:
        """The drivers that this module or any submodule reads."""
        return frozenset(name for part in self.parametrised_parts() for name in part._driver_names())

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
            state["_given"] = {name: pick_rows(value, rows) for name, value in self._given.items()}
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
        signed = {
            name for part in self.parametrised_parts() if part.reads_signed_values for name in part.drivers_read()
        }
        return {name: as_observation(value, f"Driver {name!r}", name in signed) for name, value in drivers.items()}

    def _driver_names(self) -> tuple[str, ...]:
        return ()

    def _holds_given(self) -> bool:
        return bool(self._given or self._drivers) or self._rows is not None

    def _observed_rows(self) -> dict[str, int]:
        """The number of series in each observed input of this module that has a series dimension."""
        return {}

    def _checked_rows(self, rows: Tensor | Sequence[int]) -> Tensor:
        index = torch.as_tensor(rows, device=self.device)
        if index.ndim != 1 or index.is_floating_point() or index.dtype == torch.bool:
            raise InputError(f"rows must be a vector of integers, not {index.dtype} of shape {tuple(index.shape)}.")
        for name, size in _own_sizes(self).items():
            if size > 1:
                bad = (index < 0) | (index >= size)
                refuse(bad, index, f"rows must lie in [0, {size})", f"That is how many rows {name} has.")
        return index.long()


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
