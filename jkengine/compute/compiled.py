"""The one way that Numba functions are compiled."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from jkengine.compute.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


@functools.cache
def _source_digest() -> str:
    package = Path(__file__).parent.parent
    sources = sorted(path for layer in ("compute", "sampling", "solvers") for path in (package / layer).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def piece(function: Function) -> Function:
    """A part of a kernel, called from compiled code."""
    return cast(Function, numba.njit(no_cfunc_wrapper=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def summation(function: Function) -> Function:
    """A piece whose sums may be reordered, which lets LLVM vectorise them."""
    return cast(Function, numba.njit(**{**_OPTIONS, "fastmath": {"contract", "reassoc", "nsz"}})(function))


def entry(function: Function) -> Function:
    """A kernel called from Python. It releases the GIL and is cached on disk.

    Numba keeps its cache beside the source, or in the user's cache folder where that is read-only.
    It notices changes to the function's own file alone, so the name carries a digest of the rest.
    """
    function.__qualname__ += "_" + _source_digest()
    kernel = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError, OSError):  # No folder can be written: compile in each process.
        kernel._cache = KernelCache(function)  # noqa: SLF001 - Numba has no public way to set one.
    return cast(Function, kernel)
