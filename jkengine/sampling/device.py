"""Sampling in JAX, and the scope in which all of jkengine's JAX code runs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jkengine._fork import require_working_jax
from jkengine._types import Array
from jkengine.sampling import elementary
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Stream, uniforms
from jkengine.sampling.transforms import Transform


@contextmanager
def scope() -> Iterator[None]:
    """Where all of jkengine's JAX code runs."""
    require_working_jax()
    with tracing_scope():
        yield


@contextmanager
def tracing_scope() -> Iterator[None]:
    """In double precision, and away from any mesh that the caller has set."""
    mesh = jax.sharding.get_abstract_mesh()
    is_callers = not mesh.empty and not mesh.manual_axes  # Inside a sharded kernel the mesh is our own.
    with precision_scope(), jax.set_mesh(None) if is_callers else nullcontext():
        yield


@contextmanager
def precision_scope() -> Iterator[None]:
    """The settings that our arithmetic assumes. They are local to the thread and undone on exit."""
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),  # A GPU would otherwise round float32 products to 10 bits.
    ):
        yield


def _on_cpu(x: Array, vectorised: Callable[[Array], Any], native: Callable[[Array], Any]) -> Any:
    """XLA's float64 log and expm1 are scalar library calls on a CPU, and native everywhere else."""
    return lax.platform_dependent(x, cpu=vectorised, default=native) if x.dtype == np.float64 else native(x)


class _Namespace:
    """jax.numpy, with the few functions that formulas shared between backends need."""

    while_loop = staticmethod(lax.while_loop)
    fori_loop = staticmethod(lax.fori_loop)

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)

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

    def normal_quantile(self, u: Array, dtype: type) -> Array:
        return elementary.normal_quantile(u, self, dtype)


xp = _Namespace()


class Source(NamedTuple):
    """All the data that drawing takes."""

    stream: Stream
    transform: Transform
    points: Array


def draw(source: Source, design: Design, ids: Array, dtype: type) -> Array:
    """One replication's scenarios, of shape (dim, n)."""
    width = source.transform.width
    u = design.arrange(lambda rows, lane: uniforms(source.stream, ids, width, rows, lane, xp), source.points, xp)
    return source.transform(u, xp, dtype)


@jax.jit
def map_rows(function: Callable[[Array], Array], u: Array) -> Array:
    """Apply a function of one vector along the last axis but one."""
    rows = jnp.swapaxes(u, -1, -2)
    mapped = jax.vmap(lambda row: jnp.ravel(jnp.asarray(function(row))))(rows.reshape(-1, rows.shape[-1]))
    return jnp.swapaxes(mapped.reshape(*rows.shape[:-1], -1), -1, -2)
