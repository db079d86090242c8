"""How a public name gives way to a better one. docs/architecture.md has the policy."""

import functools
import warnings
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def deprecated(old_name: str, function: Callable[Arguments, Answer], since: str) -> Callable[Arguments, Answer]:
    """``function`` under its old name. It works as before, and says from the caller's line what to write now."""
    advice = f"{old_name} is called {function.__name__} since jkengine {since}. The old name keeps working."

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
        warnings.warn(advice, DeprecationWarning, stacklevel=2)
        return function(*arguments, **keywords)

    call.__name__ = call.__qualname__ = old_name
    call.__doc__ = advice
    return call
