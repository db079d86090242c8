"""Telling a person at a terminal why nothing seems to happen."""

import functools
import sys


@functools.cache
def announce_compilation(compiler: str) -> None:
    """Once in a process for each compiler. Logs and pipes are spared it."""
    if sys.stderr is not None and sys.stderr.isatty():
        kept = "It is kept for later runs." if compiler == "Numba" else "Each new problem and n takes some seconds."
        print(f"jkengine: compiling with {compiler}. {kept}", file=sys.stderr, flush=True)
