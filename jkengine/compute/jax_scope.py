"""The settings under which JAX code runs. They are local to the thread and undone on exit."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import jax

from jkengine.compute.fork import require_working_jax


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
    """What our arithmetic assumes."""
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),  # A GPU would otherwise round float32 products to 10 bits.
    ):
        yield
