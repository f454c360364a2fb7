"""Lightning modules and the DataModule. Importing this loads Lightning."""

from torch_mbpp.training.datamodule import MBPPDataModule
from torch_mbpp.training.module import MBPPModule
from torch_mbpp.training.network_data import NetworkDataModule
from torch_mbpp.training.network_module import NetworkModule

__all__ = ["MBPPDataModule", "MBPPModule", "NetworkDataModule", "NetworkModule"]
