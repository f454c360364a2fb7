"""The released path of ``torch_mbpp.io.tables``."""

from torch_mbpp._core.aliases import moved

__all__ = ["TableOptions", "read_neighbours", "read_table"]  # noqa: F822
__getattr__ = moved(__name__, **dict.fromkeys(__all__, "io.tables"))
