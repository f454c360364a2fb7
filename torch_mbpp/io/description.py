"""Any tree of modules as tensors and builtins, and back.

A module is described by its class's name, its constructor's arguments, its declared parameters in natural units, its
other weights, and the submodules that its constructor would not make again. Nothing is imported by name: a file can
ask only for the library's modules, torch's layers, and what the caller passes.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain, count
from typing import Any

import torch
from torch import Tensor, nn

from torch_mbpp.errors import InputError
from torch_mbpp.io._arguments import arguments_of, children_of, own_slots
from torch_mbpp.io._declarations import describe_parameters, restore_parameters
from torch_mbpp.io._plain import from_plain, same, to_plain
from torch_mbpp.networks import MBPPNetwork, RecurrentEncoder, WindowEncoder
from torch_mbpp.parameters import Parametrised
from torch_mbpp.parameters.module import is_view

#: A user's classes and functions: under their own names, or under those that the error on opening gives.
Classes = Iterable[Callable[..., Any]] | Mapping[str, Callable[..., Any]]


def describe(module: nn.Module) -> dict[str, Any]:
    """What :func:`rebuild` needs to make ``module`` again. ``torch.load(weights_only=True)`` can read it."""
    return describe_with_classes(module)[0]


def describe_with_classes(module: nn.Module) -> tuple[dict[str, Any], dict[str, Callable[..., Any]]]:
    """Also the user's classes and functions that it names."""
    if isinstance(module, Parametrised) and is_view(module):
        raise InputError("A view made by given() cannot be saved. Save the module itself.")
    describer = _Describer()
    # Constructors draw starting weights, which must not disturb the caller's random numbers.
    with torch.random.fork_rng(devices=[]):
        describer.place_of(module)
    return {"modules": describer.nodes, "needs": describer.roles}, describer.classes


def rebuild(description: Mapping[str, Any], classes: Classes = ()) -> nn.Module:
    """The module that :func:`describe` was given, on the CPU.

    Args:
        description: What it returned.
        classes: Each class or function in the module that is neither the library's nor a layer of ``torch.nn``.
    """
    given = by_name(classes)
    if missing := {name: role for name, role in description["needs"].items() if name not in given}:
        listed = " and ".join(f"{name} ({role})" for name, role in missing.items())
        raise InputError(
            f"The saved model uses code of your own, which a file never holds: {listed}. "
            f"Open it in Python, with classes={{{', '.join(f'{name!r}: ...' for name in missing)}}}."
        )
    builder = _Builder(given)
    with torch.random.fork_rng(devices=[]):
        for node in description["modules"]:
            try:
                builder.add(node)
            except (KeyError, IndexError, TypeError, AttributeError) as error:
                raise InputError(f"The saved {node.get('class')} no longer fits its class ({error!r}).") from error
    return builder.modules[-1]


def known_classes() -> dict[str, type[nn.Module]]:
    """By names that stay when a class moves to another file."""

    def descendants(kind: type[nn.Module]) -> Iterator[type[nn.Module]]:
        return chain([kind], *map(descendants, kind.__subclasses__()))

    own = {kind.__name__: kind for kind in descendants(Parametrised) if kind.__module__.startswith("torch_mbpp.")}
    layers = {f"nn.{name}": getattr(nn, name) for name in nn.modules.__all__}
    return own | layers | {kind.__name__: kind for kind in (MBPPNetwork, RecurrentEncoder, WindowEncoder)}


class _Describer:
    """Lists modules with each after those that it holds, and one that is held twice only once."""

    def __init__(self) -> None:
        self.nodes: list[dict[str, Any]] = []
        self.classes: dict[str, Callable[..., Any]] = {}
        self.roles: dict[str, str] = {}
        self._places: dict[nn.Module, int] = {}
        self._weights: dict[Tensor, dict[str, Any]] = {}
        self._names = {kind: name for name, kind in known_classes().items()}

    def place_of(self, module: nn.Module) -> int:
        if module not in self._places:
            self.nodes.append(self._node(module))
            self._places[module] = len(self.nodes) - 1
        return self._places[module]

    def _node(self, module: nn.Module) -> dict[str, Any]:
        kind, (positional, named) = type(module), arguments_of(module)
        is_users = kind not in self._names
        try:
            blank = kind(*positional, **named)
        except Exception as error:
            raise _not_described(kind, f"its constructor fails with {error!r}") from error
        attributes, made = _changed_attributes(module, blank), children_of(blank)
        lost = own_slots(module).keys() ^ own_slots(blank).keys() | made.keys() - children_of(module).keys()
        if lost := lost | (set() if is_users else attributes.keys()):
            raise _not_described(kind, f"its constructor does not give back {sorted(lost)}")
        parts = {name: part for name, part in children_of(module).items() if not _is_remade(part, made.get(name))}
        return {
            "class": self._needed(kind, kind.__name__, "a class") if is_users else self._names[kind],
            "is_users": is_users,
            "positional": self._plain(dict(enumerate(positional)), kind),
            "named": self._plain(named, kind),
            "attributes": self._plain(attributes, kind),
            "parts": {name: self.place_of(part) for name, part in parts.items()},
            "parameters": describe_parameters(module),
            "weights": {name: self._weight(tensor) for name, tensor in _own_weights(module).items()},
            "dtype": module.dtype if isinstance(module, Parametrised) else None,
            "training": module.training,
        }

    def _plain(self, values: Mapping[Any, Any], owner: type) -> dict[Any, Any]:
        def refer(value: Any, name: str) -> dict[str, Any]:
            if isinstance(value, nn.Module):
                return {"module": self.place_of(value)}
            if not callable(value):
                raise _not_described(owner, f"its {name} is a {type(value).__name__}, which is not plain data")
            own = getattr(value, "__name__", "")
            return {
                "given": self._needed(value, own if own.isidentifier() else name, f"the {name} of {owner.__name__}")
            }

        return {key: to_plain(value, partial(refer, name=str(key))) for key, value in values.items()}

    def _needed(self, code: Callable[..., Any], name: str, role: str) -> str:
        names = chain([name], (f"{name}_{copy}" for copy in count(2)))
        name = next(one for one in names if self.classes.get(one, code) is code)
        self.classes[name], self.roles[name] = code, role
        return name

    def _weight(self, tensor: Tensor) -> dict[str, Any]:
        """Tied weights share their number. ``trainable`` is ``None`` for a buffer."""
        trainable = tensor.requires_grad if isinstance(tensor, nn.Parameter) else None
        entry = {"number": len(self._weights), "value": to_plain(tensor), "trainable": trainable}
        return self._weights.setdefault(tensor, entry)


