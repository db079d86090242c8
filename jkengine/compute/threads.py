"""How many threads to use, and how their work is stopped."""

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import loky

from jkengine import _checks

_this_thread = threading.local()


def thread_count() -> int:
    """The cores that this process may use, within a container's quota, unless JKENGINE_THREADS says otherwise."""
    text = os.environ.get("JKENGINE_THREADS", "").strip()
    if text:
        return _checks.integer("JKENGINE_THREADS", int(text) if text.isdecimal() else text, 1)
    return int(loky.cpu_count())


class Abandoned(BaseException):
    """Ends a thread's work once nobody waits for it. No handler of errors catches it."""


class _Work:
    def __init__(self) -> None:
        self.is_abandoned = False
        self.ways_to_stop: set[Callable[[], object]] = set()


@functools.lru_cache(maxsize=1)
def _blas_libraries(module_count: int) -> Any:
    """Finding them takes milliseconds, and only an import can bring a new one."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """BLAS's threads inside ours halve an integer program's speed. Its limit is the whole process's, so the first
    pool to start sets it, and the last to end restores it."""

    def __init__(self) -> None:
        self._lock, self._pools, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._pools:
                self._limit.enter_context(_blas_libraries(len(sys.modules)).limit(limits=1))
            self._pools += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._pools -= 1
            if not self._pools:
                self._limit.close()


_SERIAL_BLAS = _SerialBlas()


@contextmanager
def worker_threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """A pool whose ``stoppable`` work ends if the block does by an error. Ctrl-C does not wait even for the rest."""
    work, waits = _Work(), True
    pool = ThreadPoolExecutor(count, "jkengine", initializer=setattr, initargs=(_this_thread, "work", work))
    try:
        with _SERIAL_BLAS if count > 1 else nullcontext():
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
