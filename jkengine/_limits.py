"""Sizes past which a request is refused before anything is allocated. docs/limits.md lists them."""

MAX_N = 100_000_000
MAX_M = 1_000_000_000
LEAST_RESAMPLES = 20
MAX_K = 100
MAX_POINTS = 1_000
MAX_SUBSAMPLES = 100_000
MAX_ASSETS = 10_000
MAX_HORIZON = 10_000
MAX_UNIFORMS = 2_000_000
MAX_SUPPORT = 2_000_000
MAX_FILE_BYTES = 2**30
MAX_IMPLIED_CELLS = 5_000_000
"""Of a table, that its file leaves out: empty cells of a workbook, or numbers that a scenario inherits."""
DEFAULT_MEMORY = 2**32
