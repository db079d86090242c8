"""The settings under which JAX code runs. They are local to the thread and undone on exit."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress

import jax

from jkengine.compute import accelerators
from jkengine.compute.fork import require_working_jax
from jkengine.compute.jax_versions import enable_x64, without_abstract_mesh, without_mesh


@contextmanager
def scope() -> Iterator[None]:
    """Where all of jkengine's JAX code runs: at once, even while the caller is being traced."""
    require_working_jax()
    with jax.core.eval_context(), without_abstract_mesh(), precision_scope(), ExitStack() as stack:
        with suppress(ValueError):  # JAX refuses among named axes, as in shard_map.
            stack.enter_context(without_mesh())
        yield


@contextmanager
def tracing_scope() -> Iterator[None]:
    """For tracing a function apart: in double precision, and away from any mesh that the caller has set."""
    is_manual = jax.sharding.get_abstract_mesh().manual_axes  # Inside a sharded kernel the mesh must stay.
    with precision_scope(), nullcontext() if is_manual else without_abstract_mesh():
        yield


@contextmanager
def arithmetic_scope() -> Iterator[None]:
    """What our formulas assume, in any precision."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),  # A GPU would otherwise round float32 products to 10 bits.
    ):
        yield


@contextmanager
def precision_scope() -> Iterator[None]:
    accelerators.accelerator_present()  # So that JAX starts on a card without taking most of its memory.
    with enable_x64(True), arithmetic_scope():
        yield
