"""How many threads to use, and how their work is stopped."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from jkengine import _checks

_this_thread = threading.local()


def thread_count() -> int:
    """The cores that this process may use, unless JKENGINE_THREADS says otherwise."""
    text = os.environ.get("JKENGINE_THREADS", "").strip()
    if text:
        return _checks.integer("JKENGINE_THREADS", int(text) if text.isdecimal() else text, 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Abandoned(BaseException):
    """Ends a thread's work once nobody waits for it. No handler of errors catches it."""


class _Work:
    def __init__(self) -> None:
        self.is_abandoned = False
        self.ways_to_stop: set[Callable[[], object]] = set()


@contextmanager
def worker_threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """A pool whose ``stoppable`` work ends if the block does by an error. Ctrl-C does not wait even for the rest."""
    work, waits = _Work(), True
    pool = ThreadPoolExecutor(count, "jkengine", initializer=setattr, initargs=(_this_thread, "work", work))
    try:
        yield pool
    except BaseException as error:
        work.is_abandoned, waits = True, isinstance(error, Exception)
        for stop in list(work.ways_to_stop):
            stop()
        raise
    finally:
        pool.shutdown(wait=waits, cancel_futures=True)


def is_worker_thread() -> bool:
    return hasattr(_this_thread, "work")


def stoppable(run: Callable[[], object], stop: Callable[[], object]) -> None:
    """Call ``run``, which another thread ends with ``stop`` if the work is abandoned."""
    work: _Work = getattr(_this_thread, "work", None) or _Work()
    work.ways_to_stop.add(stop)
    try:
        if not work.is_abandoned:
            run()
    finally:
        work.ways_to_stop.discard(stop)
    if work.is_abandoned:
        raise Abandoned
