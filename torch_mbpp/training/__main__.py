"""``python -m torch_mbpp.training``: Lightning's own command line for :class:`MBPPModule`."""

from lightning.pytorch.cli import LightningCLI

from torch_mbpp.training import MBPPDataModule, MBPPModule

if __name__ == "__main__":
    LightningCLI(MBPPModule, MBPPDataModule)
