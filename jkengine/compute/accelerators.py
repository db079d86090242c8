"""Whether JAX has an accelerator, found without importing JAX where it plainly has none."""

import functools
import importlib.metadata
import importlib.util
import os


@functools.cache
def accelerator_present() -> bool:
    # JAX finds its GPU and TPU backends in these four places.
    installed = (
        any(importlib.util.find_spec(name) for name in ("jax_plugins", "libtpu"))
        or os.environ.get("PJRT_NAMES_AND_LIBRARY_PATHS")
        or importlib.metadata.entry_points(group="jax_plugins")
    )
    if not installed:
        return False
    import jax

    return jax.default_backend() != "cpu"
