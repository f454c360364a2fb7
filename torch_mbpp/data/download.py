"""The released path of ``torch_mbpp.io.download``."""

from torch_mbpp._core.aliases import moved

__all__ = ["DATASETS", "Dataset", "cached_path", "download", "git_blob_id"]  # noqa: F822
__getattr__ = moved(__name__, **dict.fromkeys(__all__, "io.download"))
