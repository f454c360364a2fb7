"""The released path of ``torch_mbpp.workflows.synthetic``."""

from torch_mbpp._core.aliases import moved

__all__ = ["demo_panel"]  # noqa: F822
__getattr__ = moved(__name__, **dict.fromkeys(__all__, "workflows.synthetic"))
