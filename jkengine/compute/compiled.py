"""The one way that Numba functions are compiled."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.ccallback import CFunc

from jkengine.compute.kernel_cache import KernelCache, source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def piece(function: Function) -> Function:
    """A part of a kernel, called from compiled code."""
    return cast(Function, numba.njit(no_cfunc_wrapper=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def summation(function: Function) -> Function:
    """A piece whose sums may be reordered, which lets LLVM vectorise them."""
    return cast(Function, numba.njit(**{**_OPTIONS, "fastmath": {"contract", "reassoc", "nsz"}})(function))


def entry(function: Function) -> Function:
    """A kernel called from Python. It releases the GIL and is cached on disk.

    Numba keeps its cache beside the source, or in the user's cache folder where that is read-only.
    It notices changes to the function's own file alone, so the name carries a digest of what that imports.
    """
    return cast(Function, _cached(function, numba.njit(**_OPTIONS)))


def c_function(function: Callable[..., int], argument: Any) -> Any:
    """A kernel of one argument, of this Numba type, that other kernels call by its ``address``.

    They then compile without it, and it is compiled only if it is needed.
    """
    signature = ((argument,), numba.int64)
    kernel = _cached(function, lambda function: CFunc(function, signature, {}, _OPTIONS))
    kernel.compile()
    return kernel


def _cached(function: Callable[..., Any], make: Callable[[Any], Any]) -> Any:
    function.__qualname__ = f"{function.__name__}_{source_digest(function.__module__)}"
    kernel = make(function)
    with contextlib.suppress(RuntimeError, OSError):  # No folder can be written: compile in each process.
        kernel._cache = KernelCache(function)  # noqa: SLF001 - Numba has no public way to set one.
    return kernel
