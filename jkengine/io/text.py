"""Bytes from a path or standard input, and text from bytes: the one place where files are opened."""

import codecs
import gzip
import io
import os
import re
import sys
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jkengine import _limits
from jkengine._errors import InputError

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 949, 950, 850, 866)),
    *("gb18030", "euc_jp", "koi8_r", "mac_roman"),
)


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


def decode(data: bytes, label: str, expected: Sequence[str] = ()) -> tuple[str, list[str]]:
    """Text with newlines as '\\n', and a note if its encoding was a guess. ``expected`` words guide that."""
    encoding, notes = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8"), []
    head = data[:4096]
    if encoding == "utf-8" and 4 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{label} looks like {encoding.upper()} text, but is damaged. Save it as UTF-8.") from None
        encoding = _encoding_with(data, expected) or _legacy_encoding(data)
        text = data.decode(encoding, errors="replace")
        notes.append(f"{label} is not UTF-8 and was read as {encoding}.")
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{label} is not a text file.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", ""), notes


def _encoding_with(data: bytes, words: Sequence[str]) -> str | None:
    """The code page in which most of these words occur. A short file is too little to guess from otherwise."""
    wanted = {word.casefold() for word in words if not word.isascii()}

    def found(encoding: str) -> int:
        try:
            return sum(map(data.decode(encoding).casefold().__contains__, wanted))
        except UnicodeDecodeError:
            return 0

    best = max(_CODE_PAGES, key=found) if wanted else None
    return best if best is not None and found(best) else None


def _legacy_encoding(data: bytes) -> str:
    """Windows-1252, unless whole words are outside ASCII: a few accents are too little to guess from."""
    import charset_normalizer

    words = b" ".join(re.findall(rb"[^\s,;]*[\x80-\xff]{3,}[^\s,;]*", data[: 2**20]))
    best = charset_normalizer.from_bytes(words).best() if words else None
    return best.encoding if best is not None and not best.encoding.startswith("utf") else "cp1252"


def read_text(source: Any) -> str:
    return decode(read_bytes(source), label_of(source))[0]
