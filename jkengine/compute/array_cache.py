"""A way round a fault in JAX's cache of NumPy arrays.

JAX 0.10 remembers the converted copy of an array whatever the precision that it was made for. A function that
captures an array, and runs both in jkengine's float64 and in its owner's float32, then gets the other's copy and
fails to compile. Where a probe shows that fault, the cache is replaced by the same one for each precision.
"""

import functools
from typing import Any

import jax
import numpy as np

from jkengine.compute.jax_scope import tracing_scope
from jkengine.compute.jax_versions import enable_x64


def _mixes_precisions() -> bool:
    array = np.ones(2)
    traces = []  # Kept, because a copy is remembered only while something holds it.
    for wide in (False, True):
        with tracing_scope(), enable_x64(wide):
            like = jax.ShapeDtypeStruct((2,), np.float64 if wide else np.float32)
            traces.append(jax.make_jaxpr(lambda x: jax.lax.mul(x, array))(like))
    return any(constant.dtype != np.float64 for constant in traces[1].consts)


def _cache_by_precision() -> None:
    from jax._src import dtypes, literals
    from jax._src.lib import weakref_lru_cache

    def convert(array: Any) -> Any:
        return literals.TypedNdArray(np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype)))

    caches = {wide: weakref_lru_cache.weak_key_weak_value_cache(convert) for wide in (False, True)}
    dtypes.canonicalize_value_handlers[np.ndarray] = lambda array: caches[jax.config.read("jax_enable_x64")](array)


@functools.cache
def captured_arrays_are_safe() -> bool:
    """Mend the fault if this JAX has it. False if that fails, as it may: the hook is not public."""
    try:
        if not _mixes_precisions():
            return True
    except TypeError:  # The float32 copy met a float64 argument.
        pass
    try:
        _cache_by_precision()
        return not _mixes_precisions()
    except (ImportError, AttributeError, TypeError):
        return False
