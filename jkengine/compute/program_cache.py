"""JAX's compilations on disk, as only a cache: whatever is wrong with it costs a compilation and nothing else.

JAX's own needs a global setting. A file here is named for the whole program that XLA is given, constants included,
and for the compiler and the processor. So it is never used for another computation.
"""

import contextlib
import functools
import hashlib
import os
import platform
import stat
import tempfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from jkengine.compute.notice import announce_compilation

MOST_BYTES = 2**28
_OFF = ("", "0", "off", "no", "false")
_SUFFIX = ".jkx"
_DIGEST_BYTES = hashlib.sha256().digest_size
_NOT_IN_THE_TEXT = ("callback", "elided")
"""Signs that a program's text does not say all that it computes."""


def folder() -> Path | None:
    """None if the cache is off, or if someone else could put code in it."""
    chosen = os.environ.get("JKENGINE_CACHE")
    if chosen is not None and chosen.strip().lower() in _OFF:
        return None
    try:
        path = (platformdirs.user_cache_path("jkengine") if chosen is None else Path(chosen).expanduser()) / "programs"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):
        return None
    is_shared = os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))
    return None if is_shared else path


@functools.cache
def _machine() -> str:
    import jaxlib

    device = jax.local_devices()[0]
    features = repr(np.show_config("dicts").get("SIMD Extensions"))
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        features = next(line for line in lines if line.startswith(("flags", "Features")))
    compiler = (jax.__version__, jaxlib.__version__, device.client.platform_version, os.environ.get("XLA_FLAGS"))
    return repr((compiler, device.device_kind, platform.machine(), platform.processor(), features))


def compiled(lowered: Any, text: str, options: dict[str, Any]) -> Any:
    """The executable of a lowered program, which prints as this text."""
    path = _path(text, options)
    if path is not None:
        with contextlib.suppress(Exception):  # A missing file, or anything that loading a damaged one can raise.
            return _load(path, lowered)
    announce_compilation("JAX")
    executable = lowered.compile(options)
    if path is not None:
        with contextlib.suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            _save(path, executable)
    return executable


def _path(text: str, options: dict[str, Any]) -> Path | None:
    home = folder() if jax.device_count() == 1 and jax.default_device.value is None else None
    if home is None or any(sign in text for sign in _NOT_IN_THE_TEXT):
        return None
    return home / (hashlib.sha256(repr((_machine(), options, text)).encode()).hexdigest() + _SUFFIX)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _load(path: Path, lowered: Any) -> Any:
    stored = path.read_bytes()
    checksum, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    if checksum != _checksum(path, content):
        raise ValueError("Damaged machine code would load and then crash.")
    with contextlib.suppress(OSError):
        path.touch()
    return serialize_executable.deserialize_and_load(zlib.decompress(content), lowered.in_tree, lowered.out_tree)


def _save(path: Path, executable: Any) -> None:
    """Whole or not at all. The files that were used longest ago make room."""
    content = zlib.compress(serialize_executable.serialize(executable)[0], 1)
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix=_SUFFIX, delete=False) as file:
        file.write(_checksum(path, content) + content)
    os.replace(file.name, path)
    total = 0
    for status, other in sorted(((one.stat(), one) for one in path.parent.glob("*" + _SUFFIX)), key=_age):
        total += status.st_size
        if total > MOST_BYTES:
            other.unlink(missing_ok=True)


def _age(entry: tuple[os.stat_result, Path]) -> int:
    return -entry[0].st_mtime_ns
