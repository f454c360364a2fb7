"""Readers, run folders and model files. Names load on first use, so that the command line starts without torch."""

from typing import TYPE_CHECKING

from torch_mbpp._core.aliases import moved

if TYPE_CHECKING:
    from torch_mbpp.io.description import describe, rebuild
    from torch_mbpp.io.saved_result import load_result, save_result

__all__ = ["describe", "load_result", "rebuild", "save_result"]
__getattr__ = moved(
    __name__,
    describe="io.description",
    rebuild="io.description",
    load_result="io.saved_result",
    save_result="io.saved_result",
)
