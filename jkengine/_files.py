"""Writing a file whole or not at all."""

import os
import shutil
import uuid
from pathlib import Path


def write_whole(path: Path, content: bytes, mode: int | None = None) -> None:
    """A failure leaves what was there. Without a ``mode``, a file that is replaced keeps its permissions."""
    if path.exists() and not path.is_file():  # A pipe or a device has no content to lose, and cannot be replaced.
        path.write_bytes(content)
        return
    target = path.resolve()  # A link stays a link.
    unfinished = target.with_name(f".{uuid.uuid4().hex[:12]}.unfinished")
    try:
        with open(unfinished, "xb", opener=lambda name, flags: os.open(name, flags, mode or 0o666)) as file:
            if mode is None and target.exists():
                shutil.copymode(target, unfinished)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(target)
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        unfinished.unlink(missing_ok=True)