class _Builder:
    def __init__(self, given: Mapping[str, Callable[..., Any]]) -> None:
        self.modules: list[nn.Module] = []
        self._given, self._known = given, known_classes()
        self._weights: dict[int, Tensor] = {}

    def add(self, node: Mapping[str, Any]) -> None:
        name, classes = node["class"], self._given if node["is_users"] else self._known
        if name not in classes:
            raise InputError(f"The saved model holds a {name}, which this release does not have. Upgrade torch_mbpp.")
        module = classes[name](*self._values(node["positional"]).values(), **self._values(node["named"]))
        if isinstance(module, Parametrised) and module.dtype != node["dtype"]:
            module.to(node["dtype"])
        if node["is_users"]:
            vars(module).update(self._values(node["attributes"]))
        for key, place in node["parts"].items():
            module.add_module(key, self.modules[place])
        restore_parameters(module, node["parameters"])
        if unsaved := _own_weights(module).keys() - node["weights"].keys():
            raise InputError(f"{name} has the weights {sorted(unsaved)}, which the saved one did not have.")
        for key, entry in node["weights"].items():
            self._restore_weight(module, key, **entry)
        module.training = node["training"]
        self.modules.append(module)

    def _values(self, saved: Mapping[Any, Any]) -> dict[Any, Any]:
        def find(reference: Mapping[str, Any]) -> Any:
            return self.modules[reference["module"]] if "module" in reference else self._given[reference["given"]]

        return {key: from_plain(value, find) for key, value in saved.items()}

    def _restore_weight(self, module: nn.Module, name: str, number: int, value: Tensor, trainable: bool | None) -> None:
        tensor = value.clone() if trainable is None else nn.Parameter(value.clone(), trainable)
        tensor = self._weights.setdefault(number, tensor)
        if trainable is None and name not in _own_weights(module):
            module.register_buffer(name, tensor)
        else:
            setattr(module, name, tensor)


def by_name(classes: Classes) -> Mapping[str, Callable[..., Any]]:
    if isinstance(classes, Mapping):
        return classes
    return {getattr(code, "__name__", ""): code for code in ([classes] if callable(classes) else classes)}


def _own_weights(module: nn.Module) -> dict[str, Tensor]:
    """Its own buffers and undeclared parameters."""
    declared, common = {slot.raw for slot in own_slots(module).values()}, dict(Parametrised().named_buffers())
    tensors = chain(module.named_parameters(recurse=False), module.named_buffers(recurse=False))
    return {name: tensor for name, tensor in tensors if tensor not in declared and name not in common}


def _changed_attributes(module: nn.Module, blank: nn.Module) -> dict[str, Any]:
    """Where a module differs from a newly built one, apart from its parameters and submodules."""
    # A recurrent layer's lists of weights follow its parameters.
    names = [] if isinstance(module, nn.RNNBase) else sorted(vars(blank).keys() - vars(Parametrised()).keys())
    return {name: vars(module).get(name) for name in names if not same(vars(module).get(name), vars(blank)[name])}


def _is_remade(part: nn.Module, made: nn.Module | None) -> bool:
    """Whether its owner's constructor gives back all there is to a submodule."""
    if part is made:
        return True
    if made is None or type(part) is not type(made) or own_slots(part) or _own_weights(part):
        return False
    if part.training != made.training and not isinstance(part, Parametrised):
        return False
    ours, theirs = children_of(part), children_of(made)
    alike = ours.keys() == theirs.keys() and not _changed_attributes(part, made)
    return alike and all(_is_remade(child, theirs[name]) for name, child in ours.items())


def _not_described(kind: type, reason: str) -> InputError:
    return InputError(
        f"{kind.__name__} cannot be saved: {reason}. Keep each argument of its constructor in an attribute of the "
        "same name, or return those that it does not keep from a method constructor_arguments()."
    )
