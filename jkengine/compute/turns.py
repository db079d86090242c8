"""What processes tell each other about a kernel that is not compiled yet, through small files in the cache folder."""

import contextlib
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


def may_go_without(name: str, seconds: float) -> bool:
    """Books this time for a slower way, unless the kernel would by now have repaid its compilation."""
    folder = own_folder("turns")
    with _counting:
        stored = folder and read_checked(folder / name)
        _spent[name] = total = max(_spent[name], float(stored or 0)) + seconds
        if folder is not None:
            with contextlib.suppress(OSError):
                write_checked(folder / name, repr(total).encode())
    return total <= MOST_SECONDS_WITHOUT
