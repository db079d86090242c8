"""A progress bar on standard error that appears only once a run proves long, and what Ctrl-C does to that run."""

import datetime
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_QUIET_SECONDS, _MOST_QUIET_SECONDS = 0.5, 3.0
_UNKNOWN = "-:--:--"
_IS_WANTED = ContextVar("is_progress_wanted", default=False)
_TAKES_PARTIAL = ContextVar("takes_partial_answer", default=False)
PARTIAL_ANSWER = threading.Event()


@contextmanager
def wanting_progress(enabled: bool) -> Iterator[None]:
    """Around a call of a model's truth, which takes no settings. Only a few take long enough to ask."""
    token = _IS_WANTED.set(enabled or _IS_WANTED.get())
    try:
        yield
    finally:
        _IS_WANTED.reset(token)


def is_progress_wanted() -> bool:
    return _IS_WANTED.get()


@contextmanager
def wanting_partial_answer() -> Iterator[None]:
    """Within this, Ctrl-C ends a study with the replications that it has, and sets ``PARTIAL_ANSWER``."""
    PARTIAL_ANSWER.clear()
    token = _TAKES_PARTIAL.set(True)
    try:
        yield
    finally:
        _TAKES_PARTIAL.reset(token)


def takes_partial_answer() -> bool:
    if _TAKES_PARTIAL.get():
        PARTIAL_ANSWER.set()
    return _TAKES_PARTIAL.get()


@contextmanager
def progress_bar(enabled: bool, label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each amount of finished work."""
    bar = _Bar(label, total)
    # One replication may take minutes, and a person at a terminal should see that it has begun.
    timer = threading.Timer(_MOST_QUIET_SECONDS, bar.advance, [0])
    timer.daemon = True
    if enabled and sys.stderr is not None and sys.stderr.isatty():
        timer.start()
    try:
        yield bar.advance if enabled else lambda amount: None
    finally:
        timer.cancel()
        bar.close()


class _Bar:
    def __init__(self, label: str, total: int) -> None:
        self._label, self._total, self._done, self._started = label, total, 0, time.monotonic()
        self._lock, self._is_closed = threading.Lock(), False
        self._shown: Any = None

    def advance(self, amount: int) -> None:
        with self._lock:
            self._done += amount
            elapsed = time.monotonic() - self._started
            if self._shown is None and not self._is_closed and self._done < self._total and elapsed > _QUIET_SECONDS:
                self._open()
            if self._shown is not None:
                # From the mean pace. Rich's own estimate looks back 30 seconds, which may hold no replication.
                seconds = round(elapsed * (self._total / self._done - 1)) if self._done else None
                left = _UNKNOWN if seconds is None else datetime.timedelta(seconds=seconds)
                self._shown.update(self._shown.task_ids[0], completed=self._done, left=left)

    def _open(self) -> None:
        from rich import progress
        from rich.console import Console

        self._shown = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TextColumn("{task.fields[left]} left"),
            console=Console(stderr=True),
            redirect_stdout=False,
        )
        self._shown.add_task(self._label, total=self._total, left=_UNKNOWN)
        self._shown.start()

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            if self._shown is not None:
                self._shown.stop()
