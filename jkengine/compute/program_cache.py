"""JAX's compilations on disk, as only a cache: whatever is wrong with it costs a compilation and nothing else.

JAX's own needs a global setting. A file here is named for the whole program that XLA is given, constants included,
and for the compiler, its options and the processor. So it is never used for another computation.
"""

import contextlib
import functools
import hashlib
import os
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable

from jkengine.compute.cache_files import own_folder, read_checked, write_checked
from jkengine.compute.notice import announce_compilation

MOST_BYTES = 2**28
_SUFFIX = ".jkx"
_COMPILER_SETTING = re.compile("optimi|fitting|remat|shardy|xla_|pgle|^jax_cpu_")
_NOT_IN_THE_TEXT = ("callback", "elided")
"""Signs that a program's text does not say all that it computes."""


@functools.cache
def _machine() -> str:
    import jaxlib
    from llvmlite import binding

    device = jax.local_devices()[0]
    compiler = (jax.__version__, jaxlib.__version__, device.client.platform_version, os.environ.get("XLA_FLAGS"))
    return repr((compiler, device.device_kind, binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()))


def compiled(lowered: Any, text: str, options: dict[str, Any]) -> Any:
    """The executable of a lowered program, which prints as this text."""
    path = _path(text, options)

    def build() -> Any:
        announce_compilation("JAX")
        executable = lowered.compile(options)
        # An executable that came from JAX's own cache has lost its machine code, and would be stored without it.
        if path is not None and not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
            with contextlib.suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
                _save(path, executable)
        return executable

    if path is not None and (content := read_checked(path)):
        with contextlib.suppress(OSError):
            path.touch()
        with contextlib.suppress(Exception):  # Loading can raise anything.
            stored = zlib.decompress(content), lowered.in_tree, lowered.out_tree
            return _OnTrial(serialize_executable.deserialize_and_load(*stored), build)
    return build()


class _OnTrial:
    """A stored executable may load and still fail to run. It is then compiled anew."""

    def __init__(self, executable: Any, build: Callable[[], Any]) -> None:
        self._executable, self.memory_analysis = executable, executable.memory_analysis
        self._build: Callable[[], Any] | None = build

    def __call__(self, *data: Any) -> Any:
        if (build := self._build) is not None:
            try:
                result = jax.block_until_ready(self._executable(*data))
                self._build = None
                return result
            except jax.errors.JaxRuntimeError:
                self._executable, self._build = build(), None
        return self._executable(*data)


def _path(text: str, options: dict[str, Any]) -> Path | None:
    """A program holds the arrays that its function captured, so no other user may read it."""
    home = (
        own_folder("programs", is_private=True)
        if jax.device_count() == 1 and jax.default_device.value is None
        else None
    )
    if home is None or any(sign in text for sign in _NOT_IN_THE_TEXT):
        return None
    settings = sorted(pair for pair in jax.config.values.items() if _COMPILER_SETTING.search(pair[0]))
    return home / (hashlib.sha256(repr((_machine(), settings, options, text)).encode()).hexdigest() + _SUFFIX)


def _save(path: Path, executable: Any) -> None:
    """The files that were used longest ago make room."""
    write_checked(path, zlib.compress(serialize_executable.serialize(executable)[0], 1), is_private=True)
    total = 0
    for status, other in sorted(((one.stat(), one) for one in path.parent.glob("*" + _SUFFIX)), key=_age):
        total += status.st_size
        if total > MOST_BYTES:
            other.unlink(missing_ok=True)


def _age(entry: tuple[os.stat_result, Path]) -> int:
    return -entry[0].st_mtime_ns
