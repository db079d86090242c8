"""A user's Python function, run in worker processes so that the interpreter's lock does not hold it back."""

import io
import multiprocessing
import pickle
import sys
import threading
from collections.abc import Callable
from typing import Any

import loky
import numpy as np

from jkengine._errors import InputError
from jkengine.compute.plain_function import call_user

ANOTHER_PROBLEM = (
    "A worker computes other values for this problem than this process does, so none of its results count. Workers "
    "import your modules afresh: they do not see a variable that your script changed, and a cluster's keep a module as "
    "it was before you edited it. Pass such values to your functions as arguments, or restart the workers."
)
_WIDE = ("float64", "int64", "uint64", "complex128")
_LOCKS: dict[object, "threading.RLock"] = {}


def _jax_array(values: np.ndarray) -> Any:
    import jax

    from jkengine.compute.jax_scope import precision_scope

    with precision_scope():
        return jax.numpy.asarray(values)


def packed(thing: object) -> bytes:
    """A pickle that keeps lambdas, and the precision of JAX's arrays. JAX's own would make float64 float32."""
    import cloudpickle

    jax = sys.modules.get("jax")

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if jax is not None and isinstance(part, jax.Array) and part.dtype.name in _WIDE:
                return _jax_array, (np.asarray(part),)
            return super().reducer_override(part)

    with io.BytesIO() as file:
        Pickler(file).dump(thing)
        return pickle.dumps((file.getvalue(), None if jax is None else bool(jax.config.jax_enable_x64)))


def unpacked(blob: bytes) -> Any:
    """Modules that make JAX arrays as they load make them as they did where the thing was packed."""
    inner, with_x64 = pickle.loads(blob)
    try:
        if with_x64 is None:
            return pickle.loads(inner)
        from jkengine.compute.jax_versions import enable_x64

        with enable_x64(with_x64):
            return pickle.loads(inner)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"A worker cannot load the problem: {error}. Install that module there, or define the function in your "
            "script, from where it travels as code."
        ) from None


def _call_packed(call: bytes) -> bytes:
    return packed(call_user(*unpacked(call)))


def can_start_workers() -> bool:
    """A cluster's worker may have no children, and is one of many already."""
    return not multiprocessing.current_process().daemon


def in_worker(workers: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """Waits for the result, so several threads call it. The workers are kept for later calls, and end when idle."""
    pool = loky.get_reusable_executor(max_workers=workers)
    return unpacked(pool.submit(_call_packed, packed((function, *arguments))).result())


def one_at_a_time(owner: Callable[..., Any], function: Callable[..., Any], *arguments: Any) -> Any:
    """Calls with one owner never overlap. So a user's functions may share a model, whatever threads there are."""
    with _LOCKS.setdefault(getattr(owner, "__code__", type(owner)), threading.RLock()):
        return function(*arguments)
