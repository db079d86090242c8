"""One writer to a folder.

The system frees its own lock when the holder dies, however that happens. Some network disks have no such
locks. There a second file names the holder, and is taken over once that process is gone.
"""

import errno
import inspect
import json
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from jkengine._errors import InputError

_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP}
_CAN_FALL_BACK = "fallback_to_soft" in inspect.signature(filelock.BaseFileLock.__init__).parameters
_NO_FALLBACK: dict[str, Any] = {"fallback_to_soft": False} if _CAN_FALL_BACK else {}


@contextmanager
def held(path: Path) -> Iterator[None]:
    lock = filelock.FileLock(path, **_NO_FALLBACK)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"Another sweep is writing to {path.parent}: it holds {path.name}. Wait for it, or choose another folder."
        ) from None
    except NotImplementedError:  # How an older filelock says ENOSYS.
        pass
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    if not lock.is_locked:
        with _claimed(path.with_name(path.name + ".holder")):
            yield
        return
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _claimed(path: Path) -> Iterator[None]:
    if _holder_is_gone(path):
        path.unlink(missing_ok=True)
    try:
        with path.open("x") as file:
            json.dump({"host": socket.gethostname(), "process": os.getpid()}, file)
    except FileExistsError:
        raise InputError(
            f"Another sweep seems to be writing to {path.parent}, whose disk has no locks. If none is running on "
            f"any machine, delete {path} and run again."
        ) from None
    try:
        yield
    finally:
        path.unlink(missing_ok=True)


def _holder_is_gone(path: Path) -> bool:
    """Only a process of this machine can be known to be."""
    try:
        holder = json.loads(path.read_text())
        if os.name == "posix" and holder["host"] == socket.gethostname():
            os.kill(holder["process"], 0)  # Signal 0 only asks whether it exists.
    except ProcessLookupError:
        return True
    except (OSError, ValueError, KeyError, TypeError):
        pass
    return False
