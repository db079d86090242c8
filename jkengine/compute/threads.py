"""How many threads to use."""

import os

from jkengine import _checks


def thread_count() -> int:
    """The cores that this process may use, unless JKENGINE_THREADS says otherwise."""
    text = os.environ.get("JKENGINE_THREADS", "").strip()
    if text:
        return _checks.integer("JKENGINE_THREADS", int(text) if text.isdecimal() else text, 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
