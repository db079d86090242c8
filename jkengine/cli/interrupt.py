"""Ctrl-C ends a command at once, also while a compiler or a solver keeps Python from handling it."""

import os
import signal
import socket
import sys
import threading
import time

_GRACE_SECONDS = 1.2
"""What an orderly end may take. All that is stored is whole at any moment."""
_INTERRUPTED, _SHOW_CURSOR = 130, "\x1b[?25h"


def end_on_interrupt() -> None:
    """Python notes a signal on a socket as it arrives, long before the main thread may get to its handler."""
    listener, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)

    def watch() -> None:
        with listener, writer:
            while signal.SIGINT not in listener.recv(64):
                pass
            time.sleep(_GRACE_SECONDS)
            os.write(sys.stderr.fileno(), (_SHOW_CURSOR * sys.stderr.isatty() + "\nInterrupted.\n").encode())
            os._exit(_INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()
