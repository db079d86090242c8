"""Whether JAX has an accelerator, found without importing JAX where it plainly has none."""

import functools
import importlib.metadata
import importlib.util
import os
import re

_FAST_IN_FLOAT64 = re.compile(r"\b(G?[PV]100S?|A(30|[18]00)|G?H[128]00|G?B[12]00|TITAN V|Instinct|MI\d{2,3}[AX]?)\b")
"""Cards made for computing. The others are 32 to 64 times slower in float64 than in float32, and TPUs emulate it."""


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


def has_fast_float64() -> bool:
    """Whether there is an accelerator that is worth using in float64."""
    if not accelerator_present():
        return False
    import jax

    return bool(_FAST_IN_FLOAT64.search(jax.local_devices()[0].device_kind))
