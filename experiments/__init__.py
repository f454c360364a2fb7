"""The paper's tables and figures, and the benchmarks: ``python -m experiments configs/experiments/NAME.yaml``."""
