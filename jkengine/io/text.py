"""Bytes from a path or standard input, and text from bytes: the one place where files are opened."""

import gzip
import io
import os
import re
import sys
import zlib
from pathlib import Path
from typing import Any

from jkengine import _limits
from jkengine._errors import InputError

_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_CODE_PAGES = (*(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 874, 932, 949, 950)), "gb18030")
_FIGURES = re.compile(rb"[\x09-\x3f]{3,}")
"""Runs of digits, signs and delimiters. A table's would drown the few letters that tell its code page."""


def label_of(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if str(source) == "-" else str(source)
    return str(getattr(source, "name", "the file"))


def read_bytes(source: Any) -> bytes:
    """The contents of a path, of '-' for standard input, or of an open file; unpacked if gzipped."""
    label, limit = label_of(source), _limits.MAX_FILE_BYTES
    too_large = InputError(
        f"{label} is over the limit of {limit // 2**20:,} MB. Keep only the rows and columns you need."
    )
    try:
        if hasattr(source, "read") or source == "-":
            content = (sys.stdin.buffer if source == "-" else source).read(limit + 1)
            data = content.encode() if isinstance(content, str) else content
        elif isinstance(source, str | os.PathLike):
            path = Path(source).expanduser()
            if path.stat().st_size > limit:
                raise too_large
            data = path.read_bytes()
        else:
            raise InputError(f"Expected a path or an open file, not {type(source).__name__}.")
        if data[:2] == b"\x1f\x8b":
            with gzip.GzipFile(fileobj=io.BytesIO(data)) as packed:
                # Measured first, so that a small archive cannot fill the memory.
                if packed.seek(limit + 1) > limit:
                    raise too_large
                packed.rewind()
                data = packed.read()
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {label}: {getattr(error, 'strerror', None) or error}.") from None
    if len(data) > limit:
        raise too_large
    return bytes(data)


def decode(data: bytes, label: str, encoding: str | None = None) -> tuple[str, list[str]]:
    """Text with newlines as '\\n', and a note if its code page was a guess. ``encoding`` is for what is not Unicode."""
    import chardet

    pages = _CODE_PAGES if encoding is None else (encoding,)
    options: dict[str, Any] = {"include_encodings": _UNICODE + pages, "no_match_encoding": pages[0]}
    data = data.rstrip(b"\x1a")
    try:
        found = chardet.detect(_FIGURES.sub(b" ", data), max_bytes=len(data) + 1, compat_names=False, **options)[
            "encoding"
        ]
    except ValueError:
        raise InputError(f"--encoding must name a code page, such as cp1252 or cp932, not {encoding!r}.") from None
    try:
        text = data.decode(found or "ascii").rstrip("\x00\x1a")
    except UnicodeDecodeError:
        raise InputError(f"{label} is not a text file, or is damaged, or has another --encoding.") from None
    if "\x00" in text:
        raise InputError(f"{label} is not a text file.")
    is_guess = encoding is None and found in _CODE_PAGES
    notes = [f"{label} is not UTF-8 and was read as {found}. Name another with --encoding."] if is_guess else []
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", ""), notes


def read_text(source: Any) -> str:
    return decode(read_bytes(source), label_of(source))[0]
