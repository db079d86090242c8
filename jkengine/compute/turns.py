"""When to compile, and how to do it undisturbed. Processes agree on that through small files in the cache folder."""

import contextlib
import gc
import threading
from collections import defaultdict
from collections.abc import Iterator

from jkengine.compute.cache_files import own_folder, read_checked, write_checked

MOST_SECONDS_WITHOUT = 8.0
"""About what a large kernel takes to compile."""
_MOST_WAIT = 120
"""Seconds. The other process may have been suspended."""
_spent: dict[str, float] = defaultdict(float)
_counting = threading.Lock()


@contextlib.contextmanager
def own_turn(name: str) -> Iterator[None]:
    """Waits while another process compiles this kernel, which can then be read from the disk."""
    import filelock

    with contextlib.ExitStack() as stack:
        if (folder := own_folder("turns")) is not None:
            with contextlib.suppress(OSError, NotImplementedError):  # A timeout is an OSError too.
                stack.enter_context(filelock.FileLock(folder / f"{name}.lock", _MOST_WAIT))
        yield


@contextlib.contextmanager
def without_garbage_collection() -> Iterator[None]:
    """A compiler makes millions of objects that last, so looking for garbage would add a tenth to its time."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


def may_go_without(name: str, seconds: float, share: float = 1.0) -> bool:
    """Books this time for a slower way, unless the kernel would by now have repaid its compilation.

    The time is this ``share`` of a job's. A job that is too long as a whole does not start on the slower way.
    """
    seconds = seconds / share if seconds / share > MOST_SECONDS_WITHOUT else seconds
    folder = own_folder("turns")
    with _counting:
        stored = folder and read_checked(folder / name)
        _spent[name] = total = max(_spent[name], float(stored or 0)) + seconds
        if folder is not None:
            with contextlib.suppress(OSError):
                write_checked(folder / name, repr(total).encode())
    return total <= MOST_SECONDS_WITHOUT
