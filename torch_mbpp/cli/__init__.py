"""The ``mbpp`` command. Torch and Lightning load only once a command runs."""

from torch_mbpp.cli.main import main

__all__ = ["main"]
