"""Errors and warnings."""

import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

from jkengine._text import encodable

_PACKAGE = str(Path(__file__).parent)


class JKError(Exception):
    """The base of every error that jkengine raises on purpose."""

    def __str__(self) -> str:
        return encodable(super().__str__())


class InputError(JKError, ValueError):
    """An argument, a file or a model that cannot be used as given."""


class SolverError(JKError, RuntimeError):
    """A solver failed on input that looked valid."""


class JKWarning(UserWarning):
    """A doubt about a result. The result keeps the same text in ``.warnings``."""


def warn(doubts: Iterable[str]) -> tuple[str, ...]:
    """Issue each doubt once, from the caller's own line, and return them for the result to keep."""
    kept = tuple(dict.fromkeys(map(encodable, doubts)))
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for doubt in kept:
        warnings.warn(doubt, JKWarning, stacklevel=level)
    return kept
