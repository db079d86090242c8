"""A progress bar on standard error of a terminal, and what Ctrl-C does to that run."""

import functools
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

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
    if not enabled:
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.progress import Progress

    # The time left comes from the mean pace, since Rich's usual 30 seconds may hold no replication.
    console = Console(stderr=True)
    is_unseen = not (console.is_terminal or console.is_jupyter)
    with Progress(
        console=console, disable=is_unseen, transient=True, redirect_stdout=False, speed_estimate_period=math.inf
    ) as bar:
        yield functools.partial(bar.advance, bar.add_task(label, total=total))
