"""The version, which the build reads from this file."""

import functools
import hashlib
from pathlib import Path

__version__ = "0.3.0"


@functools.cache
def describe_source() -> str:
    """The version with a digest of the code, which tells two commits of one version apart."""
    texts = sorted(path.read_text("utf-8") for path in Path(__file__).parent.rglob("*.py"))
    return f"{__version__} (source {hashlib.sha256(''.join(texts).encode()).hexdigest()[:8]})"
