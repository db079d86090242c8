"""Telling a person at a terminal why nothing seems to happen."""

import functools
import sys


@functools.cache
def announce_compilation(compiler: str) -> None:
    """Once in a process for each compiler. Logs and pipes are spared it."""
    if sys.stderr is not None and sys.stderr.isatty():
        print(f"jkengine: compiling with {compiler}. Later runs will be quicker.", file=sys.stderr, flush=True)
