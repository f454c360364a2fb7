"""Lightning modules and the DataModule. Lightning is loaded when one of them is first asked for."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_mbpp.training.datamodule import MBPPDataModule
    from torch_mbpp.training.module import MBPPModule
    from torch_mbpp.training.network_data import NetworkDataModule
    from torch_mbpp.training.network_module import NetworkModule

__all__ = ["MBPPDataModule", "MBPPModule", "NetworkDataModule", "NetworkModule"]
_HOMES = dict(zip(__all__, ("datamodule", "module", "network_data", "network_module"), strict=True))


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _HOMES.values():
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
