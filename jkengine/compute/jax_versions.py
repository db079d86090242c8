"""What has another name in the oldest JAX that is supported."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.experimental


def enable_x64(is_on: bool) -> AbstractContextManager[Any]:
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(is_on)


def without_abstract_mesh() -> AbstractContextManager[Any]:
    """The oldest has no public way out of a caller's mesh."""
    if not hasattr(jax.sharding, "use_abstract_mesh"):
        return nullcontext()
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def without_mesh() -> AbstractContextManager[Any]:
    return jax.set_mesh(None) if hasattr(jax, "set_mesh") else nullcontext()
