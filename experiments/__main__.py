"""The runner's command line."""

import argparse
import sys
from pathlib import Path

from experiments.runner import run_config
from torch_mbpp.errors import InputError


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments", description="Run experiments from their configs.")
    parser.add_argument("configs", nargs="+", type=Path, metavar="CONFIG")
    parser.add_argument("--out", type=Path, default=Path("runs/experiments"), help="a folder per config goes here")
    parser.add_argument("--quick", action="store_true", help="use the small sizes of each config's quick: section")
    parser.add_argument("--fresh", action="store_true", help="compute everything again instead of resuming")
    arguments = parser.parse_args()
    try:
        for config in arguments.configs:
            print(run_config(config, arguments.out, arguments.quick, arguments.fresh).read_text(encoding="utf-8"))
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
