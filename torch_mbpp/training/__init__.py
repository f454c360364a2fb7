"""Lightning modules and the DataModule. Importing this loads Lightning."""

from torch_mbpp.training.datamodule import MBPPDataModule
from torch_mbpp.training.module import MBPPModule

__all__ = ["MBPPDataModule", "MBPPModule"]
