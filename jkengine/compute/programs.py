"""JAX functions that are compiled once for each shape, whichever threads call them, and kept on disk."""

import functools
import re
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jkengine._errors import InputError
from jkengine._types import Pytree
from jkengine.compute import accelerators, program_cache
from jkengine.compute.jax_scope import scope
from jkengine.compute.turns import without_garbage_collection

_MOST_KEPT, _SHARE_OF_MAPPINGS = 128, 0.6
_programs: "weakref.WeakSet[JaxProgram]" = weakref.WeakSet()
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
"""XLA prefers half-width vectors on a CPU unless told otherwise."""
_OWN_SUMS = ("xla_cpu_experimental_ynn_fusion_type", "")
"""A call to that library costs more than a small sum."""
_FEW_MODULES = ("xla_cpu_parallel_codegen_split_count", 2)
"""XLA would split a program in 32, and each part has its fixed cost."""
_OLDER_EMITTER = ("xla_cpu_use_fusion_emitters", False)
"""It compiles in half the time, and its code is up to a fifth slower."""
_ONLY_PRODUCTS = ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT")
_HAVE_FAULTY_SUMS = ((0, 10, 2), (0, 11, 0))
_LONG_AXIS = re.compile(r"[<x]\d{5,}x")
"""On a CPU, that library gets some fused sums wrong in these versions of JAX, or crashes, if an axis exceeds 16,384."""
_FAULTY_JOIN = re.compile(r"concatenate.*x4x5xf64")
"""With AVX-512, the newer emitter shifts some of these numbers before JAX 0.11."""
_compiling = threading.RLock()
_in_lapack = threading.RLock()
"""On a CPU a batched LAPACK call waits in XLA's pool for the pool's other threads. Two at once can wait for ever."""
_BATCHED_LAPACK = re.compile(r"@lapack.*tensor<(\d+x){3}")
_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|out of memory", re.IGNORECASE)


class OutOfDeviceMemory(InputError):
    """A smaller call may fit."""


@contextmanager
def naming_lack_of_memory() -> Iterator[None]:
    """JAX raises it as its own error in a program's first call, and may raise a ValueError in later ones."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not _OUT_OF_MEMORY.search(str(error)):
            raise
        place = "GPU" if accelerators.accelerator_present() else "CPU"
        raise OutOfDeviceMemory(f"One sample does not fit in the {place}'s free memory. Lower n.") from error


class _Built(NamedTuple):
    executable: Any
    lock: Any
    bytes: int


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """A version of XLA without this option does without."""
    with suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda: None).lower().compile({name: value})
        return True
    return False


def _around_faults(text: str) -> Iterator[tuple[str, Any]]:
    """The options with which XLA compiles this program rightly."""
    if jax.__version_info__ in _HAVE_FAULTY_SUMS and _LONG_AXIS.search(text):
        yield _ONLY_PRODUCTS
    if jax.__version_info__ < (0, 11) and _FAULTY_JOIN.search(text):
        yield _OLDER_EMITTER


def is_short_of_mappings() -> bool:
    """An executable holds hundreds of memory mappings. Linux limits their number, and XLA crashes at the limit."""
    with suppress(OSError, ValueError):
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _SHARE_OF_MAPPINGS * most
    return False


class JaxProgram:
    """Like ``jax.jit`` inside ``scope()``, with results in NumPy. The first ``static`` arguments choose the code.

    One that ``is_brief`` runs for less time than it takes to compile.
    """

    def __init__(
        self, function: Callable[..., Pytree], static: int = 0, has_small_sums: bool = False, is_brief: bool = False
    ) -> None:
        # With unused arguments kept, a program's text says which argument is which.
        self._jitted = jax.jit(function, static_argnums=tuple(range(static)), keep_unused=True)
        self._static = static
        self._options: list[tuple[str, Any]] = [_WIDE_VECTORS, _FEW_MODULES]
        if has_small_sums:
            self._options.append(_OWN_SUMS)
        if is_brief:
            self._options.append(_OLDER_EMITTER)
        self._executables: OrderedDict[Hashable, _Built] = OrderedDict()
        _programs.add(self)
        self.builds = 0
        """How many executables were compiled or read from disk."""

    def __call__(self, *arguments: Pytree) -> Any:
        with scope(), naming_lack_of_memory():
            executable, lock, _ = self._built(arguments)
            with lock or nullcontext():
                return jax.tree.map(np.array, executable(*arguments[self._static :]))

    def bytes_for(self, *arguments: Pytree) -> int:
        """The compiler's figure for a call's results and intermediate arrays on each device, or 0 if it has none."""
        with scope(), naming_lack_of_memory():
            return self._built(arguments).bytes

    def _built(self, arguments: tuple[Pytree, ...]) -> _Built:
        leaves, structure = jax.tree.flatten(arguments[self._static :])
        key = (arguments[: self._static], structure, tuple(map(jax.typeof, leaves)), jax.default_device.value)
        return self._executables.get(key) or self._build(key, arguments)

    def forget(self) -> None:
        """What is needed again comes from the disk."""
        self._executables.clear()
        self._jitted.clear_cache()  # type: ignore[attr-defined]

    def _build(self, key: Hashable, arguments: tuple[Pytree, ...]) -> _Built:
        with _compiling, without_garbage_collection():
            if key not in self._executables:
                for program in list(_programs) if is_short_of_mappings() else []:
                    program.forget()
                if len(self._executables) >= _MOST_KEPT:
                    self._executables.popitem(last=False)
                lowered = self._jitted.lower(*arguments)
                text = lowered.as_text()
                options = dict(option for option in (*_around_faults(text), *self._options) if _is_known(*option))
                executable = program_cache.compiled(lowered, text, options)
                memory = executable.memory_analysis()
                size = 0 if memory is None else memory.temp_size_in_bytes + memory.output_size_in_bytes
                lock = _in_lapack if _BATCHED_LAPACK.search(text) else None
                self._executables[key] = _Built(executable, lock, size)
                self.builds += 1
            return self._executables[key]
