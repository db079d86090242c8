"""JAX's threads do not survive a fork, and a child that calls on them waits for ever."""

import os
import sys

from jkengine._errors import JKError

_jax_had_run = _jax_is_lost = False


def _before_fork() -> None:
    global _jax_had_run
    # Asking JAX itself would take its lock, or start it.
    _jax_had_run = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _in_child() -> None:
    global _jax_is_lost
    _jax_is_lost = _jax_had_run


def require_working_jax() -> None:
    if _jax_is_lost:
        raise JKError(
            "This process was forked after JAX had run in its parent, and JAX would hang here. Start workers with "
            'multiprocessing.get_context("spawn").'
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
