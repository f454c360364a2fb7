"""The options of a run, and the one place that turns them into modules. The options import no torch."""

from torch_mbpp._core.aliases import moved

__all__ = ["model_and_loss"]
__getattr__ = moved(__name__, model_and_loss="config.modules")
