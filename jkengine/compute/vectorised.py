"""A user's powers and logarithms as vector code. On a CPU, XLA makes one library call for each float64."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jkengine._types import Array, Pytree
from jkengine.compute import elementary

_LEAST_NUMBERS = 8


def log(x: Array) -> Array:
    at_edge = jnp.where(x < 0, jnp.nan, jnp.where(x < 1, -jnp.inf, x))
    return jnp.where((x >= np.finfo(np.float64).tiny) & (x < jnp.inf), elementary.log(x, jnp), at_edge)


def power(base: Array, exponent: Array) -> Array:
    is_whole, is_even = exponent == jnp.floor(exponent), exponent == 2 * jnp.floor(exponent / 2)
    sign = jnp.where((base < 0) & ~is_even, jnp.where(is_whole, -1.0, jnp.nan), 1.0)
    # XLA stores the result of a division, where it would compute a cheaper last step's chain for each user.
    return jnp.where(exponent == 0, 1.0, jnp.exp(exponent * log(jnp.abs(base))) / sign)


_SUBSTITUTES: dict[Any, tuple[Callable[..., Array], ...]] = {lax.log_p: (log, lax.log), lax.pow_p: (power, lax.pow)}


def _rewritten(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    def rewrite(equation: Any) -> Any:
        if equation.primitive.name in ("jit", "pjit"):
            return equation.replace(params={**equation.params, "jaxpr": _rewritten(equation.params["jaxpr"])})
        inputs = [variable.aval for variable in equation.invars]
        if (
            equation.primitive not in _SUBSTITUTES
            or inputs[0].size < _LEAST_NUMBERS
            or any(one.dtype != np.float64 for one in inputs)
        ):
            return equation
        substitute, native = _SUBSTITUTES[equation.primitive]

        @jax.jit
        def on_any_platform(*operands: Array) -> Array:
            return lax.platform_dependent(*operands, cpu=substitute, default=native)

        (call,) = jax.make_jaxpr(on_any_platform)(*inputs).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    return closed.replace(jaxpr=closed.jaxpr.replace(eqns=[rewrite(equation) for equation in closed.jaxpr.eqns]))


def vectorised(function: Callable[[Array], Pytree], x: Array) -> Pytree:
    """function(x), to a few roundings. The result has no derivative, so take those inside the function."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    return jax.tree.unflatten(jax.tree.structure(shapes), core.jaxpr_as_fun(_rewritten(closed))(x))
