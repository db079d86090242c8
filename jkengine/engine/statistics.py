"""A user's statistic on many subsets of rows."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jkengine import _checks
from jkengine._errors import InputError, NoValue
from jkengine._types import Array, Floats, Ints
from jkengine.compute.jax_scope import precision_scope, scope, tracing_scope
from jkengine.compute.user_function import UserFunction

_NUMBERS_A_CALL = 2**19


@jax.jit
def _on_subsets(statistic: Any, data: Array, subsets: Array) -> Array:
    return jax.vmap(lambda rows: jax.numpy.asarray(statistic(data[rows]), dtype=np.float64))(subsets)


class Statistic:
    """Batched under ``jax.vmap`` where the function is JAX's, and looped over where it is not."""

    def __init__(self, function: Callable[[Any], Any], data: Floats) -> None:
        if not callable(function):
            raise InputError(f"statistic must be a function, not {function!r}.")
        self._function, self._data = function, data
        try:
            self._pytree = UserFunction(function, jax.ShapeDtypeStruct(data.shape, data.dtype)).pytree
            with tracing_scope():
                jax.eval_shape(_on_subsets, self._pytree, data, np.zeros((1, len(data)), np.int32))
            self.batched = True
        except Exception:  # A fault of the function itself shows when the loop calls it.
            self.batched = False

    @functools.cached_property
    def _resident(self) -> Array:
        return jax.device_put(self._data)

    def batch_size(self, length: int) -> int:
        return int(np.clip(_NUMBERS_A_CALL // (length * self._data[0].size), 1, 4096))

    def __call__(self, subsets: Ints) -> Floats:
        """One value, or one array, for each row of ``subsets``."""
        with scope() if self.batched else precision_scope():
            if self.batched:
                size = min(self.batch_size(subsets.shape[1]), 1 << (len(subsets) - 1).bit_length())
                padded = np.resize(subsets.astype(np.int32), (-(-len(subsets) // size), size, subsets.shape[1]))
                parts = [_on_subsets(self._pytree, self._resident, part) for part in padded]
                values = np.concatenate(parts)[: len(subsets)]
            else:
                values = _checks.floats(
                    "The statistic's result", [self._function(self._data[rows]) for rows in subsets]
                )
        if not np.isfinite(values).all():
            raise NoValue(f"The statistic is NaN or infinite on a subsample of {subsets.shape[1]} rows of the data.")
        return values
