"""Loading a checkpoint that describes its own modules."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any, Self

import lightning
import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from torch import nn

from torch_mbpp.errors import InputError, warn
from torch_mbpp.io.description import Classes, by_name, rebuild
from torch_mbpp.networks import LogForecastLoss
from torch_mbpp.parameters import Parametrised
from torch_mbpp.training._contents import PARTS, home_of


class SelfContained(lightning.LightningModule):
    """A module whose checkpoints describe, under ``PARTS``, the modules that its constructor takes."""

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, classes: Classes = (), **kwargs: Any) -> Self:
        """As Lightning's. Modules that are not passed are built again from the checkpoint, which imports nothing.

        ``classes`` gives your own classes and functions in them, as for :func:`~torch_mbpp.io.rebuild`. Kernels,
        exogenous functions, processes and losses that the program has already defined are found without it.
        """
        arguments = inspect.signature(cls.__init__).parameters
        passes_on = any(one.kind is one.VAR_POSITIONAL for one in arguments.values())
        saved = _read(checkpoint_path, kwargs.get("weights_only"))
        given = kwargs.keys() | saved.get(cls.CHECKPOINT_HYPER_PARAMS_KEY, {}).keys()
        for name, part in saved.get(PARTS, {}).items():
            if name in given or not (name in arguments or passes_on):
                continue
            try:
                kwargs[name] = _rebuilt(name, part, classes)
            except InputError as error:
                if name != "loss":
                    raise
                warn(f"The default loss stands in for the one that was trained with. {error}")
        for name in {"model", "network"} & arguments.keys() - given - kwargs.keys():
            if arguments[name].default is inspect.Parameter.empty:
                raise InputError(f"The checkpoint does not describe its {name}. Pass the same one again, as {name}=.")
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)

    @property
    def _is_resuming(self) -> bool:
        return self._trainer is not None and self.trainer.state.fn == "fit"

    def _refuse_mps(self) -> None:
        if self.trainer.strategy.root_device.type == "mps" and any(p.dtype == torch.float64 for p in self.parameters()):
            raise InputError("The model is in float64, which MPS lacks. Use Trainer(accelerator='cpu').")


def _read(source: Any, weights_only: bool | None) -> dict[str, Any]:
    if hasattr(source, "read"):
        start = source.tell()
        saved = torch.load(source, map_location="cpu", weights_only=weights_only)
        source.seek(start)
        return saved
    with get_filesystem(source).open(str(source), "rb") as file:
        return _read(file, weights_only)


def _rebuilt(name: str, part: Mapping[str, Any], classes: Classes) -> nn.Module:
    if "reason" in part:
        raise InputError(f"The checkpoint does not describe its {name}, so pass it as {name}=. {part['reason']}")
    defined: dict[str, Any] = {home_of(kind): kind for kind in (*_descendants(Parametrised), LogForecastLoss)}
    found = {key: defined[home] for key, home in part["homes"].items() if home in defined}
    return rebuild(part["description"], {**found, **by_name(classes)})


def _descendants(kind: type[nn.Module]) -> Iterator[type[nn.Module]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)
