"""``python -m torch_mbpp``, which is how ``torchrun`` starts the command."""

import sys

from torch_mbpp.cli import main

if __name__ == "__main__":
    sys.exit(main())
