"""The arguments that would build a module again.

Each is read from the attribute of its name. A class that keeps one in another form gives it in
``constructor_arguments()``, or is listed here.
"""

import inspect
from collections.abc import Iterator
from functools import singledispatch
from typing import Any

from torch import Tensor, nn

from torch_mbpp._core.sources import Counts, Impulses, Steps
from torch_mbpp.exogenous import LHPP, Augmented, Driver, MultiImpulse, Seasonal
from torch_mbpp.kernels import ExponentialSumKernel
from torch_mbpp.losses import ConditionalLoss
from torch_mbpp.parameters import Parametrised, Slot
from torch_mbpp.processes import MBPP

# These are restored after the module is built.
_SET_LATER = {"self", "frozen", "bounds", "device", "dtype"}


def own_slots(module: nn.Module) -> dict[str, Slot]:
    """The parameters that the module itself declares, under the names that it gives them."""
    slots = module.parameter_slots().values() if isinstance(module, Parametrised) else ()
    return {slot.local: slot for slot in slots if slot.owner is module}


def arguments_of(module: nn.Module) -> tuple[list[Any], dict[str, Any]]:
    """Those by position and by name. Parameters are left at their defaults, where they have any."""
    special = _special(module) | getattr(module, "constructor_arguments", dict)()
    slots, positional, named = own_slots(module), [], {}
    for argument in _signature(type(module)):
        name, optional = argument.name, argument.default is not argument.empty
        if argument.kind is argument.VAR_POSITIONAL:
            positional = list(special.pop(name, children_of(module).values() if name == "parts" else ()))
        elif name in special:
            named[name] = special.pop(name)
        elif name in slots:
            named |= {} if optional else {name: slots[name].declaration.decode(slots[name].raw.detach())}
        elif optional and name == getattr(module, "scaled_quantity", None):
            continue  # The parameters hold it.
        elif name not in _SET_LATER and hasattr(module, name):
            value = getattr(module, name)
            is_parameter = isinstance(value, nn.Parameter)
            is_own_method = inspect.ismethod(value) and value.__self__ is module
            if not (is_own_method or (optional and is_parameter) or (callable(value) and value is argument.default)):
                named[name] = value.detach() if isinstance(value, Tensor) else value
    if isinstance(module, nn.RNNBase):
        # Subclasses pass on keywords to a base that takes two more than they accept.
        named = {name: value for name, value in named.items() if name != "mode" and (name, value) != ("proj_size", 0)}
    return positional, named | (special if _takes_any_keyword(type(module)) else {})


def children_of(module: nn.Module) -> dict[str, nn.Module]:
    """Unlike ``named_children``, this keeps a child that is held twice."""
    return {name: child for name, child in module.named_modules(remove_duplicate=False) if name and "." not in name}


def _signature(kind: type) -> Iterator[inspect.Parameter]:
    """A constructor's arguments, and where it passes ``**keywords`` on, those of its bases."""
    seen: set[str] = set()
    for base in kind.__mro__[: kind.__mro__.index(nn.Module)]:
        if "__init__" not in vars(base):
            continue
        arguments = list(inspect.signature(vars(base)["__init__"]).parameters.values())
        if base is Parametrised:
            arguments = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in kind.domains]  # type: ignore[attr-defined]
        yield from (one for one in arguments if one.name not in seen and one.kind is not one.VAR_KEYWORD)
        seen.update(one.name for one in arguments)
        if all(one.kind is not one.VAR_KEYWORD for one in arguments):
            return


def _takes_any_keyword(kind: type) -> bool:
    return any(one.kind is one.VAR_KEYWORD for one in inspect.signature(kind).parameters.values())


@singledispatch
def _special(module: nn.Module) -> dict[str, Any]:
    # Torch's layers take a flag ``bias``, and keep the weights under that name.
    bias = getattr(module, "bias", False)
    is_flag = type(module).__module__.startswith("torch.nn.") and not isinstance(bias, bool)
    return {"bias": bias is not None} if is_flag else {}


@_special.register
def _method_options(module: MBPP) -> dict[str, Any]:
    return {name: value for name, value in arguments_of(module.compensator)[1].items() if not hasattr(module, name)}


@_special.register
def _components(module: ExponentialSumKernel) -> dict[str, Any]:
    return dict.fromkeys(("kappa", "theta"), [1.0] * (len(own_slots(module)) // 2))


@_special.register
def _seasons(module: Seasonal) -> dict[str, Any]:
    return {"rates": [1.0] * module.seasons}


@_special.register
def _drivers(module: Augmented) -> dict[str, Any]:
    sources = dict(zip(module.weight_names, children_of(module).values(), strict=False))
    # The short form, in which a driver keeps a name of its own.
    return {"drivers": sources["driver"] if list(sources) == ["driver"] else sources}


@_special.register
def _held_data(module: Driver) -> dict[str, Any]:
    held = module.observation()
    if isinstance(module, LHPP) and isinstance(held, Steps):
        return {"edges": held.edges, "counts": held.counts}
    if isinstance(module, LHPP) and isinstance(held, Counts):
        return {"counts": held.counts if held.batched else held.counts[0]}
    if isinstance(module, MultiImpulse) and isinstance(held, Impulses):
        return {"times": held.times, "mask": held.sizes}
    return {"held": held}


@_special.register
def _dispersion(module: ConditionalLoss) -> dict[str, Any]:
    return {"dispersion": "dispersion" in own_slots(module)}
