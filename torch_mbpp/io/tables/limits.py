"""Sizes beyond which a table is refused, before memory is spent on it."""

MAX_BYTES = 2 * 1024**3
MAX_CELLS = 500_000_000
MAX_INTERVALS = 100_000_000
MAX_EMPTY_INTERVALS = 1_000_000
MAX_EVENTS = 100_000_000
MAX_PARQUET_ROWS = 1_000_000_000
