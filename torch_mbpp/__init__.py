"""Fit and forecast self-exciting (Hawkes) processes from counts per interval.

Names load on first use, so that the command line starts without torch, and the layers without Lightning or pandas.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torch_mbpp._public import *  # noqa: F403

_SUBPACKAGES = {
    "compensators",
    "config",
    "data",
    "errors",
    "exogenous",
    "fitting",
    "forecasting",
    "inference",
    "io",
    "kernels",
    "losses",
    "networks",
    "observations",
    "processes",
    "reporting",
    "simulation",
    "training",
    "workflows",
}


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name == "__all__" or not name.startswith("_"):
        public = importlib.import_module(f"{__name__}._public")
        if name == "__all__" or name in public.__all__:
            return getattr(public, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__getattr__("__all__"), *_SUBPACKAGES, "__version__"])
