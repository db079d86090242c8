"""What both caches of machine code share: which folders may be trusted, and files that prove their own content."""

import contextlib
import hashlib
import os
import stat
from pathlib import Path

import platformdirs

from jkengine._files import write_whole

_OFF = ("", "0", "off", "no", "false")
_DIGEST_BYTES = hashlib.sha256().digest_size


def is_trusted(path: Path) -> bool:
    """Whether only this user, or the administrator, can have put code there."""
    try:
        status = path.stat()
    except OSError:
        return False
    is_ours = os.name != "posix" or status.st_uid in (0, os.getuid())
    return os.name != "posix" or (is_ours and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


def own_folder(name: str, is_private: bool = False) -> Path | None:
    """In JKENGINE_CACHE or the user's cache folder. None if that is off, or cannot be made or trusted."""
    chosen = os.environ.get("JKENGINE_CACHE")
    if chosen is not None and chosen.strip().lower() in _OFF:
        return None
    try:
        path = (platformdirs.user_cache_path("jkengine") if chosen is None else Path(chosen).expanduser()) / name
        path.mkdir(mode=0o700 if is_private else 0o755, parents=True, exist_ok=True)
        if is_private and is_trusted(path):
            path.chmod(0o700)  # Earlier versions left it open.
    except (OSError, RuntimeError):
        return None
    return path if is_trusted(path) else None


def _checksum(path: Path, content: bytes) -> bytes:
    """A file's name is the digest of its key, so this also ties the content to that key."""
    return hashlib.sha256(path.name.encode() + content).digest()


def read_checked(path: Path) -> bytes | None:
    """None for a file that is missing, damaged or renamed. Such machine code would load and then crash."""
    with contextlib.suppress(OSError):
        stored = path.read_bytes() if is_trusted(path) else b""
        if stored[:_DIGEST_BYTES] == _checksum(path, content := stored[_DIGEST_BYTES:]):
            return content
    return None


def write_checked(path: Path, content: bytes, is_private: bool = False) -> None:
    write_whole(path, _checksum(path, content) + content, 0o600 if is_private else 0o644)
