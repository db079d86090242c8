"""Whether JAX has an accelerator, found without importing JAX where it plainly has none, and how it is shared."""

import functools
import importlib.metadata
import importlib.util
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

_FAST_IN_FLOAT64 = re.compile(r"\b(G?[PV]100S?|A(30|[18]00)|G?H[12]00|G?B[12]00|TITAN V|Instinct|MI\d{2,3}[AX]?)\b")
"""Cards made for computing. The others, the H800 among them, are 32 to 64 times slower in float64 than in float32."""
_IN_ADVANCE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_SHARE_NAMES = ("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION")
_DEFAULT_SHARE, _USABLE_SHARE = 0.75, 0.9
"""Of a card's memory: what JAX allows one process, and what is left beside the processes' own drivers."""


@contextmanager
def environment_kept(names: Iterable[str]) -> Iterator[None]:
    """These variables are put back as they were."""
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@functools.cache
def accelerator_present() -> bool:
    """If this starts JAX, it takes a card's memory as it is needed. JAX itself would take three quarters at once,
    though the job may run on the CPU or on workers."""
    # JAX finds its GPU and TPU backends in these four places.
    installed = (
        any(importlib.util.find_spec(name) for name in ("jax_plugins", "libtpu"))
        or os.environ.get("PJRT_NAMES_AND_LIBRARY_PATHS")
        or importlib.metadata.entry_points(group="jax_plugins")
    )
    if not installed:
        return False
    with environment_kept([_IN_ADVANCE]):
        os.environ.setdefault(_IN_ADVANCE, "false")
        import jax

        return jax.default_backend() != "cpu"


def cards() -> list[Any]:
    """The local devices, if they are accelerators."""
    if not accelerator_present():
        return []
    import jax

    return jax.local_devices()


def memory_of(card: Any) -> dict[str, int]:
    """``bytes_limit`` is what this process may take, and ``pool_bytes`` what it holds. A card may report neither."""
    return card.memory_stats() or {}


def has_fast_float64() -> bool:
    """Whether there is an accelerator that is worth using in float64."""
    return any(_FAST_IN_FLOAT64.search(card.device_kind) for card in cards())


def shared_between(workers: int) -> dict[str, str]:
    """The variables with which so many new processes share what this one has left of the cards' memory."""
    name = next((name for name in _SHARE_NAMES if os.environ.get(name)), _SHARE_NAMES[1])  # JAX refuses both.
    allowed = float(os.environ.get(name) or _DEFAULT_SHARE)
    reports = [memory for memory in map(memory_of, cards()) if "bytes_limit" in memory]
    held = allowed * max((memory.get("pool_bytes", 0) / memory["bytes_limit"] for memory in reports), default=0)
    left = min(allowed, max(_USABLE_SHARE - held, (1 - held) / 2))
    return {_IN_ADVANCE: "false", name: f"{left / workers:.4g}"}
