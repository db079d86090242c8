"""JAX as the namespace ``xp`` of formulas that several backends share."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jkengine._types import Array
from jkengine.compute import elementary, loops


def _on_cpu(x: Array, vectorised: Callable[[Array], Any], native: Callable[[Array], Any]) -> Any:
    """XLA's float64 log and expm1 are scalar library calls on a CPU, and native everywhere else."""
    return lax.platform_dependent(x, cpu=vectorised, default=native) if x.dtype == np.float64 else native(x)


class _Namespace:
    """jax.numpy, with the few functions that formulas shared between backends need."""

    while_loop = staticmethod(loops.while_loop)
    fori_loop = staticmethod(loops.fori_loop)

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)

    def by_platform(self, on_cpu: Callable[[], Array], elsewhere: Callable[[], Array]) -> Array:
        return lax.platform_dependent(cpu=on_cpu, default=elsewhere)

    def log(self, x: Array) -> Array:
        return _on_cpu(x, lambda x: elementary.log(x, jnp), jnp.log)

    def log1p(self, x: Array) -> Array:
        return _on_cpu(x, lambda x: elementary.log(1.0 + x, jnp), jnp.log1p)

    def expm1(self, x: Array) -> Array:
        return _on_cpu(x, lambda x: elementary.exp_and_expm1(x, jnp)[1], jnp.expm1)

    def sums(self, *vectors: Array) -> Any:
        """The sum of each vector, in one loop."""
        zeros = tuple(np.zeros((), vector.dtype) for vector in vectors)
        return lax.reduce(vectors, zeros, lambda left, right: tuple(map(lax.add, left, right)), (0,))

    def joined(self, top: Array, bottom: Array) -> Array:
        """One matrix of uniforms above another, where one costly computation gives both."""

        def on_cpu() -> Array:
            # XLA would do that computation for each, and join them in a scalar loop. A complex array holds both,
            # and XLA must store it to pass it to a branch. The first branch is always taken.
            is_positive = loops.for_any_member(top[..., :1, :1] > 0)
            both = lax.cond(is_positive, lambda pairs: pairs, jnp.zeros_like, lax.complex(top, bottom))[..., None, :, :]
            halves = jnp.where(np.array([True, False])[:, None, None], both.real, both.imag)
            return halves.reshape(*top.shape[:-2], 2 * top.shape[-2], top.shape[-1])

        return self.by_platform(on_cpu, lambda: jnp.concatenate([top, bottom], axis=-2))

    def matmul(self, shared: Array, own: Array) -> Array:
        """On a CPU each member of a batch gets a copy of the shared matrix.

        XLA would otherwise transpose the batch, and compute it inside that scalar loop.
        """
        return lax.platform_dependent(cpu=lambda: (shared + 0 * own[..., :1, :1]) @ own, default=lambda: shared @ own)

    def normal_quantile(self, u: Array, dtype: type) -> Array:
        return elementary.normal_quantile(u, self, dtype)


xp = _Namespace()


@jax.jit
def map_rows(function: Callable[[Array], Array], u: Array) -> Array:
    """Apply a function of one vector along the last axis but one."""
    rows = jnp.swapaxes(u, -1, -2)
    mapped = jax.vmap(lambda row: jnp.ravel(jnp.asarray(function(row))))(rows.reshape(-1, rows.shape[-1]))
    return jnp.swapaxes(mapped.reshape(*rows.shape[:-1], -1), -1, -2)


def blank_like(function: Callable[[], Any]) -> Any:
    """Zeros in the shape of a function's result, for a loop to start from without a second copy of its code."""
    return jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), jax.eval_shape(function))


def linear_solver(matrix: Array) -> Callable[[Array], Array]:
    """The solution for any right side. An accelerator uses the inverse, as a product takes it the fewest launches.

    A CPU takes a batch one by one: a batched LAPACK call waits in XLA's pool for the pool's other threads, and two at
    once can wait for ever.
    """
    one_by_one = jax.custom_batching.sequential_vmap

    def by_factors(factors: Array, order: Array, side: Array) -> Array:
        lower = lax.linalg.triangular_solve(factors, side[order], left_side=True, lower=True, unit_diagonal=True)
        return lax.linalg.triangular_solve(factors, lower, left_side=True)

    def by_inverse(inverse: Array, order: Array, side: Array) -> Array:
        solution = inverse @ side
        return solution + inverse @ (side - matrix @ solution)  # An inverse alone leaves a large residual.

    prepared = lax.platform_dependent(
        matrix,
        cpu=one_by_one(lambda matrix: tuple(lax.linalg.lu(matrix)[::2])),
        default=lambda matrix: (jnp.linalg.inv(matrix), jnp.arange(len(matrix), dtype=np.int32)),
    )
    return functools.partial(lax.platform_dependent, *prepared, cpu=one_by_one(by_factors), default=by_inverse)
