"""Text that is safe to print."""

import sys

_PLAIN = str.maketrans(
    {"≤": "<=", "≥": ">=", "−": "-", "–": "-", "±": "+/-", "²": "^2", "·": "*", "∞": "inf", "\u0304": ""}
)


def encodable(text: str) -> str:
    """Text that standard output can take, also where it is not UTF-8, as on Windows when it is redirected."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if text.isascii() or _fits(text, encoding):
        return text
    plain = "".join(c if _fits(c, encoding) else c.translate(_PLAIN) for c in text)
    return plain.encode(encoding, "backslashreplace").decode(encoding)


def _fits(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return False
    return True
