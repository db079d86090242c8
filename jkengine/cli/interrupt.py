"""Ctrl-C ends a command at once, also while a compiler or a solver keeps Python from handling it."""

import _thread
import os
import signal
import socket
import sys
import threading
import time
from typing import Any

from jkengine._progress import PARTIAL_ANSWER

_GRACE_SECONDS = 1.2
"""What an orderly end may take. All that is stored is whole at any moment."""
_MOMENT = 0.01
INTERRUPTED, _SHOW_CURSOR = 130, "\x1b[?25h"


def _raise_again(unraisable: Any) -> None:
    """Ctrl-C may land in a callback of the garbage collector, as Dask has one. Python would print it and go on."""
    if issubclass(unraisable.exc_type, KeyboardInterrupt):
        threading.Timer(_MOMENT, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(unraisable)


def end_on_interrupt() -> None:
    """Python notes a signal on a socket as it arrives, long before the main thread may get to its handler."""
    sys.unraisablehook = _raise_again
    # After a quick end, Python's own helper cleans up the workers' semaphores, and need not say so.
    os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker:UserWarning")
    listener, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)

    def wait_for_ctrl_c() -> None:
        while signal.SIGINT not in listener.recv(64):
            pass

    def watch() -> None:
        with listener, writer:
            wait_for_ctrl_c()
            time.sleep(_GRACE_SECONDS)
            if PARTIAL_ANSWER.is_set():  # Its checks may take longer. A second Ctrl-C gives up on it.
                wait_for_ctrl_c()
            cursor = _SHOW_CURSOR if sys.stderr.isatty() else ""
            os.write(sys.stderr.fileno(), f"{cursor}\nInterrupted.\n".encode())
            os._exit(INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()
