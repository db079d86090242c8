"""A user's Python function, run in worker processes so that the interpreter's lock does not hold it back."""

import multiprocessing
from collections.abc import Callable
from typing import Any

from jkengine.compute.plain_function import call_user


def in_worker(workers: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """Waits for the result, so several threads call it. The workers are kept for later calls, and end when idle."""
    if multiprocessing.current_process().daemon:  # A cluster's worker may have no children, and is one of many already.
        return function(*arguments)
    import loky

    return loky.get_reusable_executor(max_workers=workers).submit(call_user, function, *arguments).result()
