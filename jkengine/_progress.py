"""A progress bar on standard error that appears only once a run proves long."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

_QUIET_SECONDS = 0.5
_IS_WANTED = ContextVar("is_progress_wanted", default=False)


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
def progress_bar(enabled: bool, label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each amount of finished work."""
    started, done = time.monotonic(), 0
    update: Callable[[int], None] | None = None

    with ExitStack() as stack:

        def advance(amount: int) -> None:
            nonlocal done, update
            done += amount
            if enabled and update is None and done < total and time.monotonic() - started > _QUIET_SECONDS:
                update = _open_bar(stack, label, total)
            if update is not None:
                update(done)

        yield advance


def _open_bar(stack: ExitStack, label: str, total: int) -> Callable[[int], None]:
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=Console(stderr=True),
        redirect_stdout=False,
    )
    stack.enter_context(bar)
    task = bar.add_task(label, total=total)
    return lambda done: bar.update(task, completed=done)
