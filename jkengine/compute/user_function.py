"""A user's JAX function as an argument of compiled code."""

import hashlib
import re
import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jkengine._checks import refuse_traced
from jkengine._errors import InputError
from jkengine._types import Array
from jkengine.compute.array_cache import captured_arrays_are_safe
from jkengine.compute.jax_scope import tracing_scope

_SMOOTH = frozenset(
    """add add_any sub neg mul div square integer_pow exp exp2 expm1 log log1p logistic erf erfc lgamma sin cos sinh
    cosh tanh dot_general reduce_sum reduce_prod cumsum broadcast_in_dim concatenate convert_element_type copy
    dynamic_slice gather iota jit pjit pad reshape rev scan slice split squeeze transpose""".split()  # noqa: SIM905
)
"""Operations that make no kink. Any other may."""

_INCIDENTAL = re.compile(r"0x[0-9a-f]+|ctx_mesh=Mesh\(.*?\)\)|\s+")
"""Addresses, the caller's mesh and the layout that its text brings."""


class _Trace(NamedTuple):
    digest: bytes
    shape: tuple[int, ...]
    constants: list[np.ndarray]
    calls_back: bool
    """Whether it calls Python while it runs. What that code reads cannot be seen."""
    is_plainly_smooth: bool


def _contents(item: Any) -> Iterator[Any]:
    """Every constant and primitive of a computation, down through jitted helpers, loops and branches."""
    if isinstance(item, core.ClosedJaxpr | core.Jaxpr):  # In the newest JAX these are one class.
        yield from getattr(item, "consts", ())
        body = getattr(item, "jaxpr", item)
        yield from _contents(body.outvars)
        for equation in body.eqns:
            yield equation.primitive
            yield from _contents([*equation.invars, *equation.params.values()])
    elif isinstance(item, core.Literal):
        yield item.val
    elif isinstance(item, np.ndarray | jax.Array):
        yield item
    elif isinstance(item, list | tuple):
        for part in item:
            yield from _contents(part)


def _numbers(constant: Array) -> np.ndarray:
    refuse_traced("A value that the function captures", constant)
    if isinstance(constant, jax.Array) and jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    is_mutable = hasattr(jax, "Ref") and isinstance(constant, jax.Ref)
    return np.array(constant[...] if is_mutable else constant)


class UserFunction:
    """Equal to another only if it is the same function and still computes the same thing.

    JAX knows a function by its identity alone. After a variable that it reads has changed, it would
    run the code that it compiled for the old value.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        """Raises whatever tracing the function on arguments like ``examples`` raises."""
        self._function, self._examples = function, examples
        arrays_are_safe = captured_arrays_are_safe()
        self._digest, self.shape, self.constants, calls_back, self.is_plainly_smooth = self._trace()
        if not arrays_are_safe and any(constant.ndim for constant in self.constants):
            raise InputError(
                f"The function captures an array, which JAX {jax.__version__} cannot share between jkengine's float64 "
                "and your own float32. Pass the array in parameters=, or install another version of JAX."
            )
        known_as = function if isinstance(function, Hashable) else id(function)
        self._key = (object() if calls_back else known_as, self._digest)

    def _trace(self) -> _Trace:
        def value(*given: Any) -> Array:
            return jax.numpy.asarray(self._function(*given))

        # JAX takes an index past the end for the last one. Its switch against that is not public, so it may go.
        switch = getattr(sys.modules.get("jax._src.config"), "check_static_indices", None)
        with tracing_scope(), nullcontext() if switch is None else switch(True):
            traces = [jax.make_jaxpr(value)(*self._examples)]
            text = str(traces[0])
            if "custom_" in text:  # A custom derivative has constants of its own.
                with suppress(Exception):  # If there is no derivative, whoever needs one says so.
                    traces.append(jax.make_jaxpr(jax.grad(lambda *given: value(*given).sum()))(*self._examples))
                    text += str(traces[1])
            contents = list(_contents(traces))
            constants = [_numbers(item) for item in contents if not isinstance(item, core.Primitive)]
        digest = hashlib.sha256(_INCIDENTAL.sub("", text).encode())
        for constant in constants:
            digest.update(constant.tobytes())
        operations = {item.name for item in contents if isinstance(item, core.Primitive)}
        calls_back = any("callback" in name for name in operations)
        return _Trace(
            digest.digest(), tuple(traces[0].out_avals[0].shape), constants, calls_back, operations <= _SMOOTH
        )

    def __call__(self, *arguments: Any) -> Any:
        """Runs only while JAX traces."""
        if self._trace().digest != self._digest:
            raise InputError(
                f"The function {getattr(self._function, '__name__', '')} no longer computes what it did when it was "
                "given: a variable that it reads has changed. Make the problem anew, or pass such values as parameters."
            )
        return self._function(*arguments)

    @property
    def pytree(self) -> Any:
        return jax.tree_util.Partial(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserFunction) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        """Traced anew, because another process may print the same computation differently."""
        return UserFunction, (self._function, *self._examples)
