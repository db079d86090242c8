"""The one way that Numba functions are compiled."""

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.ccallback import CFunc

from jkengine.compute.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


_IMPORT = re.compile(r"^ *from (jkengine[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_ROOT = Path(__file__).parent.parent.parent


@functools.cache
def _source(module: str) -> str:
    """Empty for a package, or a name that is no module."""
    path = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    return path.read_text("utf-8") if path.is_file() else ""


@functools.cache
def _source_digest(module: str) -> str:
    """Of this module and of all that it imports from the package, directly or not."""
    modules = [module]
    for importer in modules:
        for home, names in _IMPORT.findall(_source(importer)):
            named = [home, *(f"{home}.{name}" for name in re.findall(r"\w+", names))]
            modules += [name for name in named if name not in modules and _source(name)]
    return hashlib.sha256("".join(map(_source, modules)).encode()).hexdigest()[:12]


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
    function.__qualname__ = f"{function.__name__}_{_source_digest(function.__module__)}"
    kernel = make(function)
    with contextlib.suppress(RuntimeError, OSError):  # No folder can be written: compile in each process.
        kernel._cache = KernelCache(function)  # noqa: SLF001 - Numba has no public way to set one.
    return kernel
