"""Reading, setting and constraining the parameters of a tree of modules, by name."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

from torch import Tensor, nn

from torch_mbpp.errors import InputError
from torch_mbpp.parameters._scaling import scale_to
from torch_mbpp.parameters._storage import Storage
from torch_mbpp.parameters.declaration import Declaration, Sharing
from torch_mbpp.parameters.domains import Amplitude
from torch_mbpp.parameters.priors import Prior, PriorLike

if TYPE_CHECKING:
    from torch_mbpp.parameters.module import Parametrised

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


class Naming(Storage):
    """The part of :class:`~torch_mbpp.Parametrised` that finds parameters by name, here and in submodules."""

    #: A property that is proportional to the module's amplitudes, and is set by scaling them.
    scaled_quantity: ClassVar[str | None] = None

    def values(self) -> dict[str, Tensor]:
        """Every parameter here and in submodules, in natural units. A name met again gets ``_2``, ``_3``, ..."""
        return {name: owner._read(local) for name, (owner, local) in self._slots().items()}

    def set(self, **values: Any) -> Self:
        """Set parameters by name, in natural units. ``branching_ratio`` scales the kernel, after the others are set."""
        slots = self._slots()
        scaled = {name: part for name in values if name not in slots and (part := self._scaled_for(name))}
        for name, part in scaled.items():
            sizes = part._amplitudes()
            if len(sizes) == 1 and (rivals := [key for key in values if slots.get(key) == part._slot(sizes[0])]):
                raise InputError(f"{rivals[0]} and {name} both set the size of the kernel. Give one of them.")
        for name in (name for name in values if name not in scaled):
            owner, local = self._slot(name)
            owner._store(local, values[name])
        for name, part in scaled.items():
            # A method such as HIP counts offspring in its own way.
            scale_to(part, part._amplitudes(), self if hasattr(type(self), name) else part, name, values[name])
        return self

    def freeze(self, *names: str) -> Self:
        """Hold the named parameters at their values; if none is named, all, a network's weights included."""
        return self._set_trainable(names, False)

    def unfreeze(self, *names: str) -> Self:
        """Let optimisers move the named parameters; if none is named, all, a network's weights included."""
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

    def parametrised_parts(self) -> Iterator["Parametrised"]:
        """This module, and every submodule that has declared parameters or takes values per call."""
        yield cast("Parametrised", self)
        for child in self._modules.values():
            if isinstance(child, Naming):
                yield from child.parametrised_parts()

    def parameter_slots(self, *names: str) -> dict[str, Slot]:
        """Where the named parameters (all, if none is named) live, and how they are declared."""
        places = {name: self._slot(name) for name in names} or self._slots()
        return {name: owner._own_slot(local) for name, (owner, local) in places.items()}

    def __setattr__(self, name: str, value: Any) -> None:
        is_derived = isinstance(getattr(type(self), name, None), property) and name not in vars(self).get(
            "_declarations", [name]
        )
        if is_derived and getattr(type(self), name).fset is None and self._scaled_for(name):
            self.set(**{name: value})
        else:
            super().__setattr__(name, value)

    def _scaled_for(self, name: str) -> "Parametrised | None":
        """The outermost module whose amplitudes set the quantity ``name``."""
        return next((part for part in self.parametrised_parts() if name == part.scaled_quantity), None)

    def _amplitudes(self) -> list[str]:
        return [name for name, slot in self.parameter_slots().items() if isinstance(slot.declaration.domain, Amplitude)]

    def _own_slot(self, name: str) -> Slot:
        return Slot(cast("Parametrised", self), name, self._declarations[name], self._raw(name))

    def _slots(self) -> dict[str, tuple["Parametrised", str]]:
        slots: dict[str, tuple[Parametrised, str]] = {}
        renamed: dict[tuple[Parametrised, str], str | None] = {}
        for owner in dict.fromkeys(self.parametrised_parts()):
            if names := owner._names_below():
                renamed = names | renamed
            for local in owner._declarations:
                if (stem := renamed.get((owner, local), local) if renamed else local) is None:
                    continue
                name, copies = stem, 1
                while name in slots:
                    copies += 1
                    name = f"{stem}_{copies}"
                slots[name] = owner, local
        return slots

    def _names_below(self) -> dict[tuple["Parametrised", str], str | None]:
        """Other names for its submodules' parameters. ``None`` hides one that has no effect here."""
        return {}

    def _labelled(self, labels: Sequence[tuple["Parametrised", str]]) -> dict[tuple["Parametrised", str], str | None]:
        """Names that end in the label of the submodule that holds them; one that several hold keeps its own."""
        names: dict[tuple[Parametrised, str], str | None] = {}
        for part, label in labels:
            for name, place in part._slots().items():
                names[place] = name if place in names or not label else f"{name}_{label}"
        return names

    def _slot(self, name: str) -> tuple["Parametrised", str]:
        slots = self._slots()
        if name not in slots:
            raise InputError(f"{type(self).__name__} has no parameter {name!r}. Its parameters are {list(slots)}.")
        return slots[name]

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
        if not names:
            self._train_weights(trainable)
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
