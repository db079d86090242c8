"""Calling a user's plain Python function of a batch of scenarios."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from jkengine import _checks
from jkengine._errors import InputError, JKError, SolverError
from jkengine._types import Floats


def call_user(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call code that may be JAX's, in float64. If JAX is not loaded yet, the code does not use it."""
    if "jax" not in sys.modules:
        return function(*arguments)
    from jkengine.compute.array_cache import captured_arrays_are_safe
    from jkengine.compute.jax_scope import precision_scope

    captured_arrays_are_safe()
    with precision_scope():
        return function(*arguments)


@contextmanager
def failing_as(name: str) -> Iterator[None]:
    """Report a failure under the name of the user's function."""
    try:
        yield
    except (JKError, MemoryError):
        raise
    except Exception as error:
        raise SolverError(f"{name} raised {type(error).__name__}: {error}") from error


def call_named(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    with failing_as(name):
        return call_user(function, *arguments)


def one_value_each(name: str, returned: object, count: int) -> Floats:
    values = _checks.floats(f"The result of {name}", returned)
    if values.shape not in ((count,), (count, 1)):
        raise InputError(f"{name} must return one value for each of its {count} scenarios, not shape {values.shape}.")
    return values.reshape(count)
