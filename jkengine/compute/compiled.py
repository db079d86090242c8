"""The one way that Numba functions are compiled."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
from numba.core.ccallback import CFunc
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

from jkengine.compute.kernel_cache import KernelCache, source_digest
from jkengine.compute.turns import may_go_without, own_turn, without_garbage_collection

if numba.version_info.short == (0, 68):
    from jkengine.compute.linking import KERNEL, PIECE, UNROLLED_KERNEL
else:
    KERNEL = PIECE = UNROLLED_KERNEL = Compiler

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_OF_ENTRIES = {**_OPTIONS, "nopython": True, "no_cfunc_wrapper": True}
_OF_PIECES = {**_OF_ENTRIES, "no_cpython_wrapper": True}


class _Piece(CPUDispatcher):
    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Numba would compile it anew for each constant that it is called with."""
        plain = {name: numba.types.unliteral(kind) for name, kind in keywords.items()}
        return super().get_call_template(tuple(map(numba.types.unliteral, arguments)), plain)


class _Entry(CPUDispatcher):
    def compile(self, signature: Any) -> Any:
        with _compiling(self):
            return super().compile(signature)


def piece(function: Function) -> Function:
    """A part of a kernel. Only compiled code can call it, and it can have no inner function or comprehension."""
    return cast(Function, _Piece(function, {}, _OF_PIECES, pipeline_class=PIECE))


def summation(function: Function) -> Function:
    """A piece whose sums may be reordered, which lets LLVM vectorise them."""
    return cast(
        Function, _Piece(function, {}, {**_OF_PIECES, "fastmath": {"contract", "reassoc", "nsz"}}, pipeline_class=PIECE)
    )


def entry(function: Function, variant: str = "") -> Function:
    """A kernel called from Python. It releases the GIL and is cached on disk. A closure must name its ``variant``.

    Numba keeps its cache beside the source, or in the user's cache folder where that is read-only.
    It notices changes to the function's own file alone, so the name carries a digest of what that imports.
    """
    function.__name__ += variant and f"_{variant}"
    return cast(Function, _cached(function, lambda function: _Entry(function, {}, _OF_ENTRIES, pipeline_class=KERNEL)))


def c_function(function: Callable[..., int], argument: Any) -> Any:
    """A kernel of one argument, of this Numba type, that other kernels call by its ``address``.

    They then compile without it, and it is compiled only if it is needed.
    """
    signature = ((argument,), numba.int64)
    kernel = _cached(function, lambda function: CFunc(function, signature, {}, _OPTIONS, UNROLLED_KERNEL))
    with _compiling(kernel):
        kernel.compile()
    return kernel


def is_stored(kernel: Any) -> bool:
    """Whether the disk has this kernel, for some processor and types."""
    cache = kernel._cache  # noqa: SLF001 - Numba has no public way to get it.
    return isinstance(cache, KernelCache) and cache.has_files()


def is_worth_waiting_for(kernel: Any, seconds: float, share: float = 1.0) -> bool:
    """Whether to use this kernel, or a way that needs no compilation and takes so many seconds. Those add up."""
    return bool(kernel.signatures) or is_stored(kernel) or not may_go_without(kernel.__qualname__, seconds, share)


def _cached(function: Callable[..., Any], make: Callable[[Any], Any]) -> Any:
    function.__qualname__ = f"{function.__name__}_{source_digest(function.__module__)}"
    kernel = make(function)
    with contextlib.suppress(RuntimeError, OSError):  # No folder can be written: compile in each process.
        kernel._cache = KernelCache(function)  # noqa: SLF001 - Numba has no public way to set one.
    return kernel


@contextlib.contextmanager
def _compiling(kernel: Any) -> Iterator[None]:
    with without_garbage_collection(), contextlib.nullcontext() if is_stored(kernel) else own_turn(kernel.__name__):
        yield
