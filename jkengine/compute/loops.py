"""JAX's loops, for code that may run under a user's mesh.

There a loop's state must vary between shards from its start, if its data does.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax
import jax.numpy as jnp
from jax import lax

from jkengine._types import Array, Pytree

_anchor: ContextVar[Array] = ContextVar("anchor", default=None)


@contextmanager
def varying_like(data: Pytree) -> Iterator[None]:
    """Within this, loops vary over the mesh axes that the data varies over."""
    is_sharded = not jax.sharding.get_abstract_mesh().empty
    token = _anchor.set(jnp.stack([jnp.any(leaf) for leaf in jax.tree.leaves(data)]).any() if is_sharded else None)
    try:
        yield
    finally:
        _anchor.reset(token)


def _varied(state: Pytree) -> Pytree:
    anchor = _anchor.get()
    return state if anchor is None else jax.tree.map(lambda leaf: jnp.where(anchor, leaf, leaf), state)


def while_loop(condition: Callable[[Pytree], Array], body: Callable[[Pytree], Pytree], first: Pytree) -> Pytree:
    return lax.while_loop(condition, lambda state: _varied(body(state)), _varied(first))


@jax.custom_batching.custom_vmap
def for_any_member(flag: Array) -> Array:
    """Whether the flag is set anywhere in a batch.

    As a loop's condition it spares JAX a choice between each member's old and new state, at every turn.
    A turn must then leave a finished member as it is.
    """
    return flag.any()


for_any_member.def_vmap(lambda size, is_batched, flags: (for_any_member(flags), False))


def fori_loop(start: int, stop: int, body: Callable[[Array, Pytree], Pytree], first: Pytree) -> Pytree:
    return lax.fori_loop(start, stop, lambda index, state: _varied(body(index, state)), _varied(first))
