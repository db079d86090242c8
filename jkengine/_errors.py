"""Errors and warnings."""

import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class JKError(Exception):
    """The base of every error that jkengine raises on purpose.

    Examples
    --------
    >>> issubclass(jk.InputError, jk.JKError) and issubclass(jk.SolverError, jk.JKError)
    True
    """


class InputError(JKError, ValueError):
    """An argument, a file or a model that cannot be used as given.

    Examples
    --------
    >>> jk.CRRA(-1)
    Traceback (most recent call last):
    jkengine._errors.InputError: risk_aversion must be at least 0, not -1.
    """


class NoValue(InputError):
    """A decision has no finite objective in some scenario."""


class NoRecourse(NoValue):
    """Its second stage is infeasible there."""


class Infeasible(InputError):
    """A decision breaks a constraint, or no decision meets them all."""


class Unbounded(InputError):
    """A problem has no optimum, because its objective improves without limit."""


class SolverError(JKError, RuntimeError):
    """A solver failed on input that looked valid.

    Examples
    --------
    >>> jk.solve(jk.ExternalProblem(jk.Normal(0, 1), lambda rows: 1 / 0, lambda x, rows: rows))
    Traceback (most recent call last):
    jkengine._errors.SolverError: In replication 0, solve raised ZeroDivisionError: division by zero
    """


class JKWarning(UserWarning):
    """A doubt about a result. The result keeps the same text in ``.warnings``.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", jk.JKWarning)  # Stop at any doubt.
    ...     result = jk.gap(jk.examples.etf14(), "equal", n=400)
    """


class LongRunWarning(JKWarning):
    """Issued before the work, so the command line shows it at once."""


def warn(doubts: Iterable[str], kind: type[JKWarning] = JKWarning) -> tuple[str, ...]:
    """Issue each doubt once, from the caller's own line, and return them for the result to keep."""
    kept = tuple(dict.fromkeys(doubts))
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for doubt in kept:
        warnings.warn(doubt, kind, stacklevel=level)
    return kept
